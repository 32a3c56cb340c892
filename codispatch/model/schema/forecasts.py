"""The methods of forecasting, and their options. The first is the default."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from codispatch.model.schema.base import Section, stage


class SimilarDaysOptions(Section, frozen=True):
    method: Literal["similar_days"] = "similar_days"
    holidays: str | None = None
    days_off: tuple[date, ...] = ()


class PerfectOptions(Section, frozen=True):
    method: Literal["perfect"] = "perfect"


ForecastStage = Annotated[SimilarDaysOptions | PerfectOptions, Field(discriminator="method"), stage("similar_days")]
