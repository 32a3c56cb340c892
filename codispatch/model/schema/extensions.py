"""Plug-ins: planners and device kinds from other packages. docs/extending.md is their manual."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import EntryPoints, entry_points
from typing import TYPE_CHECKING, Annotated, Any, get_args

from pydantic import Field, TypeAdapter, ValidationInfo, WrapSerializer, WrapValidator

from codispatch.model.schema.base import stage
from codispatch.model.schema.devices import AnyEntry, Population
from codispatch.model.schema.methods import AnyPlan, PlanOptions

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pandas import DatetimeIndex

    from codispatch.model.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Horizon:
    """A feeder as one load and one battery, over the T steps that are open to a plan. Profiles have shape (T,)."""

    times: "DatetimeIndex"
    step_h: float
    load_kw: "FloatArray"
    scenarios_kw: "FloatArray"
    weights: "FloatArray"
    import_per_kwh: "FloatArray"
    export_per_kwh: "FloatArray"
    import_limit_kw: "FloatArray"
    export_limit_kw: "FloatArray"
    energy_kwh: float
    power_min_kw: "FloatArray"
    power_max_kw: "FloatArray"
    energy_min_kwh: "FloatArray"
    energy_max_kwh: "FloatArray"
    efficiency: float
    ramp_per_kw2: float = 0.0
    previous_kw: float | None = None


class Planner(PlanOptions, ABC, frozen=True):
    """A method of planning. Its fields are its keys under `plan` in a study."""

    @abstractmethod
    def plan(self, horizon: Horizon) -> "ArrayLike":
        """Return the import to commit in each step, in kW. The feeder commits the nearest that it can deliver."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounds:
    """What N devices can do over T steps. Each is one number, or an array that broadcasts to shape (N, T)."""

    power_max_kw: "ArrayLike"
    energy_max_kwh: "ArrayLike"
    power_min_kw: "ArrayLike" = 0.0
    energy_min_kwh: "ArrayLike" = 0.0
    use_kw: "ArrayLike" = 0.0
    efficiency: float = 1.0


class Device(Population, ABC, frozen=True):
    """A kind of device that stores energy. Its fields are the keys of its entries under `devices` in a study."""

    kind: str

    @abstractmethod
    def initial_kwh(self, members: "IntArray") -> "ArrayLike":
        """Return the energy that the given devices hold at the start. An entry's devices are numbered from 0."""

    @abstractmethod
    def bounds(self, members: "IntArray", times: "DatetimeIndex") -> Bounds:
        """Return the bounds of the given devices in the steps that start at these local times."""


_ENTRY_POINT_GROUPS: dict[str, tuple[str, type[Planner] | type[Device]]] = {
    "method": ("codispatch.planners", Planner),
    "kind": ("codispatch.devices", Device),
}


def built_in_key(section: object, name: str) -> Any:
    """Return a key's value, or None if the section lacks it or is a plug-in, whose keys have their own meaning."""
    return None if isinstance(section, Planner | Device) else getattr(section, name, None)


def installed(key: str) -> EntryPoints:
    """Return the entry points that a study can name under `method` or `kind`. Listing them imports none."""
    return entry_points(group=_ENTRY_POINT_GROUPS[key][0])


def version_of(section: Planner | Device) -> str | None:
    """Return the version of the package that provides a plug-in."""
    key = "method" if isinstance(section, Planner) else "kind"
    entries = installed(key).select(name=getattr(section, key))
    return next((entry.dist.version for entry in entries if entry.dist), None)


def raised_in(section: Planner | Device, error: Exception) -> str:
    """Describe an error, with the last line of the plug-in's own code in its traceback."""
    package = type(section).__module__.partition(".")[0]
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            place = f", at {frame.f_code.co_filename}:{line}"
    return f"{type(error).__name__}: {str(error).rstrip('.')}{place}"


def extension(key: str, name: str) -> type[Planner] | type[Device]:
    """Import a plug-in's class. Raise `ValueError` if it does not load, or does not implement its base class."""
    entry = installed(key)[name]
    _, base = _ENTRY_POINT_GROUPS[key]
    try:
        plugin = entry.load()
    except Exception as error:  # Whatever its module raises.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(
            f"{name!r} is installed, but {entry.value} does not load ({cause}). Mend its package."
        ) from None
    if not (isinstance(plugin, type) and issubclass(plugin, base)) or plugin.__abstractmethods__:
        needed = " and ".join(sorted(base.__abstractmethods__))
        raise ValueError(f"{entry.value} must be a subclass of codispatch.{base.__name__} that defines {needed}.")
    return plugin


def _or_extension(key: str, union: Any) -> tuple[Any, ...]:
    """Return the annotations that let a union of built-in sections accept plug-ins too.

    A plug-in is imported only when a study names it, and cannot take a built-in name.
    """
    names = frozenset(name for member in get_args(union) for name in get_args(member.model_fields[key].annotation))
    return Field(discriminator=key), WrapValidator(partial(_validate, key, names)), WrapSerializer(_serialise)


def _validate(
    key: str, built_in: frozenset[str], value: Any, handler: Callable[[Any], Any], info: ValidationInfo
) -> Any:
    if isinstance(value, _ENTRY_POINT_GROUPS[key][1]):
        return value
    name = value.get(key) if isinstance(value, dict) else None
    if not isinstance(name, str) or name in built_in or name not in installed(key).names:
        return handler(value)
    section: Any = extension(key, name)
    # Under its name, so that faults are placed as those of a union's member are.
    return TypeAdapter(dict[str, section]).validate_python({name: value}, context=info.context)[name]


def _serialise(value: Any, handler: Callable[[Any], Any], info: Any) -> Any:
    if isinstance(value, Planner | Device):
        return value.model_dump(mode=info.mode, exclude_unset=info.exclude_unset)
    return handler(value)


PlanStage = Annotated[AnyPlan, *_or_extension("method", AnyPlan), stage("hedged")]
DeviceEntry = Annotated[AnyEntry, *_or_extension("kind", AnyEntry)]
