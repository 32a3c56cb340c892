"""Write the manual's pages that follow from the code: python docs/generate.py"""

import argparse
import dataclasses
import inspect
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import codispatch
from codispatch.cli.main import command_parser
from codispatch.model.schema.base import Section
from codispatch.model.schema.json_schema import SCHEMA_FILE, Json, described_schema, study_schema

_NOTICE = "<!-- Written by `python docs/generate.py` from {}. -->"


def _table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = list(head)
    lines = ["| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in row) + " |" for row in rows]
    return "\n".join(["| " + " | ".join(head) + " |", "|---" * len(head) + "|", *lines]) if lines else ""


def _page(parts: Iterable[str]) -> str:
    return "\n\n".join(filter(None, parts)) + "\n"


def anchor(heading: str) -> str:
    """As GitHub makes it."""
    return re.sub(r"[^\w\- ]", "", heading.lstrip("# ").lower()).replace(" ", "-")


# The study's keys

_HEADINGS = {
    "Study": "## Top level",
    "Network": "## Network",
    "Profile": "## Profile",
    "WideFile": "### Wide file",
    "MetersFile": "### Meter columns",
    "ReactiveFile": "### Reactive columns",
    "LookupFile": "### Lookup table",
    "Population": "## Devices",
    "LoadEntry": "### Kind `load`",
    "PVEntry": "### Kind `pv`",
    "BatteryEntry": "### Kind `battery`",
    "Circuit": "#### Circuit",
    "CircuitRange": "#### Range",
    "Branch": "#### Branch",
    "Imperfections": "#### Simulated battery",
    "ChargersEntry": "### Kind `chargers`",
    "Pilot": "#### Pilot",
    "GeneratorEntry": "### Kind `generator`",
    "Response": "#### Response",
    "Limits": "## Limits",
    "ConnectionLimits": "### Import and export",
    "SharedLimits": "### Shared limit",
    "GroupLimits": "### Group",
    "TariffSection": "## Tariff",
    "TimeOfUse": "### Time of use",
    "Period": "### Period",
    "CalendarOptions": "## Forecasts",
    "RegressionOptions": "### Forecast `regression`",
    "SimilarDaysOptions": "### Forecast `similar_days`",
    "ArmaOptions": "### Forecast `arma`",
    "QuantileOptions": "### Forecast `quantile`",
    "FileOptions": "### Forecast `file`",
    "PerfectOptions": "### Forecast `perfect`",
    "PlanOptions": "## Plans",
    "DeterministicOptions": "### Plan `hedged` and `deterministic`",
    "ScenarioOptions": "### Plan `scenario`",
    "ProbabilisticOptions": "### Plan `probabilistic`",
    "OffsetOptions": "### Plan `offset`",
    "CoDistFlowOptions": "### Plan `codistflow`",
    "Weights": "#### Weights",
    "CommitmentOptions": "### Plan `commitment`",
    "ReplanOptions": "## Replan",
    "Tracking": "## Tracking",
    "EconomicOptions": "### Track `economic`",
    "DirectOptions": "### Track `direct`",
    "RescheduleOptions": "### Track `reschedule` and `receding`",
    "MpcOptions": "### Track `mpc`",
    "StochasticOptions": "### Track `stochastic_mpc`",
    "ScheduleOptions": "### Track `schedule`",
    "DisperseOptions": "## Dispersion",
    "DriverOptions": "## Drivers",
    "CityOptions": "## City",
    "ResultsSection": "## Results",
    "TableFile": "## Files",
    "SeriesFile": "### Any series",
    "PowerFile": "### Power series",
    "ShapeFile": "### Shape series",
    "MarketPrice": "### Price series",
    "WeatherFile": "### Weather series",
    "ForecastFile": "### Forecast table",
    "SessionsFile": "### Charging log",
    "SessionColumns": "#### Columns",
    "SessionUnits": "#### Units",
}
_TAGS = ("kind", "method")
_BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
_TYPES = {"string": "text", "number": "number", "integer": "whole number", "boolean": "true or false"}


def _link(section: str) -> str:
    title = _HEADINGS[section].lstrip("# ")
    return f"[{re.sub(r'^[A-Za-z]+ (?=`)', '', title).lower()}](#{anchor(title)})"


def _forms(key: Json) -> list[str]:
    """The ways in which a key may be written, without the other spellings that the loader puts up with."""
    if "$ref" in key:
        return [_link(key["$ref"].rpartition("/")[2])]
    if "allOf" in key:
        return _forms(key["allOf"][0])
    if "examples" in key:
        return ["duration"]
    if choices := [own for own in key.get("anyOf", ()) if own.get("type") != "null"]:
        if choices[0].get("type") == "boolean":
            return _forms(choices[0])
        if len(choices) > 2 and "enum" in choices[0]:  # A stage: the links to its methods name them too.
            choices = choices[1:]
        forms = list(dict.fromkeys(form for own in choices for form in _forms(own)))
        return ["a list" if len(forms) > 1 and form.startswith("list of") else form for form in forms]
    if "enum" in key or "const" in key:
        return [f"`{choice}`" for choice in key.get("enum") or [key["const"]]]
    if key["type"] == "array":
        return [f"list of {_listed(_forms(key['items']))}"]
    if key["type"] == "object":
        return [f"by name: {_listed(_forms(key['additionalProperties']))}"]
    bounds = ", ".join(f"{sign} {key[name]:,}" for name, sign in _BOUNDS.items() if name in key)
    kind = key["type"][0] if isinstance(key["type"], list) else key["type"]
    return [f"{key.get('format') or _TYPES[kind]} {bounds}".strip()]


def _listed(forms: list[str], last: str = "or") -> str:
    return f" {last} ".join(filter(None, (", ".join(forms[:-1]), forms[-1])))


def _key_row(name: str, key: Json, *, required: bool) -> list[str]:
    meaning, _, default = " ".join(key["description"].split()).partition("Default: ")
    if not default and key.get("default") not in (None, "", []):
        value = key["default"]
        default = f"`{value if isinstance(value, str) else json.dumps(value).removesuffix('.0')}`"
    return [f"`{name}`", _listed(_forms(key)), "required" if required else default.removesuffix("."), meaning]


def _descendants(base: type[Section]) -> Iterator[type[Section]]:
    yield base
    for child in base.__subclasses__():
        if child.__module__.startswith("codispatch."):
            yield from _descendants(child)


def _section(model: type[Section], written: dict[str, Json]) -> Iterator[str]:
    """Keys that it shares with a section that has a heading are listed there."""
    schema = next(written[own.__name__] for own in _descendants(model) if own.__name__ in written)
    bases = [base for base in model.__mro__[1:] if base.__name__ in _HEADINGS and issubclass(base, Section)]
    rows = []
    # A method or a kind of device is introduced by the description of its tag.
    tagged = model.__name__ in written and any(tag in model.model_fields for tag in _TAGS)
    if model is not codispatch.Study and not tagged:
        yield inspect.cleandoc(model.__doc__ or "")
    for name in model.model_fields:
        key = schema["properties"][name]
        if name in _TAGS and "const" in key:
            yield key["description"] if model.__name__ in written else ""
        elif not any(name in base.model_fields for base in bases):
            rows.append(_key_row(name, key, required=name in schema.get("required", ())))
    if bases:
        links = _listed([_link(own.__name__) for own in bases], "and")
        yield f"It {'also ' * bool(rows)}takes the keys under {links}."
    yield _table(("Key", "Is", "Default", "Meaning"), rows)


def study_keys() -> str:
    schema = described_schema()
    written = {"Study": schema} | schema["$defs"]
    if unplaced := written.keys() - _HEADINGS.keys():
        raise KeyError(f"Give {sorted(unplaced)} a heading in docs/generate.py.")
    models = {model.__name__: model for model in _descendants(Section) if not model.__module__.endswith(".live")}
    parts = [
        "# The study's keys",
        _NOTICE.format("the docstrings in codispatch/model/schema/"),
        "[The study file](study-file.md) explains how they are written, with examples. A key without a default is\n"
        "optional. A site file has [further keys](live.md#the-site-file).",
    ]
    for name, heading in _HEADINGS.items():
        parts += [heading, *(_section(models[name], written) if name in models else ())]
    return _page(parts)


# The commands

_COMMAND_PAGES = {
    "demo": "guide-planner.md",
    "init": "data-files.md#first-steps",
    "inspect": "data-files.md#first-steps",
    "run": "results.md",
    "plan": "daily-plan.md",
    "compare": "compare.md",
    "size": "sizing.md",
    "scale": "scaling.md",
    "serve": "live.md",
    "export": "live.md#storage-and-export",
    "release": "deployment.md#taking-it-out-of-service",
    "identify": "identification.md",
}


def commands(parser: argparse.ArgumentParser, does: str = "") -> Iterator[tuple[str, str, list[argparse.Action]]]:
    """The name, the help and the arguments of a command, and of each one under it."""
    nested = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    yield parser.prog, does, [own for own in parser._actions if own not in nested and own.dest != "help"]
    for action in nested:
        for choice in action._choices_actions:
            yield from commands(action.choices[choice.dest], choice.help or "")


def _usage(action: argparse.Action) -> str:
    value = str(action.metavar or "|".join(action.choices or ()) or action.dest.upper())
    if action.option_strings:
        return action.option_strings[0] + f" {value}" * (action.nargs != 0)
    return {"?": f"[{value}]", "*": f"[{value} ...]", "+": f"{value} ..."}.get(str(action.nargs), value)


def command_reference() -> str:
    parts = [
        "# Commands",
        _NOTICE.format("the parser in codispatch/cli/"),
        "`codispatch COMMAND --help` prints the same, and `codispatch --version` the version. The exit status is 0 when"
        "\ndone, 2 for bad input and 1 for anything else.",
    ]
    found = list(commands(command_parser()))[1:]
    for name, does, actions in sorted(found, key=lambda own: list(_COMMAND_PAGES).index(own[0].split()[1])):
        needed = [_usage(own) for own in actions if not own.option_strings]
        needed += [_usage(own) for own in actions if own.option_strings and own.required]
        page = _COMMAND_PAGES[name.split()[1]]
        parts += [
            f"{'#' * len(name.split())} `{name.removeprefix('codispatch ')}`",
            f"{does[0].upper()}{does[1:]}. See [{page.partition('#')[0]}]({page}).",
            f"    {' '.join([name, *needed])} [options]" if actions else "",
            _table(("Argument", "Meaning"), ([f"`{_usage(own)}`", (own.help or "") % vars(own)] for own in actions)),
        ]
    return _page(parts)


# The Python interface

BUILT_BY_USERS = ("Fleet", "Group", "Bounds")
"""The other classes are returned or subclassed, so their constructors are no part of the interface."""

_TOPICS = {
    "Studies": ("[the study file](study-file.md), and [studies in Python](notebooks.md)", "load_study Study"),
    "Runs": ("[results](results.md), and [clusters](cluster.md)", "run load_results Results"),
    "One day's plan": ("[the daily plan](daily-plan.md)", "plan DayPlan"),
    "Comparisons": ("[comparing variants](compare.md)", "compare Comparison"),
    "Battery sizes": ("[sizing](sizing.md)", "size Sizing"),
    "Battery tests": (
        "[identification](identification.md)",
        "identify_signal identify_circuit identify_resistance Identification",
    ),
    "Fleets without a study": ("[fleets](fleets.md#the-python-interface)", "Fleet Group FleetSchedule Verdict Proof"),
    "Extensions": ("[your own planner or device](extending.md)", "Planner Horizon Device Bounds"),
    "Errors": (
        "the [exit status](commands.md): an `InputError` is bad input",
        "CodispatchError InputError SolveError ClusterError",
    ),
}


def members(kind: type) -> dict[str, Any]:
    """A class's public fields and properties, as None, and its methods; not those that it has from a library."""
    fields = [own.name for own in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = dict.fromkeys([*fields, *getattr(kind, "model_fields", ())])
    for base in (base for base in reversed(kind.__mro__) if base.__module__.startswith("codispatch.")):
        for name, value in vars(base).items():
            if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
                found[name] = getattr(kind, name)
            elif hasattr(value, "__get__"):
                found[name] = None
        if "__init__" in vars(base) and not fields:
            found = dict.fromkeys(re.findall(r"\bself\.(\w+)", inspect.getsource(base.__init__))) | found
    return {name: value for name, value in found.items() if not name.startswith(("_", "model_"))}


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return [own for own in inspect.signature(function).parameters.values() if own.name != "self"]


def _type_text(annotation: Any) -> str:
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    if text.startswith("Union[") and "_SupportsArray" in text:
        return "ArrayLike" + " | None" * ("NoneType" in text)
    text = re.sub(r"^Optional\[(.*)\]$", r"\1 | None", re.sub(r"\b(?:\w+\.)+(?=\w)", "", text))
    return "ndarray" if text.startswith(("ndarray", "IntArray")) else text


def _signature(name: str, function: Callable[..., Any]) -> str:
    parts = []
    for own in parameters(function):
        if own.kind is own.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "" if own.default is own.empty else f" = {own.default!r}"
        parts.append(f"{own.name}: {_type_text(own.annotation)}{default}")
    returned = "" if inspect.isclass(function) else f" -> {_type_text(inspect.signature(function).return_annotation)}"
    if len(line := f"{name}({', '.join(parts)}){returned}") > 110:
        line = "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){returned}"])
    return "\n".join(f"    {part}" for part in line.splitlines())


def _public(name: str) -> Iterator[str]:
    thing = getattr(codispatch, name)
    yield f"### `{name}`"
    if not inspect.isclass(thing) or name in BUILT_BY_USERS:
        yield _signature(name, thing)
    yield inspect.cleandoc(thing.__doc__ or "")
    if thing is codispatch.Study:
        yield "Its attributes are the [study's keys](study-keys.md)."
    elif inspect.isclass(thing):
        found = members(thing)
        if attributes := [f"`{own}`" for own, method in found.items() if method is None]:
            yield f"Attributes: {', '.join(attributes)}."
        for own, method in found.items():
            if method:
                yield from (f"#### `{name}.{own}`", _signature(own, method), inspect.cleandoc(method.__doc__ or ""))


def python_reference() -> str:
    if misplaced := set(codispatch.__all__) ^ {name for _, names in _TOPICS.values() for name in names.split()}:
        raise KeyError(f"Give {sorted(misplaced)} a topic in docs/generate.py.")
    parts = [
        "# The Python interface",
        _NOTICE.format("codispatch.__all__"),
        "These names of `codispatch` are [kept](compatibility.md) in later versions. All else may change.",
    ]
    for topic, (pages, names) in _TOPICS.items():
        parts += [f"## {topic}", f"See {pages}.", *(part for name in names.split() for part in _public(name))]
    return _page(parts)


PAGES = {
    SCHEMA_FILE: study_schema,
    "study-keys.md": study_keys,
    "commands.md": command_reference,
    "python.md": python_reference,
}

if __name__ == "__main__":
    for file, make in PAGES.items():
        Path(__file__).with_name(file).write_text(make(), encoding="utf-8")
