"""A battery as a voltage source behind a resistance and RC branches, with an exact zero-order hold.

    dx/dt = (R * i − x) / τ        v = E(soc) + Rs * i + Σ x        d soc/dt = i / capacity

Current is positive when it charges. R and τ go by ranges of the state of charge, and E is linear between their middles.

References
----------
Sossan et al. (2016), (44) to (49) and (60).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.timeline import HOUR_S


@dataclass(frozen=True, eq=False)
class ZeroOrderHold:
    """One range's circuit over a tick of constant current. Arrays have one value for each branch."""

    series_ohm: float
    branch_ohm: FloatArray
    decay: FloatArray  # of a branch's voltage, at the tick's end
    mean_decay: FloatArray  # on average over the tick

    def after_v(self, branch_v: FloatArray, current_a: float) -> FloatArray:
        return self.decay * branch_v + (1 - self.decay) * self.branch_ohm * current_a

    @cached_property
    def end_ohm(self) -> float:
        """The rise of the voltage at the tick's end per ampere."""
        return float(self.series_ohm + (1 - self.decay) @ self.branch_ohm)

    @cached_property
    def mean_ohm(self) -> float:
        """The rise of the tick's mean voltage per ampere."""
        return float(self.series_ohm + (1 - self.mean_decay) @ self.branch_ohm)

    def current_a(self, rest_v: float, branch_v: FloatArray, dc_kw: float) -> float:
        """That gives a mean power, or the most that the circuit can give."""
        idle_v, ohm = rest_v + self.mean_decay @ branch_v, self.mean_ohm
        square = idle_v**2 + 4e3 * ohm * dc_kw
        return float(2e3 * dc_kw / (idle_v + np.sqrt(square)) if square > 0 else -idle_v / (2 * ohm))

    def dc_kw(self, rest_v: float, branch_v: FloatArray, current_a: float) -> float:
        return float((rest_v + self.mean_decay @ branch_v + self.mean_ohm * current_a) * current_a / 1e3)


@dataclass(frozen=True, eq=False)
class EquivalentCircuit:
    """K ranges of B branches. A branch that a range lacks has no resistance."""

    up_to_soc: FloatArray  # (K,)
    voltage_v: FloatArray  # (K,)
    series_ohm: FloatArray  # (K,)
    branch_ohm: FloatArray  # (K, B)
    branch_s: FloatArray  # (K, B) time constants
    capacity_kwh: float  # the integral of the voltage at rest over the charge
    max_power_kw: float  # of the converter
    min_soc: float
    max_soc: float
    min_voltage_v: float
    max_voltage_v: float
    max_current_a: float
    max_ramp_a_per_s: float
    converter_efficiency: float
    voltage_noise_v: float
    margin: float  # the share of each limit that a controller leaves unused

    def range_of(self, soc: float) -> int:
        return int(self.up_to_soc[:-1].searchsorted(soc))

    @cached_property
    def _curve(self) -> FloatArray:
        """Shape (3, K + 2): states of charge, the voltage at rest there, and its integral."""
        soc = np.concatenate([[0], self.up_to_soc - np.diff(self.up_to_soc, prepend=0) / 2, [1]])
        rest_v = np.pad(self.voltage_v, 1, mode="edge")
        return np.array([soc, rest_v, np.append(0, np.cumsum(np.diff(soc) * (rest_v[1:] + rest_v[:-1]) / 2))])

    def rest_v(self, soc: float) -> float:
        return float(np.interp(soc, self._curve[0], self._curve[1]))

    @property
    def steepest_v(self) -> float:
        """The largest rise of the voltage at rest, per unit of the state of charge."""
        return float((np.diff(self._curve[1]) / np.diff(self._curve[0])).max())

    def energy_kwh(self, soc: FloatArray) -> FloatArray:
        """An ampere-hour holds more energy in a full battery than in an empty one."""
        knots, rest_v, integral = self._curve
        below = knots[1:-1].searchsorted(soc)
        rest = (soc - knots[below]) * (rest_v[below] + np.interp(soc, knots, rest_v)) / 2
        return self.capacity_kwh * (integral[below] + rest) / integral[-1]

    def hold(self, index: int, tick_s: int) -> ZeroOrderHold:
        span = tick_s / self.branch_s[index]
        return ZeroOrderHold(
            float(self.series_ohm[index]), self.branch_ohm[index], np.exp(-span), -np.expm1(-span) / span
        )

    def soc_per_a(self, tick_s: int) -> float:
        return float(tick_s / HOUR_S * self._curve[2, -1] / (1e3 * self.capacity_kwh))

    def sustained_kw(self) -> float:
        """The AC power that every range can give for good, within the margins."""
        ohm, spare_v = self.series_ohm + self.branch_ohm.sum(axis=1), self.voltage_v - self.min_voltage_v
        current_a = (1 - self.margin) * np.minimum(self.max_current_a, np.minimum(spare_v, self.voltage_v / 2) / ohm)
        return -self.ac_of(-float((current_a * (self.voltage_v - ohm * current_a)).min()) / 1e3)

    def dc_of(self, ac: float) -> float:
        """Of a power or an energy. The converter loses in both directions."""
        return ac * self.converter_efficiency if ac > 0 else ac / self.converter_efficiency

    def ac_of(self, dc: float) -> float:
        return dc / self.converter_efficiency if dc > 0 else dc * self.converter_efficiency
