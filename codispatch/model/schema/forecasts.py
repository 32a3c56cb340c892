"""The methods of forecasting, and their options. The first is the default."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from codispatch.model.schema.base import Positive, Section, stage
from codispatch.model.schema.inputs import ForecastFile, WeatherFile


class CalendarOptions(Section, frozen=True):
    """The calendar that tells working days from days off."""

    holidays: str | None = None
    """The region of the public holidays: a code such as `DE`, `DE-BW` or `DE-Augsburg`, in any case, or `none`.
    Default: the time zone's country.
    """
    days_off: tuple[date, ...] = ()
    """Further dates that count as holidays."""


class WeatherOptions(CalendarOptions, frozen=True):
    """The options of the methods that read weather."""

    weather: dict[str, WeatherFile] = Field(default_factory=dict)
    """Series of [weather](forecasts.md#weather), under names of your choice."""


class RegressionOptions(WeatherOptions, frozen=True):
    """The options of the forecast `regression`."""

    method: Literal["regression"] = "regression"
    """The usual day, [corrected by the latest errors](forecasts.md#regression), with the spread of its own past errors.
    Like days stand in while the history is under two weeks."""


class SimilarDaysOptions(WeatherOptions, frozen=True):
    """The options of the forecast `similar_days`."""

    method: Literal["similar_days"] = "similar_days"
    """The latest [days of the same kind](forecasts.md#similar_days) are the scenarios, after Sossan et al."""


class ArmaOptions(CalendarOptions, frozen=True):
    """The options of the forecast `arma`."""

    method: Literal["arma"] = "arma"
    """[Scenarios](forecasts.md#arma) from a time-series model and a copula, after Stai et al. They use the latest
    measurements."""


class QuantileOptions(WeatherOptions, frozen=True):
    """The options of the forecast `quantile`."""

    method: Literal["quantile"] = "quantile"
    """[Calibrated quantiles](quantile-forecasts.md) of power and energy, after Appino."""
    trained_until: date | None = None
    """The last local day that the regression learns from. Default: it is refitted as the run goes on."""


class FileOptions(CalendarOptions, frozen=True):
    """The options of the forecast `file`."""

    method: Literal["file"] = "file"
    """[Your own forecasts](forecasts.md#file). Cars, and sources without a file, come from like days."""
    sources: dict[str, ForecastFile] = Field(min_length=1)
    """The table of forecasts for each source, by the source's name."""
    weights: tuple[Positive, ...] = ()
    """The relative probabilities of the files' scenarios. Default: equal."""


class PerfectOptions(Section, frozen=True):
    """The options of the forecast `perfect`."""

    method: Literal["perfect"] = "perfect"
    """The data itself: a bound on what any forecast can reach."""


ForecastOptions = RegressionOptions | SimilarDaysOptions | ArmaOptions | QuantileOptions | FileOptions | PerfectOptions
ForecastStage = Annotated[ForecastOptions, Field(discriminator="method"), stage("regression")]
