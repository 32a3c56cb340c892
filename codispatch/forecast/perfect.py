"""The forecast that is never wrong: a bound on what any other can reach."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.model.forecast import Forecast, History
from codispatch.model.series import repeat_last_day
from codispatch.model.timeline import Timeline


@dataclass(frozen=True)
class Perfect:
    sees_future: ClassVar[bool] = True

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Where the lookahead runs past the data, the last day repeats."""
        levels = [repeat_last_day(source.series.on(timeline), timeline) for source in history.sources]
        arrivals = history.sessions.arriving(timeline, after_s=issued_s)
        return Forecast(np.ones(1), np.reshape(levels, (len(levels), 1, timeline.steps)), (arrivals,))
