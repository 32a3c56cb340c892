"""The time-varying battery: a fleet of batteries and cars seen as one storage unit.

Each unit j has bounds on its power and on its energy, which may change from step to step, as when a car arrives or
nears its departure. The time-varying battery adds them up, (4.13) and (4.14):

    Σ p_min[j, t] ≤ p[t] ≤ Σ p_max[j, t]
    Σ e_min[j, t] ≤ e[t] ≤ Σ e_max[j, t]        e[t] = e[t − 1] + step_h * p[t], less the losses

A planner then has one unit to schedule, however large the fleet. Dispersion shares its power among the real units.

The sum is an *outer* bound. It allows every profile that the units can deliver, and some that they cannot, because it
lets one unit's power fill another's capacity. Take two empty units of 1 kW, with capacities of 1 kWh and 3 kWh. Their
sum has 2 kW and 4 kWh, so it allows 2 kW for two hours. The units can take only 3 kWh, since the first is full after
an hour. Consistent dispersion, `dispersion.rules.consistent`, secures the next step only. The solver in `exact`
schedules each unit instead, and `class_of` reduces the error by summing only units that are alike. Where units differ
in efficiency, the sum has their mean, and is an outer bound only approximately.

Cars come and go as in (4.46) and (4.47). A car's energy counts from its arrival here, so an arrival adds none. A car
that has left stays in the sum, with its energy and without power. One without a reserve leaves with exactly its need,
so (4.48), which keeps a surplus from being sold after its car has gone, holds by itself. With reserves the sum does not
keep (4.48); the real units, whose schedules are what is committed, do.

References
----------
Appino's thesis, chapter 4, whose equation numbers these are. The single loss coefficient is that of (4.43).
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
    """Return the time-varying battery of all the units, as a `Flexibility` with one row."""
    summed = _summed(units, lambda column: column.sum(axis=0, keepdims=True))
    return replace(summed, dead_band_kw=np.array([units.dead_band_kw.min() if len(units) else 0.0]))


def summed_by(units: Flexibility, *keys: IntArray) -> Flexibility:
    """Return one time-varying battery for each set of units that share all the keys, at the port of its first unit."""
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    summed = _summed(units, lambda column: sum_by(group, column, len(first)))
    dead_band_kw = units.dead_band_kw[first]
    np.minimum.at(dead_band_kw, group, units.dead_band_kw)
    return replace(summed, port=units.port[first], dead_band_kw=dead_band_kw)


def kind_of(units: Flexibility, ports: Ports) -> IntArray:
    """Return each unit's kind: BATTERY, CAR or CURTAILMENT. A sum is of the kind of its parts."""
    return np.select([ports.curtails(units.port), units.stationary], [CURTAILMENT, BATTERY], CAR)


def class_of(units: Flexibility, ports: Ports) -> IntArray:
    """Return a label that is the same for units of one kind and, for batteries, of about the same duration.

    The duration is the hours at full power, rounded to a power of two. A sum is of the class of its parts.
    """
    hours = np.clip(ratio(units.capacity_kwh, units.rated_kw, otherwise=0), 2.0**-3, 2.0**6)
    return kind_of(units, ports) + KINDS * np.round(np.log2(hours) + 3).astype(np.int64)


def _summed(units: Flexibility, total: Callable[[FloatArray], FloatArray]) -> Flexibility:
    """Add up the units' bounds and energies with `total`, which sums a column over each set of units.

    The efficiency is the mean by rated power, with a resistance counted at half load. The retention is the mean by
    capacity, and the wear the mean by discharging power.
    """

    def mean(column: FloatArray, weight: FloatArray) -> FloatArray:
        return 1 - ratio(total((1 - column) * weight), total(weight), otherwise=0)

    discharge_kw = -units.power_min_kw.min(axis=1, initial=0)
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
        wear_per_kwh=ratio(total(units.wear_per_kwh * discharge_kw), total(discharge_kw), otherwise=0),
    )


def assumptions_hold(units: Flexibility) -> BoolArray:
    """Return whether each unit meets Appino's Assumptions 1 and 2 from every step to the next. Shape (2, N).

    Assumption 1, (4.19): from any allowed energy, some allowed energy can be reached. Assumption 2, (4.28): from some
    allowed energy the whole power range is open, and every allowed energy can be reached from one before it.
    """
    low_kwh, high_kwh = units.energy_due_kwh[:, 1:], units.energy_max_kwh[:, 1:]
    low_before_kwh = units.retention[:, None] * units.energy_due_kwh[:, :-1]
    high_before_kwh = units.retention[:, None] * units.energy_max_kwh[:, :-1]
    down_kwh = units.step_h * units.stored_kw(units.power_min_kw[:, 1:])
    up_kwh = units.step_h * units.stored_kw(units.power_max_kw[:, 1:])
    # By how much (4.19), (4.28a) and (4.28b) are violated.
    stranded = np.maximum(low_kwh - (low_before_kwh + up_kwh), high_before_kwh + down_kwh - high_kwh)
    confined = np.maximum(low_before_kwh, low_kwh - down_kwh) - np.minimum(high_before_kwh, high_kwh - up_kwh)
    unreachable = np.maximum(low_before_kwh + down_kwh - low_kwh, high_kwh - (high_before_kwh + up_kwh))
    return np.stack([stranded, np.maximum(confined, unreachable)]).max(axis=2, initial=0) <= _ROUNDING_KWH


@dataclass(frozen=True, eq=False)
class ReserveMargin:
    """How far a fleet can leave its schedules: C time-varying batteries, and what is planned for each, (C, T)."""

    units: Flexibility
    power_kw: FloatArray
    energy_kwh: FloatArray  # at the end of each step

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Stack the batteries of several shards."""
        tables = (np.concatenate([getattr(part, name) for part in parts]) for name in ("power_kw", "energy_kwh"))
        return cls(Flexibility.join([part.units for part in parts]), *tables)

    def by_class(self, ports: Ports) -> "ReserveMargin":
        """Sum the batteries by `class_of`.

        A single sum would let a small, fast battery lend its power to a large, slow one for hours.
        """
        classes, member = np.unique(class_of(self.units, ports), return_inverse=True)
        tables = (sum_by(member, table, len(classes)) for table in (self.power_kw, self.energy_kwh))
        return ReserveMargin(summed_by(self.units, member), *tables)
