"""Perfect foresight: a bound on what any forecast can reach."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import Forecast, History
from codispatch.model.series import Series, repeat_last_day
from codispatch.model.timeline import DAY_S, Timeline


@dataclass(frozen=True)
class Perfect:
    """The `perfect` forecaster, whose history runs to the end of the data."""

    sees_future: ClassVar[bool] = True

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Return the true data as one scenario. Where the lookahead runs past the data, the last day repeats."""
        levels = [_extend_past_data(source.series, timeline) for source in history.sources]
        arrivals = history.sessions.arriving(timeline, after_s=issued_s)
        return Forecast(np.ones(1), np.reshape(levels, (len(levels), 1, timeline.steps)), (arrivals,))


def _extend_past_data(series: Series, timeline: Timeline) -> FloatArray:
    """Return the series on the timeline, with its last day repeated. That day may begin before the timeline does."""
    day = DAY_S // timeline.step_s
    earlier = day - int(np.argmax(~np.isnan(series.on(timeline.window(-day, day + 1)))))
    longer = timeline.window(-earlier, earlier + timeline.steps)
    return repeat_last_day(series.on(longer), longer)[earlier:]
