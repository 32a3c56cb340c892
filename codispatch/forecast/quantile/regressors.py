"""The regressors: what is known at the start of one interval, the origin, to predict a later one, the target.

Origins and targets are arrays of indices that broadcast together, so one call serves many forecasts.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.day_grid import DayGrid, exponential_mean, running_quantiles
from codispatch.forecast.past import Past
from codispatch.forecast.predictors import mean_before, or_zero, ratio_before, weather_predictors
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.timeline import HOUR_S

_UNLIKE = 0.02  # The weight of a day of another kind.
_LEAST_SUN = 0.05  # of the peak, so that twilight says little about the clouds


@dataclass(frozen=True, eq=False)
class ComponentRegressors:
    """The regressors of the load or of the PV, in kW. Only `usual_kw` can be NaN, where nothing is known."""

    usual_kw: FloatArray  # the exponentially weighted mean at the target's time of day
    predictors: FloatArray  # (F, ...) of the mean's distance from the usual; the first is the latest error
    low_kw: FloatArray  # a low quantile of the recent days at that time of day
    median_kw: FloatArray
    high_kw: FloatArray  # a high one; for PV the maximum, which stands for a clear sky
    spread_kw: FloatArray  # the mean absolute deviation from the usual
    recent_spread_kw: FloatArray  # the same, scaled by the size of the last day's errors


@dataclass(frozen=True, eq=False)
class Regressors:
    """All regressors of some pairs of origin and target."""

    load: ComponentRegressors
    pv: ComponentRegressors
    lead_h: FloatArray
    has_weather: BoolArray  # whether any of the target's weather is known
    weather: FloatArray  # (2, F, ...) further predictors of the load and of the PV; zero where weather is unknown


def regressors(
    past: Past, calendar: Calendar, origin: IntArray, target: IntArray, weather_known: BoolArray
) -> Regressors:
    """Compute the regressors. `weather_known`, shape (W, ...), says which weather may be read at each target."""
    lead_h = (target - origin) * past.intervals.step_h
    clock, sun = DayGrid.by_clock(past.intervals, calendar), DayGrid.by_sun(past.intervals)
    lags = _weather_lags(past, sun, origin)
    load, pv = _load(past, clock, origin, target, lags), _pv(past, sun, origin, target, lags)
    known = weather_known & ~np.isnan(past.weather[:, target])
    weather = np.zeros((2, len(known), 3, *target.shape))
    for index, column in enumerate(past.weather):
        for part, (power_kw, days) in enumerate([(past.load_kw, clock), (past.pv_kw, sun)]):
            if known[index].any():
                weather[part, index] = known[index] * weather_predictors(power_kw, column, days, origin, target)
    weather = weather.reshape(2, 3 * len(known), *target.shape)
    return Regressors(load, pv, lead_h=lead_h, has_weather=known.sum(axis=0) > 0, weather=weather)


def _load(
    past: Past, days: DayGrid, origin: IntArray, target: IntArray, weather_lags: list[FloatArray]
) -> ComponentRegressors:
    """Return the load's regressors: its recent errors, and its means by kind of day, by weekday and by half-life."""
    table = days.table(past.load_kw)
    hour = HOUR_S // past.intervals.step_s
    row = days.cell[target] // days.per_day
    cell = days.latest(origin, target)
    kinds = np.where(np.equal.outer(range(2), days.working), 1, _UNLIKE)
    weekdays = np.where(np.equal.outer(range(7), days.weekday), 1, _UNLIKE)
    by_kind = exponential_mean(table, 14, kinds)
    expected = np.roll(by_kind, 1, axis=1)[days.working, np.arange(len(table))]
    expected[0] = np.nan
    residual = table - expected

    def of_kind(means: FloatArray, at: IntArray = cell) -> FloatArray:
        return means.take(days.working[row] * table.size + at)

    usual = of_kind(by_kind)
    long_term = of_kind(exponential_mean(table, 50, kinds))
    adjacent = (days.latest(origin, np.clip(target + n, origin, len(days.cell) - 1)) for n in (-hour, hour))
    weekly = exponential_mean(table, 50, weekdays).take(days.weekday[row] * table.size + cell)
    spread = exponential_mean(np.abs(residual), 14)
    spread_kw = spread.take(cell)
    errors, scales = residual.take(days.cell), spread.take(days.cell - days.per_day)
    low, median, high = (part.take(cell) for part in running_quantiles(table, 28, (0.1, 0.5, 0.9)))
    windows = (1, 2, 4 * hour, 24 * hour, 168 * hour)
    predictors = [
        *(mean_before(errors, window)[origin] for window in windows),
        *(ratio_before(errors, scales, window)[origin] * spread_kw for window in windows),
        long_term - usual,
        weekly - long_term,
        of_kind(exponential_mean(table, 4, kinds)) - usual,
        exponential_mean(table, 14).take(cell) - usual,
        sum(of_kind(by_kind, at) for at in adjacent) / 2 - usual,
        residual.take(cell),
        exponential_mean(residual, 2).take(cell),
        exponential_mean(residual, 7).take(cell),
        past.load_kw[origin - 1] - usual,
        *(lag * spread_kw for lag in weather_lags),
        median - usual,
    ]
    recent_kw = spread_kw * ratio_before(np.abs(errors), scales, 24 * hour)[origin]
    return ComponentRegressors(usual, *map(or_zero, (_stack(predictors), low, median, high, spread_kw, recent_kw)))


def _pv(
    past: Past, days: DayGrid, origin: IntArray, target: IntArray, weather_lags: list[FloatArray]
) -> ComponentRegressors:
    """Return the PV's regressors: its recent errors relative to a clear sky, and its means by half-life."""
    table = days.table(past.pv_kw)
    hour = HOUR_S // past.intervals.step_s
    cell = days.latest(origin, target)
    day_before = days.cell - days.per_day
    mean = exponential_mean(table, 10)
    usual = mean.take(cell)
    quantiles = running_quantiles(table, 20, (0.15, 0.5, 1))
    low, median, clear = (part.take(cell) for part in quantiles)
    errors = past.pv_kw - mean.take(day_before)
    past_clear = quantiles[-1].take(day_before)
    scales = np.maximum(past_clear, _LEAST_SUN * np.fmax.accumulate(or_zero(past_clear)))
    # The latest clear-sky index persists, but only if the sun was up.
    clear_sky_index, sun_up = (ratio_before(part, scales, 1)[origin] for part in (past.pv_kw, past_clear))
    predictors = [
        *(ratio_before(errors, scales, window)[origin] * clear for window in (1, 2, 4 * hour, 24 * hour)),
        usual,
        clear - usual,
        median - usual,
        *(exponential_mean(table, half_life).take(cell) - usual for half_life in (3, 30)),
        clear_sky_index * clear - sun_up * usual,
        mean_before(errors, 1)[origin] * (clear > 0),
        *(lag * clear for lag in weather_lags),
    ]
    spread = exponential_mean(days.table(np.abs(errors)), 14)
    spread_kw = spread.take(cell)
    recent_kw = spread_kw * ratio_before(np.abs(errors), spread.take(day_before), 24 * hour)[origin]
    return ComponentRegressors(usual, *map(or_zero, (_stack(predictors), low, median, clear, spread_kw, recent_kw)))


def _weather_lags(past: Past, days: DayGrid, origin: IntArray) -> list[FloatArray]:
    """Return each weather series' mean anomaly over the last 3 h that were over and known at the origin."""
    lags = []
    for column, known_s in zip(past.weather, past.weather_known_s, strict=True):
        errors = column - exponential_mean(days.table(column), 14).take(days.cell - days.per_day)
        end = np.minimum(origin, np.searchsorted(known_s, past.intervals.starts_s[origin], side="right"))
        lags.append(mean_before(errors, 3 * HOUR_S // past.intervals.step_s)[end])
    return lags


def _stack(parts: list[FloatArray]) -> FloatArray:
    return np.array(np.broadcast_arrays(*parts))
