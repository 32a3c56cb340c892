"""CoDistFlow as a planner of the correction loop."""

import numpy as np

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.planning.codistflow.costs import ObjectiveWeights
from codispatch.coordinator.planning.codistflow.program import WarmStart
from codispatch.coordinator.planning.codistflow.reduced import ReducedProblem
from codispatch.coordinator.planning.codistflow.rows import LimitRows
from codispatch.coordinator.planning.codistflow.solvers import reported
from codispatch.coordinator.planning.loss_correction import Iterate, tolerance_kw, with_margin
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CoDistFlowOptions

_NEAR = 0.25  # Of the largest unit's rating: a limit this near is likely to bind.


class CoDistFlow:
    """Each scenario's units know that scenario's future, so only the plan is a decision; the schedule is a guide."""

    def __init__(self, request: PlanRequest, options: CoDistFlowOptions, idle: GridModel) -> None:
        self.request, self._options = request, options
        self.costs = ObjectiveWeights.of(request, options, idle)
        self.rows = LimitRows.none(idle)
        # The first pass guesses that units go on as they must: idle, or at full power if they are outside their band.
        self.last_power_kw = roll_out(request.units, lambda room: room.idle_kw).power_kw
        self._solver: str = options.solver
        self._waypoint: WarmStart | None = None
        self.accepts(idle)

    def draft(self, grid: GridModel) -> Iterate:
        units = self.request.units
        problem = ReducedProblem(self.request, self.costs, with_margin(grid, self.request), self.last_power_kw)
        solution = problem.solve(self.rows, self._options.solver, self._waypoint)
        self._solver, self._waypoint = reported(self._solver, solution.solver), solution.waypoint

        def reach_energy(room: StepBounds) -> FloatArray:
            return np.nan_to_num(units.power_between_kw(room.energy_kwh, solution.energy_kwh[:, room.step]))

        schedule = roll_out(units, reach_energy, solution.reactive_kvar)
        self.last_power_kw = schedule.power_kw
        delivered = self.request.point(schedule.power_kw, schedule.reactive_kvar)
        return Iterate(solution.plan_kva, solution.point, delivered, schedule, np.zeros(units.steps), self._solver)

    def accepts(self, grid: GridModel) -> bool:
        grid = with_margin(grid, self.request)
        missed = self.rows.extend(grid, near_kw=_NEAR * self.costs.size_kw, tolerance_kw=tolerance_kw(self.request))
        return not missed
