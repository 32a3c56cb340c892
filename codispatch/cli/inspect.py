"""`codispatch inspect`: show how a data file is read."""

import argparse
import json
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codispatch.model.errors import InputError

if TYPE_CHECKING:
    from codispatch.files.inspection import Inspection, Kind

_KEYS = {"series": "series", "prices": "import_per_kwh", "weather": "irradiance", "sessions": "sessions"}
_TITLES = {"series": "a series of power", "prices": "prices", "weather": "weather", "sessions": "a charging log"}


def add_commands(commands: Any) -> None:
    """Add `inspect` to the parser's commands."""
    parser = commands.add_parser("inspect", help="show how a data file is read", allow_abbrev=False)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="a series, prices or a charging log; several are joined")
    add("--timezone", type=zone_name, metavar="ZONE", help="the study's time zone, such as Europe/Berlin; default: UTC")
    add("--column", action="append", default=[], metavar="NAME", help="the values; if repeated, they are summed")
    add("--kind", choices=list(_KEYS), help="what the file holds; default: what its headers suggest")
    add(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting as in a study, such as unit=kWh or columns.arrival=Start; may be repeated",
    )
    add("--json", dest="as_json", action="store_true", help="print the findings as JSON")
    parser.set_defaults(handler=inspect)


def zone_name(name: str) -> str:
    """Check a `--timezone` option as a study's `timezone` is checked."""
    from pydantic import TypeAdapter, ValidationError

    from codispatch.model.schema.base import Zone

    try:
        return TypeAdapter(Zone).validate_python(name)
    except ValidationError as error:
        raise argparse.ArgumentTypeError(str(error.errors()[0]["ctx"]["error"])) from None


def inspect(
    files: list[Path], timezone: str | None, column: list[str], kind: "Kind | None", settings: list[str], as_json: bool
) -> None:
    """Read data files as a study would, and print what they hold and what was assumed."""
    from codispatch.files.inspection import inspect_files

    given = ({"column": column} if column else {}) | _settings(settings)
    try:
        inspection = inspect_files(files, timezone or "UTC", given, kind)
    except InputError as error:
        *faults, last = error.faults
        example = ", as in --set unit=UNIT" if "`unit`" in str(error) else ""
        hint = f" On the command line, a setting is written --set KEY=VALUE{example}." if "`" in str(error) else ""
        raise InputError(*faults, last + hint) from None
    print(json.dumps(inspection.figures, indent=2) if as_json else "\n".join(_lines(inspection, timezone or "UTC")))


def _settings(texts: list[str]) -> dict[str, Any]:
    """Parse the `--set` options. A value stays text, such as %d/%m/%Y or 007, unless it is quoted, a list or a map."""
    from codispatch.files.study import parse_override

    settings: dict[str, Any] = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--set {text}: write KEY=VALUE, such as unit=kWh.")
        parsed = parse_override(text)[1] if value.startswith(("[", "{", "'", '"')) else value
        section, dot, name = key.strip().partition(".")
        earlier = settings[section] if isinstance(settings.get(section), dict) else {}
        settings[section] = earlier | {name: parsed} if dot else parsed
    return settings


def _lines(inspection: "Inspection", zone: str) -> Iterator[str]:
    """Yield the printed report: the figures, the assumptions and warnings, and the lines to put into a study."""
    from codispatch.files.inspection import yaml_lines

    figures = inspection.figures
    file = inspection.settings["file"]
    yield f"{file if isinstance(file, str) else ', '.join(file)}: {_TITLES[inspection.kind]}"
    yield from (f"  {label:<12}{text}" for label, text in _rows(inspection, zone))
    assumed = [note for note in figures["assumptions"] if note not in figures["warnings"]]
    for heading, notes in (("Assumed", assumed), ("Warnings", figures["warnings"])):
        if notes:
            yield from (f"\n{heading}:", *(f"  {note}" for note in notes))
    yield "\nIn a study, these lines make the choices explicit:"
    yield f"  {_KEYS[inspection.kind]}:"
    yield from (f"    {line}" for line in yaml_lines(inspection.settings))
    if inspection.rating_kw:
        yield f"    max_power_kw: {inspection.rating_kw:g}  # an estimate from the stays; a study needs it"


def _rows(inspection: "Inspection", zone: str) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each figure."""
    from codispatch.model.schema.base import duration_text
    from codispatch.model.timeline import END_OF_TIME_S, local_text

    figures = inspection.figures
    open_ended = inspection.period_s is not None and inspection.period_s[1] >= END_OF_TIME_S
    if inspection.kind == "sessions":
        yield "Stays", f"{figures['count']:,}, at {figures['chargers']:,} charger{'s' * (figures['chargers'] != 1)}"
        roles = figures["columns"].items()
        yield "Read", ", ".join(role if names == [role] else f"{role} ({' and '.join(names)})" for role, names in roles)
    elif open_ended:
        yield "Rates", f"{figures['count']:,}"
    else:
        yield "Steps", f"{figures['count']:,} of {duration_text(timedelta(seconds=figures['step_s']))}"
    if inspection.period_s:
        first_s, last_s = map(int, inspection.period_s)
        until = "on" if open_ended else f"to {local_text(last_s, zone)}"
        remark = "; the last rate has no end" if open_ended else ""
        yield "From", f"{local_text(first_s, zone)} {until}, {zone} time{remark}"
    if "total_kwh" in figures:
        yield "Energy", f"{figures['total_kwh']:,.3f} kWh"
    if "mean" in figures:
        unit = f" {figures['unit'].replace('_', ' ')}" if figures["unit"] else ""
        yield "Mean", f"{figures['mean']:,.5g}{unit}, between {figures['min']:,.5g} and {figures['max']:,.5g}"
    if figures.get("filled_h") or figures.get("missing_h"):
        added = f", which adds {figures['filled_kwh']:,.3f} kWh" if "filled_kwh" in figures else ""
        yield "Gaps", f"{figures['filled_h']:,.4g} h are filled{added}; {figures['missing_h']:,.4g} h stay missing"
    for reason, count in figures["dropped"].items():
        kwh = figures.get("dropped_kwh", {}).get(reason)
        energy = "" if kwh is None else f", with {kwh:,.3f} kWh"
        yield "Dropped", f"{count:,} row{'s' * (count != 1)}{energy}: {reason.replace('_', ' ')}"
