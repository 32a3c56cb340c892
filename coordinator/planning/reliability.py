"""Rehearse a plan on many errors of its forecast, to tell beforehand how often it will be followed.

A chance constraint supposes that the plan has been followed so far. A real battery that runs empty passes the rest to
the grid, and is back on plan as soon as the error turns. So only a simulation gives the tracking ratio, Appino (3.8).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.aggregation.reserve_margin import ReserveMargin
from codispatch.coordinator.dispersion.water_filling import level_rule
from codispatch.coordinator.losses import stored_kw, terminal_kw
from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled
from codispatch.model.plan import TrackingAssumptions
from codispatch.model.ports import Ports


@dataclass(frozen=True, eq=False)
class Rehearsal:
    on_plan: FloatArray  # (T,) the share of the errors under which each step is
    surplus_kwh: FloatArray  # (N, T) the fleet's energy above the planned one, at the end of each step


class _Stores(NamedTuple):
    """C classes of batteries and cars. Tables have shape (T, C), and bounds count from the schedule."""

    step_h: float
    power_kw: FloatArray
    down_kw: FloatArray
    up_kw: FloatArray
    below_kwh: FloatArray
    above_kwh: FloatArray
    rated_kw: FloatArray
    efficiency: FloatArray
    retention: FloatArray
    dead_band_kw: FloatArray  # (T,) of them all
    curtailed_kw: FloatArray  # (T,) as planned
    curtailable_kw: FloatArray  # (T,) on top of that


def rehearse(leeway: ReserveMargin, ports: Ports, missing_kw: FloatArray, following: TrackingAssumptions) -> Rehearsal:
    """`missing_kw`, shape (T,), is what the commitment asks beyond the schedules even without an error."""
    assert following.errors_kw is not None
    cap_kw, persistence = following.max_imbalance_kw, following.persistence
    on_plan, surplus_kwh = _rehearse(
        _stores(leeway.by_class(ports), ports),
        missing_kw,
        following.errors_kw,
        following.tolerance_kw,
        persistence,
        cap_kw,
    )
    return Rehearsal(on_plan, surplus_kwh)


def _stores(leeway: ReserveMargin, ports: Ports) -> _Stores:
    units, power_kw, energy_kwh = leeway.units, leeway.power_kw, leeway.energy_kwh
    rows = ~ports.curtails(units.port)
    down_kw, up_kw = np.minimum(units.power_min_kw - power_kw, 0), np.maximum(units.power_max_kw - power_kw, 0)
    below_kwh, above_kwh = units.energy_due_kwh - energy_kwh, units.energy_max_kwh - energy_kwh
    tables = (power_kw, down_kw, up_kw, np.minimum(below_kwh, 0), np.maximum(above_kwh, 0))
    planned, down, up, below, above = (np.ascontiguousarray(table[rows].T) for table in tables)
    bands_kw = np.where(rows[:, None] & (up_kw > down_kw), units.dead_band_kw[:, None], np.inf)
    return _Stores(
        units.step_h,
        *(planned, down, up, below, above),
        *(units.rated_kw[rows], units.efficiency[rows], units.retention[rows]),
        np.nan_to_num(bands_kw.min(axis=0, initial=np.inf), posinf=0),
        power_kw[~rows].sum(axis=0),
        up_kw[~rows].sum(axis=0),
    )


@compiled(error_model="numpy")
def _rehearse(
    stores: _Stores,
    missing_kw: FloatArray,
    errors_kw: FloatArray,
    tolerance_kw: float,
    persistence: FloatArray,
    cap_kw: float,
) -> tuple[FloatArray, FloatArray]:
    """Each class heads back for its planned energy, and the rest is shared by rated power, as the rule `plan` does."""
    on_plan, total_kwh = np.zeros(len(missing_kw)), np.zeros(errors_kw.shape)
    aim_kw, low_kw, high_kw, surplus_kwh = np.zeros((4, len(stores.rated_kw)))
    for path in range(len(errors_kw)):
        surplus_kwh[:] = 0
        for step in range(len(missing_kw)):
            error_kw = errors_kw[path, step]
            asked_kw = missing_kw[step] - error_kw
            ahead_kw = _rescheduled_kw(stores, step, surplus_kwh.sum(), missing_kw, persistence[step], error_kw)
            aimed_kw = asked_kw + min(max(ahead_kw, -cap_kw), cap_kw)
            for own in range(len(surplus_kwh)):
                surplus_kwh[own] *= stores.retention[own]
                aim_kw[own] = _move_kw(stores, step, own, -surplus_kwh[own])
                low_kw[own] = _move_kw(stores, step, own, stores.below_kwh[step, own] - surplus_kwh[own])
                high_kw[own] = _move_kw(stores, step, own, stores.above_kwh[step, own] - surplus_kwh[own])
            released_kw = min(max(-aimed_kw, 0.0), stores.curtailed_kw[step])
            taken_kw = _taken_kw(stores, step, aimed_kw + released_kw, low_kw.sum(), high_kw.sum())
            spilt_kw = min(max(aimed_kw + released_kw - high_kw.sum(), 0.0), stores.curtailable_kw[step])
            on_plan[step] += abs(taken_kw + spilt_kw - released_kw - asked_kw) <= tolerance_kw
            for own, more_kw in enumerate(level_rule(aim_kw, stores.rated_kw, low_kw, high_kw, taken_kw)):
                planned_kw, efficiency = stores.power_kw[step, own], stores.efficiency[own]
                gain_kw = stored_kw(planned_kw + more_kw, efficiency) - stored_kw(planned_kw, efficiency)
                surplus_kwh[own] += stores.step_h * gain_kw
            total_kwh[path, step] = surplus_kwh.sum()
    return on_plan / len(errors_kw), total_kwh


@compiled()
def _move_kw(stores: _Stores, step: int, own: int, gain_kwh: float) -> float:
    """The power on top of the schedule, within its bounds, that comes nearest to storing so much more."""
    planned_kw, efficiency = stores.power_kw[step, own], stores.efficiency[own]
    power_kw = terminal_kw(stored_kw(planned_kw, efficiency) + gain_kwh / stores.step_h, efficiency)
    return min(max(power_kw - planned_kw, stores.down_kw[step, own]), stores.up_kw[step, own])


@compiled()
def _taken_kw(stores: _Stores, step: int, asked_kw: float, low_kw: float, high_kw: float) -> float:
    taken_kw, band_kw = min(max(asked_kw, low_kw), high_kw), stores.dead_band_kw[step]
    if band_kw == 0:
        return taken_kw
    planned_kw = stores.power_kw[step].sum()
    power_kw = planned_kw + taken_kw
    if abs(power_kw) >= band_kw:
        return taken_kw
    edge_kw = np.sign(power_kw) * band_kw - planned_kw
    return edge_kw if abs(power_kw) > band_kw / 2 and low_kw <= edge_kw <= high_kw else -planned_kw


@compiled(error_model="numpy")
def _rescheduled_kw(
    stores: _Stores, step: int, surplus_kwh: float, missing_kw: FloatArray, persistence: FloatArray, error_kw: float
) -> float:
    """How far `reschedule` aims off the plan: the first slope of the taut string through the energy's bounds.

    That solves Appino's (3.39) without losses and power bounds.
    """
    least_kw, most_kw, spilt_kwh = -np.inf, np.inf, 0.0
    for lead in range(len(persistence)):
        if np.isnan(persistence[lead]):
            break
        later, span_h = step + lead, (lead + 1) * stores.step_h
        surplus_kwh += stores.step_h * (missing_kw[later] - persistence[lead] * error_kw)
        spilt_kwh += stores.step_h * stores.curtailable_kw[later]
        floor_kw = (stores.below_kwh[later].sum() - surplus_kwh) / span_h
        ceiling_kw = (stores.above_kwh[later].sum() + spilt_kwh - surplus_kwh) / span_h
        if floor_kw > most_kw or ceiling_kw < least_kw:
            return most_kw if floor_kw > most_kw else least_kw
        least_kw, most_kw = max(least_kw, floor_kw), min(most_kw, ceiling_kw)
    return min(max(0.0, least_kw), most_kw)
