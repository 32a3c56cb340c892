"""The variants of a study: every combination of the values of some keys, each set as `--set` would."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from codispatch.files import study as study_file
from codispatch.model.errors import InputError
from codispatch.model.schema.base import duration_text
from codispatch.model.schema.faults import methods_with
from codispatch.model.schema.snapshots import Snapshot, is_table, snapshot
from codispatch.model.schema.study import Key, Origin, Study, origin_of
from codispatch.report.variant_names import some, variant_name

MOST_COMBINATIONS = 1000
_EXAMPLE = "such as forecast.method=similar_days,arma"
_STAGES = ("forecast", "plan", "track")
"""The sections of a study whose keys depend on their method."""


@dataclass(frozen=True, eq=False)
class RawStudy:
    """A study before the schema checks it. It need not be valid by itself: it may hold the keys of several methods."""

    data: dict[str, Any]
    origin: Origin

    @classmethod
    def of_study(cls, study: Study) -> "RawStudy":
        """Return the keys that were set in a checked study."""
        data = _to_plain_data(study)
        for stage in data.keys() & _STAGES:
            data[stage]["method"] = getattr(study, stage).method
        return cls(data, origin_of(study))

    @classmethod
    def of_file(cls, path: Path, overrides: Mapping[str, Any]) -> "RawStudy":
        """Read a study file and apply the overrides of `--set`, without checking its keys."""
        data, lines = study_file.parse_file(path)
        keys, faults = study_file.set_keys(data, overrides, "--set")
        if faults:
            raise InputError(*faults)
        origin = Origin(str(path), lines, tuple(keys.values()))
        study_file.require_known_format(data, origin)
        return cls(data, origin)


@dataclass(eq=False)
class Variant:
    """One combination of the varied values. It has no `study` if the schema finds `faults` in it."""

    name: str
    choices: dict[str, str | float]
    study: Study | None = None
    faults: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)  # the names of later combinations that make the same study


@dataclass(frozen=True, eq=False)
class Variation:
    """All distinct variants of a study."""

    values: dict[str, list[Any]]  # by varied key, as JSON can hold them
    variants: list[Variant]
    notes: list[str]  # on keys that do not apply everywhere, and on what was merged


def parse_vary(texts: list[str]) -> dict[str, list[Any]]:
    """Split each KEY=A,B of `--vary`. The values are the inside of a YAML list."""
    vary, faults = dict[str, list[Any]](), []
    for text in texts:
        key, equals, listed = (part.strip() for part in text.partition("="))
        try:
            values = study_file.parse_override(f"key=[{listed}]")[1]
        except InputError:
            values = None
        if not key or not equals:
            faults.append(f"--vary {text}: write KEY=A,B, {_EXAMPLE}.")
        elif not isinstance(values, list):
            faults.append(f"--vary {text}: the values are not valid YAML. Part them by commas, and put text in quotes.")
        elif key in vary:
            faults.append(f"--vary {key}: this key is varied twice. List all its values in one --vary.")
        else:
            vary[key] = values
    if faults:
        raise InputError(*faults)
    return vary


def vary_study(raw: RawStudy, vary: Any) -> Variation:
    """Return every combination of the values in `vary`. The last key changes fastest.

    Raises `InputError` only for `vary` itself: a variant carries its faults with it.
    """
    values = _checked_values(vary)
    combinations = [_Combination(raw, dict(zip(values, chosen, strict=True))) for chosen in product(*values.values())]
    compared = {stage: {combination.method(stage) for combination in combinations} for stage in _STAGES}
    variants: dict[str, Variant] = {}
    for combination in combinations:
        variant = combination.variant(compared)
        first = variants.setdefault(variant.study.model_dump_json() if variant.study else variant.name, variant)
        if first is not variant:
            first.merged.append(variant.name)
    described = json.loads(json.dumps(values, default=repr))
    return Variation(described, list(variants.values()), list(_notes(combinations, list(variants.values()))))


def raise_faults(variants: Sequence[Variant]) -> None:
    """Raise one `InputError` for the faults of all variants. A fault that only some have names them."""
    names_by_fault = defaultdict[str, list[str]](list)
    for variant in variants:
        for fault in dict.fromkeys(variant.faults):
            names_by_fault[fault].append(variant.name)
    messages = [
        fault if len(names) == len(variants) else f"{fault} (Variant{'s' * (len(names) > 1)}: {some(names)})"
        for fault, names in names_by_fault.items()
    ]
    if messages:
        raise InputError(*messages)


def _checked_values(vary: Any) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(f"vary must map keys to lists, such as {{'plan.security': [0.6, 0.8]}}, not {vary!r:.60}.")
    values, faults = {}, []
    for key, listed in vary.items():
        try:
            is_series = is_table(listed) and getattr(listed, "ndim", 0) == 1  # Here, it is the list of values itself.
            values[str(key)] = _to_plain_data(list(listed) if is_series else listed)
        except ValueError as error:
            faults.append(f"--vary {key}: {error}")
    for key, listed in values.items():
        if not isinstance(listed, list) or not listed:
            faults.append(f"--vary {key}: give a list of one or more values, {_EXAMPLE}.")
        if key in ("placement", "workers"):
            faults.append(f"--vary {key}: it changes no result, and all runs share it. Use --set.")
    if not faults and (count := math.prod(map(len, values.values()))) > MOST_COMBINATIONS:
        faults.append(f"--vary: {count:,} combinations are too many. Try at most {MOST_COMBINATIONS:,} at a time.")
    if faults:
        raise InputError(*faults)
    return values


def _to_plain_data(value: Any) -> Any:
    """Return a value as a study file would hold it, with snapshots in place of pandas objects and networks."""
    if isinstance(value := snapshot(value), Snapshot):
        return value
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _to_plain_data(inner) for key, inner in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str | bytes):
        return [_to_plain_data(inner) for inner in value]
    if isinstance(value, timedelta):
        return duration_text(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _flow_style(value: Any) -> str:
    """Return a value as text for a reader, in the manner of YAML's flow style."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow_style(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow_style, value))}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


@dataclass(frozen=True)
class _VariedOrigin(Origin):
    """An origin that names `--vary` as the place of a varied key."""

    varied: tuple[Key, ...] = ()

    def place(self, key: Key) -> str:
        """Return where a key was set, for a message."""
        place = Origin(overridden=self.varied).place(key)
        return place.replace("--set", "--vary", 1) if place.startswith("--set") else super().place(key)


class _Combination:
    """The raw study with one value set for each varied key."""

    def __init__(self, raw: RawStudy, values: dict[str, Any]) -> None:
        self._values, self._data = values, deepcopy(raw.data)
        outer_first = dict(sorted(values.items(), key=lambda pair: len(pair[0])))  # Or a section would undo its keys.
        self._keys, self._faults = study_file.set_keys(self._data, outer_first, "--vary")
        first: dict[Key, str] = {}
        for name, key in self._keys.items():
            if values[name] is not None and first.setdefault(key, name) != name:
                self._faults.append(f"--vary {name}: this is the same key as {first[key]}. Keep one.")
        origin = raw.origin
        self._origin = _VariedOrigin(origin.file, origin.lines, origin.overridden, tuple(self._keys.values()))
        self.left_out: list[tuple[str, str]] = []  # each key that was dropped, with the method that does not take it

    def method(self, stage: str) -> str:
        """Return the name of the method that this combination has for a stage."""
        section, default = self._data.get(stage), Study.model_fields[stage].default.method
        return str(section.get("method", default) if isinstance(section, dict) else section or default)

    def variant(self, compared: dict[str, set[str]]) -> Variant:
        """Check this combination. `compared` holds the methods of all combinations, by stage."""
        faults = list(self._faults)
        for stage, methods in compared.items():
            faults += self._drop_keys_of_other_methods(stage, methods)
        choices = {
            name: value if type(value) in (int, float) else _flow_style(value)
            for name, value in self._values.items()
            if not (name in self._keys and self._is_for_other_variants(self._keys[name], compared))
        }
        name = variant_name(choices, list(self._values))
        try:
            return Variant(name, choices, study_file.checked_study(self._data, self._origin, faults))
        except InputError as error:
            return Variant(name, choices, faults=list(error.faults))

    def _is_for_other_variants(self, key: Key, compared: dict[str, set[str]]) -> bool:
        """Return whether another compared method takes a key that this combination's method does not."""
        stage, takers = str(key[0]), methods_with(key[:2])
        if not takers or not _is_built_in(stage, self.method(stage)):
            return False
        return self.method(stage) not in takers and not compared[stage].isdisjoint(takers)

    def _drop_keys_of_other_methods(self, stage: str, compared: set[str]) -> Iterator[str]:
        """Remove the keys that only other methods take, and yield a fault for each that no variant takes.

        A key that no method knows, or that came in one value with its method, is left for the schema to refuse.
        """
        section, method = self._data.get(stage), self.method(stage)
        if not isinstance(section, dict) or not _is_built_in(stage, method):
            return
        varied_section = self._values.get(stage)
        for key in list(section):
            takers = methods_with((stage, key))
            if takers and method not in takers and not (isinstance(varied_section, dict) and key in varied_section):
                del section[key]
                self.left_out.append((f"{stage}.{key}", method))
                if compared.isdisjoint(takers) and all(_is_built_in(stage, other) for other in compared):
                    yield (
                        f"{self._origin.place((stage, key))}: no variant takes this key, which is for "
                        f"{' and '.join(takers)}. Remove it, or add such a method to --vary {stage}.method."
                    )


def _is_built_in(stage: str, method: str) -> bool:
    return method in methods_with((stage, "method"))


def _notes(combinations: list[_Combination], variants: list[Variant]) -> Iterator[str]:
    left_out = dict.fromkeys(pair for combination in combinations for pair in combination.left_out)
    for key in dict.fromkeys(key for key, _ in left_out):
        yield f"{key} does not apply to {' or '.join(method for dropped, method in left_out if dropped == key)}."
    if len(variants) < len(combinations):
        yield f"Equal variants are merged, which leaves {len(variants):,} of {len(combinations):,} combinations."
    for variant in variants:
        if others := [name for name in dict.fromkeys(variant.merged) if name != variant.name]:
            yield f"The same study as {variant.name}: {'; '.join(others)}."
