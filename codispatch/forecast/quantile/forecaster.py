"""The `quantile` forecaster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import expected_arrivals, latest_like_days
from codispatch.forecast.quantile import caveats
from codispatch.forecast.quantile.outlook import READ_DAYS, REPLAYS, Outlook, outlook
from codispatch.forecast.quantile.past import Past
from codispatch.forecast.quantile.sources import source_levels
from codispatch.forecast.quantile.steps import intervals_for, on_steps, reaching_back, with_detail
from codispatch.forecast.quantile.training import RENEWAL_S, TRAINING_DAYS, Training
from codispatch.forecast.reduction import fast_forward, path_distances, with_mean
from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import PATHS, PROBABILITIES, Forecast, History, NetLoad, SourceHistory, draws_at
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, Timeline
from codispatch.model.weather import Weather


@dataclass(frozen=True)
class Quantile:
    """A forecast follows from the history, the timeline, the issue time and the seed alone."""

    sees_future: ClassVar[bool] = False

    scenarios: int
    calendar: Calendar
    seed: int = 0
    weather: tuple[Weather, ...] = ()
    trained_until_s: int | None = None

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        arrivals = (Sessions.empty(),) * self.scenarios
        if len(history.sessions):
            days_back = latest_like_days(self.calendar, timeline, issued_s=issued_s, count=self.scenarios)
            arrivals = expected_arrivals(
                history.sessions, self.calendar, timeline, days_back, issued_s=issued_s, count=self.scenarios
            )
        if not history.sources:
            nothing = _net_load(np.zeros((PATHS, timeline.steps)), timeline.step_h)
            weights = np.full(self.scenarios, 1 / self.scenarios)
            return Forecast(weights, np.empty((0, self.scenarios, timeline.steps)), arrivals, nothing)
        caveats.require_reach(timeline, issued_s)
        known_s = min(issued_s, timeline.start_s)
        sources = [replace(source, series=source.series.known_at(known_s)) for source in history.sources]
        ahead = intervals_for(timeline, sources)
        past = Past.of(sources, self.weather, reaching_back(ahead, self._since_s(sources, known_s)), issued_s)
        window = reaching_back(ahead, known_s - caveats.RECENT_DAYS * DAY_S)
        read = past.between(known_s - READ_DAYS * DAY_S, window.end_s).without_dropouts()
        recent = read.between(window.start_s, window.end_s)
        caveats.require_history(sources, recent, window, issued_s)

        origin_s = int(recent.intervals.ends_s[~np.isnan(recent.net_kw)][-1])
        rng = draws_at(self.seed, issued_s)
        found = outlook(Training(past, self.calendar, self.trained_until_s), ahead, origin_s, issued_s, rng)
        weights, levels = self._scenarios(sources, found, window)
        paths_kw = with_detail(sources, timeline, ahead, found.net_kw, origin_s)
        warnings = (
            *caveats.of_history(sources, recent, found, origin_s, known_s),
            *caveats.of_weather(self.weather, recent, found, ahead, issued_s),
        )
        net_load = _net_load(paths_kw, timeline.step_h)
        return Forecast(weights, on_steps(timeline, ahead, levels), arrivals, net_load, warnings)

    def _since_s(self, sources: Sequence[SourceHistory], known_s: int) -> int:
        """From when on the oldest model of any replay may have learnt. It seldom moves, which keeps fits valid."""
        oldest_s = known_s - (2 * caveats.RECENT_DAYS + REPLAYS) * DAY_S
        oldest_s = min(oldest_s - oldest_s % RENEWAL_S, self.trained_until_s or oldest_s)
        first_s = min(int(source.series.edges_s[0]) for source in sources)
        return min(max(oldest_s - TRAINING_DAYS * DAY_S, first_s), known_s - DAY_S)

    def _scenarios(
        self, sources: Sequence[SourceHistory], found: Outlook, window: Timeline
    ) -> tuple[FloatArray, FloatArray]:
        kept, weights = np.zeros(1, dtype=int), np.ones(1)
        if self.scenarios > 1:
            kept, weights = fast_forward(path_distances(found.net_kw), np.full(PATHS, 1 / PATHS), self.scenarios)
        turn = np.arange(self.scenarios) % len(kept)  # More scenarios than paths repeat them.
        kept, weights = kept[turn], weights[turn] / np.bincount(turn)[turn]
        net_kw = with_mean(found.net_kw[kept], weights, found.net_kw.mean(axis=0), signed=np.array([True]))
        pv_kw = with_mean(found.pv_kw[kept], weights, found.mean_pv_kw, signed=np.array([False]))
        sun = np.array([source.follows_sun for source in sources])
        levels = np.empty((len(sources), *net_kw.shape))
        for group, total_kw in ((sun, net_kw if sun.all() else -pv_kw), (~sun, net_kw + pv_kw)):
            if members := [source for source, member in zip(sources, group, strict=True) if member]:
                levels[group] = source_levels(members, total_kw, weights, window, self.calendar)
        return weights, levels


def _net_load(paths_kw: FloatArray, step_h: float) -> NetLoad:
    """Each path stands for the middle of its share of probability, so that a quantile lies between two of them."""
    ordered = np.sort([paths_kw, step_h * paths_kw.cumsum(axis=1)], axis=1)
    above = np.rint(PROBABILITIES * PATHS).astype(int)
    power_kw, energy_kwh = (ordered[:, above - 1] + ordered[:, above]) / 2
    return NetLoad(power_kw, energy_kwh, paths_kw)
