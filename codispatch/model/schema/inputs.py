"""References to users' data files. Each setting that is left out is taken from the file, or is asked for."""

from glob import escape, iglob
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from codispatch.model.schema.base import Duration, Number, Positive, Section, Zone, as_list, existing_file, expand_user
from codispatch.model.schema.size import MAX_PARTS
from codispatch.model.schema.snapshots import TableSnapshot, is_table, snapshot


class Files(tuple[Path, ...]):
    """Several files that make up one table. Like a path, they have a name to print."""

    @property
    def name(self) -> str:
        """The first file's name, and the number of the others."""
        return f"{self[0].name} and {len(self) - 1} more"


def _matching(path: Path, info: ValidationInfo) -> list[Path]:
    """Return the file at a path, or else the files that match it as a pattern."""
    try:
        return [existing_file(path, info)]
    except ValueError:
        if not set("*?[").intersection(str(path)):
            raise
    folder = Path((info.context or {}).get("folder", ".")).absolute()
    matches = islice(iglob(str(Path(escape(str(folder)), expand_user(path)))), MAX_PARTS + 1)  # noqa: PTH207
    if not (paths := sorted(filter(Path.is_file, map(Path, matches)))):
        raise ValueError(f"no file matches {folder / path}. Paths are relative to the study file.")
    return paths


def _files(value: Any, info: ValidationInfo) -> Path | Files | TableSnapshot:
    """Resolve a path, a pattern or a list of them into one path or into `Files`, or copy a pandas object."""
    if is_table(value):
        return snapshot(value)
    given = as_list(value)
    if any(map(is_table, given)):
        raise ValueError("takes one Series or DataFrame, and not a list. Join them with pandas.concat.")
    if not given or not all(isinstance(each, str | Path) for each in given):
        raise ValueError("must be a file's path, a pattern such as meter-*.csv, or a list of them.")
    paths: dict[Path, None] = {}
    for each in dict.fromkeys(given):
        paths |= dict.fromkeys(_matching(Path(each), info))
        if len(paths) > MAX_PARTS:
            raise ValueError(f"names more than {MAX_PARTS:,} files. Join some of them.")
    return Files(paths) if len(paths) > 1 else next(iter(paths))


def _as_written(file: Path | Files | TableSnapshot, info: SerializationInfo) -> Any:
    """Serialise a table's source. In JSON, an object is described by text that is no file's path."""
    if isinstance(file, TableSnapshot) and info.mode_is_json():
        return repr(file)
    return list(file) if isinstance(file, Files) else file


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is no known encoding. Give one such as utf-8, cp1252 or shift_jis.") from None
    return name


def _ascending(bounds: tuple[float, ...]) -> tuple[float, ...]:
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise ValueError("must be the lowest and the highest value, as in [0, 500].")
    return bounds


DataFiles = Annotated[
    Path | Files | TableSnapshot,
    PlainValidator(_files, json_schema_input_type=str | list[str]),
    PlainSerializer(_as_written),
]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
PowerUnit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
EnergyUnit = Literal["Wh", "kWh", "MWh"]
Duplicates = Literal["first", "last", "mean", "sum"]
DateOrder = Literal["day_first", "month_first", "year_first", "swapped"]


class TableFile(Section, frozen=True):
    """A table in one or more files. [Data files](data-files.md) says how they are read. Column names match without
    regard to case, spaces and punctuation.
    """

    file: DataFiles
    """A path relative to the study file, a pattern, or a list of them. In Python, also a
    [Series or DataFrame](notebooks.md#series-and-tables)."""
    sheet: Names | None = None
    """Sheets of a workbook, files in a zip archive, or lists in JSON; names or patterns. Default: those with dates, if
    they have the same columns."""
    where: dict[str, Names] = Field(default_factory=dict)
    """The values whose rows are kept, by the column's name. Default: all rows."""
    timezone: Zone | None = None
    """The time zone of stamps without an offset. It also confirms a PV series whose noon is off. Default: the zone that
    the file [states](data-files.md#time-zones), else the study's.
    """
    date_order: DateOrder | None = None
    """The order of day and month in dates such as 01/02/2024. Default: what the [dates](data-files.md#stamps) show."""
    time_format: str | None = None
    """`strptime` codes, such as `%d/%m/%y %H:%M`. Default: the usual [forms](data-files.md#stamps)."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Default: what the numbers show."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The encoding of a text file, such as `cp1252` or `shift_jis`. Default: the [likeliest](data-files.md#encodings).
    """

    @model_validator(mode="before")
    @classmethod
    def _object_alone(cls, value: Any) -> Any:
        """Let a Series or a DataFrame stand for the whole mapping."""
        return {"file": value} if is_table(value) else value

    def __hash__(self) -> int:
        return hash(repr(self))  # `where` has no hash of its own.


class SeriesFile(TableFile, frozen=True):
    """A time series in a file."""

    column: Names | None = None
    """The values: a column or a [kind of row](data-files.md#layouts). A list is summed, except in forecasts.
    Default: the only column of numbers that can be meant."""
    time_column: Names | None = None
    """The stamps, or a date and a time column. Default: the only stamps, the start of a pair, or those in UTC."""
    stamp: Literal["start", "end"] | None = None
    """Which end of its interval a stamp marks. It is asked for if the stamps only
    [look like ends](data-files.md#start-or-end). Default: `end` if the header (`interval_end`) or the stamps show it,
    else `start`."""
    scale: Number = 1
    """A factor on the values: -1 flips the sign."""
    valid_range: Annotated[tuple[Number, ...], AfterValidator(_ascending)] | None = None
    """The lowest and the highest real value, as the file writes them. Any other is a gap. Default: all but
    [error codes and outliers](data-files.md#error-codes-and-outliers)."""


class PowerFile(SeriesFile, frozen=True):
    """A series of power or energy."""

    unit: PowerUnit | None = None
    """The unit of mean power, or of energy. It must agree with what the [file states](data-files.md#units), and is
    needed if the file states none."""
    export_column: Names | None = None
    """Subtracted from `column`. Default: the export, if the file has only import and export."""
    cumulative: bool | None = None
    """Whether the values are a meter's [running total](data-files.md#running-totals). Default: what the values show."""
    gaps: Literal["hold", "unchanged", "zero"] | None = None
    """What a [missing row](data-files.md#intervals-and-gaps) means: `hold` if data is missing, `unchanged` if values
    are logged only on change, `zero` if no value means none. In doubt, it is asked for. Default: `hold`."""
    duplicates: Duplicates | None = None
    """What counts where several rows have the same time. Default: different values are an error."""


class ShapeFile(PowerFile, frozen=True):
    """A series that is divided by its peak, so that its values may be of any size. It needs a unit only if it is
    compared with a power: a `peak_kw`, or a forecast from a file."""

    def with_unit(self) -> PowerFile:
        """Return the same file as a series of power, which cannot be read without a unit."""
        return PowerFile.model_construct(self.model_fields_set, **dict(self))


class ForecastFile(SeriesFile, frozen=True):
    """A table of forecasts. Its `column` may be the words that a set of quantiles or scenarios have in common."""

    unit: PowerUnit | None = None
    """The unit of mean power, or of energy. It must agree with what the [file states](data-files.md#units), and is
    needed if the file states none."""


class PriceFile(SeriesFile, frozen=True):
    """A series of prices."""

    unit: Literal["per_kWh", "per_MWh", "cents_per_kWh"] | None = None
    """The unit of the prices. It must agree with what the [file states](data-files.md#units), and is needed if the file
    states none.
    """
    gaps: Literal["hold", "unchanged"] | None = None
    """What a missing row means, as for [power](#power-series). Default: `hold`."""
    duplicates: Duplicates | None = None
    """What counts where several rows have the same time. Default: different values are an error."""


class WeatherFile(SeriesFile, frozen=True):
    """A series of one weather quantity, in any unit."""

    known_ahead: Duration
    """How long before its interval's end a value is known: `0h` for a measurement, and for a stored forecast as far as
    it looked ahead."""
    gaps: Literal["hold", "unchanged"] | None = None
    """What a missing row means, as for [power](#power-series). Default: `hold`."""
    duplicates: Duplicates | None = None
    """What counts where several rows have the same time. Default: different values are an error."""


RecordedFile = PowerFile | PriceFile | WeatherFile


class SessionColumns(Section, frozen=True):
    """The file's own name for each column of a log. Several are joined, and an empty list means that it has none."""

    arrival: Names | None = None
    """When the car was plugged in."""
    departure: Names | None = None
    """When the car was unplugged."""
    duration: Names | None = None
    """The stay's length, if there is no departure."""
    energy_kwh: Names | None = None
    """The energy that the car took."""
    meter_start: Names | None = None
    """The charger's reading on arrival, if there is no energy."""
    meter_stop: Names | None = None
    """The charger's reading on departure."""
    max_power_kw: Names | None = None
    """The most that the car can draw."""
    charger: Names | None = None
    """The charger's name."""
    driver: Names | None = None
    """The driver's identity. It is read only if it is named here."""
    stated_departure: Names | None = None
    """When the driver said that they would leave."""
    stated_kwh: Names | None = None
    """The energy that the driver asked for."""
    claimed: Names | None = None
    """Whether the stated values count."""
    max_energy_kwh: Names | None = None
    """The most that the car can take in this stay."""
    phases: Names | None = None
    """The number of phases on which the car charges."""
    capacity_kwh: Names | None = None
    """The capacity of the car's battery."""
    arrival_soc: Names | None = None
    """The car's state of charge on arrival."""
    target_soc: Names | None = None
    """The state of charge that the driver asked for."""


class SessionUnits(Section, frozen=True):
    """The units of a log's columns, for a file that does not state them."""

    max_power_kw: Literal["W", "kW", "MW"] | None = None
    """The unit of the most that the car can draw."""
    stated_kwh: EnergyUnit | None = None
    """The unit of the energy that the driver asked for."""
    max_energy_kwh: EnergyUnit | None = None
    """The unit of the most that the car can take."""
    capacity_kwh: EnergyUnit | None = None
    """The unit of the battery's capacity."""


class SessionsFile(TableFile, frozen=True):
    """A log with one row for each charging session."""

    columns: SessionColumns = SessionColumns()
    """The file's own name for each [column](data-files.md#charging-logs). Default: found by the usual names."""
    unit: EnergyUnit | None = None
    """The unit of the energy that the cars took, or of the meter's readings. Default: the file's."""
    units: SessionUnits = SessionUnits()
    """The units of the other columns of energy or power. Default: the file's."""
    max_power_kw: Positive | None = None
    """The cars' maximum power, where that column is missing or blank. A log without the column needs it."""
    max_energy_kwh: Positive | None = None
    """The most that a car can take in a stay, where that column is missing or blank."""
