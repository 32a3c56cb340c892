"""An autoregressive model of how load and PV change from tick to tick, fitted from their history.

References
----------
Cominesi et al., section II-B. They model the error of the day's forecast. We model the change from tick to tick, which
needs no earlier forecasts, and does not expect a wrong forecast to come right.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.forecast import History
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline

_LAGS = 6
_RECENT_SHOCKS = 20
HISTORY_TICKS = _LAGS + _RECENT_SHOCKS + 1
"""How many of the latest ticks a prediction reads."""
_FITTED_DAYS, _FEWEST_TICKS, _MOST_SHOCKS = 7, 100, 2000
_RIDGE = 1e-2  # Of the regressors' mean square. It keeps a smooth series from an explosive fit.


@dataclass(frozen=True, eq=False)
class DisturbanceModel:
    """Two groups of sources, the loads and the PV, with independent shocks. The change of each one's power follows

    change[t] = Σ lags[k] * change[t − 1 − k] + shock[t]
    """

    kw_per_level: FloatArray  # (2, S) zero for a source that is measured less often than every tick
    lags: FloatArray  # (2, _LAGS) the weights of the latest changes, the last one first
    hourly_std_kw: FloatArray  # (2, 24) of a shock, by the hour in UTC
    shocks: FloatArray  # (2, K) a sample of the past ones, in units of that standard deviation
    _predictors: dict[int, FloatArray] = field(default_factory=dict)  # a cache

    @classmethod
    def fit(cls, history: History, tick_s: int, now_s: int) -> "DisturbanceModel":
        """Fit the model to the last week's measurements."""
        count = _FITTED_DAYS * DAY_S // tick_s
        ticks = Timeline(now_s - count * tick_s, tick_s, count, "UTC")
        kw_per_level, past_kw = np.zeros((2, len(history.sources))), np.zeros((2, count))
        for index, source in enumerate(history.sources):
            series = source.series.known_at(now_s)
            if len(series.values) and np.diff(series.edges_s[-_FEWEST_TICKS:]).min() <= tick_s:
                kw_per_level[int(source.follows_sun), index] = source.kw_per_level
                past_kw[int(source.follows_sun)] += source.kw_per_level * series.on(ticks)
        hour = ticks.starts_s[_LAGS + 1 :] % DAY_S // HOUR_S
        lags, hourly_std_kw, shocks = zip(*(_fit_group(group_kw, hour) for group_kw in past_kw), strict=True)
        return cls(kw_per_level, np.array(lags), np.array(hourly_std_kw), np.array(shocks))

    def expected_kw(self, recent_levels: FloatArray, levels: FloatArray, ticks: int) -> FloatArray:
        """Predict by how much the net load of the coming ticks will exceed that at `levels`.

        `recent_levels` has shape (S, HISTORY_TICKS), and is NaN where nothing is known.
        """
        recent_kw = self.kw_per_level @ recent_levels
        change_kw = np.nan_to_num(np.diff(recent_kw[:, -_LAGS - 1 :]))[:, ::-1]
        last_kw = np.nan_to_num(recent_kw[:, -1] - self.kw_per_level @ levels).sum()
        return last_kw + np.einsum("gtl,gl->t", self._predictor(ticks), change_kw)

    def shock_std_kw(self, recent_levels: FloatArray, now_s: int) -> FloatArray:
        """Return the standard deviation of each group's shock: the usual at this hour, or the recent if more."""
        change_kw = np.nan_to_num(np.diff(self.kw_per_level @ recent_levels))
        windows_kw = sliding_window_view(change_kw, _LAGS + 1, axis=1)
        shocks_kw = windows_kw[..., -1] - np.einsum("gtl,gl->gt", windows_kw[..., -2::-1], self.lags)
        return np.maximum(self.hourly_std_kw[:, now_s % DAY_S // HOUR_S], np.sqrt((shocks_kw**2).mean(axis=1)))

    def impulse(self, ticks: int) -> FloatArray:
        """Return each group's power in the tick of a shock of 1 kW, and in the later ones. Shape (2, n)."""
        return 1 + np.pad(self._predictor(ticks - 1)[:, :, 0], ((0, 0), (1, 0)))

    def _predictor(self, ticks: int) -> FloatArray:
        """Return the map from the latest changes to the coming powers, less the last one. Shape (2, n, _LAGS)."""
        if ticks not in self._predictors:
            companion = np.concatenate([self.lags[:, None], np.tile(np.eye(_LAGS)[:-1], (2, 1, 1))], axis=1)
            changes = [np.linalg.matrix_power(companion, ahead + 1)[:, 0] for ahead in range(ticks)]
            self._predictors[ticks] = np.reshape(changes, (ticks, 2, _LAGS)).cumsum(axis=0).swapaxes(0, 1)
        return self._predictors[ticks]


def _fit_group(power_kw: FloatArray, hour: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Fit one group by ridge regression. Return its lags, its shocks' hourly standard deviations, and sample shocks.

    With too little history the power is expected to stay, and only the recent shocks give a standard deviation.
    """
    windows_kw = sliding_window_view(np.diff(power_kw), _LAGS + 1)
    complete = ~np.isnan(windows_kw).any(axis=1)
    change_kw, before_kw, hour = windows_kw[complete, -1], windows_kw[complete, -2::-1], hour[complete]
    if len(change_kw) < _FEWEST_TICKS or not before_kw.any():
        return np.zeros(_LAGS), np.zeros(24), np.resize([1.0, -1.0], _MOST_SHOCKS)
    gram = np.einsum("ki,kj->ij", before_kw, before_kw)  # No BLAS, whose threads change the sums.
    gram += _RIDGE * gram.trace() / _LAGS * np.eye(_LAGS)
    lags = np.linalg.solve(gram, np.einsum("ki,k->i", before_kw, change_kw))
    shocks_kw = change_kw - np.einsum("ki,i->k", before_kw, lags)
    counts = np.bincount(hour, minlength=24)
    variance = np.where(counts, np.bincount(hour, shocks_kw**2, 24) / np.maximum(counts, 1), np.mean(shocks_kw**2))
    std_kw = np.sqrt(variance)
    varies = std_kw[hour] > 0
    shocks = shocks_kw[varies] / std_kw[hour[varies]] if varies.any() else np.zeros(1)
    return lags, std_kw, shocks[np.linspace(0, len(shocks) - 1, _MOST_SHOCKS).astype(int)]
