"""Planners and device kinds from other packages. docs/extending.md is their manual."""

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


class Planner(PlanOptions, ABC, frozen=True):
    """A method of planning. Its fields are its keys under `plan` in a study."""

    @abstractmethod
    def plan(self, horizon: Horizon) -> "ArrayLike":
        """The import to commit in each step, in kW. The feeder commits the nearest that its devices can deliver."""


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
        """What some of the entry's devices, numbered from 0, hold at the start."""

    @abstractmethod
    def bounds(self, members: "IntArray", times: "DatetimeIndex") -> Bounds:
        """For the steps that start at these local times."""


_GROUPS: dict[str, tuple[str, type[Planner] | type[Device]]] = {
    "method": ("codispatch.planners", Planner),
    "kind": ("codispatch.devices", Device),
}


def built_in_key(section: object, name: str) -> Any:
    """None if the section has no such key. One of that name in an extension means something else."""
    return None if isinstance(section, Planner | Device) else getattr(section, name, None)


def installed(key: str) -> EntryPoints:
    """Those that a study names by this key. Listing them imports none."""
    return entry_points(group=_GROUPS[key][0])


def version_of(section: Planner | Device) -> str | None:
    """Of the package that it comes from."""
    key = "method" if isinstance(section, Planner) else "kind"
    return next((own.dist.version for own in installed(key).select(name=getattr(section, key)) if own.dist), None)


def raised_in(section: Planner | Device, error: Exception) -> str:
    """The error, with the last line of the extension's own code that it passed."""
    package, place = type(section).__module__.partition(".")[0], ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            place = f", at {frame.f_code.co_filename}:{line}"
    return f"{type(error).__name__}: {str(error).rstrip('.')}{place}"


def extension(key: str, name: str) -> type[Planner] | type[Device]:
    point, base = installed(key)[name], _GROUPS[key][1]
    try:
        found = point.load()
    except Exception as error:  # Whatever its module raises.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(
            f"{name!r} is installed, but {point.value} does not load ({cause}). Mend its package."
        ) from None
    if not (isinstance(found, type) and issubclass(found, base)) or found.__abstractmethods__:
        needed = " and ".join(sorted(base.__abstractmethods__))
        raise ValueError(f"{point.value} must be a subclass of codispatch.{base.__name__} that defines {needed}.")
    return found


def _or_extension(key: str, union: Any) -> tuple[Any, ...]:
    """An extension is imported only when a study names it, and cannot take a name of ours."""
    own = frozenset(name for member in get_args(union) for name in get_args(member.model_fields[key].annotation))
    return Field(discriminator=key), WrapValidator(partial(_validated, key, own)), WrapSerializer(_serialised)


def _validated(key: str, own: frozenset[str], value: Any, usual: Callable[[Any], Any], info: ValidationInfo) -> Any:
    if isinstance(value, _GROUPS[key][1]):
        return value
    name = value.get(key) if isinstance(value, dict) else None
    if not isinstance(name, str) or name in own or name not in installed(key).names:
        return usual(value)
    section: Any = extension(key, name)
    # Under its name, so that faults are placed as those of a union's member are.
    return TypeAdapter(dict[str, section]).validate_python({name: value}, context=info.context)[name]


def _serialised(value: Any, usual: Callable[[Any], Any], info: Any) -> Any:
    if isinstance(value, Planner | Device):
        return value.model_dump(mode=info.mode, exclude_unset=info.exclude_unset)
    return usual(value)


PlanStage = Annotated[AnyPlan, *_or_extension("method", AnyPlan), stage("deterministic")]
DeviceEntry = Annotated[AnyEntry, *_or_extension("kind", AnyEntry)]
