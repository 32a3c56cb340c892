"""Read a file that no study describes yet, and say what it holds and how it was read."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, SupportsFloat

import numpy as np
from pydantic import ValidationError

from codispatch.files.charging_log.columns import ARRIVES, STATION
from codispatch.files.charging_log.reader import read_stays
from codispatch.files.findings import Caution, Findings
from codispatch.files.series import check_pv, read_series
from codispatch.files.study import yaml_writer
from codispatch.files.table import headers
from codispatch.files.table.cells import Table, words
from codispatch.files.table.day_rows import unstack_days
from codispatch.files.table.opening import open_table
from codispatch.files.time.moments import DURATION, moments, untimed_columns
from codispatch.files.time.solar import names_pv
from codispatch.files.time.stamps import read_stamps
from codispatch.files.values.channels import number_columns
from codispatch.files.values.units import states_money
from codispatch.model.errors import InputError
from codispatch.model.schema.faults import describe_faults
from codispatch.model.schema.inputs import (
    PowerFile,
    PriceFile,
    RecordedFile,
    SeriesFile,
    SessionsFile,
    TableFile,
    WeatherFile,
)
from codispatch.model.schema.study import Origin
from codispatch.model.series import Series
from codispatch.model.timeline import HOUR_S

Kind = Literal["series", "prices", "weather", "sessions"]

_SPECS: dict[Kind, type[TableFile]] = {
    "series": PowerFile,
    "prices": PriceFile,
    "weather": WeatherFile,
    "sessions": SessionsFile,
}
_WEATHER = r"\w*radia\w+|\w*strahlung|[gd][hn]i|temp\w*|wind ?speed\w*|humidity|cloud\w*|w ?m ?[2²]"
_RATINGS_KW = np.array([3.7, 7.4, 11, 22, 50, 150, 350])


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a file holds, and the settings with which a study reads it in the same way."""

    kind: Kind
    figures: dict[str, Any]  # what `inspect --json` prints
    settings: dict[str, Any]  # the entry for a study, with each choice of the reader made explicit
    period_s: tuple[float, float] | None  # the start and the end of a series, or the first and the last arrival
    series: Series | None = None
    rating_kw: float | None = None  # a usual charger's power that fits a log which gives none


def inspect_files(
    files: Sequence[Path], zone: str, settings: Mapping[str, Any] | None = None, kind: Kind | None = None
) -> Inspection:
    """Read files as one table. `zone` stands for the study's, and `settings` are those of a study's entry."""
    given = {"file": [str(file) for file in files], **(settings or {})}
    kind = kind or kind_of(given)
    if kind == "weather":
        given.setdefault("known_ahead", "0h")
    if kind == "sessions" and "column" in given:
        given["columns"] = {"energy_kwh": given.pop("column")} | given.get("columns", {})
    spec = checked_entry(_SPECS[kind], given)
    if isinstance(spec, SessionsFile):
        return _inspect_sessions(spec, zone, given)
    assert isinstance(spec, RecordedFile)
    return _inspect_series(spec, kind, zone, given)


def checked_entry(model: type[TableFile], given: Mapping[str, Any]) -> Any:
    """Validate the settings as a study's entry, with errors that suit the command line."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        faults = describe_faults(error, Origin(overridden=((),)), model)
        faults = [fault.replace(" Paths are relative to the study file.", "") for fault in faults]
        raise InputError(*(fault.removeprefix("--set file: ") for fault in faults)) from None


def kind_of(given: Mapping[str, Any]) -> Kind:
    """Tell what a file holds: by the settings if they fit only one kind, and else by the file's headers."""
    fitting = [kind for kind, model in _SPECS.items() if given.keys() <= model.model_fields.keys()]
    if len(fitting) == 1:
        return fitting[0]
    unit = str(given.get("unit", ""))
    if "per_" in unit:
        return "prices"
    spec = checked_entry(SeriesFile, {key: value for key, value in given.items() if key in SeriesFile.model_fields})
    table, findings = open_table(spec, spec.column or ())
    if not given.keys() & {"time_column", "stamp", "scale"} and _is_charging_log(table, spec):
        return "sessions"
    if unit or not len(table.lines):
        return "series"
    names = spec.column or [column.name for column in number_columns(unstack_days(table, findings) or table)]
    names = [_full_name(name, table) for name in names]
    columns = [table.named(name)[0] if table.named(name) else table.blank_column(name) for name in names]
    if names and all(states_money(column, table) for column in columns):
        return "prices"
    weather = names and all(headers.says(name, _WEATHER) and not _names_power(name) for name in names)
    return "weather" if weather else "series"


def _full_name(name: str, table: Table) -> str:
    """Return the header that the name stands for or begins, with its unit."""
    matching = table.named(name) or [column for column in table.columns if words(column.name).startswith(words(name))]
    return matching[0].name if matching else name


def _names_power(name: str) -> bool:
    """Tell whether the name has a unit of power or energy, other than one per square metre."""
    return bool(headers.units_in(name)) and not headers.says(name, r"m ?[2²]")


def _is_charging_log(table: Table, spec: TableFile) -> bool:
    """Tell whether the table is a charging log.

    Meters too may give a start, an end and an energy. But their rows follow one another, or are equally long.
    """
    names = [column.name for column in table.columns]
    times = moments(table)
    if any(headers.says(name, ARRIVES) for name in [moment.name for moment in times] or names):
        return True
    of_chargers = any(headers.says(name, rf"{STATION}|connector|sessions?|transaction|rfid|lade\w+") for name in names)
    starts = [moment for moment in times if not headers.marks_end(moment.name)]
    ends = [moment for moment in times if headers.marks_end(moment.name)]
    if not starts or not ends:
        lengths = [
            column for column in untimed_columns(table) if headers.says(column.name, rf"{DURATION}|charg\w+ time")
        ]
        return bool(lengths) and (of_chargers or 4 * len(lengths[0].distinct[0]) > min(len(table.lines) + 4, 20))
    with suppress(InputError):
        ignored = Findings("")
        start, end = read_stamps([starts[0].column(ignored), ends[0].column(ignored)], spec, ignored, daily=True)
        length_s = (end.wall_s - start.wall_s)[np.isfinite(end.wall_s - start.wall_s)]
        if len(length_s) > 1:
            consecutive = np.isin(end.wall_s, start.wall_s).sum() >= 0.8 * (len(length_s) - 1)
            equal = np.mean(length_s == np.median(length_s)) >= 0.8
            return not (consecutive and equal) if of_chargers else not (consecutive or equal)
    return of_chargers


@np.errstate(over="ignore", invalid="ignore")  # `_round` reports it.
def _inspect_series(spec: RecordedFile, kind: Kind, zone: str, given: dict[str, Any]) -> Inspection:
    """Read a series, and work out its figures."""
    read = read_series(spec, zone)
    if kind == "series" and names_pv(f"{spec.file.name} {spec.column or read.findings.settings.get('column')}"):
        check_pv(read, spec, zone)
    series = read.series
    findings = read.findings
    valid = ~np.isnan(read.values)
    values = read.values[valid]
    hours = read.length_s[valid] / HOUR_S
    if not len(values):
        raise findings.error("has no interval with a value. Check `column`.")
    filled = np.zeros(len(series.values), dtype=bool) if series.held is None else series.held
    all_hours = np.diff(series.edges_s) / HOUR_S
    figures = {
        "kind": "series",
        "count": len(values),
        "first": _iso(read.starts_s[0]),
        "last": _iso(read.starts_s[-1]),
        "step_s": int(np.median(read.length_s)),
        **({"total_kwh": _round(values @ hours)} if kind == "series" else {}),
        "unit": {"series": "kW", "prices": "per_kWh"}.get(kind),
        "mean": _round(values @ hours / hours.sum()),
        "min": _round(values.min()),
        "max": _round(values.max()),
        "filled_h": _round(all_hours[filled].sum()),
        **({"filled_kwh": _round(series.values[filled] @ all_hours[filled])} if kind == "series" else {}),
        "missing_h": _round(all_hours[np.isnan(series.values)].sum()),
    }
    return _inspection(kind, figures, findings, given, (series.edges_s[0], series.edges_s[-1]), series=series)


@np.errstate(over="ignore", invalid="ignore")
def _inspect_sessions(spec: SessionsFile, zone: str, given: dict[str, Any]) -> Inspection:
    """Read a charging log, and work out its figures."""
    log, findings = read_stays(spec, zone, needs_power=False)
    rating_kw = None
    if np.isnan(log.max_power_kw).any():
        mean_kw = np.quantile(log.energy_kwh * HOUR_S / (log.departure_s - log.arrival_s), 0.99, method="lower")
        rating_kw = float(_RATINGS_KW[np.searchsorted(_RATINGS_KW[:-1], mean_kw / 1.05)])
    figures = {
        "kind": "sessions",
        "count": len(log),
        "first": _iso(log.arrival_s[0]) if len(log) else None,
        "last": _iso(log.arrival_s[-1]) if len(log) else None,
        "last_departure": _iso(log.departure_s.max()) if len(log) else None,
        "total_kwh": _round(log.energy_kwh.sum()),
        "chargers": len(np.unique(log.charger)),
        "columns": findings.columns,
        "dropped_kwh": {reason: _round(kwh) for reason, kwh in findings.dropped_kwh.items()},
    }
    period_s = (log.arrival_s[0], log.arrival_s[-1]) if len(log) else None
    return _inspection("sessions", figures, findings, given, period_s, rating_kw=rating_kw)


def _inspection(
    kind: Kind,
    figures: dict[str, Any],
    findings: Findings,
    given: dict[str, Any],
    period_s: tuple[float, float] | None,
    **more: Any,
) -> Inspection:
    """Add the reader's notes and explicit settings to the figures."""
    settings = {"file": None} | findings.settings | given
    if "columns" in settings:
        settings["columns"] = findings.settings.get("columns", {}) | given.get("columns", {})
    explicit = _unwrap_single_lists(
        {key: settings[key] for key in _SPECS[kind].model_fields if settings.get(key) is not None}
    )
    figures |= {
        "assumptions": list(findings.notes),
        "warnings": [note for note in findings.notes if isinstance(note, Caution)],
        "dropped": findings.dropped,
        "settings": explicit,
    }
    return Inspection(kind, figures, explicit, period_s, **more)


def _unwrap_single_lists(value: Any) -> Any:
    """Replace each list of one entry by that entry, as a person would write it in a study."""
    if isinstance(value, dict):
        return {key: _unwrap_single_lists(inner) for key, inner in value.items()}
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _iso(time_s: float) -> str:
    return f"{datetime.fromtimestamp(int(time_s), UTC):%Y-%m-%dT%H:%M:%SZ}"


def _round(value: SupportsFloat) -> float:
    """Round off the noise of a long sum, and refuse a sum that has overflowed."""
    if not np.isfinite(float(value)):
        raise InputError("the values are too large to add up. Correct them, or check `scale`.")
    return float(f"{float(value):.12g}")


def yaml_lines(settings: Mapping[str, Any]) -> list[str]:
    """Return a line of YAML for each setting."""
    yaml = yaml_writer(flow_style=True)
    yaml.width = 10**9
    lines = []
    for key, value in settings.items():
        text = io.StringIO()
        yaml.dump([value], text)
        lines.append(f"{key}: {text.getvalue().strip()[1:-1]}")
    return lines
