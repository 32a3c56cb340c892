"""The `regression` forecaster."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.net_load import net_kw
from codispatch.forecast.regression.means import predict_load, predict_pv
from codispatch.forecast.regression.paths import Bootstrap
from codispatch.forecast.regression.replays import HISTORY_DAYS, Replays
from codispatch.forecast.regression.sources import levels_with_sum, scenarios_kw, typical_paths
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.forecast import Forecast, History, NetLoad, draws_at
from codispatch.model.timeline import Timeline
from codispatch.model.weather import Weather

_ROUNDING = 1e-9  # Like days that differ by less than this share of their level are the same.


@dataclass(frozen=True)
class Regression:
    """The `regression` forecaster. It starts from the like days, and improves on them where the history allows.

    It fits anew at each call, so a forecast depends only on the history, the timeline, the issue time and the seed.
    """

    sees_future: ClassVar[bool] = False

    like_days: SimilarDays
    seed: int = 0
    weather: tuple[Weather, ...] = ()

    @property
    def calendar(self) -> Calendar:
        """The working days and days off."""
        return self.like_days.calendar

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Return paths of the net load, and as many equally likely scenarios as there are like days."""
        like = self.like_days.forecast(history, timeline, issued_s)
        varies = _varies(like)
        sources = [replace(source, series=source.series.known_at(issued_s)) for source in history.sources]
        varying = list(compress(sources, varies))
        replays = Replays.of(varying, self.weather, timeline, issued_s) if varying else None
        if replays is None:
            return like
        follows_sun = np.array([source.follows_sun for source in sources])
        bootstrap = Bootstrap.draw(replays, draws_at(self.seed, issued_s))
        members = {sun: varies & (follows_sun == sun) for sun in (False, True)}
        sums_kw = {sun: self._paths_kw(replays, bootstrap, sun=sun) for sun in members if members[sun].any()}
        repeating_kw = net_kw(sources, like.levels[:, 0] * ~varies[:, None])
        paths_kw = sum(sums_kw.values(), repeating_kw)
        chosen = typical_paths(paths_kw, len(like.weights))
        levels = like.levels.copy()
        for sun, sum_kw in sums_kw.items():
            rows = members[sun]
            levels[rows] = levels_with_sum(list(compress(sources, rows)), levels[rows], scenarios_kw(sum_kw, chosen))
        warnings = tuple(
            f"The weather {series.name!r} was not known for the day to plan, or for too few past days, so the forecast "
            "goes without it. Give a forecast of it with its history, and a known_ahead that reaches the day's end."
            for series, known in zip(self.weather, replays.weather_known, strict=True)
            if not known.any()
        )
        return replace(like, levels=levels, net_load=NetLoad.of_paths(paths_kw, timeline.step_h), warnings=warnings)

    def assumption(self, history: History, timeline: Timeline, issued_s: int) -> str:
        """Return a sentence for the user on what the forecasts from this one on are made with."""
        if Replays.of(history.sources, (), timeline, issued_s) is None:
            return (
                "The history is too short for a regression at first, so like days are the forecast until about two "
                "weeks have been measured."
            )
        return f"The forecast is a regression on the last {HISTORY_DAYS // 7} weeks, or as many as have been measured."

    def _paths_kw(self, replays: Replays, bootstrap: Bootstrap, *, sun: bool) -> FloatArray:
        """Return paths of what the PV, or else the loads, add to the net load. Shape (PATHS, T)."""
        past = replays.past
        if not sun:
            return bootstrap.paths_kw(predict_load(replays, past.load_kw, self.calendar))
        sign = 1 if np.nansum(past.pv_kw) >= 0 else -1  # A network may have generators with negative ratings.
        return -sign * bootstrap.paths_kw(predict_pv(replays, sign * past.pv_kw))


def _varies(like: Forecast) -> BoolArray:
    """Return whether each source differs between its like days. One that does not is forecast by repeating them."""
    if len(like.weights) == 1:
        return np.full(len(like.levels), True)
    return np.asarray(np.ptp(like.levels, axis=1).max(axis=1) > _ROUNDING * np.abs(like.levels).max(axis=(1, 2)))
