"""Build the forecaster that a study's `forecast` options describe."""

from collections.abc import Mapping
from datetime import timedelta

from codispatch.forecast.arma import Arma
from codispatch.forecast.calendar import Calendar, region_of
from codispatch.forecast.perfect import Perfect
from codispatch.forecast.regression.forecaster import Regression
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.forecast import Forecaster
from codispatch.model.given_forecast import GivenForecast
from codispatch.model.schema.forecasts import (
    ArmaOptions,
    CalendarOptions,
    FileOptions,
    ForecastOptions,
    PerfectOptions,
    QuantileOptions,
    RegressionOptions,
)
from codispatch.model.timeline import midnight_s
from codispatch.model.weather import IRRADIANCE, Weather


def make_forecaster(
    options: ForecastOptions,
    *,
    scenarios: int,
    zone: str,
    seed: int = 0,
    weather: tuple[Weather, ...] = (),
    given: Mapping[str, GivenForecast] | None = None,
) -> tuple[Forecaster, list[str]]:
    """Return the forecaster, and the assumptions that were made for it, as sentences for the user."""
    if isinstance(options, PerfectOptions):
        return Perfect(), []
    calendar = calendar_of(options, zone)
    assumed = f"Public holidays: {calendar.region}, going by the time zone {zone}. forecast.holidays names others."
    forecaster: Forecaster
    if isinstance(options, QuantileOptions):
        from codispatch.forecast.quantile.forecaster import Quantile

        last = options.trained_until
        until_s = midnight_s(last + timedelta(days=1), zone) if last else None
        forecaster = Quantile(scenarios, calendar, seed, weather, until_s)
    elif isinstance(options, FileOptions):
        from codispatch.forecast.from_file import FromFile

        forecaster = FromFile(scenarios, calendar, seed, given or {}, options.weights)
    elif isinstance(options, ArmaOptions):
        forecaster = Arma(scenarios, calendar, seed)
    else:
        irradiance = next((series for series in weather if series.name == IRRADIANCE), None)
        forecaster = SimilarDays(scenarios, calendar, irradiance)
        if isinstance(options, RegressionOptions):
            forecaster = Regression(forecaster, seed, weather)
    return forecaster, [] if options.holidays else [assumed]


def calendar_of(options: CalendarOptions, zone: str) -> Calendar:
    """Return the working days and days off of a study."""
    return Calendar(options.holidays or region_of(zone), frozenset(options.days_off))
