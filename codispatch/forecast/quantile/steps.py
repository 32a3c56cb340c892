"""Conversion between a timeline's steps and the regression's intervals, which last from 15 min to an hour."""

import math
from collections.abc import Sequence

import numpy as np

from codispatch.forecast.copula import ranks
from codispatch.forecast.daily import usual_interval_s
from codispatch.forecast.past import total_kw
from codispatch.forecast.reduction import with_mean
from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import SourceHistory
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline

_INTERVALS_S = (900, 1200, 1800, HOUR_S)
_DETAIL_DAYS = 14


def intervals_for(timeline: Timeline, sources: Sequence[SourceHistory]) -> Timeline:
    """Return the regression's intervals over the timeline, as short as its steps and the finest meter allow."""
    finest = min((source.series for source in sources), key=usual_interval_s)
    shortest_s = max(timeline.step_s, usual_interval_s(finest))
    length_s = next((length_s for length_s in _INTERVALS_S if length_s >= shortest_s), HOUR_S)
    if length_s == timeline.step_s:
        return timeline
    grid = Timeline(int(finest.edges_s[-1]), length_s, 0, timeline.zone)
    first = grid.index(timeline.start_s)
    return grid.window(first, grid.index(timeline.end_s - 1) + 1 - first)


def extend_back(ahead: Timeline, since_s: int) -> Timeline:
    """Return the intervals extended into the past, to the one that holds `since_s`."""
    first = ahead.index(since_s)
    return ahead.window(first, ahead.steps - first)


def on_steps(timeline: Timeline, intervals: Timeline, values: FloatArray) -> FloatArray:
    """Return the means over the timeline's steps of values, shape (..., I), that are constant in each interval."""
    if timeline == intervals:
        return values
    first, into_s = np.divmod(timeline.starts_s - intervals.start_s, intervals.step_s)
    means = np.zeros((*values.shape[:-1], timeline.steps))
    for n in range((int(into_s.max()) + timeline.step_s - 1) // intervals.step_s + 1):
        edges_s = np.clip(intervals.step_s * np.array([[n], [n + 1]]) - into_s, 0, timeline.step_s)
        means += values[..., np.minimum(first + n, intervals.steps - 1)] * ((edges_s[1] - edges_s[0]) / timeline.step_s)
    return means


def add_subinterval_detail(
    sources: Sequence[SourceHistory], timeline: Timeline, intervals: Timeline, paths_kw: FloatArray, known_s: int
) -> FloatArray:
    """Resample paths (N, I) to the steps, shape (N, T), and add variation within intervals if the meters resolve it.

    In each interval, a path takes the detail of the recent day whose mean there ranks as the path's does. The paths
    keep their mean at each step, and their sign if the measurements and they have only one.
    """
    stepped_kw = on_steps(timeline, intervals, paths_kw)
    if max(timeline.step_s, min(usual_interval_s(source.series) for source in sources)) >= intervals.step_s:
        return stepped_kw
    per_day = DAY_S // intervals.step_s
    newest = intervals.index(known_s)
    past = intervals.window(newest - _DETAIL_DAYS * per_day, _DETAIL_DAYS * per_day)
    fine = past.refined(math.gcd(timeline.step_s, intervals.step_s))
    table_kw = total_kw(sources, fine).reshape(_DETAIL_DAYS, per_day, -1)
    signs = [sign for sign in (1, -1) if not ((sign * table_kw < 0).any() or (sign * paths_kw < 0).any())]
    means_kw = table_kw.mean(axis=2, keepdims=True)
    table_kw = np.take_along_axis(table_kw - means_kw, np.argsort(means_kw, axis=0), axis=0)  # Gaps come last.
    time_of_day = (np.arange(intervals.steps) - newest) % per_day
    days = (~np.isnan(means_kw[..., 0])).sum(axis=0)
    day = ranks(paths_kw) * days[time_of_day] // len(paths_kw)
    detail_kw = np.nan_to_num(table_kw[day, time_of_day]).reshape(len(paths_kw), -1)
    detailed_kw = stepped_kw + on_steps(timeline, intervals.refined(fine.step_s), detail_kw)
    sign = max(signs, default=1)
    weights = np.full(len(paths_kw), 1 / len(paths_kw))
    return sign * with_mean(sign * detailed_kw, weights, sign * stepped_kw.mean(axis=0), signed=np.array([not signs]))
