"""The study's `tariff`."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator

from codispatch.model.schema.base import Amount, Number, Section, Whole, as_list
from codispatch.model.schema.inputs import PriceFile
from codispatch.model.schema.snapshots import is_table

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "weekdays", "weekend"]
Month = Annotated[Whole, Field(ge=1, le=12)]


def _minutes(hours: str) -> tuple[int, int]:
    """Parse a range of the clock, such as 12:00-18:00, into its start and end in minutes from midnight."""
    match = re.fullmatch(r"(\d\d?)(?::([0-5]\d))? ?[-–] ?(\d\d?)(?::([0-5]\d))?", hours)
    first, last = (60 * int(match[n]) + int(match[n + 1] or 0) if match else 0 for n in (1, 3))
    if first == last or max(first, last) > 24 * 60:
        raise ValueError(
            f"{hours!r} is no range of clock times. Write it as 12:00-18:00, or 22:00-06:00 over midnight."
        )
    return first, last


class Period(Section, frozen=True):
    """One period of a time-of-use tariff."""

    price: Number
    """The price per kWh."""
    hours: str = "00:00-24:00"
    """The hours of the local clock in which the price applies. They may pass midnight, as `22:00-06:00`."""
    days: Annotated[tuple[Day, ...], BeforeValidator(as_list), Field(min_length=1)] = ("weekdays", "weekend")
    """The days on which the price applies. Default: all."""
    months: Annotated[tuple[Month, ...], BeforeValidator(as_list), Field(min_length=1)] = tuple(range(1, 13))
    """The months in which the price applies. Default: all."""

    @field_validator("hours")
    @classmethod
    def _parses(cls, hours: str) -> str:
        _minutes(hours)
        return hours

    @property
    def minutes(self) -> tuple[int, int]:
        """The period's start and end, in minutes from midnight."""
        return _minutes(self.hours)


class TimeOfUse(Section, frozen=True):
    """A price by the local clock and date. Plans know it for all days to come."""

    periods: tuple[Period, ...] = Field(min_length=1)
    """The tariff's periods. The first that matches gives the price."""
    otherwise: Number
    """The price per kWh when no period matches."""
    holidays: str = "none"
    """A country, such as `US`, whose public holidays count as Sundays."""


class MarketPrice(PriceFile, frozen=True):
    """A series of prices from a file."""

    plus_per_kwh: Number = 0
    """An amount that is added to every value, for fees on a market price."""
    published: str = "13:00"
    """The local time on the day before from which a day's prices are [known](methods.md#what-is-known-when), or
    `always` for prices that are fixed in advance, as in a contract."""

    @field_validator("published")
    @classmethod
    def _is_a_time(cls, published: str) -> str:
        if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d|24:00|always", published):
            raise ValueError(f"{published!r} is no time of day. Write one such as 13:00, or always.")
        return published

    @property
    def published_minute(self) -> int | None:
        """The time of publication in minutes from midnight, or None for prices that are always known."""
        if self.published == "always":
            return None
        hours, minutes = self.published.split(":")
        return 60 * int(hours) + int(minutes)


def _form(price: Any) -> str:
    """Return the tag of the member of `Price` that a value is meant to be."""
    if isinstance(price, dict):
        return "time_of_use" if price.keys() & TimeOfUse.model_fields.keys() else "series"
    if isinstance(price, TimeOfUse):
        return "time_of_use"
    return "series" if isinstance(price, MarketPrice) or is_table(price) else "number"


Price = Annotated[
    Annotated[Number, Tag("number")] | Annotated[MarketPrice, Tag("series")] | Annotated[TimeOfUse, Tag("time_of_use")],
    Discriminator(_form),
]


class TariffSection(Section, frozen=True):
    """The prices of energy, peak demand and imbalance."""

    import_per_kwh: Price = 0.30
    """The price of import."""
    export_per_kwh: Price = 0.0
    """What export earns. It may be [above the import price](methods.md#export-above-the-import-price)."""
    import_per_kw2h: Amount = 0.0
    """The price per hour of the squared import: Appino (3.34). `codistflow`, `offset` and `commitment` plan without it.
    """
    export_per_kw2h: Amount = 0.0
    """The price per hour of the squared export."""
    demand_per_kw: Amount = 0.0
    """The demand charge on each feeder's highest import in each calendar month, as a mean over a step."""
    peak_so_far_kw: Amount = 0.0
    """The highest import in the first month, before `start`."""
    imbalance_per_kwh: Amount = 0.0
    """The price of every step's deviation from the plan: the reserve price χᶜ of Stai (17)."""
    imbalance_per_kw2h: Amount = 0.0
    """The price per hour of the squared deviation. With `imbalance_per_kwh`, it makes Appino (3.6)."""
    up_regulation_per_kwh: Amount = 0.0
    """The price of each hour's net import above the plan: Stai's χ⁺."""
    down_regulation_per_kwh: Amount = 0.0
    """The price of each hour's net import below the plan: Stai's χ⁻."""
    undelivered_per_kwh: Amount | None = None
    """The price, in the [comparable cost](results.md#the-comparable-cost), of energy that a car lacks on leaving.
    Default: the highest import price of its stay, and at least the run's mean.
    """
    currency: str = ""
    """The currency's label in the report."""
