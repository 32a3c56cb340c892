"""What a plan will meet in operation: the errors of its forecast, and a tracker."""

from dataclasses import replace

import numpy as np

from codispatch.forecast.net_load import further_paths
from codispatch.model.arrays import FloatArray, ratio, sum_by
from codispatch.model.plan import PlanRequest, TrackingAssumptions
from codispatch.model.schema.methods import TrackOptions

_STEEPEST = 2  # An error that is tiny by its own step's measure, such as PV's at dawn, must not be blown up.


def following_of(
    request: PlanRequest, errors_kw: FloatArray | None, track: TrackOptions, *, until: int, tolerance_kw: float
) -> TrackingAssumptions:
    """From the errors of the net load, shape (N, T), and a request whose units are the cars that are expected."""
    following = TrackingAssumptions(
        _with_cars(errors_kw, request), tolerance_kw, until, np.zeros((request.timeline.steps, 0))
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
