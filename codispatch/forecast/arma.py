"""An ARMA model of each source's deviation from its daily shape, with scenarios from a Gaussian copula.

References
----------
Stai et al. (2020), section 6.2. The departures from it are listed in docs/forecasts.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.copula import copula_scenarios
from codispatch.forecast.daily import by_day, days_known, known_first, usual_interval_s, without_dropouts
from codispatch.forecast.daily_shape import daily_shape
from codispatch.forecast.like_days import forecast_arrivals
from codispatch.forecast.process import ArmaProcess
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.forecast import Forecast, History, SourceHistory, draws_at, source_names
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text

FEWEST_DAYS = 7
_WINDOW_DAYS = 56
_SHORTEST_INTERVAL_S = 900
_REPLAY_OFFSETS_H = (-2, -1, 0, 1, 2)  # Earlier forecasts are replayed at these offsets from this one's time of day.


@dataclass(frozen=True, eq=False)
class _Resampled:
    """A source on its model's intervals, from the start of the fitting window to the end of the horizon."""

    source: SourceHistory
    intervals: Timeline
    levels: FloatArray  # NaN in gaps, and from the last measurement on

    @property
    def per_day(self) -> int:
        """The number of intervals in a day."""
        return DAY_S // self.intervals.step_s

    @property
    def days(self) -> int:
        """The number of days on which every time of day is known."""
        return days_known(self.levels, self.per_day)


@dataclass(frozen=True)
class Arma:
    """The `arma` forecaster.

    It fits its models anew at each call, so a forecast depends only on the history, the issue time and the seed.
    """

    sees_future: ClassVar[bool] = False

    scenarios: int
    calendar: Calendar
    seed: int = 0

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Return equally likely scenarios: each source's ARMA prediction, plus errors from a Gaussian copula."""
        resampled = [_resample(source, timeline, issued_s) for source in history.sources]
        _require_history(resampled, issued_s, timeline.zone)
        # All sources replay the same past forecasts, which is what relates their errors.
        days = min((past.days for past in resampled), default=FEWEST_DAYS) - 1
        ago_s = np.add.outer(DAY_S * np.arange(1, days + 1), HOUR_S * np.array(_REPLAY_OFFSETS_H)).ravel()
        rng = draws_at(self.seed, issued_s)
        normals = rng.standard_normal((self.scenarios, len(ago_s)))
        levels = np.empty((len(resampled), self.scenarios, timeline.steps))
        for index, past in enumerate(resampled):
            ahead, outcomes = _outcomes(past, self.calendar, ago_s, timeline.start_s)
            levels[index] = [Series.over(ahead, row).on(timeline) for row in copula_scenarios(outcomes, normals)]
        arrivals = forecast_arrivals(history.sessions, self.calendar, timeline, issued_s=issued_s, count=self.scenarios)
        return Forecast(np.full(self.scenarios, 1 / self.scenarios), levels, arrivals)


def _resample(source: SourceHistory, timeline: Timeline, issued_s: int) -> _Resampled:
    """Resample a source to the longest of the step, its own interval and 15 min, and blank a load's dropouts."""
    series = source.series.known_at(min(issued_s, timeline.start_s))
    anchor_s = timeline.start_s
    interval_s = max(timeline.step_s, _SHORTEST_INTERVAL_S)
    meter_s = usual_interval_s(series)
    if meter_s >= interval_s and DAY_S % meter_s == 0:
        anchor_s = int(series.edges_s[-1])
        interval_s = meter_s
    grid = Timeline(anchor_s, interval_s, 0, timeline.zone)
    first = grid.index(issued_s - _WINDOW_DAYS * DAY_S)
    intervals = grid.window(first, grid.index(timeline.end_s - 1) + 1 - first)
    levels = series.on(intervals)
    return _Resampled(
        source, intervals, levels if source.follows_sun else without_dropouts(levels, DAY_S // interval_s)
    )


def _require_history(resampled: list[_Resampled], issued_s: int, zone: str) -> None:
    if short := [past for past in resampled if past.days < FEWEST_DAYS]:
        raise InputError(
            f"too little history in {source_names([past.source for past in short])}. arma needs every time of day "
            f"on {FEWEST_DAYS} of the {_WINDOW_DAYS} days before {local_text(issued_s, zone)}, and has it on "
            f"{min(past.days for past in short)}. Start later, add earlier data, or set forecast.method to "
            "similar_days or perfect."
        )


def _outcomes(past: _Resampled, calendar: Calendar, ago_s: IntArray, start_s: int) -> tuple[Timeline, FloatArray]:
    """Return the intervals from `start_s` on, and N outcomes: the prediction plus the errors of N earlier forecasts."""
    shape = daily_shape(past.levels, past.intervals, calendar, follows_sun=past.source.follows_sun)
    deviations = (past.levels - shape.usual) / shape.spread
    process = ArmaProcess.fit(deviations, per_day=past.per_day)
    predicted, shocks = process.complete(deviations)
    first_unknown = int(np.flatnonzero(~np.isnan(past.levels))[-1]) + 1
    replayed = np.arange(first_unknown, len(shocks)) - np.round(ago_s / past.intervals.step_s).astype(int)[:, None]
    first = past.intervals.index(start_s)
    errors = process.response(_fill_shocks(shocks, past.per_day)[replayed])[:, first - first_unknown :]
    outcomes = shape.usual[first:] + shape.spread[first:] * (predicted[first:] + errors - errors.mean(axis=0))
    return past.intervals.window(first, len(shocks) - first), np.clip(outcomes, shape.lowest, shape.highest[first:])


def _fill_shocks(shocks: FloatArray, per_day: int) -> FloatArray:
    """Pad the shocks to whole days, and fill the unknown ones from the same time on other days, taken in turn."""
    table = by_day(shocks, per_day)
    missing = np.isnan(table)
    donor = (np.cumsum(missing[::-1], axis=0)[::-1] - 1) % np.maximum((~missing).sum(axis=0), 1)
    return np.nan_to_num(np.where(missing, np.take_along_axis(known_first(table), donor, axis=0), table)).ravel()
