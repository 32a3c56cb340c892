"""The table of planning methods, and `make_plan`, which runs one in the loss correction.

Each planner is imported inside a function, so that a process loads only the solvers that it runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.planning.loss_correction import (
    ConvexStep,
    CorrectedPlan,
    Iterate,
    Linearise,
    correct_losses,
    idle_grid,
)
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.reference_trajectory import ReferenceTrajectory
from codispatch.model.schema import extensions
from codispatch.model.schema.methods import CoDistFlowOptions, DeterministicOptions, PlanOptions
from codispatch.model.solver_report import SolverReport

if TYPE_CHECKING:
    from codispatch.coordinator.aggregation.exact.shard import Shards


def _exact(request: PlanRequest, options: Any, idle: GridModel, shards: "Shards") -> ConvexStep:
    from codispatch.coordinator.planning.deterministic import ExactPlanner

    return ExactPlanner(request, options, idle, shards)


def _summed(request: PlanRequest, options: Any, idle: GridModel, shards: None) -> ConvexStep:
    from codispatch.coordinator.planning.deterministic import SummedPlanner

    return SummedPlanner(request, options)


def _codistflow(request: PlanRequest, options: Any, idle: GridModel, shards: None) -> ConvexStep:
    from codispatch.coordinator.planning.codistflow.planner import CoDistFlow

    return CoDistFlow(request, options, idle)


def _commitment(request: PlanRequest, options: Any, idle: GridModel, shards: None) -> ConvexStep:
    from codispatch.coordinator.planning.commitment import CommitmentPlanner

    return CommitmentPlanner(request, options, idle)


def _second_stage(request: PlanRequest, options: Any, idle: GridModel, shards: "Shards") -> ConvexStep:
    from codispatch.coordinator.planning.two_stage import SecondStagePlanner

    if request.reference is None:
        return _exact(request, DeterministicOptions(smoothing=options.smoothing), idle, shards)
    return SecondStagePlanner(request, idle, shards)


def _aggregates_stage(request: PlanRequest, options: Any, linearise: Linearise) -> ReferenceTrajectory | None:
    from codispatch.coordinator.planning.codistflow.aggregates import plan_aggregates

    return plan_aggregates(request, options, linearise)


def _scenario_stage(request: PlanRequest, options: Any, linearise: Linearise) -> ReferenceTrajectory:
    from codispatch.coordinator.planning import scenario, two_stage

    return two_stage.run_first_stage(scenario.plan_first_stage, request, options, linearise, curtails=True)


def _probabilistic_stage(request: PlanRequest, options: Any, linearise: Linearise) -> ReferenceTrajectory:
    from codispatch.coordinator.planning import probabilistic, two_stage

    return two_stage.run_first_stage(probabilistic.plan_first_stage, request, options, linearise, curtails=True)


def _offset_stage(request: PlanRequest, options: Any, linearise: Linearise) -> ReferenceTrajectory:
    from codispatch.coordinator.planning import offset, two_stage

    return two_stage.run_first_stage(offset.plan_first_stage, request, options, linearise, curtails=False)


def _plugin_stage(request: PlanRequest, options: Any, linearise: Linearise) -> ReferenceTrajectory:
    from codispatch.coordinator.planning import plugin, two_stage

    return two_stage.run_first_stage(plugin.plan_first_stage, request, options, linearise, curtails=False)


@dataclass(frozen=True)
class PlanMethod:
    """How to run a planning method, what it needs, and what it supports. The defaults suit a two-stage method."""

    name: str
    first_stage: Callable[[PlanRequest, Any, Linearise], ReferenceTrajectory | None] | None = None
    """Plans the sums of the units at each port, in the grid agent, as a reference for the convex step."""
    convex_step: Callable[[PlanRequest, Any, GridModel, Any], ConvexStep] = _second_stage
    """Builds the planner from the request, its options, the idle grid, and the shards if it runs on them."""
    scenarios: Callable[[PlanRequest], PlanRequest] = PlanRequest.mean
    """Turns the forecast's scenarios into those that the convex step plans for."""
    runs_on: Literal["shards", "aggregator", "grid"] = "shards"
    """Where the convex step runs. If not on the shards, they send it their units and are sent the schedules."""
    needs: Literal["mean", "scenarios", "spread"] = "mean"
    """What the forecast must provide."""
    takes_groups: bool = True
    takes_curtailment: bool = True
    takes_generators: bool = False
    sees_network_limits: bool = True
    models_squared_prices: bool = True
    models_dead_bands: bool = False
    promises_security: bool = False
    """Whether it states how often its plan will be followed, which makes the plan binding."""
    aims_at_reliability: bool = False
    """Whether its purpose is a plan that is followed, so that the fleet follows it before it minds money."""
    hedges: bool = False
    """Whether its schedules are only the start for `hedged_reference`."""
    plans_updates: bool = False
    """Whether it also reschedules under a committed plan, and by default keeps that. Otherwise `deterministic` does."""


_METHODS = {
    "exact": PlanMethod("deterministic", convex_step=_exact),
    "hedged": PlanMethod("hedged", convex_step=_exact, hedges=True),
    "summed": PlanMethod(
        "the summed battery",
        convex_step=_summed,
        runs_on="aggregator",
        takes_groups=False,
        takes_curtailment=False,
        sees_network_limits=False,
    ),
    "codistflow": PlanMethod(
        "codistflow",
        convex_step=_codistflow,
        scenarios=PlanRequest.by_scenario,
        runs_on="grid",
        takes_groups=False,
        models_squared_prices=False,
        aims_at_reliability=True,
    ),
    "commitment": PlanMethod(
        "commitment",
        convex_step=_commitment,
        runs_on="aggregator",
        takes_generators=True,
        models_squared_prices=False,
        plans_updates=True,
    ),
    "scenario": PlanMethod("scenario", _scenario_stage, needs="scenarios"),
    "probabilistic": PlanMethod(
        "probabilistic",
        _probabilistic_stage,
        needs="spread",
        models_dead_bands=True,
        promises_security=True,
        aims_at_reliability=True,
    ),
    "offset": PlanMethod(
        "offset", _offset_stage, needs="scenarios", models_squared_prices=False, aims_at_reliability=True
    ),
}


def method_of(options: PlanOptions, *, devices: int = 0, groups: bool = False) -> PlanMethod:
    """Return the method for a feeder with so many devices to control, with or without limits on groups of them."""
    if isinstance(options, extensions.Planner):
        return PlanMethod(options.method, _plugin_stage, models_squared_prices=False)
    if isinstance(options, CoDistFlowOptions) and (devices > options.aggregate_above or groups):
        return PlanMethod("codistflow", _aggregates_stage, models_squared_prices=False, aims_at_reliability=True)
    if isinstance(options, DeterministicOptions) and options.method == "hedged" and options.aggregation == "exact":
        return _METHODS["exact" if options.target else "hedged"]
    return _METHODS[getattr(options, "aggregation", options.method)]


def for_updates(options: PlanOptions) -> PlanOptions:
    """Return the options for new schedules under a committed plan. An update commits nothing, so it weighs no risk."""
    return options if method_of(options).plans_updates else DeterministicOptions(method="deterministic", smoothing=0)


@dataclass(frozen=True, eq=False)
class _NothingToDecide:
    """The convex step for a feeder in which no unit can act. Its plan is the forecast."""

    request: PlanRequest

    def solve(self, grid: GridModel) -> Iterate:
        schedule = roll_out(self.request.units, lambda bounds: bounds.high_kw)
        plan_kva = self.request.expected(grid.import_kva)
        return Iterate(plan_kva, grid.point, grid.point, solver=SolverReport("none"), schedule=schedule)

    def accepts(self, grid: GridModel) -> bool:
        return True


def make_plan(
    request: PlanRequest,
    options: PlanOptions,
    linearise: Linearise,
    shards: "Shards | None" = None,
    method: PlanMethod | None = None,
) -> CorrectedPlan:
    """Run a method's convex step in the loss correction. The default method is that for a few devices."""
    method = method or method_of(options)
    request = method.scenarios(request)
    idle = idle_grid(request, linearise)
    can_act = shards is not None or request.generators is not None or request.units.can_act.any()
    planner = method.convex_step(request, options, idle, shards) if can_act else _NothingToDecide(request)
    return correct_losses(request, planner, idle, linearise)
