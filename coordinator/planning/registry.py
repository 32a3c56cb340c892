"""From the study's `plan` options to a corrected plan. A planner's solvers are imported only where it runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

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

if TYPE_CHECKING:
    from codispatch.coordinator.aggregation.exact.shard import Shards


@dataclass(frozen=True)
class PlanMethod:
    """What a planner needs, and what it can take."""

    name: str
    scenarios: Callable[[PlanRequest], PlanRequest]
    """What it makes of the forecast's scenarios."""
    start: Callable[[PlanRequest, Any, GridModel, Any], ConvexStep]
    """From that request, its options, the grid with idle units, and the shards if it runs on them."""
    runs_on: Literal["shards", "aggregator", "grid"]
    """Anywhere but on the shards, they hand over their units' offers and are handed their schedules."""
    first_stage: Callable[[PlanRequest, Any, Linearise], ReferenceTrajectory | None] | None = None
    """A first stage, which runs in the grid agent on the sums of the units at each port."""
    takes_groups: bool = False
    sees_network_limits: bool = True
    takes_curtailment: bool = True
    takes_generators: bool = False
    models_squared_prices: bool = True
    models_dead_bands: bool = False
    needs: Literal["mean", "scenarios", "spread"] = "mean"
    """Of the forecast."""
    promises_security: bool = False
    """Whether it says how often it will be followed, which makes the plan binding."""
    plans_updates: bool = False
    """Whether it also plans under a commitment that stands, and by default keeps that. Else `deterministic` does."""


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


def _guide(request: PlanRequest, options: Any, linearise: Linearise) -> ReferenceTrajectory | None:
    from codispatch.coordinator.planning.codistflow.aggregates import guide

    return guide(request, options, linearise)


def _pooled(
    stage: str, request: PlanRequest, options: Any, linearise: Linearise, *, curtails: bool
) -> ReferenceTrajectory:
    from codispatch.coordinator.planning.two_stage import pooled_guide

    outline = import_module(f"codispatch.coordinator.planning.{stage}").outline
    return pooled_guide(outline, request, options, linearise, curtails=curtails)


def _in_two_stages(stage: str, *, curtails: bool = True, **traits: Any) -> PlanMethod:
    """The first is the `outline` in a module of that name. With `curtails`, it counts on turning PV down."""
    guide = partial(_pooled, stage, curtails=curtails)
    return PlanMethod(stage, PlanRequest.mean, _guided, "shards", guide, takes_groups=True, **traits)


def _guided(request: PlanRequest, options: Any, idle: GridModel, shards: "Shards") -> ConvexStep:
    from codispatch.coordinator.planning.two_stage import GuidedPlanner

    return (
        GuidedPlanner(request, idle, shards)
        if request.reference
        else _exact(request, DeterministicOptions(), idle, shards)
    )


_METHODS = {
    "exact": PlanMethod("deterministic", PlanRequest.mean, _exact, "shards", takes_groups=True),
    "summed": PlanMethod(
        "the summed battery",
        PlanRequest.mean,
        _summed,
        "aggregator",
        takes_curtailment=False,
        sees_network_limits=False,
    ),
    "codistflow": PlanMethod("codistflow", PlanRequest.by_scenario, _codistflow, "grid", models_squared_prices=False),
    "guided": PlanMethod(
        "codistflow", PlanRequest.mean, _guided, "shards", _guide, takes_groups=True, models_squared_prices=False
    ),
    "commitment": PlanMethod(
        "commitment",
        PlanRequest.mean,
        _commitment,
        "aggregator",
        takes_groups=True,
        takes_generators=True,
        models_squared_prices=False,
        plans_updates=True,
    ),
    "scenario": _in_two_stages("scenario", needs="scenarios"),
    "probabilistic": _in_two_stages("probabilistic", needs="spread", models_dead_bands=True, promises_security=True),
    "offset": _in_two_stages("offset", curtails=False, needs="scenarios", models_squared_prices=False),
}


def method_of(options: PlanOptions, *, devices: int = 0, groups: bool = False) -> PlanMethod:
    """For a feeder with so many devices to control, and with or without limits on groups of them."""
    if isinstance(options, extensions.Planner):
        return replace(_in_two_stages("plugin", curtails=False, models_squared_prices=False), name=options.method)
    if isinstance(options, CoDistFlowOptions) and (devices > options.aggregate_above or groups):
        return _METHODS["guided"]
    return _METHODS[getattr(options, "aggregation", options.method)]


def for_updates(options: PlanOptions) -> PlanOptions:
    """An update commits nothing, so no risk is left to weigh."""
    return options if method_of(options).plans_updates else DeterministicOptions()


@dataclass(frozen=True, eq=False)
class _NothingToDecide:
    """Without a unit that can act, the plan is the forecast."""

    request: PlanRequest

    def draft(self, grid: GridModel) -> Iterate:
        schedule, plan_kva = (
            roll_out(self.request.units, lambda room: room.high_kw),
            self.request.expected(grid.import_kva),
        )
        return Iterate(plan_kva, grid.point, grid.point, schedule, np.zeros(len(plan_kva)), solver="none")

    def accepts(self, grid: GridModel) -> bool:
        return True


def make_plan(
    request: PlanRequest,
    options: PlanOptions,
    linearise: Linearise,
    shards: "Shards | None" = None,
    method: PlanMethod | None = None,
) -> CorrectedPlan:
    """By default, the method is that for a few devices."""
    method = method or method_of(options)
    request = method.scenarios(request)
    idle = idle_grid(request, linearise)
    can_act = shards is not None or request.generators is not None or request.units.can_act.any()
    planner = method.start(request, options, idle, shards) if can_act else _NothingToDecide(request)
    return correct_losses(request, planner, idle, linearise)
