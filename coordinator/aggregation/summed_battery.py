"""The time-varying battery: a fleet seen as one unit.

The sum is an outer bound. It allows every profile that the units can deliver, and some that they cannot.

References
----------
Appino's thesis: (4.13) and (4.14), with the one loss coefficient of (4.43), and the arrivals and departures of (4.46)
and (4.47). A car's energy counts from its arrival here, so an arrival adds none. A car that has left stays in the sum,
with its energy and without power. One without a reserve leaves with exactly its need, so (4.48), which keeps a surplus
from being sold after its car has gone, holds by itself. With reserves the sum does not keep (4.48); the real units,
whose schedules are what is committed, do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.ports import Ports

KINDS = 3
BATTERY, CAR, CURTAILMENT = range(KINDS)

_ROUNDING_KWH = 1e-9


def summed_battery(units: Flexibility) -> Flexibility:
    summed = _summed(units, lambda column: column.sum(axis=0, keepdims=True))
    return replace(summed, dead_band_kw=np.array([units.dead_band_kw.min() if len(units) else 0.0]))


def summed_by(units: Flexibility, *keys: IntArray) -> Flexibility:
    """One time-varying battery for each set of units that share all the keys, at the port of its first."""
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    summed, band_kw = _summed(units, lambda column: sum_by(group, column, len(first))), units.dead_band_kw[first]
    np.minimum.at(band_kw, group, units.dead_band_kw)
    return replace(summed, port=units.port[first], dead_band_kw=band_kw)


def kind_of(units: Flexibility, ports: Ports) -> IntArray:
    """What may be summed with what. A sum is of the kind of its parts."""
    return np.select([ports.curtails(units.port), units.stationary], [CURTAILMENT, BATTERY], CAR)


def class_of(units: Flexibility, ports: Ports) -> IntArray:
    """The kind, and for a battery the octave of its hours at full power. A sum is of the class of its parts."""
    hours = np.clip(ratio(units.capacity_kwh, units.rated_kw, otherwise=0), 2.0**-3, 2.0**6)
    return kind_of(units, ports) + KINDS * np.round(np.log2(hours) + 3).astype(np.int64)


def _summed(units: Flexibility, total: Callable[[FloatArray], FloatArray]) -> Flexibility:
    """Its efficiency is the mean by rated power, with a resistance at half load. Its retention is that by capacity."""

    def mean(column: FloatArray, weight: FloatArray) -> FloatArray:
        return 1 - ratio(total((1 - column) * weight), total(weight), otherwise=0)

    bounds = (units.power_min_kw, units.power_max_kw, units.energy_min_kwh, units.energy_max_kwh)
    return replace(
        Flexibility.lossless(units.step_h, total(units.energy_kwh), *map(total, bounds)),
        energy_due_kwh=total(units.energy_due_kwh),
        final_kwh=total(np.maximum(units.final_kwh, units.energy_due_kwh[:, -1])),
        need_kwh=total(units.need_kwh),
        reserve_kwh=total(units.reserve_kwh),
        capacity_kwh=total(units.capacity_kwh),
        apparent_kva=total(units.apparent_kva),
        efficiency=mean(units.efficiency_at(0.5), units.rated_kw),
        retention=mean(units.retention, units.capacity_kwh),
    )


def assumptions_hold(units: Flexibility) -> BoolArray:
    """Whether each unit meets Appino's Assumption 1, and Assumption 2, from every step to the next. Shape (2, N).

    Assumption 1, (4.19): from any allowed energy, some allowed energy can be reached. Assumption 2, (4.28): from some
    allowed energy the whole power range is open, and every allowed energy can be reached from one before it.
    """
    low, high, kept = units.energy_due_kwh, units.energy_max_kwh, units.retention[:, None]
    low_before, high_before, low, high = kept * low[:, :-1], kept * high[:, :-1], low[:, 1:], high[:, 1:]
    down, up = (
        units.step_h * units.stored_kw(power_kw[:, 1:]) for power_kw in (units.power_min_kw, units.power_max_kw)
    )
    first = np.maximum(low - (low_before + up), high_before + down - high)
    open_range = np.maximum(low_before, low - down) - np.minimum(high_before, high - up)
    reached = np.maximum(low_before + down - low, high - (high_before + up))
    return np.stack([first, np.maximum(open_range, reached)]).max(axis=2, initial=0) <= _ROUNDING_KWH


@dataclass(frozen=True, eq=False)
class ReserveMargin:
    """C time-varying batteries, and what is planned for each. Tables have shape (C, T)."""

    units: Flexibility
    power_kw: FloatArray
    energy_kwh: FloatArray  # at the end of each step

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        tables = (np.concatenate([getattr(part, name) for part in parts]) for name in ("power_kw", "energy_kwh"))
        return cls(Flexibility.join([part.units for part in parts]), *tables)

    def by_class(self, ports: Ports) -> "ReserveMargin":
        """One sum would let a small, fast battery lend its power to a large, slow one for hours."""
        classes, member = np.unique(class_of(self.units, ports), return_inverse=True)
        tables = (sum_by(member, table, len(classes)) for table in (self.power_kw, self.energy_kwh))
        return ReserveMargin(summed_by(self.units, member), *tables)
