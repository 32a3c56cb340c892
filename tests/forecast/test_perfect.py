import numpy as np
import pytest

from codispatch.forecast.perfect import Perfect
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline


@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.parametrize("hours_left", [1, 7, 24])
def test_past_the_data_its_last_day_repeats(days, hours_left):
    data = Timeline(0, 3600, 24 * days, "UTC")
    history = History((SourceHistory("'homes'", Series.over(data, np.arange(24.0 * days)), False),), Sessions.empty())
    horizon = data.window(data.steps - hours_left, 60)
    expected = 24 * (days - 1) + (np.arange(60) - hours_left) % 24
    assert Perfect().forecast(history, horizon, horizon.start_s).levels[0, 0].tolist() == expected.tolist()
