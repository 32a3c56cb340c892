"""The margin that tracking keeps under the network's limits, for a change of the load that it has not yet measured.

The margin holds back only power that can wait. It is expressed as the excess to aim at, which is negative inside a
limit. Like `GridModel.excess_kw`, all values here are in kW and have the shape (L, 1).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.forecast import SourceHistory
from codispatch.model.grid_model import GridModel
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S

USABLE_HEADROOM = 0.25
"""The share of the headroom under a limit that may be used, however far loads jump."""
_DAYS, _SAMPLE_S = 7, 900
_POINTS_ON_THE_WAY = 9


def largest_jump_kw(
    sources: Sequence[SourceHistory], until_s: int, tick_s: int, idle_at: Callable[[FloatArray], GridModel]
) -> FloatArray:
    """Return how far each limit's excess has been from that at the last measurement, at most, in the week to `until_s`.

    One tick of every quarter hour is sampled. A rise and a fall count alike. `idle_at` runs the load flow with idle
    units for the sources' levels, shape (S, C).
    """
    starts_s = until_s - tick_s - np.arange(0, _DAYS * DAY_S, _SAMPLE_S)
    levels = np.zeros((2, len(sources), len(starts_s)))
    for index, source in enumerate(sources):
        levels[:, index] = source.series.means(starts_s, tick_s), _last_measured(source.series, starts_s)
    # Across a gap, a source counts as unchanged.
    levels = np.nan_to_num(np.where(np.isnan(levels), levels[::-1], levels))
    jumps_kw = [
        np.abs(_rise_kw(idle_at(measured), idle_at(actual))).max(axis=1)
        for actual, measured in np.split(levels, _DAYS, axis=2)  # A day at a time, for a large network's memory.
    ]
    return np.max(jumps_kw, axis=0)[:, None]


def within_reach_of_jumps(asked: GridModel, jump_kw: FloatArray) -> bool:
    """Return whether a limit is violated in a load flow, or near enough for `aimed_excess_kw` to matter."""
    return bool((asked.excess_kw() > -2 * jump_kw).any())


def aimed_excess_kw(
    asked: GridModel, measured: GridModel, idle: GridModel, ends: FloatArray, jump_kw: FloatArray
) -> FloatArray:
    """Return the excess that leaves room for a jump from the expected load or the last measured, whichever is worse.

    `asked` is the load flow under the tracker's command, and `measured` the same with the load as last measured.
    `idle` is that without the power that can wait. The room for a jump takes no more than to wait, and leaves the
    usable share of the headroom. Only a violation at the measured load takes more: as much as lies between the `ends`,
    shape (2, 2M), which are the lowest and the highest point that cost neither a car's energy nor any PV. The
    result is infinite for a limit without a margin.
    """
    relief_kw = np.clip(_rise_kw(asked, measured), 0, jump_kw)  # Which the forecast expects, and which may not come.
    idle_kw, between_kw = idle.excess_kw(), _least_excess_kw(idle, asked)
    # A flow that the command reverses has its headroom on the other side of zero.
    headroom_kw = -np.where(between_kw < asked.excess_kw(), between_kw, idle_kw) - relief_kw
    margin_kw = relief_kw + np.clip((1 - USABLE_HEADROOM) * headroom_kw, 0, jump_kw)
    if (relief_kw > np.maximum(-idle_kw, 0)).any():
        least_kw = [_least_excess_kw(idle, idle.moved_to(end[:, None])) for end in ends]
        margin_kw = np.minimum(margin_kw, -np.min([between_kw, *least_kw], axis=0))
    return np.where(margin_kw > 0, -margin_kw, np.inf)


def _least_excess_kw(start: GridModel, end: GridModel) -> FloatArray:
    """Return each limit's least excess on the way between two load flows. A current's may lie inside it."""
    weights = np.linspace([1, 0], [0, 1], _POINTS_ON_THE_WAY, axis=1)
    values = np.einsum("re,ec->rc", np.hstack([start.state.values, end.state.values]), weights)
    point = np.einsum("me,ec->mc", np.hstack([start.point, end.point]), weights)
    return replace(start, point=point, state=replace(start.state, values=values)).excess_kw().min(axis=1, keepdims=True)


def _rise_kw(before: GridModel, after: GridModel) -> FloatArray:
    """Return the change of each limit's excess, or zero where it has none or a load flow has diverged."""
    before_kw, after_kw = before.excess_kw(), after.excess_kw()
    known = np.isfinite(before_kw) & np.isfinite(after_kw) & before.converged & after.converged
    return np.subtract(after_kw, before_kw, out=np.zeros_like(after_kw), where=known)


def _last_measured(series: Series, times_s: IntArray) -> FloatArray:
    """Return the value of the last interval that has ended by each time, or NaN if none has."""
    ended = np.searchsorted(series.edges_s[1:], times_s, side="right")
    values = np.full(len(times_s), np.nan)
    values[ended > 0] = series.values[ended[ended > 0] - 1]
    return values
