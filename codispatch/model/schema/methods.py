"""The methods of planning, tracking and dispersion, and their options. The first of a stage is its default."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field, field_validator

from codispatch.model.schema.base import Amount, Duration, Number, Positive, Section, Whole, stage
from codispatch.model.schema.inputs import PowerFile

REPLAN_HORIZON = timedelta(hours=24)


class ReplanOptions(Section, frozen=True):
    """R and T_fixed of Stai et al. (2020), section 4."""

    every: Duration
    fixed: Whole = Field(default=1, ge=1)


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


class DirectOptions(Section, frozen=True):
    method: Literal["direct"] = "direct"


class RescheduleOptions(Section, frozen=True):
    method: Literal["reschedule"] = "reschedule"
    horizon: Duration = timedelta(hours=11)
    max_imbalance_kw: Amount | None = None


class DisperseOptions(Section, frozen=True):
    method: Literal["plan", "consistent", "least_laxity", "equal_share"] = "plan"


AnyPlan = DeterministicOptions | ScenarioOptions | ProbabilisticOptions | OffsetOptions | CoDistFlowOptions
TrackOptions = DirectOptions | RescheduleOptions
PlanStage = Annotated[AnyPlan, Field(discriminator="method"), stage("deterministic")]
TrackStage = Annotated[TrackOptions, Field(discriminator="method"), stage("direct")]
DisperseStage = Annotated[DisperseOptions, stage("plan")]
