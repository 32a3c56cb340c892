"""The base class of a study file's sections, and the types of their values: numbers, durations, zones and paths."""

import os
import re
from collections.abc import Callable
from datetime import timedelta
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationInfo, WrapValidator

DURATION = r"(\d{1,6}(?:\.\d+)?) ?(s|min|h|d)"
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


class Section(
    BaseModel,
    frozen=True,
    extra="forbid",
    allow_inf_nan=False,
    coerce_numbers_to_str=True,
    use_attribute_docstrings=True,
):
    """A mapping in the study file.

    Docstrings of sections and keys are what editors show and what docs/study-keys.md is made of, so their links start
    in docs/. A last sentence "Default: ..." says what holds where the value of the default does not.
    """


def suggestion(word: str, choices: list[str]) -> str:
    """Return a sentence that names the choice nearest to a misspelt word, or lists the choices if none is near."""
    lowered = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(word.lower(), lowered, n=1, cutoff=0.5):
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from {', '.join(choices[:15])}{', ...' if len(choices) > 15 else ''}."


def duration_text(duration: timedelta) -> str:
    """Format a duration as a study writes it, in the largest of h, min and s that gives a whole number."""
    seconds = int(duration.total_seconds())
    unit = next(unit for unit in ("h", "min", "s") if seconds % _SECONDS[unit] == 0)
    return f"{seconds // _SECONDS[unit]}{unit}"


def _duration(value: Any) -> timedelta:
    """Parse a duration such as 10s, 15min or 6h."""
    if isinstance(value, timedelta):
        return value
    match = re.fullmatch(DURATION, "0s" if value == 0 else str(value).strip())
    if not match:
        raise ValueError(f"{value!r} is not a duration. Write a number and a unit, such as 10s, 15min or 6h.")
    if abs((seconds := float(match[1]) * _SECONDS[match[2]]) - round(seconds)) > 1e-3:
        raise ValueError(f"{value!r} is {seconds:g} s. Give a duration in whole seconds.")
    return timedelta(seconds=round(seconds))


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is no time zone. {suggestion(name, sorted(available_timezones()))}") from None
    return name


def expand_user(path: Path) -> Path:
    """Expand `~`. A name that merely starts with it, as Excel's lock files do, stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def beside_the_study(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the study file's folder, which the reader passes as context."""
    return Path((info.context or {}).get("folder", "."), expand_user(path)).absolute()


def existing_file(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the study file's folder, and raise `ValueError` unless it names a file."""
    path = beside_the_study(path, info)
    try:
        if path.is_file():
            return path
    except OSError as error:
        raise ValueError(f"cannot open {path}: {error.strerror}.") from None
    raise ValueError(f"there is no file {path}. Paths are relative to the study file.")


def as_list(value: Any) -> Any:
    """Wrap a single value in a list, so that a study may leave out the brackets."""
    return value if isinstance(value, list | tuple) else [value]


def no_truth_value(value: Any) -> Any:
    """Refuse true and false, which would otherwise pass for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}.")
    return value


Duration = Annotated[timedelta, BeforeValidator(_duration)]
Zone = Annotated[str, AfterValidator(_zone)]
File = Annotated[Path, AfterValidator(existing_file)]
Number = Annotated[float, BeforeValidator(no_truth_value)]
Whole = Annotated[int, BeforeValidator(no_truth_value)]
Amount = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]


def with_method(value: Any, handler: Callable[[Any], Any], *, default: str) -> Any:
    """Expand the short forms of a stage: a method's bare name, or options without a method, which then stays unset."""
    if not isinstance(value, dict) or "method" in value:
        return handler({"method": value} if isinstance(value, str) else value)
    options = handler({"method": default} | value)
    options.model_fields_set.discard("method")
    return options


def stage(default: str) -> WrapValidator:
    """Return a validator that lets a stage of the loop leave its method out, or be only the method's name."""
    return WrapValidator(partial(with_method, default=default))
