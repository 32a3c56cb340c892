"""From the study's `forecast` options to a forecaster."""

from codispatch.forecast.arma import Arma
from codispatch.forecast.calendar import Calendar, region_of
from codispatch.forecast.perfect import Perfect
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.forecast import Forecaster
from codispatch.model.schema.forecasts import ArmaOptions, ForecastOptions, PerfectOptions


def make_forecaster(
    options: ForecastOptions, *, scenarios: int, zone: str, seed: int = 0
) -> tuple[Forecaster, list[str]]:
    """Also gives what was assumed."""
    if isinstance(options, PerfectOptions):
        return Perfect(), []
    region = options.holidays or region_of(zone)
    assumed = f"Public holidays: {region}, going by the time zone {zone}. forecast.holidays names others."
    calendar = Calendar(region, frozenset(options.days_off))
    forecaster = (
        Arma(scenarios, calendar, seed) if isinstance(options, ArmaOptions) else SimilarDays(scenarios, calendar)
    )
    return forecaster, [] if options.holidays else [assumed]
