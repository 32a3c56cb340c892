"""The study file as a whole. docs/study-file.md describes every key."""

from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator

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
from codispatch.model.schema.devices import Profile
from codispatch.model.schema.extensions import DeviceEntry, PlanStage
from codispatch.model.schema.networks import Networks
from codispatch.model.schema.tariffs import TariffSection

STUDY_FORMAT = 1

Key = tuple[str | int, ...]


class ConnectionLimits(Section, frozen=True):
    import_kw: Amount | None = None
    export_kw: Amount | None = None


class GroupLimits(ConnectionLimits, frozen=True):
    devices: tuple[str, ...] = Field(min_length=1)
    current_a: Amount | None = None


class SharedLimits(ConnectionLimits, frozen=True):
    feeders: tuple[str, ...] = Field(min_length=1)


class Limits(ConnectionLimits, frozen=True):
    current_a: Amount | None = None
    feeders: dict[str, ConnectionLimits] = Field(default_factory=dict)
    shared: dict[str, SharedLimits] = Field(default_factory=dict)
    groups: dict[str, GroupLimits] = Field(default_factory=dict)
    min_voltage_pu: Annotated[Number, Field(gt=0, le=1.5)] | None = None
    max_voltage_pu: Annotated[Number, Field(gt=0, le=1.5)] | None = None
    max_loading_percent: Positive | None = None


class ResultsSection(Section, frozen=True):
    devices: bool | None = None
    baselines: bool | None = None


@dataclass(frozen=True)
class Origin:
    """Where each key of a study was written, for error messages."""

    file: str = "study"
    lines: dict[Key, int] = field(default_factory=dict)
    overridden: tuple[Key, ...] = ()

    def place(self, key: Key) -> str:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
        if any(key[: len(overridden)] == overridden for overridden in self.overridden):
            return f"--set {path}"
        line = next((f":{self.lines[key[:n]]}" for n in range(len(key), 0, -1) if key[:n] in self.lines), "")
        return f"{self.file}{line}: {path}" if path else self.file


class Study(Section, frozen=True):
    """A study that has passed the schema. `codispatch.run` checks its data and its network."""

    format: Literal[1] = 1
    name: str | None = None
    timezone: Zone
    start: date = Field(ge=date(1971, 1, 1), le=date(2200, 1, 1))
    days: Whole = Field(ge=1, le=3660)
    step: Duration = timedelta(minutes=15)
    tick: Duration | None = None
    seed: Whole = Field(default=0, ge=0)
    network: Networks | None = None
    split: Literal["slack", "transformer", "feeder"] = "slack"
    voltage_v: Positive = 230
    profiles: tuple[Profile, ...] = ()
    devices: tuple[DeviceEntry, ...]
    limits: Limits = Limits()
    city: CityOptions = CityOptions()
    tariff: TariffSection = TariffSection()
    forecast: forecasts.ForecastStage = forecasts.SimilarDaysOptions()
    plan: PlanStage = methods.DeterministicOptions()
    replan: methods.ReplanOptions | None = None
    track: methods.TrackStage = methods.DirectOptions()
    disperse: methods.DisperseStage = methods.DisperseOptions()
    drivers: methods.DriverOptions = methods.DriverOptions()
    tolerance_kw: Positive | None = None
    placement: Literal["actors", "packed", "inline"] | None = None
    workers: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    shards: Annotated[Whole, Field(ge=1, le=64)] | None = None
    results: ResultsSection = ResultsSection()

    _origin: Origin = PrivateAttr(default_factory=Origin)

    def model_post_init(self, context: Any) -> None:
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


def origin_of(study: Study) -> Origin:
    return study._origin


def place(study: Study, *key: str | int) -> str:
    """The file, line and path of a key, to start an error message with."""
    return study._origin.place(key)
