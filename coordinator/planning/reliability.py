"""Rehearse a plan on many errors of its forecast, to tell beforehand how often it will be followed.

A chance constraint supposes that the plan has been followed so far. A real battery that runs empty passes the rest to
the grid, and is back on plan as soon as the error turns. So only a simulation gives the tracking ratio, Appino (3.8).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.coordinator.losses import stored_kw, terminal_kw
from codispatch.forecast.net_load import further_paths
from codispatch.model.arrays import FloatArray, ratio, sum_by
from codispatch.model.compilation import compiled
from codispatch.model.plan import PlanRequest, TrackingAssumptions
from codispatch.model.ports import Ports
from codispatch.model.schema.methods import TrackOptions


@dataclass(frozen=True, eq=False)
class SimulatedTracking:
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


def estimate_reliability(
    leeway: ReserveMargin, ports: Ports, missing_kw: FloatArray, following: TrackingAssumptions
) -> SimulatedTracking:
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
    return SimulatedTracking(on_plan, surplus_kwh)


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
            for own, more_kw in enumerate(water_fill(aim_kw, stores.rated_kw, low_kw, high_kw, taken_kw)):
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


_STEEPEST = 2  # An error that is tiny by its own step's measure, such as PV's at dawn, must not be blown up.


def tracking_assumptions_of(
    request: PlanRequest,
    errors_kw: FloatArray | None,
    track: TrackOptions,
    *,
    until: int,
    tolerance_kw: float,
    disperse: str,
) -> TrackingAssumptions:
    """From the errors of the net load, shape (N, T), and a request whose units are the cars that are expected."""
    following = TrackingAssumptions(
        _with_cars(errors_kw, request), tolerance_kw, until, np.zeros((request.timeline.steps, 0)), disperse=disperse
    )
    if track.looks_ahead is None:
        return following
    leads = max(int(track.looks_ahead.total_seconds()) // request.timeline.step_s, 1)
    persistence = _persistence(np.zeros((1, request.timeline.steps)) if errors_kw is None else errors_kw, leads, until)
    return replace(following, persistence=persistence, max_imbalance_kw=track.chosen_imbalance_kw)


def _with_cars(errors_kw: FloatArray | None, request: PlanRequest) -> FloatArray | None:
    """More cars than expected are more load, halfway between charging at once and at the last moment.

    This is Appino's (4.52), with the cars' and the net load's errors added path by path rather than convolved.
    """
    cars, weights = request.units, request.weights
    if errors_kw is None or not len(cars) or len(weights) == 1:
        return errors_kw
    soonest_kwh = np.minimum(cars.energy_max_kwh, cars.need_kwh[:, None])
    energy_kwh = sum_by(request.scenario, (cars.energy_due_kwh + soonest_kwh) / 2, len(weights))
    power_kw = np.diff(energy_kwh, axis=1, prepend=0) / cars.step_h
    paths_kw = further_paths(power_kw - request.expected(power_kw), weights)
    return np.resize(errors_kw, paths_kw.shape) + np.random.default_rng(0).permutation(paths_kw)


def _persistence(errors_kw: FloatArray, leads: int, until: int) -> FloatArray:
    """The regression of later errors on each step's own. Shape (T, leads), and NaN past the commitment's end."""
    steps = errors_kw.shape[1]
    slopes, square = np.full((steps, leads), np.nan), (errors_kw**2).sum(axis=0)
    for lead in range(min(leads, until)):
        product = (errors_kw[:, : until - lead] * errors_kw[:, lead:until]).sum(axis=0)
        slopes[: until - lead, lead] = ratio(product, square[: until - lead], otherwise=lead == 0)
    return np.clip(slopes, -_STEEPEST, _STEEPEST)
