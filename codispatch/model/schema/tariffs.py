"""The study's `tariff`."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator

from codispatch.model.schema.base import Amount, Number, Section, Whole, as_list
from codispatch.model.schema.inputs import PriceFile

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "weekdays", "weekend"]
Month = Annotated[Whole, Field(ge=1, le=12)]


def _minutes(hours: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d\d?)(?::([0-5]\d))? ?[-–] ?(\d\d?)(?::([0-5]\d))?", hours)
    first, last = (60 * int(found[n]) + int(found[n + 1] or 0) if found else 0 for n in (1, 3))
    if first == last or max(first, last) > 24 * 60:
        raise ValueError(f"{hours!r} is no span of the clock. Write it as 12:00-18:00, or 22:00-06:00 over midnight.")
    return first, last


class Period(Section, frozen=True):
    price: Number
    hours: str = "00:00-24:00"
    days: Annotated[tuple[Day, ...], BeforeValidator(as_list), Field(min_length=1)] = ("weekdays", "weekend")
    months: Annotated[tuple[Month, ...], BeforeValidator(as_list), Field(min_length=1)] = tuple(range(1, 13))

    @field_validator("hours")
    @classmethod
    def _a_span(cls, hours: str) -> str:
        _minutes(hours)
        return hours

    @property
    def minutes(self) -> tuple[int, int]:
        """Its start and its end, from midnight."""
        return _minutes(self.hours)


class TimeOfUse(Section, frozen=True):
    periods: tuple[Period, ...] = Field(min_length=1)
    otherwise: Number
    holidays: str = "none"


class MarketPrice(PriceFile, frozen=True):
    plus_per_kwh: Number = 0


def _form(price: Any) -> str:
    if isinstance(price, dict):
        return "time_of_use" if price.keys() & TimeOfUse.model_fields.keys() else "series"
    return "time_of_use" if isinstance(price, TimeOfUse) else "series" if isinstance(price, MarketPrice) else "number"


Price = Annotated[
    Annotated[Number, Tag("number")] | Annotated[MarketPrice, Tag("series")] | Annotated[TimeOfUse, Tag("time_of_use")],
    Discriminator(_form),
]


class TariffSection(Section, frozen=True):
    import_per_kwh: Price = 0.30
    export_per_kwh: Price = 0.0
    import_per_kw2h: Amount = 0.0
    export_per_kw2h: Amount = 0.0
    demand_per_kw: Amount = 0.0
    peak_so_far_kw: Amount = 0.0
    imbalance_per_kwh: Amount = 0.0
    imbalance_per_kw2h: Amount = 0.0
    up_regulation_per_kwh: Amount = 0.0
    down_regulation_per_kwh: Amount = 0.0
    undelivered_per_kwh: Amount | None = None
    currency: str = ""
