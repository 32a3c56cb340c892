"""The `quantile` forecaster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import forecast_arrivals
from codispatch.forecast.past import Past
from codispatch.forecast.quantile import checks
from codispatch.forecast.quantile.paths import READ_DAYS, REPLAYS, SamplePaths, sample_paths
from codispatch.forecast.quantile.sources import source_levels
from codispatch.forecast.quantile.steps import add_subinterval_detail, extend_back, intervals_for, on_steps
from codispatch.forecast.quantile.training import RENEWAL_S, TRAINING_DAYS, Training
from codispatch.forecast.reduction import fast_forward, path_distances, with_mean
from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import PATHS, PROBABILITIES, Forecast, History, NetLoad, SourceHistory, draws_at
from codispatch.model.timeline import DAY_S, Timeline
from codispatch.model.weather import Weather


@dataclass(frozen=True)
class Quantile:
    """The `quantile` forecaster. A forecast depends only on the history, the timeline, the issue time and the seed."""

    sees_future: ClassVar[bool] = False

    scenarios: int
    calendar: Calendar
    seed: int = 0
    weather: tuple[Weather, ...] = ()
    trained_until_s: int | None = None

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Return calibrated quantiles and paths of the net load, and weighted scenarios of every source."""
        arrivals = forecast_arrivals(history.sessions, self.calendar, timeline, issued_s=issued_s, count=self.scenarios)
        if not history.sources:
            no_load = _net_load(np.zeros((PATHS, timeline.steps)), timeline.step_h)
            weights = np.full(self.scenarios, 1 / self.scenarios)
            return Forecast(weights, np.empty((0, self.scenarios, timeline.steps)), arrivals, no_load)
        checks.require_horizon(timeline, issued_s)
        known_s = min(issued_s, timeline.start_s)
        sources = [replace(source, series=source.series.known_at(known_s)) for source in history.sources]
        ahead = intervals_for(timeline, sources)
        past = Past.of(sources, self.weather, extend_back(ahead, self._since_s(sources, known_s)), issued_s)
        window = extend_back(ahead, known_s - checks.RECENT_DAYS * DAY_S)
        cleaned = past.between(known_s - READ_DAYS * DAY_S, window.end_s).without_dropouts()
        recent = cleaned.between(window.start_s, window.end_s)
        checks.require_history(sources, recent, window, issued_s)

        origin_s = int(recent.intervals.ends_s[~np.isnan(recent.net_kw)][-1])
        rng = draws_at(self.seed, issued_s)
        paths = sample_paths(Training(past, self.calendar, self.trained_until_s), ahead, origin_s, issued_s, rng)
        weights, levels = self._scenarios(sources, paths, window)
        paths_kw = add_subinterval_detail(sources, timeline, ahead, paths.net_kw, origin_s)
        warnings = (
            *checks.history_warnings(sources, recent, paths, origin_s, known_s),
            *checks.weather_warnings(self.weather, recent, paths, ahead, issued_s),
        )
        net_load = _net_load(paths_kw, timeline.step_h)
        return Forecast(weights, on_steps(timeline, ahead, levels), arrivals, net_load, warnings)

    def _since_s(self, sources: Sequence[SourceHistory], known_s: int) -> int:
        """Return the start of the oldest replay's training data. It seldom moves, which keeps cached fits valid."""
        oldest_s = known_s - (2 * checks.RECENT_DAYS + REPLAYS) * DAY_S
        oldest_s = min(oldest_s - oldest_s % RENEWAL_S, self.trained_until_s or oldest_s)
        first_s = min(int(source.series.edges_s[0]) for source in sources)
        return min(max(oldest_s - TRAINING_DAYS * DAY_S, first_s), known_s - DAY_S)

    def _scenarios(
        self, sources: Sequence[SourceHistory], paths: SamplePaths, window: Timeline
    ) -> tuple[FloatArray, FloatArray]:
        """Reduce the paths by fast forward selection. Return weights, and the sources' levels, shape (S, D, T)."""
        kept, weights = np.zeros(1, dtype=int), np.ones(1)
        if self.scenarios > 1:
            kept, weights = fast_forward(path_distances(paths.net_kw), np.full(PATHS, 1 / PATHS), self.scenarios)
        turn = np.arange(self.scenarios) % len(kept)  # More scenarios than paths repeat them.
        kept, weights = kept[turn], weights[turn] / np.bincount(turn)[turn]
        net_kw = with_mean(paths.net_kw[kept], weights, paths.net_kw.mean(axis=0), signed=np.array([True]))
        pv_kw = with_mean(paths.pv_kw[kept], weights, paths.mean_pv_kw, signed=np.array([False]))
        sun = np.array([source.follows_sun for source in sources])
        levels = np.empty((len(sources), *net_kw.shape))
        for group, total_kw in ((sun, net_kw if sun.all() else -pv_kw), (~sun, net_kw + pv_kw)):
            if members := [source for source, member in zip(sources, group, strict=True) if member]:
                levels[group] = source_levels(members, total_kw, weights, window, self.calendar)
        return weights, levels


def _net_load(paths_kw: FloatArray, step_h: float) -> NetLoad:
    """Return the paths' quantiles. Each path stands for the middle of its share, so a quantile lies between two."""
    ordered = np.sort([paths_kw, step_h * paths_kw.cumsum(axis=1)], axis=1)
    above = np.rint(PROBABILITIES * PATHS).astype(int)
    power_kw, energy_kwh = (ordered[:, above - 1] + ordered[:, above]) / 2
    return NetLoad(power_kw, energy_kwh, paths_kw)
