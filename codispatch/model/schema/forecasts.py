"""The methods of forecasting, and their options. The first is the default."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from codispatch.model.schema.base import Positive, Section, stage
from codispatch.model.schema.inputs import ForecastFile, WeatherFile


class CalendarOptions(Section, frozen=True):
    holidays: str | None = None
    days_off: tuple[date, ...] = ()


class WeatherOptions(CalendarOptions, frozen=True):
    weather: dict[str, WeatherFile] = Field(default_factory=dict)


class SimilarDaysOptions(WeatherOptions, frozen=True):
    method: Literal["similar_days"] = "similar_days"


class ArmaOptions(CalendarOptions, frozen=True):
    method: Literal["arma"] = "arma"


class QuantileOptions(WeatherOptions, frozen=True):
    method: Literal["quantile"] = "quantile"
    trained_until: date | None = None


class FileOptions(CalendarOptions, frozen=True):
    method: Literal["file"] = "file"
    sources: dict[str, ForecastFile] = Field(min_length=1)
    weights: tuple[Positive, ...] = ()


class PerfectOptions(Section, frozen=True):
    method: Literal["perfect"] = "perfect"


ForecastOptions = SimilarDaysOptions | ArmaOptions | QuantileOptions | FileOptions | PerfectOptions
ForecastStage = Annotated[ForecastOptions, Field(discriminator="method"), stage("similar_days")]
