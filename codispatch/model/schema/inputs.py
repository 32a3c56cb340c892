"""References to users' data files. Each setting that is left out is taken from the file, or is asked for."""

from typing import Literal

from pydantic import Field

from codispatch.model.schema.base import Duration, File, Number, Positive, Section, Zone


class TableFile(Section, frozen=True):
    file: File
    timezone: Zone | None = None  # of stamps without an offset; the study's by default
    time_format: str | None = None  # strptime codes, for stamps that are not ISO 8601
    decimal: Literal[".", ","] | None = None


class SeriesFile(TableFile, frozen=True):
    column: str | None = None
    time_column: str | None = None
    stamp: Literal["start", "end"] | None = None
    scale: Number = 1


class PowerFile(SeriesFile, frozen=True):
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = None


class ForecastFile(PowerFile, frozen=True):
    """Its `column` may also be the words that a set of quantiles or scenarios have in common."""


class PriceFile(SeriesFile, frozen=True):
    unit: Literal["per_kWh", "per_MWh"] | None = None


class WeatherFile(SeriesFile, frozen=True):
    known_ahead: Duration = Field(description="0h for a measurement; for a stored forecast, how far it looked ahead.")


class SessionsFile(TableFile, frozen=True):
    max_power_kw: Positive | None = Field(default=None, description="For a log without that column, or blanks in it.")
