"""Write a first study around a user's files, with comments on what was assumed and what is left to decide."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import count
from pathlib import Path

import numpy as np

from codispatch.files.findings import listed
from codispatch.files.inspection import yaml_lines
from codispatch.model.schema.base import duration_text
from codispatch.model.schema.json_schema import SCHEMA_FILE
from codispatch.model.timeline import END_OF_TIME_S, local_time, midnight_s
from codispatch.studies.init.classify import Source, plain_name, sources_of

_DAYS, _HISTORY_DAYS = 3, 7
_STEPS_S = (900, 1800, 3600)
_PRICES = {"import_per_kwh": 0.30, "export_per_kwh": 0.0}
_ROLE_WORDS = {
    "load": "a load",
    "pv": "PV",
    "chargers": "a charging log",
    "import_per_kwh": "the price of import",
    "export_per_kwh": "the price of export",
    "weather": "weather, which is left out for now",
    "network": "a network, which is left out for now",
}


def first_study(files: Sequence[Path], zone: str, folder: Path) -> tuple[str, list[str], list[str]]:
    """Return the text of a study in `folder`, a line on each file's role in it, and what the user has yet to decide."""
    sources = sources_of(files, zone)
    devices = [source for source in sources if source.role in ("load", "pv", "chargers")]
    prices = {role: [source for source in sources if source.role == role] for role in _PRICES}
    used = devices + [candidates[0] for candidates in prices.values() if candidates]
    period, undecided = _period([source for source in used if source.inspection], zone)
    lines = [
        f"# yaml-language-server: $schema={SCHEMA_FILE}",
        "# Written by `codispatch init`. `codispatch inspect FILE` shows how a file is read.",
        "format: 1",
        *yaml_lines({"timezone": zone}),
        *period,
        f"step: {_step(devices)}  # of the plan",
        "placement: inline  # in one process, without Ray",
        *(line for source in sources if source.role == "network" for line in _network(source, folder)),
        "",
        "devices:",
        *_devices(devices, folder),
        "",
        "# limits: {import_kw: 100}  # of the grid connection",
        "",
        "tariff:",
        *(line for role, candidates in prices.items() for line in _price(role, candidates, folder)),
        f"  {'# ' * _only_cars(devices)}imbalance_per_kwh: 0.10  # an example: the price of each kWh off the plan",
        "  # demand_per_kw: 15  # on each month's highest import",
        "",
        "forecast:",
        "  method: regression",
        "  # holidays: DE-BW  # a country, or a country and its region",
        *(line for source in sources if source.role == "weather" for line in _weather(source, folder)),
        "plan:",
        "  method: hedged",
        "  # max_ramp_kw_per_h: 400  # a hard limit on the plan's change",
        "# replan: {every: 6h}  # without it, there is one plan a day",
    ]
    undecided += [fault for source in used for fault in source.faults]
    return "\n".join(lines) + "\n", list(map(_role_sentence, sources)), list(dict.fromkeys(undecided))


def _role_sentence(source: Source) -> str:
    files, column = ", ".join(file.name for file in source.files), source.settings.get("column")
    return f"{files}{f', {column!r}' if isinstance(column, str) else ''}: taken for {_ROLE_WORDS[source.role]}."


def _comment(text: str, indent: int = 0) -> list[str]:
    """Return the text as lines of a YAML comment, which no character in a file's name can end."""
    printable = "".join(sign if sign.isprintable() else " " for sign in text)
    lines = textwrap.wrap(printable, 116 - indent, subsequent_indent="  ", break_on_hyphens=False)
    return [f"{' ' * indent}# {line}" for line in lines]


def _relative(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.parent.resolve() / file.name, folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return str(file.absolute())


def _entry(source: Source, folder: Path, indent: int) -> Iterator[str]:
    """Yield the keys that read a source, with comments on what was assumed and what is left to decide."""
    files = [_relative(file, folder) for file in source.files]
    for line in yaml_lines({"file": files if len(files) > 1 else files[0]} | source.settings):
        yield " " * indent + line
    for fault in source.faults:
        yield from _comment(f"TO DECIDE: {fault}", indent)
    if not source.inspection or source.faults:
        return
    if source.inspection.rating_kw:
        yield f"{' ' * indent}max_power_kw: {source.inspection.rating_kw:g}  # an estimate; give the real rating"
    for note in source.inspection.figures["assumptions"]:
        yield from _comment(
            f"{'Warning' if note in source.inspection.figures['warnings'] else 'Assumed'}: {note}", indent
        )
    if source.unused:
        yield from _comment(f"Not used: {listed(list(source.unused))}.", indent)


def _only_cars(devices: list[Source]) -> bool:
    """Return whether the site has only chargers. An example battery or price would blur what their charging costs."""
    return bool(devices) and all(source.role == "chargers" for source in devices)


def _devices(sources: list[Source], folder: Path) -> Iterator[str]:
    """Yield an entry for each source, and an example battery."""
    taken = {"battery"}
    for source in sources:
        shared = sum(other.files == source.files for other in sources) > 1
        stem = source.role if shared else plain_name(source.files[0])
        candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        name = next(candidate for candidate in candidates if candidate not in taken)
        taken.add(name)
        yield f"  - kind: {source.role}"
        yield f"    {yaml_lines({'name': name})[0]}"
        yield f"    {'sessions' if source.role == 'chargers' else 'series'}:"
        yield from _entry(source, folder, 6)
    readable = [source.inspection for source in sources if source.inspection and not source.faults]
    powers_kw = [np.nanmean(np.abs(inspection.series.values)) for inspection in readable if inspection.series]
    if _only_cars(sources):
        yield "  # - {kind: battery, name: battery, capacity_kwh: 100, max_power_kw: 50}"
        return
    power_kw = float(f"{2 * sum(powers_kw):.2g}") or 5
    yield "  - kind: battery  # an example, sized from the mean power; `codispatch size` finds a better size"
    yield "    name: battery"
    yield f"    capacity_kwh: {2 * power_kw:.10g}"
    yield f"    max_power_kw: {power_kw:.10g}"
    yield "    efficiency: 0.95  # in each direction"


def _price(role: str, sources: list[Source], folder: Path) -> Iterator[str]:
    if not sources:
        yield f"  {role}: {_PRICES[role]:.2f}  # an example"
        return
    yield f"  {role}:"
    yield from _entry(sources[0], folder, 4)
    for other in sources[1:]:
        yield from _comment(f"Not used: the prices in {other.files[0].name}.", 2)


def _network(source: Source, folder: Path) -> Iterator[str]:
    (line,) = yaml_lines({"network": _relative(source.files[0], folder)})
    yield f"# {line}  # to use it, give each device a `bus`"


def _weather(source: Source, folder: Path) -> Iterator[str]:
    entry = {"file": _relative(source.files[0], folder), "known_ahead": "0h"} | source.settings
    yield f"  # {yaml_lines({'weather': {'irradiance': entry}})[0]}  # name it for what it holds"


def _step(devices: list[Source]) -> str:
    """Return the shortest usual step that is no finer than any series."""
    coarsest_s = max((source.inspection.figures.get("step_s", 0) for source in devices if source.inspection), default=0)
    return duration_text(timedelta(seconds=next((step_s for step_s in _STEPS_S if step_s >= coarsest_s), _STEPS_S[-1])))


def _period(sources: list[Source], zone: str) -> tuple[list[str], list[str]]:
    """Return the lines for `start` and `days`: the last few days that all files cover.

    A question for the user comes with them if there are no such days with enough history before them.
    """
    periods_s = [source.inspection.period_s for source in sources if source.inspection and source.inspection.period_s]
    if all(end_s >= END_OF_TIME_S for _, end_s in periods_s):  # A rate without an end suggests no days.
        first = last = date(2000, 1, 1)
        days = []
        question = (
            "`start` is a placeholder, since no file with an end could be read yet. Set it to a day that they cover."
        )
    else:
        first = local_time(int(max(start_s for start_s, _ in periods_s)), zone).date()
        last = local_time(int(min(end_s for _, end_s in periods_s)), zone).date()
        days = _whole_days(sources, first, last, zone)
        question = "the files have no whole day in common. Add data, or leave a file out, and then set `start`."
    if days:
        days = [day for day in days if (day - first).days >= _HISTORY_DAYS] or days[-1:]
        history = (days[0] - first).days
        question = f"the files cover only {history} days before `start`. Add more, or set `forecast.method` to perfect."
        if history >= _HISTORY_DAYS // 2:
            question = ""
    lines = [
        *(_comment(f"TO DECIDE: {question}") if question else []),
        f"start: {days[0] if days else last}  # the local day on which the run begins; earlier data is history",
        f"days: {len(days) or 1}",
    ]
    return lines, [question] if question else []


def _whole_days(sources: list[Source], first: date, last: date, zone: str) -> list[date]:
    """Return the last unbroken run of days, at most a few, on which no series lacks a value."""
    days: list[date] = []
    for back in range((last - first).days + 1):
        day = last - timedelta(days=back)
        start_s, end_s = (midnight_s(day + timedelta(days=n), zone) for n in (0, 1))
        if all(_covers(source, start_s, end_s) for source in sources):
            days.insert(0, day)
        elif days:
            break
        if len(days) == _DAYS:
            break
    return days


def _covers(source: Source, start_s: int, end_s: int) -> bool:
    """Return whether a source has values throughout a time. A charging log always has."""
    series = source.inspection.series if source.inspection else None
    return not series or bool(np.isfinite(series.means(np.array([start_s]), end_s - start_s)).all())
