"""The variants of a study: every combination of the values of some keys, each set as `--set` would."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import product
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel

from codispatch.files import study as study_file
from codispatch.model.errors import InputError
from codispatch.model.schema.base import duration_text
from codispatch.model.schema.study import Key, Origin, Study, origin_of
from codispatch.report.variant_names import some, variant_name

MOST_COMBINATIONS = 1000
_EXAMPLE = "such as forecast.method=similar_days,arma"
_OPTIONS: dict[str, dict[str, set[str]]] = {
    stage: {
        method: set(options.model_fields)
        for options in get_args(Study.model_fields[stage].annotation)
        for method in get_args(options.model_fields["method"].annotation)
    }
    for stage in ("forecast", "plan", "track")
}
"""The keys that each method of a stage takes."""


@dataclass(frozen=True, eq=False)
class RawStudy:
    """A study before the schema sees it. It need not pass by itself: it may hold the keys of several methods."""

    data: dict[str, Any]
    origin: Origin

    @classmethod
    def of_study(cls, study: Study) -> "RawStudy":
        data = _plain(study)
        for stage in _OPTIONS.keys() & data.keys():
            data[stage]["method"] = getattr(study, stage).method
        return cls(data, origin_of(study))

    @classmethod
    def of_file(cls, path: Path, overrides: Mapping[str, Any]) -> "RawStudy":
        data, lines = study_file.parse_file(path)
        keys, faults = study_file.set_keys(data, overrides, "--set")
        if faults:
            raise InputError(*faults)
        origin = Origin(str(path), lines, tuple(keys.values()))
        study_file.require_known_format(data, origin)
        return cls(data, origin)


@dataclass(eq=False)
class Variant:
    """It has a `study`, or `faults`."""

    name: str
    choices: dict[str, str | float]
    study: Study | None = None
    faults: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)  # the names of later combinations that make the same study


@dataclass(frozen=True, eq=False)
class Variation:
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


def vary_study(draft: RawStudy, vary: Any) -> Variation:
    """The last key changes fastest. Raises `InputError` only for `vary` itself: a variant carries its own faults."""
    values = _checked(vary)
    combinations = [_Combination(draft, dict(zip(values, own, strict=True))) for own in product(*values.values())]
    compared = {stage: list(dict.fromkeys(one.method(stage) for one in combinations)) for stage in _OPTIONS}
    variants = dict[str, Variant]()
    for combination in combinations:
        variant = combination.variant(compared)
        first = variants.setdefault(variant.study.model_dump_json() if variant.study else variant.name, variant)
        if first is not variant:
            first.merged.append(variant.name)
    return Variation(values, list(variants.values()), list(_notes(combinations, list(variants.values()))))


def raise_faults(variants: Sequence[Variant], faults: Sequence[Sequence[str]]) -> None:
    """`faults` are by variant. One that not all variants have names those that do."""
    faulty = defaultdict[str, list[str]](list)
    for variant, own in zip(variants, faults, strict=True):
        for fault in dict.fromkeys(own):
            faulty[fault].append(variant.name)
    if faulty:
        raise InputError(
            *(
                fault if len(own) == len(variants) else f"{fault} (Variant{'s' * (len(own) > 1)}: {some(own)})"
                for fault, own in faulty.items()
            )
        )


def _checked(vary: Any) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(f"vary must map keys to lists, such as {{'plan.security': [0.6, 0.8]}}, not {vary!r:.60}.")
    values, faults = {str(key): _plain(listed) for key, listed in vary.items()}, []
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


def _plain(value: Any) -> Any:
    """As a study file would hold it."""
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str | bytes):
        return [_plain(inner) for inner in value]
    if isinstance(value, timedelta):
        return duration_text(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _flow(value: Any) -> str:
    """For reading, in the manner of YAML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


@dataclass(frozen=True)
class _VariedOrigin(Origin):
    varied: tuple[Key, ...] = ()

    def place(self, key: Key) -> str:
        place = Origin(overridden=self.varied).place(key)
        return place.replace("--set", "--vary", 1) if place.startswith("--set") else super().place(key)


class _Combination:
    def __init__(self, draft: RawStudy, values: dict[str, Any]) -> None:
        self._values, self._data = values, deepcopy(draft.data)
        outer_first = dict(sorted(values.items(), key=lambda pair: len(pair[0])))  # Or a section would undo its keys.
        self._keys, self._faults = study_file.set_keys(self._data, outer_first, "--vary")
        first: dict[Key, str] = {}
        for name, key in self._keys.items():
            if values[name] is not None and first.setdefault(key, name) != name:
                self._faults.append(f"--vary {name}: this is the same key as {first[key]}. Keep one.")
        origin = draft.origin
        self._origin = _VariedOrigin(origin.file, origin.lines, origin.overridden, tuple(self._keys.values()))
        self.left_out: list[tuple[str, str]] = []

    def method(self, stage: str) -> str:
        section, default = self._data.get(stage), Study.model_fields[stage].default.method
        return str(section.get("method", default) if isinstance(section, dict) else section or default)

    def variant(self, compared: dict[str, list[str]]) -> Variant:
        """`compared` are the methods of all combinations, by stage."""
        faults, applied = list(self._faults), dict(self._keys)
        for stage, methods in compared.items():
            faults += self._drop_others_keys(stage, methods)
            own = _OPTIONS[stage].get(self.method(stage))
            others = _taken(stage, methods) - own if own else set()
            applied = {name: key for name, key in applied.items() if not (key[0] == stage and {*key[1:2]} & others)}
        choices = {
            key: value if type(value) in (int, float) else _flow(value)
            for key, value in self._values.items()
            if key in applied or key not in self._keys
        }
        name = variant_name(choices, list(self._values))
        try:
            return Variant(name, choices, study_file.checked_study(self._data, self._origin, faults))
        except InputError as error:
            return Variant(name, choices, faults=list(error.faults))

    def _drop_others_keys(self, stage: str, compared: list[str]) -> Iterator[str]:
        """A key that no method knows, or that came in one value with its method, is left for the schema to refuse."""
        section, method, written = self._data.get(stage), self.method(stage), self._values.get(stage)
        if not isinstance(section, dict) or method not in _OPTIONS[stage]:
            return
        for key in [key for key in section if key not in _OPTIONS[stage][method]]:
            takers = [name for name, keys in _OPTIONS[stage].items() if key in keys]
            if takers and not (isinstance(written, dict) and key in written):
                del section[key]
                self.left_out.append((f"{stage}.{key}", method))
                if key not in _taken(stage, compared) and set(compared) <= set(_OPTIONS[stage]):
                    yield (
                        f"{self._origin.place((stage, key))}: no variant takes this key, which is for "
                        f"{' and '.join(takers)}. Remove it, or add such a method to --vary {stage}.method."
                    )


def _taken(stage: str, methods: list[str]) -> set[str]:
    return {key for method in methods for key in _OPTIONS[stage].get(method, ())}


def _notes(combinations: list[_Combination], variants: list[Variant]) -> Iterator[str]:
    left_out = dict.fromkeys(pair for combination in combinations for pair in combination.left_out)
    for key in dict.fromkeys(key for key, _ in left_out):
        yield f"{key} does not apply to {' or '.join(method for own, method in left_out if own == key)}."
    if len(variants) < len(combinations):
        yield f"Equal variants are merged, which leaves {len(variants):,} of {len(combinations):,} combinations."
    for variant in variants:
        if others := [name for name in dict.fromkeys(variant.merged) if name != variant.name]:
            yield f"The same study as {variant.name}: {'; '.join(others)}."
