"""The cars that come between the gate and midnight, for a daily plan whose horizon starts only at midnight."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.coordinator.baselines.charging_rules import fill_cheapest
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import forecast_arrivals
from codispatch.forecast.net_load import net_kw
from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import Forecast, Forecaster, History
from codispatch.model.sessions import Sessions
from codispatch.model.tariff import Tariff
from codispatch.model.timeline import DAY_S, Timeline


@dataclass(frozen=True, eq=False)
class WithEveningCars:
    """A forecaster that also expects the cars which come before the horizon, with the energy that they still need."""

    sees_future: ClassVar[bool] = False

    forecaster: Forecaster
    calendar: Calendar
    tariff: Tariff
    import_limit_kw: float

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Add the evening's cars to each scenario. Where its load or prices are unknown, the next evening's count."""
        forecast = self.forecaster.forecast(history, timeline, issued_s)
        earlier = -timeline.index(issued_s)
        evening, whole = timeline.window(-earlier, earlier), timeline.window(-earlier, earlier + timeline.steps)
        next_evening = np.minimum(np.arange(-earlier, 0) + DAY_S // timeline.step_s, timeline.steps - 1)
        per_kwh = self.tariff.prices(timeline, known_s=issued_s).import_per_kwh
        given_per_kwh = self.tariff.import_per_kwh.on(evening)
        per_kwh = np.append(np.where(np.isnan(given_per_kwh), per_kwh[next_evening], given_per_kwh), per_kwh)
        load_kw = net_kw(history.sources, np.einsum("d,sdt->st", forecast.weights, forecast.levels))
        free_kwh = timeline.step_h * np.maximum(self.import_limit_kw - np.append(load_kw[next_evening], load_kw), 0)
        count = len(forecast.weights)
        scenarios = forecast_arrivals(history.sessions, self.calendar, evening, issued_s=issued_s, count=count)
        waiting = [_still_charging(cars, whole, earlier, per_kwh, free_kwh.copy()) for cars in scenarios]
        return replace(forecast, arrivals=tuple(map(Sessions.join, zip(waiting, forecast.arrivals, strict=True))))


def _still_charging(
    cars: Sessions, steps: Timeline, earlier: int, per_kwh: FloatArray, free_kwh: FloatArray
) -> Sessions:
    """Return the cars that outstay the `earlier` steps. Each books its cheapest free steps, in order of arrival."""
    most_kwh = cars.most_kwh(steps, cars.expected_departure_s)
    lacking_kwh = cars.expected_kwh.copy()
    for car in np.argsort(cars.arrival_s, kind="stable"):
        booked_kwh = fill_cheapest(per_kwh, np.minimum(most_kwh[car], free_kwh), lacking_kwh[car])
        free_kwh -= booked_kwh
        lacking_kwh[car] -= booked_kwh[:earlier].sum()
    stays = cars.expected_departure_s > steps.starts_s[earlier]
    return replace(cars, expected_kwh=np.maximum(lacking_kwh, 0)).take(stays)
