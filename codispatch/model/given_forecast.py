"""Forecasts of one source that the user supplies in a file."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Curves:
    """One issue of a forecast: K quantiles or scenarios on the same intervals, with the same gaps."""

    edges_s: IntArray
    values: FloatArray  # (K, N)

    def on(self, timeline: Timeline, which: slice = slice(None)) -> FloatArray:
        """Return the selected curves' means over the timeline's steps. Shape (K, T)."""
        return np.array([Series(self.edges_s, curve).on(timeline) for curve in self.values[which]])


@dataclass(frozen=True, eq=False)
class GivenForecast:
    """All issues of the user's forecast of one source."""

    file: str
    kind: Literal["point", "quantiles", "scenarios"]
    probabilities: FloatArray  # of the quantiles, ascending; empty for the other kinds
    issued_s: tuple[int, ...]  # ascending
    issues: tuple[Curves, ...]

    @property
    def columns(self) -> int:
        """The number of quantiles or scenarios, K."""
        return len(self.issues[0].values)

    def scaled(self, factor: float) -> "GivenForecast":
        """Multiply all values by a factor. It must not be negative, which would reverse the quantiles' order."""
        return replace(self, issues=tuple(replace(issue, values=issue.values * factor) for issue in self.issues))

    def known_at(self, time_s: int, timeline: Timeline, which: slice = slice(None)) -> FloatArray:
        """Return each step from the latest issue up to `time_s` that covers it, or else NaN. Shape (K, T)."""
        values = np.full((len(range(self.columns)[which]), timeline.steps), np.nan)
        start_s, end_s = timeline.start_s, timeline.end_s
        for issue in reversed(self.issues[: bisect_right(self.issued_s, time_s)]):
            if issue.edges_s[-1] > start_s and issue.edges_s[0] < end_s:
                values = np.where(np.isnan(values), issue.on(timeline, which), values)
                if not len(missing_s := timeline.starts_s[np.isnan(values[0])]):
                    break
                start_s, end_s = int(missing_s[0]), int(missing_s[-1]) + timeline.step_s
        return values
