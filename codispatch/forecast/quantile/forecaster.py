"""The `quantile` forecaster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import expected_arrivals, latest_like_days
from codispatch.forecast.quantile.outlook import REPLAYS, WARM_UP_DAYS, Outlook, outlook
from codispatch.forecast.quantile.past import Past, days_known
from codispatch.forecast.quantile.sources import source_levels, with_mean
from codispatch.forecast.quantile.training import FEWEST_TRAINING_DAYS, RENEWAL_S, TRAINING_DAYS, Training
from codispatch.forecast.reduction import fast_forward, path_distances
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.forecast import PATHS, Forecast, History, Measured, NetLoad
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text
from codispatch.model.weather import Weather

FEWEST_DAYS, _RECENT_DAYS = 7, 56
_SHORTEST_INTERVAL_S = 900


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
        days_back = latest_like_days(self.calendar, timeline, issued_s=issued_s, count=self.scenarios)
        arrivals = expected_arrivals(history.sessions, timeline, days_back, issued_s=issued_s, count=self.scenarios)
        if not history.sources:
            nothing = NetLoad.of_paths(np.zeros((PATHS, timeline.steps)), timeline.step_h)
            weights = np.full(self.scenarios, 1 / self.scenarios)
            return Forecast(weights, np.empty((0, self.scenarios, timeline.steps)), arrivals, nothing)
        known_s, ahead = min(issued_s, timeline.start_s), _intervals(timeline)
        sources = [replace(source, series=source.series.known_at(known_s)) for source in history.sources]
        past = Past.of(sources, self.weather, _reaching_back(ahead, self._since_s(sources, known_s)), issued_s)
        window = _reaching_back(ahead, known_s - _RECENT_DAYS * DAY_S)
        recent = past.between(window.start_s, window.end_s).without_dropouts()
        _require_history(sources, recent, window, issued_s)
        origin_s = int(recent.intervals.ends_s[~np.isnan(recent.net_kw)][-1])
        rng = np.random.default_rng([self.seed % 2**64, issued_s % 2**64])
        found = outlook(Training(past, self.calendar, self.trained_until_s), ahead, origin_s, issued_s, rng)
        weights, levels = self._scenarios(sources, found, window)
        net_load = NetLoad.of_paths(_on(timeline, ahead, found.net_kw), timeline.step_h)
        warnings = () if found.fitted else (f"Under {FEWEST_TRAINING_DAYS} days to learn from: a plainer forecast.",)
        return Forecast(weights, _on(timeline, ahead, levels), arrivals, net_load, warnings)

    def _since_s(self, sources: Sequence[Measured], known_s: int) -> int:
        """From when on the oldest model of any replay may have learnt. It seldom moves, which keeps fits valid."""
        oldest_s = known_s - (2 * _RECENT_DAYS + REPLAYS) * DAY_S
        oldest_s = min(oldest_s - oldest_s % RENEWAL_S, self.trained_until_s or oldest_s)
        first_s = min(int(source.series.edges_s[0]) for source in sources)
        return min(max(oldest_s - max(TRAINING_DAYS, WARM_UP_DAYS) * DAY_S, first_s), known_s - DAY_S)

    def _scenarios(
        self, sources: Sequence[Measured], found: Outlook, window: Timeline
    ) -> tuple[FloatArray, FloatArray]:
        kept, weights = np.zeros(1, dtype=int), np.ones(1)
        if self.scenarios > 1:
            kept, weights = fast_forward(path_distances(found.net_kw), np.full(PATHS, 1 / PATHS), self.scenarios)
        turn = np.arange(self.scenarios) % len(kept)  # More scenarios than paths repeat them.
        kept, weights = kept[turn], weights[turn] / np.bincount(turn)[turn]
        net_kw = with_mean(found.net_kw[kept], weights, found.net_kw.mean(axis=0), signed=np.ones(1))
        pv_kw = with_mean(found.pv_kw[kept], weights, found.mean_pv_kw, signed=np.zeros(1))
        sun = np.array([source.follows_sun for source in sources])
        levels = np.empty((len(sources), *net_kw.shape))
        for group, total_kw in ((sun, net_kw if sun.all() else -pv_kw), (~sun, net_kw + pv_kw)):
            if members := [source for source, member in zip(sources, group, strict=True) if member]:
                levels[group] = source_levels(members, total_kw, weights, window, self.calendar)
        return weights, levels


def _intervals(timeline: Timeline) -> Timeline:
    """The regression's own, which cover the timeline: its steps, if they divide an hour and are not too short."""
    if timeline.step_s >= _SHORTEST_INTERVAL_S and HOUR_S % timeline.step_s == 0:
        return timeline
    grid = Timeline(0, _SHORTEST_INTERVAL_S, 0, timeline.zone)
    first = grid.index(timeline.start_s)
    return grid.window(first, grid.index(timeline.end_s - 1) + 1 - first)


def _reaching_back(ahead: Timeline, since_s: int) -> Timeline:
    first = ahead.index(since_s)
    return ahead.window(first, ahead.steps - first)


def _on(timeline: Timeline, intervals: Timeline, values: FloatArray) -> FloatArray:
    """Means over the steps, of values (..., I) that hold through each interval."""
    if timeline == intervals:
        return values
    first, into_s = np.divmod(timeline.starts_s - intervals.start_s, intervals.step_s)
    means = np.zeros((*values.shape[:-1], timeline.steps))
    for n in range(timeline.step_s // intervals.step_s + 2):
        edges_s = np.clip(intervals.step_s * np.array([[n], [n + 1]]) - into_s, 0, timeline.step_s)
        means += values[..., np.minimum(first + n, intervals.steps - 1)] * (edges_s[1] - edges_s[0]) / timeline.step_s
    return means


def _require_history(sources: Sequence[Measured], recent: Past, window: Timeline, issued_s: int) -> None:
    if (days := days_known(recent.net_kw, recent.per_day)) >= FEWEST_DAYS:
        return
    short = [source for source in sources if days_known(source.series.on(window), recent.per_day) < FEWEST_DAYS]
    raise InputError(
        f"too little history in {' and '.join(source.name for source in short or sources)}. quantile needs every time "
        f"of day on {FEWEST_DAYS} of the {_RECENT_DAYS} days before {local_text(issued_s, window.zone)}, and has it "
        f"on {days}. Start later, add earlier data, or set forecast.method to similar_days or perfect."
    )
