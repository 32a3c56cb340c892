"""Digests of all that decides a run's results, by which a checkpoint knows its study."""

import hashlib
import json
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter

from codispatch.model.errors import InputError
from codispatch.model.schema.extensions import Device, Planner, version_of
from codispatch.model.schema.study import Study
from codispatch.studies.storage.authorship import file_digest

_ANYTHING = TypeAdapter[Any](Any)
_NO_MATTER = ("format", "name", "placement", "workers")


def fingerprint(study: Study) -> dict[str, str]:
    """One digest for each key of the study, and one for each file. Where the files lie does not count.

    Keys at their defaults are left out, so that a later release with more keys gives the same digests.
    """
    keys, files = _keys_and_files(study)
    digests = {name: _digest(json.dumps(value, sort_keys=True).encode()) for name, value in keys.items()}
    return digests | {label: _file_digest(path) for path, label in files.items()}


def input_files(*studies: Study) -> list[Path]:
    """Every file that one of the studies names."""
    return [path for study in studies for path in _keys_and_files(study)[1]]


def _keys_and_files(study: Study) -> tuple[dict[str, Any], dict[Path, str]]:
    files: dict[Path, str] = {}
    given = {name: value for name, value in _given(study) if name not in _NO_MATTER}
    return {name: _plain(value, files, paths=name == "network") for name, value in given.items()}, files


def _given(section: BaseModel) -> list[tuple[str, Any]]:
    fields = type(section).model_fields
    return [
        (name, own)
        for name, own in section
        if name in ("kind", "method") or own != fields[name].get_default(call_default_factory=True)
    ]


def _plain(value: Any, files: dict[Path, str], *, paths: bool) -> Any:
    """As JSON, with a label for each file. With `paths`, a text may be a file too."""
    if isinstance(value, Path) or (paths and isinstance(value, str) and Path(value).is_absolute()):
        path = Path(value)
        label = f"the file {path.name}"
        return files.setdefault(path, f"{label} ({len(files) + 1})" if label in files.values() else label)
    if isinstance(value, Planner | Device):  # Its defaults and its code may change with its version.
        ours = (Planner if isinstance(value, Planner) else Device).model_fields
        usual = {name for name, field in ours.items() if getattr(value, name) == field.default}
        keys = {name: _plain(own, files, paths=False) for name, own in value if name not in usual}
        return keys | {"(version)": version_of(value)}
    if isinstance(value, BaseModel):
        return {name: _plain(own, files, paths=paths) for name, own in sorted(_given(value))}
    if isinstance(value, dict):  # Its order may number things, such as groups.
        return [[str(name), _plain(own, files, paths=paths)] for name, own in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(own, files, paths=paths) for own in value]
    if isinstance(value, set | frozenset):
        return sorted(_plain(own, files, paths=paths) for own in value)
    if isinstance(value, timedelta):
        return value.total_seconds()
    return (
        value.isoformat()
        if isinstance(value, date | time)
        else _ANYTHING.dump_python(value, mode="json", fallback=repr)
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _file_digest(path: Path) -> str:
    try:
        return file_digest(path)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}. Check the file.") from None
