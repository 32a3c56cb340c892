"""Read a study file, apply overrides, and check it against the schema."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from codispatch.files.table.container import decode
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.faults import describe_faults, entry_names, repeated_names
from codispatch.model.schema.size import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from codispatch.model.schema.snapshots import is_network, is_table, sharing_snapshots
from codispatch.model.schema.study import STUDY_FORMAT, Key, Origin, Study, size_faults

_DEEPEST_KEY = 5
_REQUIRED = "timezone, start, days and devices"
_STAGES = ("forecast", "plan", "track", "disperse")


class _DatesAsText(SafeConstructor):
    """A YAML constructor that leaves dates as text, so that the schema names the key of a wrong one."""


_DatesAsText.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def load_study(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a study file. `overrides` sets dotted keys, as `--set` does: `{"plan.method": "codistflow"}`.

    In a list, a part of a key is an index or an entry's name: `devices.b1.capacity_kwh`. None restores a default.
    Raises `InputError` with every fault that the schema finds.
    """
    path = Path(path)
    data, lines = parse_file(path)
    overridden, faults = set_keys(data, overrides or {}, "--set")
    origin = Origin(str(path), lines, tuple(overridden.values()))
    require_known_format(data, origin)
    return checked_study(data, origin, faults)


def checked_study(data: dict[str, Any], origin: Origin, earlier_faults: Iterable[str] = ()) -> Study:
    """Validate a study's data. Raises `InputError` with every fault that the schema finds, and the earlier ones."""
    faults = [*earlier_faults, *repeated_names(data, origin)]
    try:
        with sharing_snapshots():
            study = Study.model_validate(data, context={"folder": Path(origin.file).parent, "origin": origin})
    except ValidationError as error:
        raise InputError(*describe_faults(error, origin), *faults) from None
    faults += [f"{origin.place(key)}: {cause}" for key, cause in size_faults(study)]
    if faults:
        raise InputError(*faults)
    return study


def require_known_format(data: Mapping[str, Any], origin: Origin, newest: int = STUDY_FORMAT) -> None:
    """Refuse a file of a newer format. Call it before the schema, which would take every new key for a fault."""
    if isinstance(data.get("format"), int) and data["format"] > newest:
        raise InputError(f"{origin.place(('format',))}: format {data['format']} needs a newer codispatch. Upgrade it.")


def parse_override(text: str) -> tuple[str, Any]:
    """Split the KEY=VALUE of `--set`. The value is YAML."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as plan.method=codistflow.")
    try:
        return key.strip(), _load_yaml(value, f"--set {key.strip()}")[0]
    except (YAMLError, ValueError, TypeError):
        raise InputError(f"--set {text}: the value is not valid YAML. Put text in quotes.") from None


def _load_yaml(content: str | bytes, place: str) -> tuple[Any, Node | None]:
    """Return the data of a YAML text, and its tree of nodes.

    The tree is measured first, since a few aliases of aliases can stand for billions of values.
    """
    if len(content) > MAX_YAML_BYTES:
        raise InputError(f"{place}: holds more than {MAX_YAML_BYTES // 2**20} MB. Use `count` for equal devices.")
    text = decode(place, content)[0] if isinstance(content, bytes) else content
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _DatesAsText
    try:
        with warnings.catch_warnings(action="ignore"):  # Of an anchor that is set twice, the last one counts.
            tree = yaml.compose(text)
        values, depth = _extent(tree, {})
    except RecursionError:
        depth = MAX_YAML_DEPTH + 1
    if depth > MAX_YAML_DEPTH:
        raise InputError(f"{place}: is nested more than {MAX_YAML_DEPTH} deep, or contains itself. Check its brackets.")
    if values > MAX_YAML_VALUES:
        raise InputError(f"{place}: has more than {MAX_YAML_VALUES:,} values with its aliases written out. Use fewer.")
    return None if tree is None else yaml.constructor.construct_document(tree), tree


def yaml_writer(*, flow_style: bool | None = None) -> YAML:
    """Return a writer of plain YAML that keeps the order of keys."""
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = flow_style
    yaml.representer.sort_base_mapping_type_on_output = False
    return yaml


def _extent(node: Node | None, known: dict[int, tuple[int, int]]) -> tuple[int, int]:
    """Return how many values a node stands for, and how deeply they are nested."""
    if not isinstance(node, MappingNode | SequenceNode):
        return 1, 0
    if id(node) not in known:
        children = chain.from_iterable(node.value) if isinstance(node, MappingNode) else node.value
        inner = [_extent(child, known) for child in children]
        known[id(node)] = 1 + sum(values for values, _ in inner), 1 + max((depth for _, depth in inner), default=0)
    return known[id(node)]


def parse_file(path: Path, kind: str = "study", needs: str = _REQUIRED) -> tuple[dict[str, Any], dict[Key, int]]:
    """Return the mapping in a YAML file, and the line of each key. `kind` and `needs` word the errors."""
    try:
        with path.open("rb") as file:
            data, tree = _load_yaml(file.read(MAX_YAML_BYTES + 1), str(path))
        lines = dict(_key_lines(tree, ()))
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind} file: {error.strerror}. Check the path.") from None
    except YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        if mark is None:
            raise InputError(f"{path}: this is not plain text. Save the {kind} file as UTF-8.") from None
        raise InputError(
            f"{path}:{mark.line + 1}: this is not valid YAML: {problem}. Check the brackets and indentation there."
        ) from None
    except (ValueError, TypeError, KeyError, AssertionError) as error:
        raise InputError(f"{path}: this is not valid YAML: {error}.") from None
    if not isinstance(data, dict):
        raise InputError(f"{path}: a {kind} is a mapping with at least {needs}.")
    return data, lines


def _key_lines(node: Node | None, key: Key) -> Iterator[tuple[Key, int]]:
    """Yield each key below a node, with the line on which it stands."""
    children: list[tuple[str | int, Node, Node]] = []
    if isinstance(node, MappingNode):
        children = [(str(name.value), name, value) for name, value in node.value]
    elif isinstance(node, SequenceNode):
        children = [(index, item, item) for index, item in enumerate(node.value)]
    for part, marker, child in children if len(key) < _DEEPEST_KEY else []:
        yield (*key, part), marker.start_mark.line + 1
        yield from _key_lines(child, (*key, part))


def set_keys(data: dict[str, Any], values: Mapping[str, Any], flag: str) -> tuple[dict[str, Key], list[str]]:
    """Set dotted keys in place. Return the keys that were set, and the faults of the others under `flag`."""
    keys = {}
    faults = []
    for dotted, value in values.items():
        try:
            keys[dotted] = _set_key(data, dotted, deepcopy(value))
        except ValueError as error:
            faults.append(f"{flag} {dotted}: {error}")
    return keys, faults


def _set_key(data: dict[str, Any], dotted: str, value: Any) -> Key:
    """Set one key in place, and return it with names turned into indices."""
    *path, last = dotted.replace("[", ".").replace("]", "").split(".")
    key: list[Any] = []
    section: Any = data
    for text in path:
        key.append(_key_or_index(section, text))
        child = section[key[-1]] if isinstance(key[-1], int) else section.get(text)
        if section is data and text in _STAGES and isinstance(child, str):
            child = {"method": child}
        is_source = isinstance(child, str | Path) or is_network(child)
        if key[0] == "network" and is_source and (section is data or isinstance(section, list)):
            child = {"source": child}
        if is_table(child) and text != "file":
            child = {"file": child}
        if child is not None and (is_network(child) or not isinstance(child, dict | list)):
            raise ValueError(f"{text} is a single value, and has no keys.")
        # A copy, since a YAML alias may share this part with another entry.
        section[key[-1]] = deepcopy({} if child is None else child)
        section = section[key[-1]]
    part = _key_or_index(section, last)
    section[part] = value
    if value is None:
        del section[part]
    return (*key, part)


def _key_or_index(entries: dict[str, Any] | list[Any], text: str) -> str | int:
    """Resolve one part of a dotted key: in a list it is an entry's name or its index."""
    if isinstance(entries, dict):
        return text
    names = entry_names(entries)
    if text in names:
        return names.index(text)
    if text.isdecimal() and int(text) < len(entries):
        return int(text)
    choices = [name or str(index) for index, name in enumerate(names)]
    raise ValueError(f"there is no entry {text!r}. {suggestion(text, choices)}")
