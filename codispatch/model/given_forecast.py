"""A user's own forecasts of one source."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Curves:
    """K series on the same intervals, which are missing together."""

    edges_s: IntArray
    values: FloatArray  # (K, N)

    def on(self, timeline: Timeline, which: slice = slice(None)) -> FloatArray:
        return np.array([Series(self.edges_s, own).on(timeline) for own in self.values[which]])


@dataclass(frozen=True, eq=False)
class GivenForecast:
    file: str
    kind: Literal["point", "quantiles", "scenarios"]
    probabilities: FloatArray  # of the quantiles, ascending; empty for the other kinds
    issued_s: tuple[int, ...]  # ascending
    issues: tuple[Curves, ...]

    @property
    def columns(self) -> int:
        return len(self.issues[0].values)

    def scaled(self, factor: float) -> "GivenForecast":
        """By a factor that is not negative, which keeps the quantiles' order."""
        return replace(self, issues=tuple(replace(own, values=own.values * factor) for own in self.issues))

    def known_at(self, time_s: int, timeline: Timeline, which: slice = slice(None)) -> FloatArray:
        """Each step from the latest forecast that was issued by then and has it, or else NaN. Shape (K, T)."""
        values = np.full((len(range(self.columns)[which]), timeline.steps), np.nan)
        start_s, end_s = timeline.start_s, timeline.end_s
        for issue in reversed(self.issues[: bisect_right(self.issued_s, time_s)]):
            if issue.edges_s[-1] > start_s and issue.edges_s[0] < end_s:
                values = np.where(np.isnan(values), issue.on(timeline, which), values)
                if not len(open_s := timeline.starts_s[np.isnan(values[0])]):
                    break
                start_s, end_s = int(open_s[0]), int(open_s[-1]) + timeline.step_s
        return values
