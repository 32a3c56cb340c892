"""The schedule and the cache of fitted models. They are renewed on fixed dates, so that a fit serves many forecasts."""

import hashlib
from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.daily import days_known
from codispatch.forecast.past import Past
from codispatch.forecast.quantile.regression import RegressionModel, fit_model
from codispatch.model.timeline import DAY_S

TRAINING_DAYS = 392
FEWEST_TRAINING_DAYS = 21
RENEWAL_S = 28 * DAY_S
_EARLY_S = 56 * DAY_S  # While the history is shorter than this,
_EARLY_RENEWAL_S = 7 * DAY_S  # models are renewed this often.
_KEPT_MODELS = 4096  # of 2 kB each

_models: dict[bytes, RegressionModel] = {}
"""The cache, keyed by a digest of all that the fit reads, so that a model serves only the data that it was fitted on.
"""


@dataclass(frozen=True, eq=False)
class Training:
    """The training data, and the time after which models are frozen, if any."""

    past: Past
    calendar: Calendar
    until_s: int | None

    def cutoffs_s(self, times_s: list[int]) -> list[int]:
        """Return the end of the training data for a forecast that is made at each of these times."""
        first_s = self.past.intervals.start_s + self.past.intervals.step_s * int(np.isnan(self.past.net_kw).argmin())
        cutoffs_s = []
        for time_s in times_s:
            young = time_s - time_s % RENEWAL_S - first_s < _EARLY_S
            renewed_s = time_s - time_s % (_EARLY_RENEWAL_S if young else RENEWAL_S)
            cutoffs_s.append(self.until_s if self.until_s is not None and time_s >= self.until_s else renewed_s)
        return cutoffs_s

    def model(self, cutoff_s: int) -> RegressionModel:
        """Return the model that is fitted on the data up to `cutoff_s`, or the naive one if there is too little."""
        past = self.past.between(cutoff_s - TRAINING_DAYS * DAY_S, cutoff_s)
        digest = hashlib.sha256(repr((past.intervals, self.calendar.region, sorted(self.calendar.days_off))).encode())
        for values in (past.load_kw, past.pv_kw, past.weather, past.weather_known_s):
            digest.update(np.ascontiguousarray(values).data)
        if (model := _models.get(digest.digest())) is None:
            past = past.without_dropouts()
            enough = days_known(past.net_kw, past.per_day) >= FEWEST_TRAINING_DAYS
            model = fit_model(past, self.calendar) if enough else RegressionModel()
            if len(_models) >= _KEPT_MODELS:
                _models.clear()
            _models[digest.digest()] = model
        return model
