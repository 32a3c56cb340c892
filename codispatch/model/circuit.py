"""A battery as a voltage source behind a resistance and RC branches, with an exact zero-order hold.

    dx/dt = (R * i − x) / τ        v = E(soc) + Rs * i + Σ x        d soc/dt = i / capacity

Current is positive when it charges. R and τ go by ranges of the state of charge, and E is linear between their middles.

References
----------
Sossan et al. (2016), (44) to (49) and (60).
"""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.timeline import HOUR_S


@dataclass(frozen=True, eq=False)
class Hold:
    """One range's circuit over a tick of constant current. Arrays have one value for each branch."""

    series_ohm: float
    branch_ohm: FloatArray
    kept: FloatArray  # of a branch's voltage, at the tick's end
    mean_kept: FloatArray  # on average over the tick

    def after_v(self, branch_v: FloatArray, current_a: float) -> FloatArray:
        return self.kept * branch_v + (1 - self.kept) * self.branch_ohm * current_a

    @property
    def mean_ohm(self) -> float:
        """The rise of the tick's mean voltage per ampere."""
        return float(self.series_ohm + (1 - self.mean_kept) @ self.branch_ohm)

    def current_a(self, rest_v: float, branch_v: FloatArray, dc_kw: float) -> float:
        """That gives a mean power, or the most that the circuit can give."""
        idle_v, ohm = rest_v + self.mean_kept @ branch_v, self.mean_ohm
        square = idle_v**2 + 4e3 * ohm * dc_kw
        return float(2e3 * dc_kw / (idle_v + np.sqrt(square)) if square > 0 else -idle_v / (2 * ohm))

    def dc_kw(self, rest_v: float, branch_v: FloatArray, current_a: float) -> float:
        return float((rest_v + self.mean_kept @ branch_v + self.mean_ohm * current_a) * current_a / 1e3)


@dataclass(frozen=True, eq=False)
class Circuit:
    """K ranges of B branches. A branch that a range lacks has no resistance."""

    up_to_soc: FloatArray  # (K,)
    voltage_v: FloatArray  # (K,)
    series_ohm: FloatArray  # (K,)
    branch_ohm: FloatArray  # (K, B)
    branch_s: FloatArray  # (K, B) time constants
    capacity_ah: float
    min_voltage_v: float
    max_voltage_v: float
    max_current_a: float
    max_ramp_a_per_s: float
    converter_efficiency: float
    voltage_noise_v: float

    def range_of(self, soc: float) -> int:
        return int(self.up_to_soc[:-1].searchsorted(soc))

    def rest_v(self, soc: float) -> float:
        return float(np.interp(soc, self.up_to_soc - np.diff(self.up_to_soc, prepend=0) / 2, self.voltage_v))

    def hold(self, index: int, tick_s: int) -> Hold:
        span = tick_s / self.branch_s[index]
        return Hold(float(self.series_ohm[index]), self.branch_ohm[index], np.exp(-span), -np.expm1(-span) / span)

    def soc_per_a(self, tick_s: int) -> float:
        return tick_s / HOUR_S / self.capacity_ah

    def dc_of(self, ac: float) -> float:
        """Of a power or an energy. The converter loses in both directions."""
        return ac * self.converter_efficiency if ac > 0 else ac / self.converter_efficiency

    def ac_of(self, dc: float) -> float:
        return dc / self.converter_efficiency if dc > 0 else dc * self.converter_efficiency
