"""Turn pydantic's findings into sentences that name the place, the cause and the cure."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from codispatch.model.schema.base import suggestion
from codispatch.model.schema.extensions import extension, installed
from codispatch.model.schema.study import Key, Origin, Study

_QUOTED = r"'([^']*)'"
_BOUNDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}
_SHAPES = {
    "model": "a mapping, such as {key: value}",
    "dict": "a mapping, such as {key: value}",
    "tuple": "a list",
    "float": "a number (with a decimal point, and without a unit)",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "path": "a file's path",
    "date": "a date such as 2019-06-03",
}


def describe_faults(error: ValidationError, origin: Origin, root: type[BaseModel] = Study) -> list[str]:
    """Return a sentence for each fault that pydantic found, which begins with its place in the file."""
    faults = []
    for finding in error.errors():
        key, section = _locate(finding["loc"], root)
        if finding["type"].startswith("union_tag"):
            key = (*key, finding["ctx"]["discriminator"].strip("'"))
        faults.append(f"{origin.place(key)}: {fault_sentence(finding, key, section)}")
    return list(dict.fromkeys(faults))


def fault_sentence(finding: Mapping[str, Any], key: Key, section: type[BaseModel]) -> str:
    """Say what is wrong with one key, and how to correct it. `section` is the model that holds the key."""
    kind = finding["type"]
    context = finding.get("ctx", {})
    given = repr(finding["input"])[:60]
    if kind == "extra_forbidden" and (methods := methods_with(key)):
        return f"this key is for the method {' or '.join(methods)}. Set {key[0]}.method, or remove it."
    if kind == "extra_forbidden":
        return f"unknown key. {suggestion(str(key[-1]), list(section.model_fields))}"
    if kind in ("missing", "union_tag_not_found"):
        return "this key is required. Add it."
    if kind in ("union_tag_invalid", "literal_error"):
        word = str(context.get("tag", finding["input"]))
        expected = context.get("expected_tags") or context["expected"]
        others = sorted(installed(str(key[-1])).names) if key[0] in ("plan", "devices") and "tag" in context else []
        return f"{word!r} is not known. {suggestion(word, [*(re.findall(_QUOTED, expected) or [expected]), *others])}"
    if kind == "value_error":
        return str(context["error"])
    if kind in _BOUNDS:
        return f"must be {_BOUNDS[kind]} {next(iter(context.values()))}, not {given}."
    if kind.endswith("too_short"):
        return "must not be empty."
    if shape := _SHAPES.get(kind.split("_")[0]):
        return f"must be {shape}, not {given}."
    return f"{finding['msg']}, not {given}."


def methods_with(key: Key) -> list[str]:
    """Return the methods of a stage, such as `plan`, that take this key."""
    if len(key) != 2 or key[0] not in ("forecast", "plan", "track"):
        return []
    sections = _sections(Study.model_fields[str(key[0])].annotation)
    return [method for section in sections if key[1] in section.model_fields for method in _tags(section)]


def _locate(location: tuple[str | int, ...], root: type[BaseModel]) -> tuple[Key, type[BaseModel]]:
    """Return pydantic's location without the names of union members, and the section that holds its last key."""
    key: list[str | int] = []
    section = root
    inner = [root]
    named_entries = False
    for depth, part in enumerate(location, start=1):
        if isinstance(part, int) or named_entries:
            key.append(part)
            named_entries = False
        elif key and key[-1] in ("import_per_kwh", "export_per_kwh") and location[depth - 2] == key[-1]:
            inner = [model for model in inner if ("periods" in model.model_fields) == (part == "time_of_use")]
        elif len(inner) > 1:
            inner = [model for model in inner if part in _tags(model)] or _plugin_sections(inner[0], part)
        elif inner:
            key.append(part)
            section = inner[0]
            annotation = section.model_fields[part].annotation if part in section.model_fields else None
            inner = list(dict.fromkeys(_sections(annotation)))
            named_entries = get_origin(annotation) is dict
    return tuple(key), section


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the models that a type annotation mentions, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _tags(section: type[BaseModel]) -> list[str]:
    """Return the values of `kind` or `method` that select this model."""
    fields = [section.model_fields[name].annotation for name in ("kind", "method") if name in section.model_fields]
    return [tag for annotation in fields if get_origin(annotation) is Literal for tag in get_args(annotation)]


def _plugin_sections(sibling: type[BaseModel], name: str) -> list[type[BaseModel]]:
    """Return the model of the installed plug-in of that name, if there is one for the sibling's stage."""
    key = "kind" if "kind" in sibling.model_fields else "method"
    return [extension(key, name)] if name in installed(key).names else []


def entry_names(entries: list[Any]) -> list[str]:
    """Return the name of each entry of a list, or "" for one without."""
    return [str(entry.get("name", "")) if isinstance(entry, dict) else "" for entry in entries]


def repeated_names(data: dict[str, Any], origin: Origin) -> Iterator[str]:
    """Yield a fault for each device that has the name of an earlier one."""
    first: dict[str, int] = {}
    devices = data.get("devices")
    for index, name in enumerate(entry_names(list(devices)) if isinstance(devices, list | tuple) else []):
        if name and first.setdefault(name, index) != index:
            place = origin.place(("devices", index, "name"))
            yield f"{place}: devices[{first[name]}] is called {name!r} too. Rename one."
