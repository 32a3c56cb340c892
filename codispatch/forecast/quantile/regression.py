"""Least squares for the means of load and PV, then quantile regression of the net load around them.

References
----------
Appino (2019), section 5.1.3. The departures from it are listed in docs/quantile-forecasts.md.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.quantile.past import Past
from codispatch.forecast.quantile.regressors import Regressors, regressors
from codispatch.model.arrays import BoolArray, FloatArray, ratio

SCORES = np.array([-1.8, -1.0, 0.0, 1.0, 1.8])
"""The fitted levels, as quantiles of the standard normal distribution: from 3.6 % to 96.4 %."""
LONGEST_LEAD_DAYS = 2
_LEADS_H = (0.0, 0.5, 2.0, 6.0, 18.0, 48.0)  # The means' coefficients are linear in the lead between these.
_WARM_UP_DAYS = 5
_PAIRS, _QUANTILE_PAIRS, _FEWEST_PAIRS = 30_000, 8_000, 1_000
_RIDGE_DAYS = 1.0  # The prior, that a regressor is of no use, weighs as much as so many days of data.
_PLAIN_MEMORY_H = 2.0
_LEAST_VARIANCE = 1e-5  # of a combination of the quantiles' regressors that is kept, as a share of the largest
ROUNDING = 1e-9
"""A spread below this share of the values counts as none."""
_NORMAL_SPREAD = np.sqrt(np.pi / 2)  # standard deviations per mean absolute deviation

Rows = slice | BoolArray


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients. Those for known weather come last, and are absent if it is not used."""

    load: FloatArray  # (L, F) at each of `_LEADS_H`
    pv: FloatArray
    quantiles: FloatArray  # (K, G)


@dataclass(frozen=True, eq=False)
class Model:
    """With neither fit, it is the plain forecast: normal around the usual, plus the latest error as it fades."""

    blind: Fit | None = None
    informed: Fit | None = None

    def predict(self, known: Regressors, rows: Rows) -> FloatArray:
        """The mean of the PV, then the net load's quantiles at `SCORES`, in order. Shape (1 + K, ...)."""
        if self.blind is None:
            return _plain(known, rows)
        predicted = _predict(self.blind, known, rows, informed=False)
        if self.informed is None:
            return predicted
        return np.where(known.informed[rows], _predict(self.informed, known, rows, informed=True), predicted)


def fit_model(past: Past, calendar: Calendar) -> Model:
    """Learn from pairs of origin and target at all times of day, with short leads drawn more often."""
    from statsmodels.regression.quantile_regression import QuantReg  # noqa: F401  Its BLAS must load before the limit.
    from threadpoolctl import threadpool_limits

    measured, rng = np.flatnonzero(~np.isnan(past.net_kw)), np.random.default_rng(0)
    target = rng.choice(measured, _PAIRS)
    origin = target - (LONGEST_LEAD_DAYS * past.per_day * rng.random(_PAIRS) ** 2).astype(int)
    warm = origin >= measured[_WARM_UP_DAYS * past.per_day]
    origin, target = origin[warm], target[warm]
    weather_known = past.weather_known_s[:, target] <= past.intervals.starts_s[origin]
    known = regressors(past, calendar, origin, target, weather_known)
    usable, ridge = ~np.isnan(known.load.usual_kw + known.pv.usual_kw), _RIDGE_DAYS * past.per_day / len(measured)
    with threadpool_limits(1):  # More threads would add in another order.
        blind, informed = (
            _fit(known, rows, past.load_kw[target], past.pv_kw[target], ridge, informed=informed)
            for rows, informed in ((usable, False), (usable & known.informed, True))
        )
    return Model(blind, informed)


def _fit(
    known: Regressors, rows: BoolArray, load_kw: FloatArray, pv_kw: FloatArray, ridge: float, *, informed: bool
) -> Fit | None:
    if rows.sum() < _FEWEST_PAIRS:
        return None
    shifts = _shifts(known, rows, informed=informed)
    load = _least_squares(shifts[0], (load_kw - known.load.usual_kw)[rows], known.lead_h[rows], ridge)
    pv = _least_squares(shifts[1], (pv_kw - known.pv.usual_kw)[rows], known.lead_h[rows], ridge)
    rows = rows & (rows.cumsum() <= _QUANTILE_PAIRS)
    mean_load_kw, mean_pv_kw = _means(load, pv, known, rows, informed=informed)
    errors_kw = (load_kw - pv_kw)[rows] - (mean_load_kw - mean_pv_kw)
    if np.abs(errors_kw).mean() <= ROUNDING * np.abs(load_kw - pv_kw).mean():
        return None
    quantiles = _quantile_regression(_spreads(known, rows, mean_load_kw, mean_pv_kw), errors_kw)
    return None if quantiles is None else Fit(load, pv, quantiles)


def _plain(known: Regressors, rows: Rows) -> FloatArray:
    fade = np.exp(-(known.lead_h[rows] + 0.5) / _PLAIN_MEMORY_H)
    load_kw, pv_kw = (part.usual_kw[rows] + fade * part.shifts[0, rows] for part in (known.load, known.pv))
    spread_kw = _NORMAL_SPREAD * np.hypot(known.load.spread_kw[rows], known.pv.spread_kw[rows]) * np.sqrt(1 - fade**2)
    pv_kw = np.maximum(pv_kw, 0)
    return np.concatenate([pv_kw[None], load_kw - pv_kw + np.multiply.outer(SCORES, spread_kw)])


def _predict(fit: Fit, known: Regressors, rows: Rows, *, informed: bool) -> FloatArray:
    load_kw, pv_kw = _means(fit.load, fit.pv, known, rows, informed=informed)
    errors_kw = np.einsum("kg,g...->k...", fit.quantiles, _spreads(known, rows, load_kw, pv_kw))
    return np.concatenate([pv_kw[None], load_kw - pv_kw + np.sort(errors_kw, axis=0)])


def _shifts(known: Regressors, rows: Rows, *, informed: bool) -> list[FloatArray]:
    own = [known.load.shifts[:, rows], known.pv.shifts[:, rows]]
    return [np.concatenate(pair) for pair in zip(own, known.weather[:, :, rows], strict=True)] if informed else own


def _means(
    load: FloatArray, pv: FloatArray, known: Regressors, rows: Rows, *, informed: bool
) -> tuple[FloatArray, FloatArray]:
    shifts = _shifts(known, rows, informed=informed)
    nearness = _nearness(known.lead_h[rows])
    load_kw, pv_kw = (
        part.usual_kw[rows] + (nearness * np.einsum("lf,f...->l...", coefficients, columns)).sum(axis=0)
        for part, coefficients, columns in zip((known.load, known.pv), (load, pv), shifts, strict=True)
    )
    return load_kw, np.where(known.pv.high_kw[rows] > 0, np.maximum(pv_kw, 0), 0)


def _spreads(known: Regressors, rows: Rows, load_kw: FloatArray, pv_kw: FloatArray) -> FloatArray:
    """The regressors of the quantiles, shape (G, ...). With no constant among them, nights of PV stay certain."""
    load, pv, near = known.load, known.pv, np.exp(-known.lead_h[rows] / 1.5)
    load_spread, pv_spread = load.spread_kw[rows], pv.spread_kw[rows]
    both = np.hypot(load_spread, pv_spread)
    return np.array(
        [
            both,
            load_spread,
            load.unrest_kw[rows],
            *(part[rows] - load_kw for part in (load.low_kw, load.median_kw, load.high_kw)),
            near * load_spread,
            near * (load_kw - load.low_kw[rows]),
            pv_spread,
            pv.unrest_kw[rows],
            pv_kw,
            pv.high_kw[rows],
            pv.low_kw[rows],
            near * pv_kw,
            near * pv.high_kw[rows],
            np.exp(-known.lead_h[rows] / 12) * both,
        ]
    )


def _nearness(lead_h: FloatArray) -> FloatArray:
    """The weight of each of `_LEADS_H` at these leads, shape (L, ...)."""
    return np.array([np.interp(lead_h, _LEADS_H, unit) for unit in np.eye(len(_LEADS_H))])


def _least_squares(columns: FloatArray, values: FloatArray, lead_h: FloatArray, ridge: float) -> FloatArray:
    """Ridge regression at each of `_LEADS_H`, on the pairs near it. The better it fits, the less it is shrunk."""
    sizes = np.sqrt(np.mean(columns**2, axis=1))
    scaled, fitted = ratio(columns, sizes[:, None], otherwise=0), []
    for weights in _nearness(lead_h):
        weighted = scaled * (weights / max(weights.sum(), 1))
        gram, moments = weighted @ scaled.T, weighted @ values
        variance = weights @ values**2 / max(weights.sum(), 1)
        first = np.linalg.solve(gram + ridge * np.eye(len(gram)), moments)
        unexplained = max(1 - first @ moments / variance, 1e-3) if variance > 0 else 1
        fitted.append(np.linalg.solve(gram + ridge * unexplained * np.eye(len(gram)), moments))
    return ratio(np.array(fitted, dtype=float), sizes, otherwise=0)


def _quantile_regression(columns: FloatArray, values: FloatArray) -> FloatArray | None:
    """Shape (K, G), or None if it fails."""
    from scipy.special import ndtr
    from statsmodels.regression.quantile_regression import QuantReg
    from statsmodels.tools.sm_exceptions import ModelWarning

    size = np.abs(values).mean()
    if not columns.any():
        return None
    # Orthonormal regressors, without those that hardly vary, keep the iteration short and the coefficients small.
    variances, axes = np.linalg.eigh(columns @ columns.T / len(values))
    useful = variances > _LEAST_VARIANCE * variances[-1]
    basis = axes[:, useful] / np.sqrt(variances[useful])
    model = QuantReg(values / size, columns.T @ basis)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # An iterate near the optimum will do, as recalibration follows. The standard errors are not used.
        warnings.simplefilter("ignore", ModelWarning)
        fitted = np.array([model.fit(level, p_tol=1e-3, max_iter=60).params for level in ndtr(SCORES)])
    return size * fitted @ basis.T if np.isfinite(fitted).all() else None
