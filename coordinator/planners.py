"""From the study's `plan` options to a corrected plan. A planner's solvers are imported only where it runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from codispatch.coordinator.correction import Corrected, Draft, Linearise, Planner, correct
from codispatch.coordinator.schedules import roll_out
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CoDistFlowOptions, DeterministicOptions, PlanOptions


@dataclass(frozen=True)
class PlanMethod:
    scenarios: Callable[[PlanRequest], PlanRequest]
    """What it makes of the forecast's scenarios."""
    start: Callable[[PlanRequest, Any, GridModel], Planner]
    """From that request, its options and the grid with idle units."""
    on_grid_agent: bool = False
    """Whether it needs the network more than the fleet, and so runs where the network is."""
    most_batteries: float = np.inf


def _deterministic(request: PlanRequest, options: DeterministicOptions, idle: GridModel) -> Planner:
    from codispatch.coordinator.summed_planner import SummedPlanner

    return SummedPlanner(request)


def _codistflow(request: PlanRequest, options: CoDistFlowOptions, idle: GridModel) -> Planner:
    from codispatch.coordinator.codistflow.planner import CoDistFlow

    return CoDistFlow(request, options, idle)


METHODS = {
    "deterministic": PlanMethod(PlanRequest.mean, _deterministic),
    "codistflow": PlanMethod(PlanRequest.by_scenario, _codistflow, on_grid_agent=True, most_batteries=20),
}


@dataclass(frozen=True, eq=False)
class _NothingToDecide:
    """Without a unit that can act, the plan is the forecast."""

    request: PlanRequest

    def draft(self, grid: GridModel) -> Draft:
        schedule = roll_out(self.request.units, lambda room: room.high_kw)
        return Draft(
            self.request.expected(grid.import_kva), schedule, grid.point, np.zeros(self.request.timeline.steps)
        )

    def accepts(self, grid: GridModel) -> bool:
        return True


def make_plan(request: PlanRequest, options: PlanOptions, linearise: Linearise) -> Corrected:
    method = METHODS[options.method]
    request = method.scenarios(request)
    idle = linearise(request.case_levels, np.zeros((2 * request.ports, request.cases)))
    planner = method.start(request, options, idle) if request.units.can_act.any() else _NothingToDecide(request)
    return correct(request, planner, idle, linearise)
