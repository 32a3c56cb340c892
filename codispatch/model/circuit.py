"""A battery's equivalent-circuit model: a voltage source behind a series resistance and RC branches.

    dx/dt = (R * i − x) / τ        v = E(soc) + Rs * i + Σ x        d soc/dt = i / capacity

Current is positive when it charges. R and τ are constant within each range of the state of charge. The open-circuit
voltage E is linear between the middles of the ranges. Time is discretised by an exact zero-order hold.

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
    """The model of one range, discretised for a tick of constant current. Arrays have one value per RC branch."""

    series_ohm: float
    branch_ohm: FloatArray
    decay: FloatArray  # the share of a branch's voltage that is left at the tick's end, exp(−tick / τ)
    mean_decay: FloatArray  # the same share, averaged over the tick

    def after_v(self, branch_v: FloatArray, current_a: float) -> FloatArray:
        """Return the voltages of the RC branches at the tick's end."""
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
        """Return the current that gives this mean DC power, or the current of maximum power if none does."""
        idle_v = rest_v + self.mean_decay @ branch_v
        discriminant = idle_v**2 + 4e3 * self.mean_ohm * dc_kw
        if discriminant > 0:
            return float(2e3 * dc_kw / (idle_v + np.sqrt(discriminant)))
        return float(-idle_v / (2 * self.mean_ohm))

    def dc_kw(self, rest_v: float, branch_v: FloatArray, current_a: float) -> float:
        """Return the mean DC power over the tick at this current."""
        return float((rest_v + self.mean_decay @ branch_v + self.mean_ohm * current_a) * current_a / 1e3)


@dataclass(frozen=True, eq=False)
class EquivalentCircuit:
    """A battery's parameters and limits, for K ranges of the state of charge with B RC branches each.

    A range with fewer branches has zero resistance in the others.
    """

    up_to_soc: FloatArray  # (K,) the upper end of each range
    voltage_v: FloatArray  # (K,) the open-circuit voltage in its middle
    series_ohm: FloatArray  # (K,)
    branch_ohm: FloatArray  # (K, B)
    branch_s: FloatArray  # (K, B) time constants
    capacity_kwh: float  # the integral of the open-circuit voltage over the charge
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
        """Return the index of the range that holds this state of charge."""
        return int(self.up_to_soc[:-1].searchsorted(soc))

    @cached_property
    def _curve(self) -> FloatArray:
        """The open-circuit voltage curve, shape (3, K + 2): state of charge, voltage, and the voltage's integral."""
        soc = np.concatenate([[0], self.up_to_soc - np.diff(self.up_to_soc, prepend=0) / 2, [1]])
        rest_v = np.pad(self.voltage_v, 1, mode="edge")
        return np.array([soc, rest_v, np.append(0, np.cumsum(np.diff(soc) * (rest_v[1:] + rest_v[:-1]) / 2))])

    def rest_v(self, soc: float) -> float:
        """Return the open-circuit voltage at this state of charge."""
        return float(np.interp(soc, self._curve[0], self._curve[1]))

    @property
    def steepest_v(self) -> float:
        """The largest gradient of the open-circuit voltage, per unit of the state of charge."""
        return float((np.diff(self._curve[1]) / np.diff(self._curve[0])).max())

    def energy_kwh(self, soc: FloatArray) -> FloatArray:
        """Return the stored energy, by integrating the open-circuit voltage up to each state of charge.

        It is not proportional to the state of charge: an ampere-hour holds more energy in a full battery.
        """
        knots, rest_v, integral = self._curve
        below = knots[1:-1].searchsorted(soc)
        trapezoid = (soc - knots[below]) * (rest_v[below] + np.interp(soc, knots, rest_v)) / 2
        return self.capacity_kwh * (integral[below] + trapezoid) / integral[-1]

    def hold(self, index: int, tick_s: int) -> ZeroOrderHold:
        """Discretise the model of one range for a tick of this length."""
        time_constants = tick_s / self.branch_s[index]
        return ZeroOrderHold(
            float(self.series_ohm[index]),
            self.branch_ohm[index],
            np.exp(-time_constants),
            -np.expm1(-time_constants) / time_constants,
        )

    def soc_per_a(self, tick_s: int) -> float:
        """Return the rise of the state of charge over one tick, per ampere."""
        return float(tick_s / HOUR_S * self._curve[2, -1] / (1e3 * self.capacity_kwh))

    def sustained_kw(self) -> float:
        """Return the AC power that the battery can discharge in steady state in every range, within its margins."""
        ohm = self.series_ohm + self.branch_ohm.sum(axis=1)
        spare_v = self.voltage_v - self.min_voltage_v
        current_a = (1 - self.margin) * np.minimum(self.max_current_a, np.minimum(spare_v, self.voltage_v / 2) / ohm)
        return -self.ac_of(-float((current_a * (self.voltage_v - ohm * current_a)).min()) / 1e3)

    def dc_of(self, ac: float) -> float:
        """Convert a power or an energy from the converter's AC side to its DC side. It loses in both directions."""
        return ac * self.converter_efficiency if ac > 0 else ac / self.converter_efficiency

    def ac_of(self, dc: float) -> float:
        """Convert a power or an energy from the converter's DC side to its AC side."""
        return dc / self.converter_efficiency if dc > 0 else dc * self.converter_efficiency
