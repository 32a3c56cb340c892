"""From the study's `forecast` options to a forecaster."""

from datetime import timedelta

from codispatch.forecast.arma import Arma
from codispatch.forecast.calendar import Calendar, region_of
from codispatch.forecast.perfect import Perfect
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.forecast import Forecaster
from codispatch.model.schema.forecasts import ArmaOptions, ForecastOptions, PerfectOptions, QuantileOptions
from codispatch.model.timeline import midnight_s
from codispatch.model.weather import Weather


def make_forecaster(
    options: ForecastOptions, *, scenarios: int, zone: str, seed: int = 0, weather: tuple[Weather, ...] = ()
) -> tuple[Forecaster, list[str]]:
    """Also gives what was assumed."""
    if isinstance(options, PerfectOptions):
        return Perfect(), []
    region = options.holidays or region_of(zone)
    assumed = f"Public holidays: {region}, going by the time zone {zone}. forecast.holidays names others."
    calendar = Calendar(region, frozenset(options.days_off))
    forecaster: Forecaster
    if isinstance(options, QuantileOptions):
        from codispatch.forecast.quantile.forecaster import Quantile

        last = options.trained_until
        until_s = midnight_s(last + timedelta(days=1), zone) if last else None
        forecaster = Quantile(scenarios, calendar, seed, weather, until_s)
    elif isinstance(options, ArmaOptions):
        forecaster = Arma(scenarios, calendar, seed)
    else:
        forecaster = SimilarDays(scenarios, calendar)
    return forecaster, [] if options.holidays else [assumed]
