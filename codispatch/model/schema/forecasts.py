"""The methods of forecasting, and their options. The first is the default."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from codispatch.model.schema.base import Section, stage


class CalendarOptions(Section, frozen=True):
    holidays: str | None = None
    days_off: tuple[date, ...] = ()


class SimilarDaysOptions(CalendarOptions, frozen=True):
    method: Literal["similar_days"] = "similar_days"


class ArmaOptions(CalendarOptions, frozen=True):
    method: Literal["arma"] = "arma"


class QuantileOptions(CalendarOptions, frozen=True):
    method: Literal["quantile"] = "quantile"
    trained_until: date | None = None


class PerfectOptions(Section, frozen=True):
    method: Literal["perfect"] = "perfect"


ForecastOptions = SimilarDaysOptions | ArmaOptions | QuantileOptions | PerfectOptions
ForecastStage = Annotated[ForecastOptions, Field(discriminator="method"), stage("similar_days")]
