"""The methods of planning, tracking and dispersion, and their options. The first of a stage is its default."""

from datetime import timedelta
from math import inf
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from codispatch.model.schema.base import Amount, Duration, Number, Positive, Section, Share, Whole, as_list, stage
from codispatch.model.schema.inputs import PowerFile

REPLAN_HORIZON = timedelta(hours=24)


class ReplanOptions(Section, frozen=True):
    """The rules for planning again during the day. `every` and `fixed` are R and T_fixed of Stai et al. (2020), section
    4; `when` is from Cominesi et al., section V.
    """

    every: Duration | None = None
    """The period of re-planning, counted from midnight. Give this, `when`, or both."""
    when: Annotated[tuple[Literal["alert", "forecast"], ...], BeforeValidator(as_list)] = ()
    """The [events](real-time.md#updates) on which a new plan is made."""
    drift: Number = Field(default=0.1, gt=0, le=1)
    """The share of their capacity by which batteries must be off plan to raise an alert."""
    fixed: Whole = Field(default=1, ge=1)
    """How many of the coming steps a revision leaves as they are."""
    commitment: Literal["revise", "keep"] | None = None
    """Whether a new plan [revises](methods.md#re-dispatch) the commitment. Default: `keep` under the planner
    `commitment`, otherwise `revise`."""

    @model_validator(mode="after")
    def _has_a_trigger(self) -> Self:
        if self.every is None and not self.when:
            raise ValueError("give every, such as 6h, or when: alert or forecast. Leave replan out for one plan a day.")
        return self


class PlanOptions(Section, frozen=True):
    """The options that all planners have."""

    method: str
    """The planner's name."""
    scenarios: Whole = Field(default=10, ge=1, le=1000)
    """The most scenarios that the forecast gives."""
    gate: Duration = timedelta(0)
    """How long before local midnight the day's plan is issued, in whole steps up to `23h`."""
    lookahead: Duration = timedelta(hours=6)
    """How far past the day the plan looks, in whole steps up to `7d`."""
    smoothing: Number = Field(default=1, ge=0, le=1000)
    """A factor on the small cost that [smooths the plan](methods.md#smooth-plans). With 0, a paper's method runs as
    published."""
    max_ramp_kw_per_h: Positive | None = None
    """A [hard limit](methods.md#the-ramp-limit) on how fast each feeder's plan rises or falls. 400 allows 100 kW from
    one quarter-hour to the next."""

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
    """The options of the planners `hedged` and `deterministic`."""

    method: Literal["hedged", "deterministic"] = "hedged"
    """`deterministic` commits the [cheapest schedule](methods.md#deterministic) for the mean forecast. `hedged` goes on
    to [adapt it](methods.md#hedged) to the forecast's errors and to the tracker."""
    aggregation: Literal["exact", "summed"] = "exact"
    """Whether every device is scheduled, or their [sum](fleets.md#why-not-one-big-battery), which is the baseline."""
    gap: Number = Field(default=1e-6, gt=0, lt=1)
    """The relative optimality gap within which the plan is proved the cheapest."""
    ramp_per_kw2: Amount = 0
    """A cost on the squared change of import from step to step."""
    target: PowerFile | None = None
    """An import to aim for, known in advance; for a study with one feeder."""
    tracking_per_kw2h: Positive = 1
    """A cost per hour on the squared distance from the target."""


class Weights(Section, frozen=True):
    """The weights of objective (13) in Stai et al. (2020), on a scale where the dearest energy costs 2."""

    band: Amount = Field(default=1, le=50)
    """w₁, the weight of the batteries' energy outside the preferred band."""
    reactive: Amount = Field(default=1, le=50)
    """w₂, the weight of the reactive power at the feeder's head."""
    mismatch: Positive = Field(default=10, le=50)
    """w₅, the weight of each scenario's deviation from the plan."""


class CoDistFlowOptions(PlanOptions, frozen=True):
    """The options of the planner `codistflow`."""

    method: Literal["codistflow"] = "codistflow"
    """[One plan](methods.md#codistflow) of active and reactive power for all scenarios, after Stai et al."""
    weights: Weights = Weights()
    """The weights of the terms of the objective."""
    band_margin: Number = Field(default=0.05, ge=0, le=0.5)
    """The share of capacity by which the preferred band lies inside the allowed one."""
    aggregate_above: Whole = Field(default=20, ge=0)
    """A feeder with more batteries, chargers and curtailable plants than this is planned
    [through aggregates](grid-limits.md#fleets-in-codistflow)."""
    zones: Whole = Field(default=4, ge=1, le=20)
    """The most zones into which the network is divided for those aggregates."""
    solver: Literal["structured", "clarabel", "scs"] = "structured"
    """The solver of the [convex step](solver.md)."""


class ProbabilisticOptions(PlanOptions, frozen=True):
    """The options of the planner `probabilistic`."""

    method: Literal["probabilistic"] = "probabilistic"
    """The cheapest plan with a [chosen reliability](reliability.md#probabilistic), after Appino. It needs a forecast
    with a spread, or `perfect`."""
    security: Number = Field(default=0.8, gt=0, lt=1)
    """The share of steps in which the plan is to be followed."""
    ramp_per_kw2: Amount = 0
    """A cost on the squared change of import from step to step."""


class ScenarioOptions(PlanOptions, frozen=True):
    """The options of the planner `scenario`."""

    method: Literal["scenario"] = "scenario"
    """The [least expected cost](reliability.md#scenario) over the scenarios, imbalances included. It needs two
    scenarios or more, or the forecast `perfect`."""


class OffsetOptions(PlanOptions, frozen=True):
    """The options of the planner `offset`."""

    method: Literal["offset"] = "offset"
    """The mean forecast plus the [least offset](reliability.md#offset) that covers all scenarios, after Sossan et al.
    It needs two scenarios or more, or the forecast `perfect`."""
    max_import_kw: Number | None = None
    """The most that the plan may import."""


class CommitmentOptions(PlanOptions, frozen=True):
    """The options of the planner `commitment`."""

    method: Literal["commitment"] = "commitment"
    """A mixed-integer plan that [starts and stops generators](real-time.md#generators-and-commitment), after Cominesi
    et al."""
    band_margin: Number = Field(default=0.05, ge=0, le=0.5)
    """The share of capacity that batteries keep clear of both ends of their allowed range."""
    variation_per_kwh: Amount = 0
    """A cost on each battery's change of power, times the step."""
    deviation_per_kwh: Positive | None = None
    """A cost on deviating from a commitment. Default: five times the dearest price, or more."""
    gap: Number = Field(default=1e-4, gt=0, lt=1)
    """The relative gap at which the solver stops."""


class TrackerOptions(Section, frozen=True):
    """The base class of the trackers' options. Its class variables say what a tracker needs of a study."""

    models_ticks: ClassVar[bool] = False  # It predicts the rest of a step, so it wants sources measured every tick.
    most_ticks: ClassVar[float] = inf  # The most ticks that a step may have.
    runs_live: ClassVar[bool] = True

    @property
    def looks_ahead(self) -> timedelta | None:
        """The tracker's horizon if it may aim off the plan, else None. A plan's Monte Carlo simulation uses it too."""
        return None

    @property
    def chosen_imbalance_kw(self) -> float:
        """The largest imbalance that the tracker may take on by choice, before the devices' limits force one."""
        return 0.0


class EconomicOptions(TrackerOptions, frozen=True):
    """The options of the tracker `economic`."""

    method: Literal["economic"] = "economic"
    """The fleet follows the plan [as far as that pays](methods.md#tracking), and keeps a reserve for later limits."""


class DirectOptions(TrackerOptions, frozen=True):
    """The options of the tracker `direct`."""

    method: Literal["direct"] = "direct"
    """The fleet takes the [whole difference](methods.md#tracking) between plan and load."""


class RescheduleOptions(TrackerOptions, frozen=True):
    """The options of the trackers `reschedule` and `receding`."""

    method: Literal["reschedule", "receding"] = "reschedule"
    """`reschedule` [spreads an imbalance](reliability.md#the-reschedule-tracker) that it sees coming. `receding`
    [schedules every unit anew](charging-sites.md#the-three-stage-station) at each step."""
    horizon: Duration = timedelta(hours=11)
    """How far ahead the tracker looks."""
    max_imbalance_kw: Amount | None = None
    """The most by which `reschedule` aims off the plan. Default: no limit."""

    @property
    def looks_ahead(self) -> timedelta:
        """The tracker's horizon."""
        return self.horizon

    @property
    def chosen_imbalance_kw(self) -> float:
        """`max_imbalance_kw` for `reschedule`, and 0 for `receding`."""
        if self.method == "receding":
            return 0.0
        return inf if self.max_imbalance_kw is None else self.max_imbalance_kw


class MpcOptions(TrackerOptions, frozen=True):
    """The options of the tracker `mpc`."""

    models_ticks = True

    method: Literal["mpc"] = "mpc"
    """[Model predictive control](real-time.md#mpc) of the current within the step, for batteries with an equivalent
    circuit, after Sossan et al.
    """
    solver: Literal["fast", "scs"] = "fast"
    """`fast` is the built-in solver. `scs` solves the same problem with SCS."""
    time_limit_s: Positive | None = None
    """The time limit for the solvers in each tick. It makes a run depend on the machine's speed."""


class StochasticOptions(TrackerOptions, frozen=True):
    """The options of the tracker `stochastic_mpc`."""

    models_ticks = True
    runs_live = False
    most_ticks = 120  # The work of a step grows with their fourth power.

    method: Literal["stochastic_mpc"] = "stochastic_mpc"
    """Batteries and generators share the step under [chance constraints](real-time.md#stochastic_mpc), after Cominesi
    et al."""
    risk: Number = Field(default=0.05, ge=0.001, le=0.5)
    """The probability with which each chance constraint may be violated."""
    tolerance_kwh: Positive | None = None
    """The tolerance on each step's deviation in energy. Default: `tolerance_kw` over a step, or what the noise needs.
    """
    tightening: Literal["gaussian", "cantelli", "scenarios"] = "gaussian"
    """The method that turns the risk into a margin on each constraint."""
    time_limit_s: Positive | None = None
    """The time limit for the solvers in each tick. It makes a run depend on the machine's speed."""


class ScheduleOptions(TrackerOptions, frozen=True):
    """The options of the tracker `schedule`."""

    method: Literal["schedule"] = "schedule"
    """The devices keep to their schedules, and correct nothing."""


class DisperseOptions(Section, frozen=True):
    """The options of dispersion."""

    method: Literal["plan", "battery_first", "consistent", "least_laxity", "equal_share"] = "plan"
    """The [rule](methods.md#dispersion) by which the devices share a set-point."""


class DriverOptions(Section, frozen=True):
    """The treatment of cars whose departure and need are uncertain."""

    risk: Number = Field(default=0.02, ge=0, le=0.5)
    """A car [waits](charging-sites.md#drivers) while at most this share of its outcomes would leave it short."""
    peak_risk: Number = Field(default=0.1, gt=0, le=1)
    """Under a demand charge, a car [raises the month's peak](charging-sites.md#when-a-car-waits) once it has this
    chance of being too late. A lower value fills more cars, and a higher one keeps a lower peak.
    """
    fairness: Share = 0.4
    """[Who goes first](charging-sites.md#who-goes-first) under a limit: 0 delivers the most energy, and 1 leaves the
    fewest cars under half."""


AnyPlan = (
    DeterministicOptions
    | ScenarioOptions
    | ProbabilisticOptions
    | OffsetOptions
    | CoDistFlowOptions
    | CommitmentOptions
)
TrackOptions = EconomicOptions | DirectOptions | RescheduleOptions | MpcOptions | StochasticOptions | ScheduleOptions
TrackStage = Annotated[TrackOptions, Field(discriminator="method"), stage("economic")]
DisperseStage = Annotated[DisperseOptions, stage("plan")]
