"""Digests of all that decides a run's results, by which a checkpoint knows its study."""

import json
from collections.abc import Mapping
from datetime import date, time, timedelta
from hashlib import sha256
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter

from codispatch.files.opendss import included_files
from codispatch.model.errors import InputError
from codispatch.model.schema.extensions import Device, Planner, version_of
from codispatch.model.schema.snapshots import Snapshot
from codispatch.model.schema.study import Study
from codispatch.studies.storage.authorship import file_digest
from codispatch.studies.storage.defaults import CURRENT, Defaults, default_stage, of_methods, study_under

_ANYTHING = TypeAdapter[Any](Any)
_WITHOUT_EFFECT = ("format", "name", "placement", "workers")


def fingerprint(study: Study, defaults: Defaults = CURRENT) -> dict[str, str]:
    """Return a digest of each key of the study, and of each file's content. Where the files lie does not count.

    An object that stands for a file counts by its content, as part of its key.

    Keys at their defaults are left out, so that a later release with more keys gives the same digests. With
    the `defaults` of an earlier release, they are the digests that it gave.
    """
    defaults = of_methods(defaults)
    keys, files = _keys_and_files(study_under(study, defaults), defaults)
    digests = {name: sha256(json.dumps(value, sort_keys=True).encode()).hexdigest() for name, value in keys.items()}
    return digests | {label: _file_digest(path) for path, label in files.items()}


def input_files(*studies: Study) -> list[Path]:
    """Return every file that one of the studies names."""
    return [path for study in studies for path in _keys_and_files(study, of_methods(CURRENT))[1]]


def _keys_and_files(study: Study, defaults: Defaults) -> tuple[dict[str, Any], dict[Path, str]]:
    files: dict[Path, str] = {}
    keys = {
        name: _to_json(value, files, paths=name == "network", defaults=defaults.get(name))
        for name, value in _set_keys(study, {stage: default_stage(stage, defaults) for stage in defaults})
        if name not in _WITHOUT_EFFECT
    }
    return keys, files


def _set_keys(section: BaseModel, defaults: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Return a section's `kind` or `method`, and its keys that differ from `defaults`, or else from their own."""
    fields = type(section).model_fields
    return [
        (name, inner)
        for name, inner in section
        if name in ("kind", "method")
        or inner != defaults.get(name, fields[name].get_default(call_default_factory=True))
    ]


def _to_json(value: Any, files: dict[Path, str], *, paths: bool, defaults: Mapping[str, Any] | None = None) -> Any:
    """Return a value as JSON, with a label for each file, which joins `files`. With `paths`, text may be a file."""
    defaults = defaults or {}
    if isinstance(value, Path) or (paths and isinstance(value, str) and Path(value).is_absolute()):
        for path in [Path(value), *(included_files(Path(value)) if paths else ())]:
            label = f"the file {path.name}"
            files.setdefault(path, f"{label} ({len(files) + 1})" if label in files.values() else label)
        return files[Path(value)]
    if isinstance(value, Snapshot):
        return {value.kind: value.digest}
    if isinstance(value, Planner | Device):  # Its defaults and its code may change with its version.
        base_fields = (Planner if isinstance(value, Planner) else Device).model_fields
        left_out = base_fields.keys() - dict(_set_keys(value, defaults)).keys()
        keys = {name: _to_json(inner, files, paths=False) for name, inner in value if name not in left_out}
        return keys | {"(version)": version_of(value)}
    if isinstance(value, BaseModel):
        return {name: _to_json(inner, files, paths=paths) for name, inner in sorted(_set_keys(value, defaults))}
    if isinstance(value, dict):  # Its order may number things, such as groups.
        return [[str(name), _to_json(inner, files, paths=paths)] for name, inner in value.items()]
    if isinstance(value, list | tuple):
        return [_to_json(inner, files, paths=paths) for inner in value]
    if isinstance(value, set | frozenset):
        return sorted(_to_json(inner, files, paths=paths) for inner in value)
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, date | time):
        return value.isoformat()
    return _ANYTHING.dump_python(value, mode="json", fallback=repr)


def _file_digest(path: Path) -> str:
    try:
        return file_digest(path)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. Check the file.") from None
