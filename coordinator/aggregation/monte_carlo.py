"""Simulate a fleet that tracks its plan, on many paths of the forecast's error at once.

The fleet is a few classes of similar units, each summed into one time-varying battery. In each step the tracker asks
for the scheduled power less the error, and the study's dispersion rule shares that among the classes.

Most rules run through `simulate.roll_out` and their merit order, as they do for the real units. The rule `plan` cannot
run on many paths at once in that way, since its merit order depends on sums over the fleet. It has a compiled loop.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.coordinator.dispersion.merit_order import PREFERRED
from codispatch.coordinator.dispersion.rules import RULES, merit_order_of
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.coordinator.losses import stored_kw, terminal_kw
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.compilation import compiled
from codispatch.model.plan import TrackingAssumptions
from codispatch.model.ports import Ports


class _Fleet(NamedTuple):
    """C classes of batteries and cars, and their tracker. Tables have shape (T, C). Bounds count from the schedule."""

    step_h: float
    power_kw: FloatArray  # as scheduled
    down_kw: FloatArray
    up_kw: FloatArray
    below_kwh: FloatArray
    above_kwh: FloatArray
    rated_kw: FloatArray  # (C,)
    efficiency: FloatArray  # (C,)
    retention: FloatArray  # (C,)
    dead_band_kw: FloatArray  # (T,) of the whole fleet
    curtailed_kw: FloatArray  # (T,) PV, as scheduled
    curtailable_kw: FloatArray  # (T,) on top of that
    unscheduled_kw: FloatArray  # (T,) what the commitment asks beyond the schedules
    persistence: FloatArray  # as in `TrackingAssumptions`
    max_imbalance_kw: float


def simulate_fleet(
    classes: ReserveMargin, ports: Ports, unscheduled_kw: FloatArray, tracking: TrackingAssumptions
) -> tuple[FloatArray, FloatArray]:
    """Return by how much the fleet's power and its stored energy exceed the schedule, on each path. Shapes (N, T)."""
    assert tracking.errors_kw is not None
    stores = ~ports.curtails(classes.units.port)
    fleet = _fleet_of(classes, stores, unscheduled_kw, tracking)
    if tracking.disperse == "plan" or len(stores) < 2:  # With one class, there is nothing for a rule to share.
        return _simulate_plan_rule(fleet, tracking.errors_kw)
    return _simulate_merit_order(classes, ports, fleet, tracking.errors_kw, tracking.disperse)


def _fleet_of(
    classes: ReserveMargin, stores: BoolArray, unscheduled_kw: FloatArray, tracking: TrackingAssumptions
) -> _Fleet:
    units = classes.units
    down_kw = np.minimum(units.power_min_kw - classes.power_kw, 0)
    up_kw = np.maximum(units.power_max_kw - classes.power_kw, 0)
    dead_bands_kw = np.where(stores[:, None] & (up_kw > down_kw), units.dead_band_kw[:, None], np.inf)
    return _Fleet(
        step_h=units.step_h,
        power_kw=classes.power_kw[stores].T.copy(),
        down_kw=down_kw[stores].T.copy(),
        up_kw=up_kw[stores].T.copy(),
        below_kwh=np.minimum(units.energy_due_kwh - classes.energy_kwh, 0)[stores].T.copy(),
        above_kwh=np.maximum(units.energy_max_kwh - classes.energy_kwh, 0)[stores].T.copy(),
        rated_kw=units.rated_kw[stores],
        efficiency=units.efficiency[stores],
        retention=units.retention[stores],
        dead_band_kw=np.nan_to_num(dead_bands_kw.min(axis=0, initial=np.inf), posinf=0),
        curtailed_kw=classes.power_kw[~stores].sum(axis=0),
        curtailable_kw=up_kw[~stores].sum(axis=0),
        unscheduled_kw=np.ascontiguousarray(unscheduled_kw),
        persistence=tracking.persistence,
        max_imbalance_kw=float(tracking.max_imbalance_kw),
    )


def _simulate_merit_order(
    classes: ReserveMargin, ports: Ports, fleet: _Fleet, errors_kw: FloatArray, rule: str
) -> tuple[FloatArray, FloatArray]:
    """Roll out a copy of the classes for each path, under a rule that builds its merit order unit by unit."""
    units = classes.units
    stores = ~ports.curtails(units.port)
    # With a class's one efficiency, its scheduled power leads to other energies than its units'. Its bounds move along.
    planned_kwh = units.path_kwh(classes.power_kw)
    due_kwh = planned_kwh + np.minimum(units.energy_due_kwh - classes.energy_kwh, 0)
    units = replace(
        units,
        power_min_kw=np.minimum(units.power_min_kw, classes.power_kw),
        power_max_kw=np.maximum(units.power_max_kw, classes.power_kw),
        energy_min_kwh=due_kwh,
        energy_due_kwh=due_kwh,
        energy_max_kwh=planned_kwh + np.maximum(units.energy_max_kwh - classes.energy_kwh, 0),
        laxity_h=np.where(stores & ~units.stationary, 0, np.inf),  # The rules know cars by their finite laxity.
    )
    shape = len(errors_kw), len(units)
    member = np.tile(np.arange(len(units)), len(errors_kw))
    copies = units.take(member)
    planned_before_kwh = np.column_stack([units.energy_kwh, planned_kwh])

    def disperse(bounds: StepBounds) -> FloatArray:
        step = bounds.step
        catch_up_kw = copies.power_between_kw(bounds.energy_kwh, planned_kwh[member, step])
        target = replace(bounds.target, catch_up_kw=catch_up_kw, power_kw=classes.power_kw[member, step])
        order = merit_order_of(RULES[rule], replace(bounds, target=target), ports)
        breakpoints_kw = np.reshape(order.breakpoints_kw[PREFERRED:], (-1, *shape))
        stages = np.reshape(order.stages[PREFERRED:], (-1, 2, *shape))
        surplus_kwh = (bounds.energy_kwh.reshape(shape) - planned_before_kwh[:, step])[:, stores].sum(axis=1)
        return _disperse_paths(fleet, step, errors_kw[:, step].copy(), surplus_kwh, breakpoints_kw, stages).ravel()

    schedule = roll_out(copies, disperse)
    deviation_kw = schedule.power_kw.reshape(*shape, -1) - classes.power_kw
    surplus_kwh = schedule.energy_kwh[:, 1:].reshape(*shape, -1) - planned_kwh
    return deviation_kw.sum(axis=1), surplus_kwh[:, stores].sum(axis=1)


@compiled(error_model="numpy")
def _disperse_paths(
    fleet: _Fleet,
    step: int,
    errors_kw: FloatArray,
    surplus_kwh: FloatArray,
    breakpoints_kw: FloatArray,
    stages: FloatArray,
) -> FloatArray:
    """Return each class's power on each path, for merit orders of shape (breakpoints, N, C) and (stages, 2, N, C)."""
    power_kw = np.empty(breakpoints_kw.shape[1:])
    scheduled_kw = fleet.power_kw[step].sum() + fleet.curtailed_kw[step]
    for path in range(len(errors_kw)):
        sums_kw = breakpoints_kw[:, path].sum(axis=1) - scheduled_kw
        wanted_kw = _wanted_kw(fleet, step, surplus_kwh[path], errors_kw[path])
        taken_kw = _taken_kw(fleet, step, wanted_kw, sums_kw[0], sums_kw[-1])
        stage = min(max(int(np.searchsorted(sums_kw, taken_kw)), 1), len(stages)) - 1
        aim_kw, weight = stages[stage, 0, path], stages[stage, 1, path]
        low_kw, high_kw = breakpoints_kw[stage, path], breakpoints_kw[stage + 1, path]
        power_kw[path] = water_fill(aim_kw, weight, low_kw, high_kw, scheduled_kw + taken_kw)
    return power_kw


@compiled(error_model="numpy")
def _simulate_plan_rule(fleet: _Fleet, errors_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Simulate the rule `plan`: each class heads back for its planned energy, and the rest is shared by rated power."""
    deviation_kw, total_surplus_kwh = np.zeros(errors_kw.shape), np.zeros(errors_kw.shape)
    catch_up_kw, low_kw, high_kw, surplus_kwh = np.zeros((4, len(fleet.rated_kw)))
    for path in range(len(errors_kw)):
        surplus_kwh[:] = 0
        for step in range(errors_kw.shape[1]):
            wanted_kw = _wanted_kw(fleet, step, surplus_kwh.sum(), errors_kw[path, step])
            for unit in range(len(surplus_kwh)):
                surplus_kwh[unit] *= fleet.retention[unit]
                catch_up_kw[unit] = _power_to_gain_kw(fleet, step, unit, -surplus_kwh[unit])
                low_kw[unit] = _power_to_gain_kw(fleet, step, unit, fleet.below_kwh[step, unit] - surplus_kwh[unit])
                high_kw[unit] = _power_to_gain_kw(fleet, step, unit, fleet.above_kwh[step, unit] - surplus_kwh[unit])
            # Curtailed PV is released before the stores give more, and more is curtailed only when they are full.
            released_kw = min(max(-wanted_kw, 0.0), fleet.curtailed_kw[step])
            taken_kw = _taken_kw(fleet, step, wanted_kw + released_kw, low_kw.sum(), high_kw.sum())
            curtailed_kw = min(max(wanted_kw + released_kw - high_kw.sum(), 0.0), fleet.curtailable_kw[step])
            deviation_kw[path, step] = taken_kw + curtailed_kw - released_kw
            for unit, more_kw in enumerate(water_fill(catch_up_kw, fleet.rated_kw, low_kw, high_kw, taken_kw)):
                planned_kw = fleet.power_kw[step, unit]
                efficiency = fleet.efficiency[unit]
                gain_kw = stored_kw(planned_kw + more_kw, efficiency) - stored_kw(planned_kw, efficiency)
                surplus_kwh[unit] += fleet.step_h * gain_kw
            total_surplus_kwh[path, step] = surplus_kwh.sum()
    return deviation_kw, total_surplus_kwh


@compiled()
def _power_to_gain_kw(fleet: _Fleet, step: int, unit: int, gain_kwh: float) -> float:
    """Return the power on top of a class's schedule, within its bounds, that comes nearest to storing so much more."""
    planned_kw = fleet.power_kw[step, unit]
    efficiency = fleet.efficiency[unit]
    power_kw = terminal_kw(stored_kw(planned_kw, efficiency) + gain_kwh / fleet.step_h, efficiency)
    return min(max(power_kw - planned_kw, fleet.down_kw[step, unit]), fleet.up_kw[step, unit])


@compiled()
def _taken_kw(fleet: _Fleet, step: int, wanted_kw: float, low_kw: float, high_kw: float) -> float:
    """Return the nearest power on top of the schedule that is within given bounds and outside the dead band."""
    taken_kw = min(max(wanted_kw, low_kw), high_kw)
    dead_band_kw = fleet.dead_band_kw[step]
    if dead_band_kw == 0:
        return taken_kw
    planned_kw = fleet.power_kw[step].sum()
    power_kw = planned_kw + taken_kw
    if abs(power_kw) >= dead_band_kw:
        return taken_kw
    edge_kw = np.sign(power_kw) * dead_band_kw - planned_kw
    return edge_kw if abs(power_kw) > dead_band_kw / 2 and low_kw <= edge_kw <= high_kw else -planned_kw


@compiled()
def _wanted_kw(fleet: _Fleet, step: int, surplus_kwh: float, error_kw: float) -> float:
    """Return the power that the tracker asks for on top of the schedule."""
    imbalance_kw = _rescheduled_kw(fleet, step, surplus_kwh, error_kw)
    imbalance_kw = min(max(imbalance_kw, -fleet.max_imbalance_kw), fleet.max_imbalance_kw)
    return fleet.unscheduled_kw[step] - error_kw + imbalance_kw


@compiled(error_model="numpy")
def _rescheduled_kw(fleet: _Fleet, step: int, surplus_kwh: float, error_kw: float) -> float:
    """Return how far `reschedule` aims off the plan: the first slope of the taut string through the energy's bounds.

    That solves Appino's (3.39) without losses and power bounds. It is zero for a tracker that does not look ahead.
    """
    low_kw, high_kw = -np.inf, np.inf
    curtailable_kwh = 0.0
    for lead, persistence in enumerate(fleet.persistence[step]):
        if np.isnan(persistence):
            break
        later = step + lead
        duration_h = (lead + 1) * fleet.step_h
        surplus_kwh += fleet.step_h * (fleet.unscheduled_kw[later] - persistence * error_kw)
        curtailable_kwh += fleet.step_h * fleet.curtailable_kw[later]
        floor_kw = (fleet.below_kwh[later].sum() - surplus_kwh) / duration_h
        ceiling_kw = (fleet.above_kwh[later].sum() + curtailable_kwh - surplus_kwh) / duration_h
        if floor_kw > high_kw or ceiling_kw < low_kw:
            return high_kw if floor_kw > high_kw else low_kw
        low_kw, high_kw = max(low_kw, floor_kw), min(high_kw, ceiling_kw)
    return min(max(0.0, low_kw), high_kw)
