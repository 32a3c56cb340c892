"""Which model is in force when. Models are renewed on fixed dates, so that a fit serves many forecasts."""

import hashlib
from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.daily import days_known
from codispatch.forecast.quantile.past import Past
from codispatch.forecast.quantile.regression import Model, fit_model
from codispatch.model.timeline import DAY_S

TRAINING_DAYS = 392
FEWEST_TRAINING_DAYS = 21
RENEWAL_S = 28 * DAY_S
_EARLY_RENEWAL_S, _EARLY_S = 7 * DAY_S, 56 * DAY_S
_KEPT_MODELS = 4096  # of 2 kB each

_models: dict[bytes, Model] = {}
"""By a digest of all that the fit reads, so a model can serve no other data than its own."""


@dataclass(frozen=True, eq=False)
class Training:
    past: Past
    calendar: Calendar
    until_s: int | None

    def cutoffs_s(self, times_s: list[int]) -> list[int]:
        """For forecasts made at these times, where the data ends that their models learn from."""
        first_s = self.past.intervals.start_s + self.past.intervals.step_s * int(np.isnan(self.past.net_kw).argmin())
        cutoffs_s = []
        for time_s in times_s:
            young = time_s - time_s % RENEWAL_S - first_s < _EARLY_S
            renewed_s = time_s - time_s % (_EARLY_RENEWAL_S if young else RENEWAL_S)
            cutoffs_s.append(self.until_s if self.until_s is not None and time_s >= self.until_s else renewed_s)
        return cutoffs_s

    def model(self, cutoff_s: int) -> Model:
        past = self.past.between(cutoff_s - TRAINING_DAYS * DAY_S, cutoff_s)
        digest = hashlib.sha256(repr((past.intervals, self.calendar.region, sorted(self.calendar.days_off))).encode())
        for values in (past.load_kw, past.pv_kw, past.weather, past.weather_known_s):
            digest.update(np.ascontiguousarray(values).data)
        if (model := _models.get(digest.digest())) is None:
            past = past.without_dropouts()
            enough = days_known(past.net_kw, past.per_day) >= FEWEST_TRAINING_DAYS
            model = fit_model(past, self.calendar) if enough else Model()
            if len(_models) >= _KEPT_MODELS:
                _models.clear()
            _models[digest.digest()] = model
        return model
