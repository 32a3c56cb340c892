"""The margin that tracking keeps under the network's limits, for a change of the load that it has not yet measured.

The margin holds back only power that can wait. It is expressed as the excess to aim at, which is negative inside a
limit. Like `GridModel.excess_kw`, all values here are in kW and have the shape (L, 1).
"""

from collections.abc import Callable, Sequence

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.forecast import SourceHistory
from codispatch.model.grid_model import GridModel
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S

USABLE_HEADROOM = 0.25
"""The share of the headroom under a limit that may be used, however far loads jump."""
_DAYS, _SAMPLE_S = 7, 900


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


def clear_of_jumps_kw(asked: GridModel, idle: GridModel, jump_kw: FloatArray) -> FloatArray:
    """Return the excess that leaves room for a jump, but no less than the usable share of the headroom allows.

    `asked` is the load flow under the tracker's command, and `idle` that without the power that can wait. So the aim
    never takes more than to wait. It is infinite for a limit that `idle` violates.
    """
    idle_kw = idle.excess_kw()
    halfway_kw = asked.moved_to((asked.point + idle.point) / 2).excess_kw()
    # A flow that the command reverses has its headroom on the other side of zero.
    idle_kw = np.where(halfway_kw < np.minimum(idle_kw, asked.excess_kw()), halfway_kw, idle_kw)
    return np.where(idle_kw < 0, np.maximum(-jump_kw, (1 - USABLE_HEADROOM) * idle_kw), np.inf)


def safe_as_measured_kw(
    asked: GridModel, measured: GridModel, jump_kw: FloatArray, ends: Sequence[GridModel]
) -> FloatArray:
    """Return the excess at which the limits hold even if a relief that the forecast expects does not come.

    `measured` is `asked` with the load as it was last measured. The aim lies within the reach of the `ends`, which are
    the load flows at the least and the most power that costs neither a car's energy nor any PV.
    """
    relief_kw = np.clip(_rise_kw(asked, measured), 0, jump_kw)
    return np.maximum(-relief_kw, np.min([end.excess_kw() for end in ends], axis=0))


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
