"""The methods of planning, tracking and dispersion, and their options. The first of a stage is its default."""

from datetime import timedelta
from math import inf
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from codispatch.model.schema.base import Amount, Duration, Number, Positive, Section, Share, Whole, as_list, stage
from codispatch.model.schema.inputs import PowerFile

REPLAN_HORIZON = timedelta(hours=24)


class ReplanOptions(Section, frozen=True):
    """R and T_fixed of Stai et al. (2020), section 4, and the triggers of Cominesi et al., section V."""

    every: Duration | None = None
    when: Annotated[tuple[Literal["alert", "forecast"], ...], BeforeValidator(as_list)] = ()
    drift: Number = Field(default=0.1, gt=0, le=1)
    fixed: Whole = Field(default=1, ge=1)
    commitment: Literal["revise", "keep"] | None = None

    @model_validator(mode="after")
    def _has_a_trigger(self) -> Self:
        if self.every is None and not self.when:
            raise ValueError("give every, such as 6h, or when: alert or forecast. Leave replan out for one plan a day.")
        return self


class PlanOptions(Section, frozen=True):
    method: str
    scenarios: Whole = Field(default=10, ge=1, le=1000)
    gate: Duration = timedelta(0)
    lookahead: Duration = timedelta(hours=6)

    @field_validator("gate")
    @classmethod
    def _within_the_day_before(cls, gate: timedelta) -> timedelta:
        if gate > timedelta(hours=23):
            raise ValueError("must be at most 23h, so that it falls on the day before.")
        return gate

    @field_validator("lookahead")
    @classmethod
    def _within_a_week(cls, lookahead: timedelta) -> timedelta:
        if lookahead > timedelta(days=7):
            raise ValueError("must be at most 7d.")
        return lookahead


class DeterministicOptions(PlanOptions, frozen=True):
    method: Literal["deterministic"] = "deterministic"
    aggregation: Literal["exact", "summed"] = "exact"
    gap: Number = Field(default=1e-6, gt=0, lt=1)
    ramp_per_kw2: Amount = 0
    target: PowerFile | None = None
    tracking_per_kw2h: Positive = 1


class Weights(Section, frozen=True):
    """Of objective (13) in Stai et al. (2020), on a scale where the dearest energy costs 2."""

    band: Amount = Field(default=1, le=50)
    reactive: Amount = Field(default=1, le=50)
    mismatch: Positive = Field(default=10, le=50)


class CoDistFlowOptions(PlanOptions, frozen=True):
    method: Literal["codistflow"] = "codistflow"
    weights: Weights = Weights()
    band_margin: Number = Field(default=0.05, ge=0, le=0.5)
    aggregate_above: Whole = Field(default=20, ge=0)
    zones: Whole = Field(default=4, ge=1, le=20)
    solver: Literal["structured", "clarabel", "scs"] = "structured"


class ProbabilisticOptions(PlanOptions, frozen=True):
    method: Literal["probabilistic"] = "probabilistic"
    security: Number = Field(default=0.8, gt=0, lt=1)
    ramp_per_kw2: Amount = 0


class ScenarioOptions(PlanOptions, frozen=True):
    method: Literal["scenario"] = "scenario"


class OffsetOptions(PlanOptions, frozen=True):
    method: Literal["offset"] = "offset"
    peak_kw: Number | None = None


class CommitmentOptions(PlanOptions, frozen=True):
    method: Literal["commitment"] = "commitment"
    band_margin: Number = Field(default=0.05, ge=0, le=0.5)
    variation_per_kwh: Amount = 0
    deviation_per_kwh: Positive | None = None
    gap: Number = Field(default=1e-4, gt=0, lt=1)


class DirectOptions(Section, frozen=True):
    method: Literal["direct"] = "direct"


class RescheduleOptions(Section, frozen=True):
    method: Literal["reschedule", "receding"] = "reschedule"
    horizon: Duration = timedelta(hours=11)
    max_imbalance_kw: Amount | None = None

    @property
    def chosen_imbalance_kw(self) -> float:
        """How far it may aim off the plan before it must. `receding` never does."""
        return 0.0 if self.method == "receding" else inf if self.max_imbalance_kw is None else self.max_imbalance_kw


class MpcOptions(Section, frozen=True):
    method: Literal["mpc"] = "mpc"
    solver: Literal["fast", "scs"] = "fast"
    time_limit_s: Positive | None = None


class StochasticOptions(Section, frozen=True):
    method: Literal["stochastic_mpc"] = "stochastic_mpc"
    risk: Number = Field(default=0.05, ge=0.001, le=0.5)
    tolerance_kwh: Positive | None = None
    tightening: Literal["gaussian", "cantelli", "scenarios"] = "gaussian"
    time_limit_s: Positive | None = None


class ScheduleOptions(Section, frozen=True):
    method: Literal["schedule"] = "schedule"


class DisperseOptions(Section, frozen=True):
    method: Literal["plan", "battery_first", "consistent", "least_laxity", "equal_share"] = "plan"


class DriverOptions(Section, frozen=True):
    risk: Number = Field(default=0.02, ge=0, le=0.5)
    fairness: Share = 0.4


AnyPlan = (
    DeterministicOptions
    | ScenarioOptions
    | ProbabilisticOptions
    | OffsetOptions
    | CoDistFlowOptions
    | CommitmentOptions
)
TrackOptions = DirectOptions | RescheduleOptions | MpcOptions | StochasticOptions | ScheduleOptions
TrackStage = Annotated[TrackOptions, Field(discriminator="method"), stage("direct")]
DisperseStage = Annotated[DisperseOptions, stage("plan")]
