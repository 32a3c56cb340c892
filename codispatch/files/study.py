"""Read a study file, apply overrides, and check it against the schema."""

import os
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from codispatch.files.study_faults import describe
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.study import STUDY_FORMAT, Key, Origin, Study

_DEEPEST_KEY = 5
_REQUIRED = "timezone, start, days and devices"
_STAGES = ("forecast", "plan", "track", "disperse")


class _DatesAsText(SafeConstructor):
    """Leaves dates to the schema, which names the key of a wrong one."""


_DatesAsText.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def load_study(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a study file. `overrides` sets dotted keys, as `--set` does: `{"plan.method": "codistflow"}`.

    In a list, a part of a key is an index or an entry's name: `devices.b1.capacity_kwh`. None restores a default.
    Raises `InputError` with every fault that the schema finds.
    """
    path = Path(path)
    data, lines = parse_file(path)
    faults, overridden = [], []
    for dotted, value in (overrides or {}).items():
        try:
            overridden.append(set_key(data, dotted, deepcopy(value)))
        except ValueError as error:
            faults.append(f"--set {dotted}: {error}")
    origin = Origin(str(path), lines, tuple(overridden))
    if isinstance(data.get("format"), int) and data["format"] > STUDY_FORMAT:
        raise InputError(f"{origin.place(('format',))}: format {data['format']} needs a newer codispatch. Upgrade it.")
    faults += repeated_names(data, origin)
    try:
        study = Study.model_validate(data, context={"folder": path.parent, "origin": origin})
    except ValidationError as error:
        raise InputError(*describe(error, origin), *faults) from None
    if faults:
        raise InputError(*faults)
    return study


def parse_override(text: str) -> tuple[str, Any]:
    """Split the KEY=VALUE of `--set`. The value is YAML."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as plan.method=codistflow.")
    try:
        return key.strip(), _yaml().load(value)
    except YAMLError:
        raise InputError(f"--set {text}: the value is not valid YAML. Put text in quotes.") from None


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _DatesAsText
    return yaml


def parse_file(path: Path, kind: str = "study", needs: str = _REQUIRED) -> tuple[dict[str, Any], dict[Key, int]]:
    try:
        content = path.read_bytes()
        data, lines = _yaml().load(content), dict(_lines(_yaml().compose(content), ()))
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind} file: {error.strerror}. Check the path.") from None
    except YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        if mark is None:
            raise InputError(f"{path}: this is not UTF-8 text. Save the {kind} file as UTF-8.") from None
        raise InputError(
            f"{path}:{mark.line + 1}: this is not valid YAML: {problem}. Check the brackets and indentation there."
        ) from None
    except (RecursionError, ValueError, TypeError) as error:
        raise InputError(f"{path}: this is not valid YAML: {error}.") from None
    if not isinstance(data, dict):
        raise InputError(f"{path}: a {kind} is a mapping with at least {needs}.")
    return data, lines


def _lines(node: Node | None, key: Key) -> Iterator[tuple[Key, int]]:
    children: list[tuple[str | int, Node, Node]] = []
    if isinstance(node, MappingNode):
        children = [(str(name.value), name, value) for name, value in node.value]
    elif isinstance(node, SequenceNode):
        children = [(index, item, item) for index, item in enumerate(node.value)]
    for part, marker, child in children if len(key) < _DEEPEST_KEY else []:
        yield (*key, part), marker.start_mark.line + 1
        yield from _lines(child, (*key, part))


def set_key(data: dict[str, Any], dotted: str, value: Any) -> Key:
    """Set one key in place, and return it with names turned into indices."""
    *path, last = dotted.replace("[", ".").replace("]", "").split(".")
    key: list[Any] = []
    section: Any = data
    for text in path:
        key.append(_part(section, text))
        child = section[key[-1]] if isinstance(key[-1], int) else section.get(text)
        if section is data and text in _STAGES and isinstance(child, str):
            child = {"method": child}
        if child is not None and not isinstance(child, dict | list):
            raise ValueError(f"{text} is a single value, and has no keys.")
        # A copy, since a YAML alias may share this part with another entry.
        section[key[-1]] = section = deepcopy({} if child is None else child)
    key.append(part := _part(section, last))
    section[part] = value
    if value is None:
        del section[part]
    return tuple(key)


def _part(entries: dict[str, Any] | list[Any], text: str) -> str | int:
    if isinstance(entries, dict):
        return text
    names = _names(entries)
    if text in names:
        return names.index(text)
    if text.isdecimal() and int(text) < len(entries):
        return int(text)
    choices = [name or str(index) for index, name in enumerate(names)]
    raise ValueError(f"there is no entry {text!r}. {suggestion(text, choices)}")


def _names(entries: list[Any]) -> list[str]:
    return [str(entry.get("name", "")) if isinstance(entry, dict) else "" for entry in entries]


def repeated_names(data: dict[str, Any], origin: Origin) -> Iterator[str]:
    first: dict[str, int] = {}
    for index, name in enumerate(_names(data["devices"]) if isinstance(data.get("devices"), list) else []):
        if name and first.setdefault(name, index) != index:
            place = origin.place(("devices", index, "name"))
            yield f"{place}: devices[{first[name]}] is called {name!r} too. Rename one."
