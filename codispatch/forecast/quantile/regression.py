"""Ridge regression for the means of load and PV, then quantile regression of the net load around them.

References
----------
Appino (2019), section 5.1.3. The departures from it are listed in docs/quantile-forecasts.md.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.past import Past
from codispatch.forecast.quantile.regressors import Regressors, regressors
from codispatch.model.arrays import BoolArray, FloatArray, ratio

SCORES = np.array([-1.8, -1.0, 0.0, 1.0, 1.8])
"""The fitted levels, as quantiles of the standard normal distribution: from 3.6 % to 96.4 %."""
LONGEST_LEAD_DAYS = 2
_LEADS_H = (0.0, 0.5, 2.0, 6.0, 18.0, 48.0)  # The means' coefficients are linear in the lead between these.
_WARM_UP_DAYS = 5
_PAIRS = 30_000  # The training samples for the means, each a pair of an origin and a target.
_QUANTILE_PAIRS = 8_000
_FEWEST_PAIRS = 1_000
_RIDGE_DAYS = 1.0  # The prior, that a regressor is of no use, weighs as much as so many days of data.
_NAIVE_MEMORY_H = 2.0
_LEAST_VARIANCE = 1e-5  # of a combination of the quantiles' regressors that is kept, as a share of the largest
ROUNDING = 1e-9
"""A spread below this share of the values counts as none."""
_NORMAL_SPREAD = np.sqrt(np.pi / 2)  # standard deviations per mean absolute deviation

Selection = slice | BoolArray


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The fitted coefficients. Those of the weather come last, and are absent if it is not used."""

    load: FloatArray  # (L, F) at each of `_LEADS_H`
    pv: FloatArray
    quantiles: FloatArray  # (K, G)


@dataclass(frozen=True, eq=False)
class RegressionModel:
    """The fits for targets without and with known weather. With neither, the model gives the naive forecast."""

    without_weather: Coefficients | None = None
    with_weather: Coefficients | None = None

    def predict(self, inputs: Regressors, rows: Selection) -> FloatArray:
        """Return the mean of the PV, then the net load's quantiles at `SCORES`, ascending. Shape (1 + K, ...)."""
        if self.without_weather is None:
            return _naive_forecast(inputs, rows)
        predicted = _predict(self.without_weather, inputs, rows, with_weather=False)
        if self.with_weather is None:
            return predicted
        return np.where(
            inputs.has_weather[rows], _predict(self.with_weather, inputs, rows, with_weather=True), predicted
        )


def fit_model(past: Past, calendar: Calendar) -> RegressionModel:
    """Fit the model on random pairs of origin and target, at all times of day. Short leads are drawn more often."""
    from statsmodels.regression.quantile_regression import QuantReg  # noqa: F401  Its BLAS must load before the limit.
    from threadpoolctl import threadpool_limits

    measured = np.flatnonzero(~np.isnan(past.net_kw))
    rng = np.random.default_rng(0)
    target = rng.choice(measured, _PAIRS)
    origin = target - (LONGEST_LEAD_DAYS * past.per_day * rng.random(_PAIRS) ** 2).astype(int)
    warm = origin >= measured[_WARM_UP_DAYS * past.per_day]
    origin, target = origin[warm], target[warm]
    weather_known = past.weather_known_s[:, target] <= past.intervals.starts_s[origin]
    inputs = regressors(past, calendar, origin, target, weather_known)
    usable = ~np.isnan(inputs.load.usual_kw + inputs.pv.usual_kw)
    ridge = _RIDGE_DAYS * past.per_day / len(measured)
    load_kw, pv_kw = past.load_kw[target], past.pv_kw[target]
    with threadpool_limits(1):  # More threads would add in another order.
        return RegressionModel(
            without_weather=_fit(inputs, usable, load_kw, pv_kw, ridge, with_weather=False),
            with_weather=_fit(inputs, usable & inputs.has_weather, load_kw, pv_kw, ridge, with_weather=True),
        )


def _fit(
    inputs: Regressors, rows: BoolArray, load_kw: FloatArray, pv_kw: FloatArray, ridge: float, *, with_weather: bool
) -> Coefficients | None:
    """Fit the means and then the quantiles. Return None if there are too few samples, or no errors to learn from."""
    if rows.sum() < _FEWEST_PAIRS:
        return None
    predictors = _mean_regressors(inputs, rows, with_weather=with_weather)
    load = _least_squares(predictors[0], (load_kw - inputs.load.usual_kw)[rows], inputs.lead_h[rows], ridge)
    pv = _least_squares(predictors[1], (pv_kw - inputs.pv.usual_kw)[rows], inputs.lead_h[rows], ridge)
    rows = rows & (rows.cumsum() <= _QUANTILE_PAIRS)
    mean_load_kw, mean_pv_kw = _means(load, pv, inputs, rows, with_weather=with_weather)
    errors_kw = (load_kw - pv_kw)[rows] - (mean_load_kw - mean_pv_kw)
    if np.abs(errors_kw).mean() <= ROUNDING * np.abs(load_kw - pv_kw).mean():
        return None
    quantiles = _quantile_regression(_quantile_regressors(inputs, rows, mean_load_kw, mean_pv_kw), errors_kw)
    return None if quantiles is None else Coefficients(load, pv, quantiles)


def _naive_forecast(inputs: Regressors, rows: Selection) -> FloatArray:
    """Predict a normal distribution around the usual level plus the latest error, which decays with the lead."""
    fade = np.exp(-(inputs.lead_h[rows] + 0.5) / _NAIVE_MEMORY_H)
    load_kw, pv_kw = (part.usual_kw[rows] + fade * part.predictors[0, rows] for part in (inputs.load, inputs.pv))
    spread_kw = _NORMAL_SPREAD * np.hypot(inputs.load.spread_kw[rows], inputs.pv.spread_kw[rows]) * np.sqrt(1 - fade**2)
    pv_kw = np.maximum(pv_kw, 0)
    return np.concatenate([pv_kw[None], load_kw - pv_kw + np.multiply.outer(SCORES, spread_kw)])


def _predict(fit: Coefficients, inputs: Regressors, rows: Selection, *, with_weather: bool) -> FloatArray:
    load_kw, pv_kw = _means(fit.load, fit.pv, inputs, rows, with_weather=with_weather)
    errors_kw = np.einsum("kg,g...->k...", fit.quantiles, _quantile_regressors(inputs, rows, load_kw, pv_kw))
    return np.concatenate([pv_kw[None], load_kw - pv_kw + np.sort(errors_kw, axis=0)])


def _mean_regressors(inputs: Regressors, rows: Selection, *, with_weather: bool) -> list[FloatArray]:
    """Return the regressors of the load's mean and of the PV's, each of shape (F, ...)."""
    columns = [inputs.load.predictors[:, rows], inputs.pv.predictors[:, rows]]
    if not with_weather:
        return columns
    return [np.concatenate(pair) for pair in zip(columns, inputs.weather[:, :, rows], strict=True)]


def _means(
    load: FloatArray, pv: FloatArray, inputs: Regressors, rows: Selection, *, with_weather: bool
) -> tuple[FloatArray, FloatArray]:
    """Return the mean load and the mean PV that the coefficients `load` and `pv` predict."""
    predictors = _mean_regressors(inputs, rows, with_weather=with_weather)
    weights = _lead_weights(inputs.lead_h[rows])
    load_kw, pv_kw = (
        part.usual_kw[rows] + (weights * np.einsum("lf,f...->l...", coefficients, columns)).sum(axis=0)
        for part, coefficients, columns in zip((inputs.load, inputs.pv), (load, pv), predictors, strict=True)
    )
    return load_kw, np.where(inputs.pv.high_kw[rows] > 0, np.maximum(pv_kw, 0), 0)


def _quantile_regressors(inputs: Regressors, rows: Selection, load_kw: FloatArray, pv_kw: FloatArray) -> FloatArray:
    """Return the regressors of the quantiles, shape (G, ...). With no constant among them, PV is certain at night."""
    load, pv = inputs.load, inputs.pv
    short_lead = np.exp(-inputs.lead_h[rows] / 1.5)
    load_spread, pv_spread = load.spread_kw[rows], pv.spread_kw[rows]
    net_spread = np.hypot(load_spread, pv_spread)
    return np.array(
        [
            net_spread,
            load_spread,
            load.recent_spread_kw[rows],
            *(part[rows] - load_kw for part in (load.low_kw, load.median_kw, load.high_kw)),
            short_lead * load_spread,
            short_lead * (load_kw - load.low_kw[rows]),
            pv_spread,
            pv.recent_spread_kw[rows],
            pv_kw,
            pv.high_kw[rows],
            pv.low_kw[rows],
            short_lead * pv_kw,
            short_lead * pv.high_kw[rows],
            np.exp(-inputs.lead_h[rows] / 12) * net_spread,
        ]
    )


def _lead_weights(lead_h: FloatArray) -> FloatArray:
    """Return the weight of each of `_LEADS_H` in the linear interpolation at these leads. Shape (L, ...)."""
    return np.array([np.interp(lead_h, _LEADS_H, unit) for unit in np.eye(len(_LEADS_H))])


def _least_squares(columns: FloatArray, values: FloatArray, lead_h: FloatArray, ridge: float) -> FloatArray:
    """Fit a ridge regression at each of `_LEADS_H`, on the pairs near it. The better it fits, the less it is shrunk."""
    sizes = np.sqrt(np.mean(columns**2, axis=1))
    scaled = ratio(columns, sizes[:, None], otherwise=0)
    fitted = []
    for weights in _lead_weights(lead_h):
        weighted = scaled * (weights / max(weights.sum(), 1))
        gram, moments = weighted @ scaled.T, weighted @ values
        variance = weights @ values**2 / max(weights.sum(), 1)
        first = np.linalg.solve(gram + ridge * np.eye(len(gram)), moments)
        unexplained = max(1 - first @ moments / variance, 1e-3) if variance > 0 else 1
        fitted.append(np.linalg.solve(gram + ridge * unexplained * np.eye(len(gram)), moments))
    return ratio(np.array(fitted, dtype=float), sizes, otherwise=0)


def _quantile_regression(columns: FloatArray, values: FloatArray) -> FloatArray | None:
    """Return the coefficients of the quantiles at `SCORES`, shape (K, G), or None if the fit fails."""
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
