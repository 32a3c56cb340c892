"""References to users' data files. Each setting that is left out is taken from the file, or is asked for."""

from glob import escape, iglob
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, ValidationInfo

from codispatch.model.schema.base import Duration, Number, Positive, Section, Zone, as_list, existing_file
from codispatch.model.schema.size import MAX_PARTS


class Files(tuple[Path, ...]):
    """Several files that make up one table. Like a path, they have a name to print."""

    @property
    def name(self) -> str:
        return f"{self[0].name} and {len(self) - 1} more"


def _matching(path: Path, info: ValidationInfo) -> list[Path]:
    try:
        return [existing_file(path, info)]
    except ValueError:
        if not set("*?[").intersection(str(path)):
            raise
    folder = Path((info.context or {}).get("folder", ".")).absolute()
    found = islice(iglob(str(Path(escape(str(folder)), path.expanduser()))), MAX_PARTS + 1)  # noqa: PTH207
    if not (paths := sorted(filter(Path.is_file, map(Path, found)))):
        raise ValueError(f"no file matches {folder / path}. Paths are relative to the study file.")
    return paths


def _files(value: Any, info: ValidationInfo) -> Path | Files:
    given = as_list(value)
    if not given or not all(isinstance(each, str | Path) for each in given):
        raise ValueError("must be a file's path, a pattern such as meter-*.csv, or a list of them.")
    paths: dict[Path, None] = {}
    for each in dict.fromkeys(given):
        paths |= dict.fromkeys(_matching(Path(each), info))
        if len(paths) > MAX_PARTS:
            raise ValueError(f"names more than {MAX_PARTS:,} files. Join some of them.")
    return Files(paths) if len(paths) > 1 else next(iter(paths))


DataFiles = Annotated[
    Path | Files,
    PlainValidator(_files, json_schema_input_type=str | list[str]),
    PlainSerializer(lambda file: list(file) if isinstance(file, Files) else file),
]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
PowerUnit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
DateOrder = Literal["day_first", "month_first", "year_first", "swapped"]


class TableFile(Section, frozen=True):
    file: DataFiles = Field(description="A path relative to the study file, a pattern, or a list of them.")
    sheet: Names | None = Field(default=None, description="The sheets of a workbook, or the files in a zip archive.")
    where: dict[str, Names] = Field(default_factory=dict, description="Keep the rows with these values in a column.")
    timezone: Zone | None = Field(default=None, description="Of stamps without an offset; the study's by default.")
    date_order: DateOrder | None = Field(default=None, description="For dates such as 01/02/2024.")
    time_format: str | None = Field(default=None, description="strptime codes, for stamps in no usual form.")
    decimal: Literal[".", ","] | None = None

    def __hash__(self) -> int:
        return hash(repr(self))  # `where` has no hash of its own.


class SeriesFile(TableFile, frozen=True):
    column: Names | None = Field(default=None, description="The column, or kind of row, to read. Several are summed.")
    time_column: Names | None = Field(default=None, description="The stamps, or a date and a time column.")
    stamp: Literal["start", "end"] | None = Field(default=None, description="Which end of its interval a stamp marks.")
    scale: Number = 1


class PowerFile(SeriesFile, frozen=True):
    unit: PowerUnit | None = None
    export_column: Names | None = Field(default=None, description="Subtracted from `column`.")
    cumulative: bool | None = Field(default=None, description="Whether the values are a meter's running total.")
    gaps: Literal["hold", "zero"] | None = Field(default=None, description="`zero` if a missing value means none.")


class ShapeFile(PowerFile, frozen=True):
    """A series that is divided by its peak, so that its values may be of any size."""


class ForecastFile(SeriesFile, frozen=True):
    """Its `column` may also be the words that a set of quantiles or scenarios have in common."""

    unit: PowerUnit | None = None


class PriceFile(SeriesFile, frozen=True):
    unit: Literal["per_kWh", "per_MWh", "cents_per_kWh"] | None = None


class WeatherFile(SeriesFile, frozen=True):
    known_ahead: Duration = Field(description="0h for a measurement; for a stored forecast, how far it looked ahead.")


class SessionColumns(Section, frozen=True):
    """The file's own name for each column of a log. Several are joined, and an empty list means that it has none."""

    arrival: Names | None = None
    departure: Names | None = None
    duration: Names | None = None
    energy_kwh: Names | None = None
    meter_start: Names | None = None
    meter_stop: Names | None = None
    max_power_kw: Names | None = None
    charger: Names | None = None
    driver: Names | None = None
    stated_departure: Names | None = None
    stated_kwh: Names | None = None
    claimed: Names | None = None
    max_energy_kwh: Names | None = None
    phases: Names | None = None
    capacity_kwh: Names | None = None
    arrival_soc: Names | None = None
    target_soc: Names | None = None


class SessionsFile(TableFile, frozen=True):
    columns: SessionColumns = SessionColumns()
    unit: Literal["Wh", "kWh", "MWh"] | None = Field(default=None, description="Of the energy that the cars took.")
    max_power_kw: Positive | None = Field(default=None, description="For a log without that column, or blanks in it.")
    max_energy_kwh: Positive | None = Field(default=None, description="For a log without that column, or blanks in it.")
