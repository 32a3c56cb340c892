"""The `file` forecaster: users' point, quantile or scenario forecasts, turned into joint scenarios of all sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.copula import ranks
from codispatch.forecast.like_days import forecast_arrivals
from codispatch.forecast.net_load import further_paths, net_kw
from codispatch.forecast.reduction import fast_forward, path_distances, with_mean
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.forecast import PATHS, Forecast, History, NetLoad, SourceHistory, draws_at
from codispatch.model.given_forecast import GivenForecast
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline

_PAST_DAYS = 30  # The errors' correlation is estimated on these days,
_FEWEST_DAYS = 14  # of which so many must be known.
_ASSUMED_MEMORY_H = 6
_FEWEST_LIKE_DAYS = 10


@dataclass(frozen=True, eq=False)
class FromFile:
    """The `file` forecaster. Quantiles, scenarios and like days give equally likely paths, which it then reduces."""

    sees_future: ClassVar[bool] = False

    scenarios: int
    calendar: Calendar
    seed: int
    given: Mapping[str, GivenForecast]  # by the sources' names
    weights: tuple[float, ...] = ()  # of the files' scenarios; equal by default

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Return at most `scenarios` weighted scenarios, and the net load's distribution if the files give a spread."""
        sources = history.sources
        warnings: list[str] = []
        given = [self.given.get(source.name) for source in sources]
        count = max((table.columns for table in given if table and table.kind == "scenarios"), default=1)
        weights = np.array(self.weights if self.weights and count > 1 else np.ones(count), dtype=float)
        weights /= weights.sum()
        # Path n takes the scenario at that point of the cumulative weight.
        scenario = np.searchsorted(weights.cumsum(), (np.arange(PATHS) + 0.5) / PATHS)
        if all(table and table.kind != "quantiles" for table in given):
            levels = np.empty((len(sources), count, timeline.steps))
            for n, source in enumerate(sources):
                levels[n] = _values_on(self.given[source.name], timeline, issued_s, warnings)
            paths_kw = net_kw(sources, levels)[scenario] if count > 1 else None
        else:
            weights = np.full(PATHS, 1 / PATHS)
            levels, paths_kw = self._paths(sources, scenario, timeline, issued_s, warnings)
        if len(weights) > self.scenarios:
            weights, levels = _reduce_scenarios(sources, weights, levels, self.scenarios)
        return Forecast(
            weights=weights,
            levels=levels,
            arrivals=forecast_arrivals(
                history.sessions, self.calendar, timeline, issued_s=issued_s, count=len(weights)
            ),
            net_load=None if paths_kw is None else NetLoad.of_paths(paths_kw, timeline.step_h),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _paths(
        self,
        sources: Sequence[SourceHistory],
        scenario: IntArray,
        timeline: Timeline,
        issued_s: int,
        warnings: list[str],
    ) -> tuple[FloatArray, FloatArray]:
        """Return equally likely paths of each source, shape (S, N, T), and of the net load, shape (N, T)."""
        rng = draws_at(self.seed, issued_s)
        normals = rng.standard_normal((PATHS, _PAST_DAYS))
        levels = np.empty((len(sources), PATHS, timeline.steps))
        others = []  # The sources without a file.
        for n, source in enumerate(sources):
            if (given := self.given.get(source.name)) is None:
                others.append(n)
                continue
            values = _values_on(given, timeline, issued_s, warnings)
            if given.kind == "quantiles":
                ranking = _correlated_normals(given, source, timeline, issued_s, normals, warnings)
                levels[n] = _paths_from_quantiles(values, given.probabilities, ranking)
            else:
                levels[n] = values[scenario % given.columns]
        levels[others], wider_kw = self._like_day_paths([sources[n] for n in others], timeline, issued_s, rng)
        return levels, net_kw(sources, levels) + wider_kw

    def _like_day_paths(
        self, sources: list[SourceHistory], timeline: Timeline, issued_s: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Return paths of the sources without a file, shape (S, N, T), and the term that widens their sum's spread."""
        if not sources:
            return np.empty((0, PATHS, timeline.steps)), np.zeros(1)
        similar = SimilarDays(max(self.scenarios, _FEWEST_LIKE_DAYS), self.calendar)
        days = similar.forecast(History(tuple(sources), Sessions.empty()), timeline, issued_s)
        levels = days.levels[:, rng.permutation(PATHS) % len(days.weights)]
        return levels, further_paths(net_kw(sources, days.levels), days.weights) - net_kw(sources, levels)


def _reduce_scenarios(
    sources: Sequence[SourceHistory], weights: FloatArray, levels: FloatArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """Keep `count` scenarios, and shift them to the mean of all, so that the point forecast does not depend on it."""
    kept, kept_weights = fast_forward(path_distances(net_kw(sources, levels)), weights, count)
    mean = np.einsum("d,sdt->st", weights, levels)
    signed = np.asarray((levels < 0).any(axis=(1, 2)))[:, None]
    return kept_weights, with_mean(levels[:, kept], kept_weights, mean, signed=signed)


def _values_on(given: GivenForecast, timeline: Timeline, issued_s: int, warnings: list[str]) -> FloatArray:
    """Return the file's values on the timeline, shape (K, T). A missing step repeats the day before, with a warning.

    Only a lookahead can have missing steps, since the planned days are checked before the run.
    """
    values = given.known_at(issued_s, timeline)
    if not np.isnan(values).any():
        return values
    warnings.append(f"{given.file} does not reach the end of the horizon. The rest repeats the day before.")
    day = DAY_S // timeline.step_s
    longer = timeline.window(-day, day + timeline.steps)
    values = given.known_at(issued_s, longer)
    for step in day + np.flatnonzero(np.isnan(values[0, day:])):
        # A planned day of 23 hours leaves an hour without a day before it.
        values[:, step] = values[:, step - 1 if np.isnan(values[0, step - day]) else step - day]
    return values[:, day:]


def _paths_from_quantiles(quantiles: FloatArray, probabilities: FloatArray, ranking: FloatArray) -> FloatArray:
    """Return N paths that have these quantiles, shape (K, T), and at each step the order of `ranking`, shape (N, T).

    Between and beyond the quantiles, the value is linear in the normal score. Where none is negative, no path is.
    """
    from scipy.special import ndtri

    knots = ndtri(probabilities)
    count = len(ranking)
    scores = ndtri(np.clip(np.linspace(0, 1, count), 0.5 / count, 1 - 0.5 / count))
    piece = np.clip(np.searchsorted(knots, scores) - 1, 0, len(knots) - 2)
    along = ((scores - knots[piece]) / np.diff(knots)[piece])[:, None]
    ordered = quantiles[piece] + along * np.diff(quantiles, axis=0)[piece]
    ordered = np.maximum(ordered, np.where(quantiles[0] >= 0, 0, -np.inf))
    return np.take_along_axis(ordered, ranks(ranking), axis=0)


def _correlated_normals(
    given: GivenForecast,
    source: SourceHistory,
    timeline: Timeline,
    issued_s: int,
    normals: FloatArray,
    warnings: list[str],
) -> FloatArray:
    """Return Gaussian draws, shape (N, T), that are correlated in time as the errors on the last days were.

    Column d of `normals` belongs to the day d + 1 back, which also relates the sources to each other.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    windows = [timeline.window(-back * DAY_S // timeline.step_s, timeline.steps) for back in range(1, _PAST_DAYS + 1)]
    actual = np.array([source.series.known_at(issued_s).on(window) for window in windows])
    middle = int(np.argmin(np.abs(given.probabilities - 0.5)))
    earlier = [
        given.known_at(issued_s - timeline.start_s + window.start_s, window, slice(middle, middle + 1))[0]
        for window in windows
    ]
    lacks = f"{given.file} holds too few earlier forecasts to show how long its errors last"
    for sample, warning in (
        (actual - earlier, None),
        (actual, f"{lacks}. They are taken to last as the source's own deviations from its usual day do."),
    ):
        if (days := (~np.isnan(sample)).sum(axis=0)).min() >= _FEWEST_DAYS:
            warnings += [warning] if warning else []
            scores = np.nan_to_num(ndtri((rankdata(sample, axis=0, nan_policy="omit") - 0.5) / days))
            return np.einsum("nd,dt->nt", normals, scores)  # No BLAS, whose threads change the sums.
    warnings.append(
        f"{lacks}, and the history is too short for it. Their correlation is taken to fall to 1/e in "
        f"{_ASSUMED_MEMORY_H} h, and to be none with other sources."
    )
    return _autoregression(timeline, source.name)


def _autoregression(timeline: Timeline, name: str) -> FloatArray:
    """Return paths of a standard AR(1) process, seeded by the source's name."""
    draws = np.random.default_rng(list(name.encode())).standard_normal((PATHS, timeline.steps))
    correlation = np.exp(-timeline.step_s / (_ASSUMED_MEMORY_H * HOUR_S))
    for step in range(1, timeline.steps):
        draws[:, step] = correlation * draws[:, step - 1] + np.sqrt(1 - correlation**2) * draws[:, step]
    return draws
