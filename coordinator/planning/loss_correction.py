"""CoDistFlow's correction loop, which makes the plan of a convex planner agree with the AC load flow.

The AC load flow is not convex, because line losses are quadratic in the flows. So a planner sees a linear model of the
grid, in which the losses are constants. Those constants are the paper's "correction terms". They are right only for
the schedules at which they were computed, and so `correct_losses` iterates to a fixed point:

1. Start from the AC load flow with all units idle.
2. Convex step: the planner schedules the units, with the losses held at those of the last load flow.
3. Run the AC load flow for the new schedules, in every step of every scenario. This updates the losses.
4. Stop if the flows and voltages that the planner predicted are those of this load flow, and it violates no limit
   that the planner's solver did not know of. Otherwise go back to 2.

Steps 2 to 4 are one *pass*. Every planner runs in this loop, not only the one named `codistflow`: each provides step 2
as a `ConvexStep`.

References
----------
Stai et al. (2020), algorithm 1. The paper stops when the batteries' powers stop changing, and we stop when model and
load flow agree. The fixed point satisfies the AC equations. The paper's is no optimum of the AC problem, since constant
losses have no marginal cost. The planners here add that cost to their objective; see `marginal_losses`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from codispatch.coordinator.aggregation.simulate import SolvedSchedule, summarise_schedules
from codispatch.coordinator.planning.ramps import ramp_limited_kw
from codispatch.model.arrays import ComplexArray, FloatArray, ratio
from codispatch.model.generation import Generation
from codispatch.model.grid_model import GridModel, GridState, Sensitivity
from codispatch.model.limits import LOADING_TOLERANCE, NEGLIGIBLE_PU, POWER_TOLERANCE_KW, VOLTAGE_TOLERANCE_PU
from codispatch.model.plan import PlanRequest, PlanStatus, Schedule
from codispatch.model.solver_report import SolverReport

MAX_PASSES = 30  # Three to six are usual. Where limits bind on a weak grid, the gap shrinks by a fifth in each pass.
_VOLTAGE_GAP = 1e-5  # The largest gap in the squared voltage, in per unit, at which model and load flow agree.

Linearise = Callable[[FloatArray, FloatArray], GridModel]
"""Run the AC load flow, and return the linear model of the grid around it.

The arguments are the loads' and PV's profile values, shape (S, C), and the power drawn at the M ports, shape (2M, C):
kW, then kvar. Each of the C cases is one step of one scenario.
"""


@dataclass(frozen=True, eq=False)
class Iterate:
    """The result of one convex step: a dispatch plan, and the schedules behind it."""

    plan_kva: ComplexArray  # (T,) the import to commit
    modelled_point: FloatArray  # (2M, C) the ports' powers as the planner modelled them
    delivered_point: FloatArray  # (2M, C) the ports' powers with the units' true conversion losses
    solver: SolverReport
    schedule: Schedule | None = None  # a row for each unit of the request; None if the schedules stay in their shards
    undeliverable_kw: FloatArray | float = 0.0  # (T,) the part of the plan that the units cannot deliver
    optimality_gap: float = np.nan
    generation: Generation | None = None
    save_schedules: Callable[[], object] = lambda: None  # has the shards save their schedules as the best so far


class ConvexStep(Protocol):
    """A planner, for one planning round. It may keep warm starts and active limits from one pass to the next."""

    def solve(self, grid: GridModel) -> Iterate:
        """Schedule the units on a linear model of the grid, whose losses are constant."""

    def accepts(self, grid: GridModel) -> bool:
        """Return whether the last iterate can stand, given its AC load flow. It cannot if a new limit is violated."""


@dataclass(frozen=True, eq=False)
class CorrectedPlan:
    """The result of the correction loop."""

    plan_kva: ComplexArray  # (T,)
    solved: SolvedSchedule | None  # None if the schedules stay in their shards
    status: PlanStatus
    generation: Generation | None = None


@dataclass(frozen=True, eq=False)
class _Pass:
    """An iterate, and how it fares in the AC load flow."""

    iterate: Iterate
    load_flow: GridModel
    import_error_kva: ComplexArray  # (C,) the load flow's import, less the import that the planner predicted
    gap_kw: float  # the largest such error in the active or reactive flow of any branch
    converged: bool
    violation: FloatArray  # (C,) of the worst limit, as a share of it; zero where all limits hold

    @property
    def rank(self) -> tuple[bool, float, float]:
        """A key that is lowest for the best pass. Costs cannot decide, since each pass has a different model."""
        return not self.converged, float(self.violation.sum()), self.gap_kw


def correct_losses(request: PlanRequest, planner: ConvexStep, idle: GridModel, linearise: Linearise) -> CorrectedPlan:
    """Alternate between the planner's convex step and the AC load flow until they agree.

    `idle` comes from `idle_grid`, and every unit of the request must belong to one scenario.

    If the loop does not converge, the plan is that of the pass whose load flow keeps the limits and is nearest to its
    model. If no pass keeps the limits, it is that of the pass that violates them least.
    """
    load_flow = idle
    best = None
    passes = 0
    while passes < MAX_PASSES:
        passes += 1
        latest = _run_pass(request, planner, load_flow, idle.sensitivity, linearise)
        if best is None or latest.rank < best.rank:
            best = latest
            best.iterate.save_schedules()
        if latest.converged:
            break
        load_flow = latest.load_flow
    assert best is not None
    return _plan_of(request, best, passes)


def _run_pass(
    request: PlanRequest, planner: ConvexStep, previous: GridModel, sensitivity: Sensitivity, linearise: Linearise
) -> _Pass:
    """Solve the convex step with the losses of the previous load flow, and check it against a new load flow.

    Only the operating point moves from pass to pass. The planner always sees the idle grid's `sensitivity` of flows and
    voltages to the ports' powers.
    """
    iterate = planner.solve(replace(previous, sensitivity=sensitivity))
    predicted_state = previous.predict(iterate.modelled_point)
    load_flow = linearise(request.case_levels, iterate.delivered_point)

    error = GridState(load_flow.state.values - predicted_state.values, predicted_state.flows)
    gap_kw = float(max(np.abs(error.flow_kw).max(), np.abs(error.flow_kvar).max()))
    voltage_gap = float(np.abs(error.voltage_squared).max())
    accepted = planner.accepts(replace(load_flow, sensitivity=sensitivity))
    return _Pass(
        iterate=iterate,
        load_flow=load_flow,
        import_error_kva=error.import_kva,
        gap_kw=gap_kw,
        converged=accepted and gap_kw < tolerance_kw(request) and voltage_gap < _VOLTAGE_GAP,
        violation=_violation(load_flow, request),
    )


def _plan_of(request: PlanRequest, best: _Pass, passes: int) -> CorrectedPlan:
    """Return the plan to commit, from the best pass."""
    iterate = best.iterate
    # The remaining gap goes into the plan. Small as it is, it would add up in the batteries over a day.
    plan_kva = _snap_to_band(iterate.plan_kva + request.expected(best.import_error_kva), request)
    plan_kva[: len(request.inherited_kva)] = request.inherited_kva
    # The planners keep the ramp limit as far as the units can. The commitment keeps it in any case.
    moved_kw = ramp_limited_kw(request, plan_kva.real) - plan_kva.real
    plan_kva += moved_kw
    scenarios = len(request.weights)
    status = PlanStatus(
        scenarios=scenarios,
        passes=passes,
        converged=best.converged,
        gap_kw=best.gap_kw,
        solver=iterate.solver.label,
        fallbacks=iterate.solver.fallbacks,
        optimality_gap=iterate.optimality_gap,
        undeliverable_kw=iterate.undeliverable_kw + moved_kw * (np.abs(moved_kw) > tolerance_kw(request)),
        over_limit=(best.violation > 0).reshape(scenarios, -1).max(axis=0),
        diverged=~best.load_flow.converged.reshape(scenarios, -1).min(axis=0),
    )
    if iterate.schedule is None:
        return CorrectedPlan(plan_kva, None, status)
    solved = summarise_schedules(request.units, iterate.schedule, request.weights[request.scenario], request.ports)
    return CorrectedPlan(plan_kva, solved, status, iterate.generation)


def tolerance_kw(request: PlanRequest) -> float:
    """Return the gap in power at which model and load flow agree: 0.1 kW, and less for a fleet under 1 MW."""
    return float(np.clip(1e-4 * request.size_kw, 1e-6, 0.1))


def with_margin(grid: GridModel, request: PlanRequest) -> GridModel:
    """Tighten the grid's limits by twice the gap at which the loop stops.

    A plan that keeps these limits keeps the true ones in the AC load flow, so that no tracker has to trim it.
    """
    return grid.tightened(2 * _VOLTAGE_GAP, 2 * tolerance_kw(request))


def idle_load_flow(request: PlanRequest, linearise: Linearise) -> GridModel:
    """Return the load flow of every case with all units idle."""
    return linearise(request.case_levels, np.zeros((2 * len(request.ports), request.cases)))


def idle_grid(request: PlanRequest, linearise: Linearise) -> GridModel:
    """Return the start of the loop: the idle load flow, with the sensitivities to plan with.

    At a bus whose voltage is outside its limits anyway, the sensitivities of the ports whose joint effect is below
    `NEGLIGIBLE_PU` are zeroed. Otherwise that bus would tie up units that can do next to nothing for it.
    """
    idle = idle_load_flow(request, linearise)
    if request.port_kw is None:
        return idle
    effect = np.abs(idle.sensitivity.voltage_squared[:, : idle.ports]) * request.port_kw  # (V, M), at full power
    order = np.argsort(effect, axis=1, kind="stable")
    cumulative_effect = np.take_along_axis(effect, order, axis=1).cumsum(axis=1)
    joint_effect = np.take_along_axis(cumulative_effect, np.argsort(order), axis=1)  # Of a port and all weaker ones.
    outside_limits = idle.voltage_excess_pu().max(axis=(0, 2)) > 0
    sensitivity = replace(idle.sensitivity, values=idle.sensitivity.values.copy())
    sensitivity.voltage_squared[:, : idle.ports][outside_limits[:, None] & (joint_effect < NEGLIGIBLE_PU)] = 0
    return replace(idle, sensitivity=sensitivity)


def _snap_to_band(import_kva: ComplexArray, request: PlanRequest) -> ComplexArray:
    """Move an import that passes its limits by no more than the tolerance onto them. Its shape is (T,) or (C,)."""
    clipped_kw = request.band.clip(import_kva.real.reshape(-1, request.timeline.steps)).ravel()
    near = np.abs(import_kva.real - clipped_kw) <= tolerance_kw(request)
    return np.where(near, clipped_kw + 1j * import_kva.imag, import_kva)


def _violation(load_flow: GridModel, request: PlanRequest) -> FloatArray:
    """Return each case's worst violation of a voltage, current or connection limit, as a share of that limit.

    A case whose load flow diverged counts as 1. The feeder's share of a city's limits does not count as a limit.
    """
    voltage = load_flow.voltage_excess_pu().max(axis=(0, 1)) - VOLTAGE_TOLERANCE_PU
    current = (load_flow.state.apparent_kva / load_flow.apparent_limit_kva()).max(axis=0) - 1 - LOADING_TOLERANCE
    import_kw = _snap_to_band(load_flow.import_kva, request).real
    limit = request.connection
    excess_kw = np.maximum(import_kw - limit.import_kw, -import_kw - limit.export_kw) - POWER_TOLERANCE_KW
    return np.max([voltage, current, ratio(excess_kw, np.abs(import_kw), otherwise=0), ~load_flow.converged], axis=0)
