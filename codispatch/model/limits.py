"""Limits on the power at a feeder's connection point, and the tolerances within which any limit counts as kept."""

from dataclasses import dataclass
from math import inf

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray

POWER_TOLERANCE_KW = 1e-3
VOLTAGE_TOLERANCE_PU = 1e-5
LOADING_TOLERANCE = 1e-4
MOST_LOW_VOLTAGE_KV = 1.0
NEGLIGIBLE_PU = 1e-4
"""The most by which the devices may worsen a voltage that is outside its limits even without them."""


def default_tolerance_kw(uncontrolled_kw: FloatArray) -> float:
    """Return the deviation that still counts as on plan: 0.1 % of the mean power, but no finer than the solvers are."""
    known_kw = uncontrolled_kw[~np.isnan(uncontrolled_kw)]
    return float(max(1e-3 * np.abs(known_kw).sum() / max(len(known_kw), 1), 1e-2 * POWER_TOLERANCE_KW))


@dataclass(frozen=True)
class Connection:
    """The constant limits of a connection point: the import stays between −`export_kw` and `import_kw`."""

    import_kw: float = inf
    export_kw: float = inf

    def exceeded(self, power_kw: FloatArray) -> BoolArray:
        """Return where an import violates either limit by more than the tolerance."""
        return np.maximum(power_kw - self.import_kw, -power_kw - self.export_kw) > POWER_TOLERANCE_KW

    def __and__(self, other: "Connection") -> "Connection":
        return Connection(min(self.import_kw, other.import_kw), min(self.export_kw, other.export_kw))

    def over(self, steps: int) -> "PowerBand":
        """Return the same limits for each of a number of steps."""
        return PowerBand(np.full(steps, float(self.import_kw)), np.full(steps, float(self.export_kw)))


@dataclass(frozen=True, eq=False)
class PowerBand:
    """Import and export limits for each of T steps. Each side is finite in all steps, or in none."""

    import_kw: FloatArray
    export_kw: FloatArray

    def __getitem__(self, steps: slice | IntArray) -> "PowerBand":
        return PowerBand(self.import_kw[steps], self.export_kw[steps])

    def sides(self) -> list[tuple[int, FloatArray]]:
        """Return each finite limit as a pair (sign, bound), which means sign * import <= bound."""
        both = (1, self.import_kw), (-1, self.export_kw)
        return [(sign, most_kw) for sign, most_kw in both if np.isfinite(most_kw).all()]

    def clip(self, power_kw: FloatArray) -> FloatArray:
        """Return the nearest import within the band."""
        return np.clip(power_kw, -self.export_kw, self.import_kw)

    def within(self, connection: Connection) -> "PowerBand":
        """Intersect the band with a connection's limits. Where they do not overlap, the connection's prevail."""
        least_kw, most_kw = -connection.export_kw, connection.import_kw
        return PowerBand(self.import_kw.clip(least_kw, most_kw), self.export_kw.clip(-most_kw, -least_kw))


@dataclass(frozen=True, eq=False)
class SharedLimit:
    """A limit on the summed import of several feeders, each of which refers to this same object."""

    name: str
    connection: Connection
