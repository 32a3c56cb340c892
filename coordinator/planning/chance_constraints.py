"""The probability that a battery is within its bounds, as a function of its expected energy; Appino (3.31)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codispatch.forecast.logistic import TwoLogistics
from codispatch.model.arrays import FloatArray

_NEARLY = 0.995  # Of the best probability that a step allows. The very best is one point, and jumps from step to step.


@dataclass(frozen=True, eq=False)
class Odds:
    drain: TwoLogistics  # of the energy that errors will have taken out of the battery
    low_kwh: FloatArray  # (T,)
    high_kwh: FloatArray  # (T,)
    scan_kwh: FloatArray  # (G, T) the expected energies that each step allows, finely

    def within(self, energy_kwh: FloatArray) -> FloatArray:
        return self.drain.cdf(energy_kwh - self.low_kwh) - self.drain.cdf(energy_kwh - self.high_kwh)

    @cached_property
    def _scanned(self) -> FloatArray:
        return self.within(self.scan_kwh)

    def softened(self, level: float) -> tuple["Odds", FloatArray]:
        """What to plan each step by, and for which level.

        Where the level is out of reach, the odds are moved so that they peak where empty and full are equally likely.
        Their own peak would leave the long tail of skewed errors uncovered, and those errors last for many steps.
        """
        scan_kwh, best, steps = self.scan_kwh, self._scanned.max(axis=0), np.arange(len(self.low_kwh))
        empty, full = 1 - self.drain.cdf(scan_kwh - self.low_kwh), self.drain.cdf(scan_kwh - self.high_kwh)
        shift_kwh = scan_kwh[np.abs(empty - full).argmin(axis=0), steps] - scan_kwh[self._scanned.argmax(axis=0), steps]
        drain = replace(self.drain, centre=self.drain.centre + shift_kwh * (best < min(level, _NEARLY)))
        odds = replace(self, drain=drain)
        return odds, np.minimum(level, _NEARLY * odds._scanned.max(axis=0))

    def corridor(self, path_kwh: FloatArray, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The interval around a path in which each step keeps its level, or is no worse off than on the path."""
        scan_kwh, unsafe = self.scan_kwh, self._scanned < np.minimum(level, self.within(path_kwh))
        below_kwh = np.where(unsafe & (scan_kwh < path_kwh), scan_kwh, -np.inf).max(axis=0)
        above_kwh = np.where(unsafe & (scan_kwh > path_kwh), scan_kwh, np.inf).min(axis=0)
        safe_kwh = np.where((below_kwh < scan_kwh) & (scan_kwh < above_kwh), scan_kwh, path_kwh)
        return np.minimum(safe_kwh.min(axis=0), path_kwh), np.maximum(safe_kwh.max(axis=0), path_kwh)
