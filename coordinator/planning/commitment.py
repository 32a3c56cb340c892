"""The `commitment` planner: unit commitment within the limits of the network, as a step of the loss correction."""

from functools import partial

import numpy as np

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.network_limits import ConstraintGeneration, LinearisedLimits
from codispatch.coordinator.planning.loss_correction import Iterate, tolerance_kw, with_margin
from codispatch.coordinator.planning.unit_commitment import ProximalTerm, solve_unit_commitment
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CommitmentOptions
from codispatch.model.solver_report import SolverReport

# The price on leaving the last pass's powers, as a share of the dearest price. It grows, so that ties stop swinging.
_PROXIMAL_PRICE = 1e-3
_PROXIMAL_GROWTH = 4


class CommitmentPlanner:
    """The step that switches generators and schedules every unit, by a mixed-integer linear programme."""

    _iterate: Iterate
    _grid: GridModel  # that the last pass solved on

    def __init__(self, request: PlanRequest, options: CommitmentOptions, idle: GridModel) -> None:
        self._request = request
        self._options = options
        self._network = ConstraintGeneration(idle, partial(with_margin, request=request))

    def solve(self, grid: GridModel) -> Iterate:
        """Solve the unit commitment. After the first pass, a proximal term holds it near the pass before."""
        self._grid = grid
        earlier_passes = self._network.passes
        per_kwh = _PROXIMAL_PRICE * _PROXIMAL_GROWTH**earlier_passes * self._request.prices.largest
        proximal = ProximalTerm(grid.power_kw, per_kwh) if earlier_passes else None
        self._network.solve_pass(grid, partial(self._solve_with_limits, proximal))
        return self._iterate

    def accepts(self, grid: GridModel) -> bool:
        """Return whether the load flow has the losses that the solver assumed, and keeps the network's limits."""
        error_kw = grid.load_and_losses_kw - self._grid.load_and_losses_kw
        return bool(np.abs(error_kw).max() < tolerance_kw(self._request)) and self._network.limits_hold(grid)

    def _solve_with_limits(
        self, proximal: ProximalTerm | None, network: LinearisedLimits
    ) -> tuple[FloatArray, BoolArray]:
        request = self._request
        limits = LinearisedLimits.join([network, LinearisedLimits.of_groups(request.ports, request.timeline.steps)])
        solution = solve_unit_commitment(request, self._options, self._grid.load_and_losses_kw, limits, proximal)
        schedule = roll_out(request.units, lambda bounds: solution.power_kw[:, bounds.step])
        point = request.point(schedule.power_kw, schedule.reactive_kvar) + request.generator_point(solution.generation)
        self._iterate = Iterate(
            plan_kva=self._grid.predict_import_kva(point),
            modelled_point=point,
            delivered_point=point,
            solver=SolverReport("highs"),
            schedule=schedule,
            # The gap is the first pass's, since the cost of later passes includes the proximal term.
            optimality_gap=self._iterate.optimality_gap if proximal else solution.gap,
            generation=solution.generation,
        )
        return point[: self._grid.ports], solution.excess_kw[: len(network)] > tolerance_kw(request)
