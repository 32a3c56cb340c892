"""How load and PV move from tick to tick, fitted from their history.

References
----------
Cominesi et al., section II-B. They model the error of the day's forecast. We model the change from tick to tick, which
needs no earlier forecasts, and does not expect a wrong forecast to come right.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.forecast import History
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline

_LAGS, _RECENT = 6, 20
HISTORY_TICKS = _LAGS + _RECENT + 1
"""How many of the latest ticks a prediction reads."""
_DAYS, _FEWEST_TICKS, _MOST_SHOCKS = 7, 100, 2000
_RIDGE = 1e-2  # Of the regressors' mean square. It keeps a smooth series from an explosive fit.


@dataclass(frozen=True, eq=False)
class DisturbanceModel:
    """Two groups, the loads and the PV, with independent shocks. Each one's change is autoregressive."""

    kw_per_level: FloatArray  # (2, S) zero for a source that is measured less often than every tick
    lags: FloatArray  # (2, _LAGS) the weights of the latest changes, the last one first
    spread_kw: FloatArray  # (2, 24) of a shock, by the hour in UTC
    shocks: FloatArray  # (2, K) as they were, in units of that spread

    @classmethod
    def fit(cls, history: History, tick_s: int, now_s: int) -> "DisturbanceModel":
        count = _DAYS * DAY_S // tick_s
        ticks = Timeline(now_s - count * tick_s, tick_s, count, "UTC")
        kw_per_level, past_kw = np.zeros((2, len(history.sources))), np.zeros((2, count))
        for index, source in enumerate(history.sources):
            series = source.series.known_at(now_s)
            if len(series.values) and np.diff(series.edges_s[-_FEWEST_TICKS:]).min() <= tick_s:
                kw_per_level[int(source.follows_sun), index] = source.kw_per_level
                past_kw[int(source.follows_sun)] += source.kw_per_level * series.on(ticks)
        hour = ticks.starts_s[_LAGS + 1 :] % DAY_S // HOUR_S
        return cls(kw_per_level, *map(np.array, zip(*(_fitted(own_kw, hour) for own_kw in past_kw), strict=True)))

    def expected_kw(self, recent_levels: FloatArray, levels: FloatArray, ticks: int) -> FloatArray:
        """By how much the net load of the coming ticks will exceed that at `levels`.

        `recent_levels` has shape (S, MEMORY), and is NaN where nothing is known.
        """
        recent_kw = self.kw_per_level @ recent_levels
        change_kw = np.nan_to_num(np.diff(recent_kw[:, -_LAGS - 1 :]))[:, ::-1]
        last_kw = np.nan_to_num(recent_kw[:, -1] - self.kw_per_level @ levels).sum()
        return last_kw + np.einsum("gtl,gl->t", self._carried(ticks), change_kw)

    def shock_std_kw(self, recent_levels: FloatArray, now_s: int) -> FloatArray:
        """Of each group's shock: as usual at this hour, or as of late if that is more."""
        change_kw = np.nan_to_num(np.diff(self.kw_per_level @ recent_levels))
        windows_kw = sliding_window_view(change_kw, _LAGS + 1, axis=1)
        shocks_kw = windows_kw[..., -1] - np.einsum("gtl,gl->gt", windows_kw[..., -2::-1], self.lags)
        return np.maximum(self.spread_kw[:, now_s % DAY_S // HOUR_S], np.sqrt((shocks_kw**2).mean(axis=1)))

    def impulse(self, ticks: int) -> FloatArray:
        """Shape (2, n): the level in the tick of a shock of 1 kW, and in the later ones."""
        return 1 + np.pad(self._carried(ticks - 1)[:, :, 0], ((0, 0), (1, 0)))

    def _carried(self, ticks: int) -> FloatArray:
        """Shape (2, n, _LAGS): from the latest changes to the coming levels, less the last one."""
        if ticks not in self._formed:
            companion = np.concatenate([self.lags[:, None], np.tile(np.eye(_LAGS)[:-1], (2, 1, 1))], axis=1)
            changes = [np.linalg.matrix_power(companion, ahead + 1)[:, 0] for ahead in range(ticks)]
            self._formed[ticks] = np.reshape(changes, (ticks, 2, _LAGS)).cumsum(axis=0).swapaxes(0, 1)
        return self._formed[ticks]

    @cached_property
    def _formed(self) -> dict[int, FloatArray]:
        return {}


def _fitted(level_kw: FloatArray, hour: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """With too little history, a level is expected to stay, and its spread is that of late."""
    windows_kw = sliding_window_view(np.diff(level_kw), _LAGS + 1)
    whole = ~np.isnan(windows_kw).any(axis=1)
    change_kw, before_kw, hour = windows_kw[whole, -1], windows_kw[whole, -2::-1], hour[whole]
    if len(change_kw) < _FEWEST_TICKS or not before_kw.any():
        return np.zeros(_LAGS), np.zeros(24), np.resize([1.0, -1.0], _MOST_SHOCKS)
    square = np.einsum("ki,kj->ij", before_kw, before_kw)  # No BLAS, whose threads change the sums.
    square += _RIDGE * square.trace() / _LAGS * np.eye(_LAGS)
    lags = np.linalg.solve(square, np.einsum("ki,k->i", before_kw, change_kw))
    shocks_kw, counts = change_kw - np.einsum("ki,i->k", before_kw, lags), np.bincount(hour, minlength=24)
    variance = np.where(counts, np.bincount(hour, shocks_kw**2, 24) / np.maximum(counts, 1), np.mean(shocks_kw**2))
    spread_kw = np.sqrt(variance)
    moving = spread_kw[hour] > 0
    shocks = shocks_kw[moving] / spread_kw[hour[moving]] if moving.any() else np.zeros(1)
    return lags, spread_kw, shocks[np.linspace(0, len(shocks) - 1, _MOST_SHOCKS).astype(int)]
