"""The study file as a whole."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field, PrivateAttr, ValidationError, ValidationInfo, field_validator

from codispatch.model.errors import InputError
from codispatch.model.schema import forecasts, methods
from codispatch.model.schema.base import (
    Amount,
    Duration,
    Number,
    Positive,
    Section,
    Whole,
    Zone,
    duration_text,
)
from codispatch.model.schema.city import CityOptions
from codispatch.model.schema.extensions import DeviceEntry, PlanStage
from codispatch.model.schema.networks import Networks
from codispatch.model.schema.profiles import Profile
from codispatch.model.schema.size import MAX_DEVICES, MAX_STEPS, MAX_TICKS
from codispatch.model.schema.snapshots import sharing_snapshots
from codispatch.model.schema.tariffs import TariffSection

STUDY_FORMAT = 1

Key = tuple[str | int, ...]
"""The path to a value in the study file, such as ("devices", 0, "bus")."""


class ConnectionLimits(Section, frozen=True):
    """Limits on the power at a connection point."""

    import_kw: Amount | None = None
    """The highest import that is allowed."""
    export_kw: Amount | None = None
    """The highest export that is allowed."""


class GroupLimits(ConnectionLimits, frozen=True):
    """A limit on the sum of some devices of one feeder. Groups are disjoint, or lie one inside the other."""

    devices: tuple[str, ...] = Field(min_length=1)
    """The names of any entries except generators, or of some of an entry's chargers, as `garage/C1` or `garage/A*`."""
    current_a: Amount | None = None
    """The highest current on each [phase](charging-sites.md#electrics)."""
    reserve_a: Amount | None = None
    """The current on each phase that is [set aside](charging-sites.md#the-reserve-for-other-load) for the group's other
    load. It is taken off `current_a`, and three times off `import_kw`.
    """


class SharedLimits(ConnectionLimits, frozen=True):
    """A [limit](city.md#shared-limits) on the sum of some feeders."""

    feeders: tuple[str, ...] = Field(min_length=1)
    """The feeders' names. A trunk's name stands for all its feeders."""


class Limits(ConnectionLimits, frozen=True):
    """The study's limits. At this level, `import_kw` and `export_kw` apply to the sum of all feeders."""

    current_a: Amount | None = None
    """The highest current on each phase of the connection, for a site without a network."""
    reserve_a: Amount | None = None
    """The current on each phase that is [set aside](charging-sites.md#the-reserve-for-other-load) for other load. Cars
    and charging batteries never get more than `current_a`, or else a third of `import_kw`, less this.
    """
    feeders: dict[str, ConnectionLimits] = Field(default_factory=dict)
    """The limits of single feeders, by the feeder's name."""
    shared: dict[str, SharedLimits] = Field(default_factory=dict)
    """Limits on the sum of some feeders, under names of your choice."""
    groups: dict[str, GroupLimits] = Field(default_factory=dict)
    """Limits on groups of devices, under names of your choice. `aggregation: summed` does not support them."""
    min_voltage_pu: Annotated[Number, Field(gt=0, le=1.5)] | None = None
    """The lowest voltage at any bus. Default: each bus's `min_vm_pu`, or 0.9."""
    max_voltage_pu: Annotated[Number, Field(gt=0, le=1.5)] | None = None
    """The highest voltage at any bus. Default: each bus's `max_vm_pu`, or 1.1."""
    max_loading_percent: Positive | None = None
    """The highest loading of lines, transformers and switches, by current. Default: each element's own, or 100."""


class ResultsSection(Section, frozen=True):
    """The optional parts of the results."""

    devices: bool | None = None
    """Whether to keep `devices.parquet`. Default: true up to 10,000 devices."""
    buses: bool | None = None
    """Whether to keep [`buses.parquet`](results.md#busesparquet-and-branchesparquet). Default: true up to two million
    rows.
    """
    branches: bool | None = None
    """Whether to keep `branches.parquet`. Default: true up to two million rows."""
    baselines: bool | None = None
    """Whether a site with cars or batteries is compared with [the simple rules](results.md#the-simple-rules).
    Default: true up to a million steps of cars' stays and batteries.
    """


@dataclass(frozen=True)
class Origin:
    """Where each key of a study was written, for error messages."""

    file: str = "study"
    lines: dict[Key, int] = field(default_factory=dict)
    overridden: tuple[Key, ...] = ()

    @staticmethod
    def path(key: Key) -> str:
        """Return a key as text, such as `devices[0].bus`."""
        return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")

    def place(self, key: Key) -> str:
        """Return the file, line and path of a key, or the `--set` argument that overrides it."""
        path = self.path(key)
        if any(key[: len(overridden)] == overridden for overridden in self.overridden):
            return f"--set {path}"
        line = next((f":{self.lines[key[:n]]}" for n in range(len(key), 0, -1) if key[:n] in self.lines), "")
        return f"{self.file}{line}: {path}" if path else self.file


class Study(Section, frozen=True):
    """A study that has passed the schema. `codispatch.run` checks its data and its network.

    In Python, `Study(**keys)` takes [pandas objects and a pandapowerNet](notebooks.md) in place of files, and copies
    them. It raises `InputError` with every fault that the schema finds.
    """

    format: Literal[1] = 1
    """The version of this format."""
    name: str | None = None
    """The report's title."""
    timezone: Zone
    """The time zone of the days, the calendar, and stamps that have no offset, such as `Europe/Berlin`."""
    start: date = Field(ge=date(1971, 1, 1), le=date(2200, 1, 1))
    """The first local day. Earlier data is history."""
    days: Whole = Field(ge=1, le=3660)
    """How many local days are planned and operated."""
    step: Duration = timedelta(minutes=15)
    """The plan's time step. It divides the hour, and is at least `1min`."""
    tick: Duration | None = None
    """The control period. It divides the step. Default: the step."""
    seed: Whole = Field(default=0, ge=0)
    """The random seed for the scenarios of `arma`, `quantile` and `file`, the errors of simulated equivalent circuits,
    and the order in which the exact solver visits the devices.
    """
    network: Networks | None = None
    """A [network's file](networks.md), a name such as `mv_oberrhein` or `cigre_lv`, or `simbench:CODE`; a mapping with
    changes to it; or a list of either, for [separate networks](networks.md#several-networks). Default: a single bus.
    """
    split: Literal["slack", "transformer", "feeder"] = "slack"
    """Where the network is divided into [feeders](city.md#splitting-a-network), each of which commits a plan. A single
    bus is the feeder `site`.
    """
    voltage_v: Positive = 230
    """The voltage between phase and neutral, for pilots and limits in amperes."""
    profiles: tuple[Profile, ...] = ()
    """Series that drive the network's own loads, generators and storage. See [profiles](profiles.md)."""
    devices: tuple[DeviceEntry, ...]
    """The devices that are added to the network, or connected to the single bus. The list may be empty."""
    limits: Limits = Limits()
    """The limits of the connection, of feeders, of groups of devices and of the network."""
    city: CityOptions = CityOptions()
    """How several feeders act together."""
    tariff: TariffSection = TariffSection()
    """The prices of energy, of peak demand and of deviating from the plan."""
    forecast: forecasts.ForecastStage = forecasts.RegressionOptions()
    """How loads, PV and cars are [forecast](forecasts.md). Default: `regression`."""
    plan: PlanStage = methods.DeterministicOptions()
    """How the commitment is [planned](methods.md#plans). Default: `hedged`."""
    replan: methods.ReplanOptions | None = None
    """When further plans are made during the day. Default: one plan a day."""
    track: methods.TrackStage = methods.EconomicOptions()
    """How the plan is [followed](methods.md#tracking). Default: `economic`."""
    disperse: methods.DisperseStage = methods.DisperseOptions()
    """How a set-point is [shared](methods.md#dispersion) among the devices. Default: `plan`."""
    drivers: methods.DriverOptions = methods.DriverOptions()
    """How long a car may wait, and which goes first."""
    tolerance_kw: Positive | None = None
    """The largest deviation that still counts as on plan. Default: 0.1 % of the mean uncontrolled power."""
    placement: Literal["actors", "packed", "inline"] | None = None
    """Which agents are [Ray actors](cluster.md#on-one-machine). No result depends on it. Default: `actors` up to 20
    devices, `packed` above that or with `workers`."""
    workers: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    """How many actors share the islands under `packed`. Default: one for each CPU."""
    shards: Annotated[Whole, Field(ge=1, le=64)] | None = None
    """The number of [shards](fleets.md#shards) into which a feeder's batteries and chargers are partitioned. Default:
    one per 25,000 devices, up to 8.
    """
    results: ResultsSection = ResultsSection()
    """What the [results](results.md) hold."""

    _origin: Origin = PrivateAttr(default_factory=Origin)

    def __init__(self, /, **keys: Any) -> None:
        from codispatch.model.schema.faults import describe_faults, repeated_names  # That module imports this one.

        faults = list(repeated_names(keys, Origin()))
        try:
            with sharing_snapshots():
                super().__init__(**keys)
        except ValidationError as error:
            raise InputError(*describe_faults(error, Origin()), *faults) from None
        if faults := faults + [f"{place(self, *key)}: {cause}" for key, cause in size_faults(self)]:
            raise InputError(*faults)

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # Or model_validate would lose its context.

    def model_post_init(self, context: Any) -> None:
        """Keep the record of where the keys were written, which the reader passes as context."""
        if context and "origin" in context:
            self._origin = context["origin"]  # type: ignore[misc]

    @field_validator("start", mode="before")
    @classmethod
    def _written_as_a_date(cls, start: Any) -> Any:
        if isinstance(start, int | float | datetime):
            raise ValueError("must be a date such as 2019-06-03. A run starts at local midnight.")
        return start

    @field_validator("step")
    @classmethod
    def _divides_the_hour(cls, step: timedelta) -> timedelta:
        if step < timedelta(minutes=1) or timedelta(hours=1) % step:
            raise ValueError("must divide the hour and be at least 1min. Use 5min, 15min, 30min or 1h.")
        return step

    @field_validator("tick")
    @classmethod
    def _divides_the_step(cls, tick: timedelta | None, info: ValidationInfo) -> timedelta | None:
        step = info.data.get("step")
        if tick is not None and step and (not tick or step % tick):
            raise ValueError(f"must divide the step of {duration_text(step)}.")
        return tick

    @field_validator("plan")
    @classmethod
    def _in_whole_steps(cls, plan: methods.PlanOptions, info: ValidationInfo) -> methods.PlanOptions:
        step = info.data.get("step")
        if step and (plan.gate % step or plan.lookahead % step):
            raise ValueError(f"gate and lookahead must be whole steps of {duration_text(step)}.")
        return plan

    @field_validator("replan")
    @classmethod
    def _fits_its_horizon(
        cls, replan: methods.ReplanOptions | None, info: ValidationInfo
    ) -> methods.ReplanOptions | None:
        step = info.data.get("step")
        if replan is None or not step:
            return replan
        if replan.every is None:
            if replan.fixed * step >= methods.REPLAN_HORIZON:
                raise ValueError("the fixed steps must be less than 24h. Lower fixed.")
            return replan
        if not replan.every or replan.every % step:
            raise ValueError(f"every must be one or more whole steps of {duration_text(step)}.")
        if replan.fixed > replan.every // step:
            raise ValueError(f"fixed must be at most the {replan.every // step} steps between two replans. Lower it.")
        if replan.every + replan.fixed * step > methods.REPLAN_HORIZON:
            raise ValueError("every and the fixed steps must fit in 24h together. Leave replan out for one plan a day.")
        return replan


def size_faults(study: Study) -> Iterator[tuple[Key, str]]:
    """Yield a key and a message for each total that is too large, although every key is within its own bounds."""
    length = timedelta(days=study.days)
    if (steps := length // study.step) > MAX_STEPS:
        yield ("days",), f"makes {steps:,} steps, and the limit is {MAX_STEPS:,}. Lower days, or lengthen step."
    if study.tick and (ticks := length // study.tick) > MAX_TICKS:
        yield ("tick",), f"makes {ticks:,} ticks, and the limit is {MAX_TICKS:,}. Lower days, or lengthen tick."
    if (devices := sum(getattr(entry, "count", None) or 1 for entry in study.devices)) > MAX_DEVICES:
        yield ("devices",), f"has {devices:,} devices, and the limit is {MAX_DEVICES:,}. Lower count."


def origin_of(study: Study) -> Origin:
    """Return the record of where the study's keys were written."""
    return study._origin


def place(study: Study, *key: str | int) -> str:
    """Return the file, line and path of a key, to start an error message with."""
    return study._origin.place(key)
