"""Tell beforehand how often a plan will be followed, by Monte Carlo simulation over the errors of its forecast.

A chance constraint supposes that the plan has been followed so far. A real battery that runs empty passes the rest to
the grid, and is back on plan as soon as the error turns. So only a simulation gives the tracking ratio, Appino (3.8).
This module states what a plan will meet in operation, and `aggregation.monte_carlo` simulates the fleet.
"""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.aggregation.monte_carlo import simulate_fleet
from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.forecast.net_load import further_paths
from codispatch.model.arrays import FloatArray, ratio, sum_by
from codispatch.model.plan import PlanRequest, TrackingAssumptions
from codispatch.model.ports import Ports
from codispatch.model.schema.methods import TrackOptions

_MAX_PERSISTENCE = 2  # An error that is tiny by its step's measure, such as PV's at dawn, must not be blown up.


@dataclass(frozen=True, eq=False)
class ReliabilityEstimate:
    """How a plan fares under N equally likely paths of the forecast's error."""

    on_plan: FloatArray  # (T,) the share of the paths on which each step is on plan
    surplus_kwh: FloatArray  # (N, T) the fleet's energy above the planned one, at the end of each step


def estimate_reliability(
    margin: ReserveMargin, ports: Ports, unscheduled_kw: FloatArray, tracking: TrackingAssumptions
) -> ReliabilityEstimate:
    """Simulate how the fleet tracks a plan, with the study's tracker and dispersion rule.

    `unscheduled_kw`, shape (T,), is what the commitment asks beyond the schedules even without an error.
    """
    assert tracking.errors_kw is not None
    classes = margin.by_class(ports)
    if not tracking.curtails:
        units = classes.units
        most_kw = np.where(ports.curtails(units.port)[:, None], classes.power_kw, units.power_max_kw)
        classes = replace(classes, units=replace(units, power_max_kw=most_kw))
    deviation_kw, surplus_kwh = simulate_fleet(classes, ports, unscheduled_kw, tracking)
    on_plan = np.abs(deviation_kw - (unscheduled_kw - tracking.errors_kw)) <= tracking.tolerance_kw
    return ReliabilityEstimate(on_plan.mean(axis=0), surplus_kwh)


def tracking_assumptions_of(
    request: PlanRequest,
    errors_kw: FloatArray | None,
    track: TrackOptions,
    *,
    until: int,
    tolerance_kw: float,
    disperse: str,
) -> TrackingAssumptions:
    """Return what a plan will meet in operation.

    `errors_kw`, shape (N, T), are the errors of the net load. The request's units are the cars that are expected.
    """
    steps = request.timeline.steps
    all_errors_kw, car_errors_kw = errors_kw, None
    if errors_kw is not None and len(request.units) and len(request.weights) > 1:
        car_errors_kw = _car_errors_kw(request)
        all_errors_kw = np.resize(errors_kw, car_errors_kw.shape) + car_errors_kw
    assumptions = TrackingAssumptions(
        errors_kw=all_errors_kw,
        car_errors_kw=car_errors_kw,
        tolerance_kw=tolerance_kw,
        until=until,
        persistence=np.zeros((steps, 0)),
        disperse=disperse,
    )
    if track.looks_ahead is None:
        return assumptions
    leads = max(int(track.looks_ahead.total_seconds()) // request.timeline.step_s, 1)
    persistence = _persistence(np.zeros((1, steps)) if errors_kw is None else errors_kw, leads, until)
    return replace(assumptions, persistence=persistence, max_imbalance_kw=track.chosen_imbalance_kw)


def _car_errors_kw(request: PlanRequest) -> FloatArray:
    """Return paths of the expected cars' error, as a load that is halfway between charging at once and at the last.

    This is Appino's (4.52), with the cars' and the net load's errors added path by path rather than convolved.
    """
    cars = request.units
    soonest_kwh = np.minimum(cars.energy_max_kwh, cars.need_kwh[:, None])
    energy_kwh = sum_by(request.scenario, (cars.energy_due_kwh + soonest_kwh) / 2, len(request.weights))
    power_kw = np.diff(energy_kwh, axis=1, prepend=0) / cars.step_h
    paths_kw = further_paths(power_kw - request.expected(power_kw), request.weights)
    return np.random.default_rng(0).permutation(paths_kw)


def _persistence(errors_kw: FloatArray, leads: int, until: int) -> FloatArray:
    """Regress later errors on each step's error. The shape is (T, leads), with NaN past the commitment's end."""
    coefficients = np.full((errors_kw.shape[1], leads), np.nan)
    square = (errors_kw**2).sum(axis=0)
    for lead in range(min(leads, until)):
        product = (errors_kw[:, : until - lead] * errors_kw[:, lead:until]).sum(axis=0)
        coefficients[: until - lead, lead] = ratio(product, square[: until - lead], otherwise=lead == 0)
    return np.clip(coefficients, -_MAX_PERSISTENCE, _MAX_PERSISTENCE)
