"""CoDistFlow as a convex step of the loss correction."""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.network_limits import ActiveSet
from codispatch.coordinator.planning.codistflow.costs import ObjectiveWeights
from codispatch.coordinator.planning.codistflow.program import WarmStart
from codispatch.coordinator.planning.codistflow.reduced import ReducedProblem
from codispatch.coordinator.planning.codistflow.solvers import solver_to_report
from codispatch.coordinator.planning.loss_correction import Iterate, tolerance_kw, with_margin
from codispatch.coordinator.planning.marginal_losses import PRICED_PASSES
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CoDistFlowOptions
from codispatch.model.solver_report import SolverReport

_NEAR = 0.25  # Of the largest unit's rating: a limit this near is likely to bind.
_UNDAMPED_PASSES = 6
_STALLED = 0.9  # Over two passes, the units' largest move shrinks to less than this share unless the loop swings.
_DAMPING = (1.0, 1e4)  # The first and the largest weight of the proximal term.


class CoDistFlow:
    """The convex step that finds one plan for all scenarios, and a schedule for each.

    Each scenario's units know that scenario's future. So only the plan is a decision, and the schedules are a
    reference for the tracker.
    """

    def __init__(self, request: PlanRequest, options: CoDistFlowOptions, idle: GridModel) -> None:
        self.request = request
        self.costs = ObjectiveWeights.of(request, options, idle)
        self.active_set = ActiveSet(idle.excess_kw().shape)  # By limit and case.
        # The first pass guesses that units go on as they must: idle, or at full power if they are outside their band.
        self.last_power_kw = roll_out(request.units, lambda bounds: bounds.idle_kw).power_kw
        self._options = options
        self._solver = SolverReport(options.solver)
        self._warm_start: WarmStart | None = None
        self._marginal_price = self.costs.loss_price
        self._passes = 0
        self._moves_kw: list[float] = []  # The largest change of a unit's power in each pass.
        self._activate_limits(idle)

    def solve(self, grid: GridModel) -> Iterate:
        """Solve the reduced form, and find the terminal powers with which the true units follow its energies."""
        units = self.request.units
        if 0 < self._passes < PRICED_PASSES and self.costs.loss_coefficients_per_kw.any():
            self.costs = self.costs.with_losses_at(self.request, grid, self._marginal_price)
        self._passes += 1
        problem = ReducedProblem(self.request, self.costs, with_margin(grid, self.request), self.last_power_kw)
        solution = problem.solve(self.active_set, self._options.solver, self._warm_start)
        self._solver = solver_to_report(self._solver, solution.solver)
        self._warm_start = solution.warm_start
        self._marginal_price = solution.marginal_price

        def reach_energy(bounds: StepBounds) -> FloatArray:
            return np.nan_to_num(units.power_between_kw(bounds.energy_kwh, solution.energy_kwh[:, bounds.step]))

        schedule = roll_out(units, reach_energy, solution.reactive_kvar)
        self._damp_swings(schedule.power_kw)
        self.last_power_kw = schedule.power_kw
        delivered_point = self.request.point(schedule.power_kw, schedule.reactive_kvar)
        import_kw = grid.predict_import_kva(solution.point).real
        return Iterate(
            plan_kva=solution.plan_kva,
            modelled_point=solution.point,
            delivered_point=delivered_point,
            solver=self._solver,
            schedule=schedule,
            undeliverable_kw=self._undeliverable_kw(solution.plan_kva.real, import_kw),
        )

    def accepts(self, grid: GridModel) -> bool:
        """Return whether the last solve knew every limit that the load flow violates. The next one will know them."""
        return not self._activate_limits(grid)

    def _damp_swings(self, power_kw: FloatArray) -> None:
        """Raise the weight of the proximal term if the schedules have stopped settling.

        A battery's loss and a tap's step are corrections from the pass before. Either can make the step that a unit
        has just left look better again.
        """
        moves_kw = self._moves_kw
        moves_kw.append(float(np.abs(power_kw - self.last_power_kw).max(initial=0)))
        if self._passes > _UNDAMPED_PASSES and moves_kw[-1] > _STALLED * moves_kw[-3]:
            self.costs = replace(self.costs, damping=float(np.clip(10 * self.costs.damping, *_DAMPING)))

    def _undeliverable_kw(self, plan_kw: FloatArray, import_kw: FloatArray) -> FloatArray:
        """Return how far the ramp limit keeps the open steps' plan from the import of every scenario."""
        import_kw = import_kw.reshape(-1, len(plan_kw))
        beyond_kw = plan_kw - plan_kw.clip(import_kw.min(axis=0), import_kw.max(axis=0))
        beyond_kw[: len(self.request.inherited_kva)] = 0
        return beyond_kw * (np.abs(beyond_kw) > tolerance_kw(self.request)) * np.isfinite(self.request.max_ramp_kw)

    def _activate_limits(self, grid: GridModel) -> bool:
        """Add the limits that a load flow violates or nears to the active set. Return whether a new one is violated."""
        excess_kw = with_margin(grid, self.request).excess_kw()
        return self.active_set.add_violated_and_near(
            excess_kw,
            grid.limits.kinds.values(),
            tolerance_kw=tolerance_kw(self.request),
            near_kw=_NEAR * self.costs.size_kw,
        )
