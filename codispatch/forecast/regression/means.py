"""Ridge regressions for the mean of the loads' sum and of the PV's, fitted on the replays at every issue."""

from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.day_grid import DayGrid, exponential_mean, running_quantiles
from codispatch.forecast.past import load_bounds_kw
from codispatch.forecast.predictors import or_zero, ratio_before, weather_predictors
from codispatch.forecast.regression.replays import Replays
from codispatch.model.arrays import FloatArray, ratio

_FIT_HALF_LIFE_DAYS = 60
_RIDGE_DAYS = 3.0  # The prior, that a predictor is of no use, weighs as much as so many days of data.
_LOAD_HALF_LIFE_DAYS = 10
_PV_HALF_LIFE_DAYS = 14
_SPREAD_HALF_LIFE_DAYS = 14
_CLEAR_SKY_DAYS = 20
_ABOVE_CLEAR_SKY = 1.05
_LEAST_SUN = 0.05  # As a share of the peak, so that twilight says little about the clouds.
_LEAST_SPREAD = 0.1  # As a share of the mean spread.
_UNLIKE_DAY = 1e-9  # The weight of a day of the other kind in the usual day: it counts only if there is no like day.
_UNLIKE_SPREAD = 1.0  # Its weight in the spread.
_MOST_EXTRAPOLATION = 2.0  # A predictor is cut off at this multiple of the largest value to which it was fitted.
_ROUNDING = 1e-9
_OTHER_WEEKDAY = 0.05  # The weight of another weekday in a weekday's mean error.


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predictions of one sum in all R forecasts, and the bounds on the present one."""

    mean_kw: FloatArray  # (R, T)
    actual_kw: FloatArray  # (R, T) NaN where it is not known
    scale_kw: FloatArray  # (R, T) to which the errors are proportional
    lowest_kw: float
    highest_kw: FloatArray | float


def predict_load(replays: Replays, load_kw: FloatArray, calendar: Calendar) -> Prediction:
    """Predict a load from its usual level on that kind of day, its latest errors, and means over other spans."""
    days = DayGrid.by_clock(replays.past.intervals, calendar)
    hour = replays.steps_per_hour
    table = days.table(load_kw)
    same_kind = np.equal.outer(range(2), days.working)
    kind_weights = np.where(same_kind, 1, _UNLIKE_DAY)
    weekday_weights = np.where(np.equal.outer(range(7), days.weekday), 1, _OTHER_WEEKDAY)
    # Each target reads the latest cell at its time of day, in the table for its own kind of day or weekday.
    day = days.cell[replays.target] // days.per_day
    cell = days.latest(replays.origin, replays.target)
    kind_cell = days.working[day] * table.size + cell
    weekday_cell = days.weekday[day] * table.size + cell

    usual = exponential_mean(table, _LOAD_HALF_LIFE_DAYS, kind_weights)
    errors = table - _as_of_day_before(usual, days)
    spread = _spread(errors, np.where(same_kind, 1, _UNLIKE_SPREAD), hour)
    usual_kw = usual.take(kind_cell)
    spread_kw = spread.take(kind_cell)
    errors_kw = errors.take(days.cell)
    past_spread_kw = _as_of_day_before(spread, days).take(days.cell)

    def latest_error_kw(steps: int, *, memory_h: float) -> FloatArray:
        share = ratio_before(errors_kw, past_spread_kw, steps)[replays.origin]
        return share * spread_kw * np.exp(-replays.lead_h / memory_h)

    predictors = [
        latest_error_kw(1, memory_h=1),
        latest_error_kw(1, memory_h=5),
        latest_error_kw(4 * hour, memory_h=5),
        latest_error_kw(4 * hour, memory_h=24),
        latest_error_kw(24 * hour, memory_h=24),
        latest_error_kw(168 * hour, memory_h=np.inf),
        errors.take(cell),
        _moving_mean(or_zero(errors), 2 * hour).take(cell),
        exponential_mean(errors, 3).take(cell),
        exponential_mean(errors, 30, weekday_weights).take(weekday_cell),
        exponential_mean(table, 40, kind_weights).take(kind_cell) - usual_kw,
        exponential_mean(table, 14).take(cell) - usual_kw,
        _moving_mean(usual, hour).take(kind_cell) - usual_kw,
        *_weather(replays, load_kw, days),
    ]
    actual_kw = load_kw[replays.target]
    mean_kw = usual_kw + _ridge_regression(replays, predictors, actual_kw - usual_kw, spread_kw)
    lowest_kw, highest_kw = load_bounds_kw(load_kw)
    return Prediction(np.clip(mean_kw, lowest_kw, highest_kw), actual_kw, spread_kw, lowest_kw, highest_kw)


def predict_pv(replays: Replays, pv_kw: FloatArray) -> Prediction:
    """Predict PV from its usual level, and from its latest errors as shares of the output under a clear sky."""
    days = DayGrid.by_sun(replays.past.intervals)
    hour = replays.steps_per_hour
    table = days.table(pv_kw)
    cell = days.latest(replays.origin, replays.target)
    day_before = days.cell - days.per_day

    usual = exponential_mean(table, _PV_HALF_LIFE_DAYS)
    clear_sky = np.fmax(running_quantiles(table, _CLEAR_SKY_DAYS, (1,))[0], 0)
    peak = np.broadcast_to(clear_sky.max(axis=1, keepdims=True), table.shape)
    scale = np.maximum(clear_sky, _LEAST_SUN * peak)
    usual_kw = usual.take(cell)
    clear_sky_kw = clear_sky.take(cell)
    errors_kw = pv_kw - usual.take(day_before)
    past_scale_kw = scale.take(day_before)

    def latest_error_kw(steps: int, *, memory_h: float) -> FloatArray:
        share = ratio_before(errors_kw, past_scale_kw, steps)[replays.origin]
        return share * clear_sky_kw * np.exp(-replays.lead_h / memory_h)

    predictors = [
        latest_error_kw(1, memory_h=1),
        latest_error_kw(1, memory_h=5),
        latest_error_kw(4 * hour, memory_h=12),
        latest_error_kw(12 * hour, memory_h=24),
        latest_error_kw(24 * hour, memory_h=24),
        usual_kw,
        clear_sky_kw - usual_kw,
        exponential_mean(table, 3).take(cell) - usual_kw,
        *_weather(replays, pv_kw, days),
    ]
    actual_kw = pv_kw[replays.target]
    mean_kw = usual_kw + _ridge_regression(replays, predictors, actual_kw - usual_kw, peak.take(cell))
    lowest_kw = min(float(np.nanmin(pv_kw)), 0)  # An inverter may draw at night.
    highest_kw = _ABOVE_CLEAR_SKY * clear_sky_kw
    scale_kw = np.where(clear_sky_kw > 0, scale.take(cell), 0)
    return Prediction(np.clip(mean_kw, lowest_kw, highest_kw), actual_kw, scale_kw, lowest_kw, highest_kw[0])


def _as_of_day_before(by_kind: FloatArray, days: DayGrid) -> FloatArray:
    """Return, for each day, the row of the day before in the table of its kind. The tables have shape (2, days, P)."""
    return by_kind[days.working, np.maximum(np.arange(len(days.working)) - 1, 0)]


def _spread(errors: FloatArray, kind_weights: FloatArray, hour: int) -> FloatArray:
    """Return the running mean absolute error for each kind of day, over an hour to either side of each time of day."""
    overall = np.nanmean(np.abs(errors))
    spread = exponential_mean(np.abs(errors), _SPREAD_HALF_LIFE_DAYS, kind_weights)
    spread = _moving_mean(np.where(np.isnan(spread), overall, spread), hour)
    return spread + _LEAST_SPREAD * np.maximum(spread.mean(axis=-1, keepdims=True), overall)


def _moving_mean(table: FloatArray, reach: int) -> FloatArray:
    """Return the mean over `reach` steps to either side of each time of day, which is the last axis and wraps round."""
    sums = table.take(np.arange(-reach - 1, table.shape[-1] + reach), axis=-1, mode="wrap").cumsum(axis=-1)
    width = 2 * reach + 1
    return (sums[..., width:] - sums[..., :-width]) / width


def _weather(replays: Replays, power_kw: FloatArray, days: DayGrid) -> list[FloatArray]:
    """Return the predictors from each weather series, which are zero where it is not known."""
    predictors: list[FloatArray] = []
    for series, known in zip(replays.past.weather, replays.weather_known, strict=True):
        if known.any():
            predictors.extend(known * weather_predictors(power_kw, series, days, replays.origin, replays.target))
    return predictors


def _ridge_regression(
    replays: Replays, predictors: list[FloatArray], outcomes_kw: FloatArray, spread_kw: FloatArray
) -> FloatArray:
    """Fit the known outcomes, shape (R, T), by weighted least squares on one step an hour. Predict all of them.

    Recent forecasts weigh more, and so do those with little spread. Sums use einsum, whose order of adding does not
    depend on the number of threads as that of a matrix product does.
    """
    columns = or_zero(np.array(predictors))
    age_weights = replays.weights(_FIT_HALF_LIFE_DAYS)
    weights = ratio(age_weights[:, None] * ~np.isnan(outcomes_kw), spread_kw, otherwise=0)
    # A predictor is trusted only somewhat beyond the values to which it was fitted, and not at all if those are noise.
    fitted_kw = np.abs(columns * (weights > 0)).max(axis=(1, 2), keepdims=True)
    trusted_kw = _MOST_EXTRAPOLATION * fitted_kw * (fitted_kw > _ROUNDING * spread_kw.max())
    columns = columns.clip(-trusted_kw, trusted_kw)
    hourly = slice(None, None, replays.steps_per_hour)
    samples = columns[:, :, hourly].reshape(len(columns), -1)
    weighted = samples * weights[:, hourly].ravel()
    gram = np.einsum("fn,gn->fg", weighted, samples)
    moments = np.einsum("fn,n->f", weighted, or_zero(outcomes_kw[:, hourly]).ravel())
    penalty = np.where(gram.diagonal() > 0, gram.diagonal() * _RIDGE_DAYS / age_weights.sum(), 1)
    return np.einsum("f,frt->rt", np.linalg.solve(gram + np.diag(penalty), moments), columns)
