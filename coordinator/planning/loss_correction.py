"""CoDistFlow's outer loop, which wraps every planner: solve with the losses held still, then correct them.

References
----------
Stai et al. (2020), algorithm 1. It stops here when model and load flow agree, rather than when the battery powers
settle. The fixed point satisfies the AC equations, but is no optimum of the AC problem: it ignores marginal losses.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from codispatch.coordinator.aggregation.simulate import SolvedSchedule, summarise_schedules
from codispatch.model.arrays import ComplexArray, FloatArray, ratio
from codispatch.model.generation import Generation
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, GridModel
from codispatch.model.limits import LOADING_TOLERANCE, NEGLIGIBLE_PU, POWER_TOLERANCE_KW, VOLTAGE_TOLERANCE_PU
from codispatch.model.plan import PlanRequest, PlanStatus, Schedule
from codispatch.model.solver_report import Fallback

MOST_PASSES = 30  # Three to six are usual. Where limits bind on a weak grid, the gap shrinks by a fifth a pass.
_VOLTAGE_GAP = 1e-5  # In the squared voltage.

Linearise = Callable[[FloatArray, FloatArray], GridModel]
"""From the sources' levels, shape (S, C), and the ports' powers, shape (2M, C), to the grid at that point."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """The result of one convex step."""

    plan_kva: ComplexArray  # (T,)
    modelled: FloatArray  # (2M, C) the ports' powers as the planner saw them
    delivered: FloatArray  # (2M, C) as the units' own loss models make them
    schedule: Schedule | None  # a row for each unit of the request; None if the schedules stay with their shards
    undeliverable_kw: FloatArray  # (T,)
    solver: str
    optimality_gap: float = np.nan
    keep: Callable[[], object] = lambda: None  # tells the shards that these are the schedules to settle on, so far
    generation: Generation | None = None


class ConvexStep(Protocol):
    """One round of planning. It may keep what it learns from one pass to the next."""

    def draft(self, grid: GridModel) -> Iterate: ...

    def accepts(self, grid: GridModel) -> bool:
        """Whether its last draft stands, given the load flow that it leads to."""


@dataclass(frozen=True, eq=False)
class CorrectedPlan:
    plan_kva: ComplexArray
    solved: SolvedSchedule | None
    status: PlanStatus
    generation: Generation | None = None


def tolerance_kw(request: PlanRequest) -> float:
    """0.1 kW, and less for a fleet so small that this would be coarse."""
    return float(np.clip(1e-4 * request.size_kw, 1e-6, 0.1))


def heeded_slope(idle: GridModel, port_kw: FloatArray) -> FloatArray:
    """The slope that plans heed. A voltage that is out anyway holds up no ports that together hardly move it."""
    effect = np.abs(idle.sensitivity[VOLTAGE_SQUARED, :, : idle.ports]) * port_kw
    order = np.argsort(effect, axis=1, kind="stable")
    together = np.take_along_axis(np.take_along_axis(effect, order, axis=1).cumsum(axis=1), np.argsort(order), axis=1)
    out = idle.voltage_excess_pu().max(axis=(0, 2)) > 0
    slope = idle.sensitivity.copy()
    slope[VOLTAGE_SQUARED, :, : idle.ports][out[:, None] & (together < NEGLIGIBLE_PU)] = 0
    return slope


def idle_grid(request: PlanRequest, linearise: Linearise) -> GridModel:
    """With every unit at rest, and the slope that plans heed."""
    idle = linearise(request.case_levels, np.zeros((2 * len(request.ports), request.cases)))
    return idle if request.port_kw is None else replace(idle, sensitivity=heeded_slope(idle, request.port_kw))


def with_margin(grid: GridModel, request: PlanRequest) -> GridModel:
    """With limits that are tighter by a few times the gap at which the loop stops.

    A plan that keeps these keeps the true ones in the AC load flow, so that no tracker has to trim it.
    """
    return replace(grid, tree=grid.tree.tightened(2 * _VOLTAGE_GAP, 2 * tolerance_kw(request)))


@dataclass(frozen=True, eq=False)
class _Pass:
    draft: Iterate
    grid: GridModel  # the load flow that the draft leads to
    error_kva: ComplexArray  # (C,) of the planner's model at the slack
    gap_kw: float
    converged: bool
    excess: FloatArray  # (C,) over the worst limit, as a share of it; zero where all hold

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The lowest is the best. Costs cannot decide, since each pass's are those of another model."""
        return not self.converged, float(self.excess.sum()), self.gap_kw


def _passes(request: PlanRequest, planner: ConvexStep, idle: GridModel, linearise: Linearise) -> Iterator[_Pass]:
    """The planner heeds the slope of `idle`, and is judged by the load flow."""
    grid = idle
    for _ in range(MOST_PASSES):
        draft = planner.draft(replace(grid, sensitivity=idle.sensitivity))
        predicted = grid.predict(draft.modelled)
        grid = linearise(request.case_levels, draft.delivered)
        error = grid.state - predicted
        gap_kw = float(np.abs(error[:VOLTAGE_SQUARED]).max())
        agree = gap_kw < tolerance_kw(request) and np.abs(error[VOLTAGE_SQUARED]).max() < _VOLTAGE_GAP
        converged = planner.accepts(replace(grid, sensitivity=idle.sensitivity)) and bool(agree)
        error_kva = error[SEND_KW, 0] + 1j * error[SEND_KVAR, 0]
        yield _Pass(draft, grid, error_kva, gap_kw, converged, _excess(grid, request))
        if converged:
            return


def correct_losses(request: PlanRequest, planner: ConvexStep, idle: GridModel, linearise: Linearise) -> CorrectedPlan:
    """Every unit of the request must belong to one scenario.

    If the loop does not settle, the plan is that of the pass whose load flow keeps the limits and is nearest to its
    model. If none keeps them, it is that of the pass that breaks them least.
    """
    best, passes = None, 0
    for latest in _passes(request, planner, idle, linearise):
        passes += 1
        if best is None or latest.rank < best.rank:
            best = latest
            best.draft.keep()
    assert best is not None
    draft, grid = best.draft, best.grid

    # What is left of the gap goes into the plan. Small as it is, it would add up in the batteries over a day.
    plan_kva = draft.plan_kva + request.expected(best.error_kva)
    plan_kva = _onto_limits(plan_kva, request)
    plan_kva[: len(request.inherited_kva)] = request.inherited_kva
    status = PlanStatus(
        scenarios=len(request.weights),
        passes=passes,
        converged=best.converged,
        gap_kw=best.gap_kw,
        solver=draft.solver,
        fallbacks=frozenset(flag for flag in Fallback if flag in draft.solver),
        optimality_gap=draft.optimality_gap,
        undeliverable_kw=draft.undeliverable_kw,
        over_limit=(best.excess > 0).reshape(len(request.weights), -1).max(axis=0),
        diverged=~grid.converged.reshape(len(request.weights), -1).min(axis=0),
    )
    if draft.schedule is None:
        return CorrectedPlan(plan_kva, None, status)
    weight = request.weights[request.scenario]
    return CorrectedPlan(
        plan_kva, summarise_schedules(request.units, draft.schedule, weight, request.ports), status, draft.generation
    )


def _onto_limits(plan_kva: ComplexArray, request: PlanRequest) -> ComplexArray:
    """Where a plan, or each scenario's import, passes its band by no more than the tolerance, put it on the edge."""
    within_kw = request.band.clip(plan_kva.real.reshape(-1, request.timeline.steps)).ravel()
    near = np.abs(plan_kva.real - within_kw) <= tolerance_kw(request)
    return np.where(near, within_kw + 1j * plan_kva.imag, plan_kva)


def _excess(grid: GridModel, request: PlanRequest) -> FloatArray:
    """A case whose load flow diverged counts as passing its limits by their whole size. A share is no limit."""
    voltage = grid.voltage_excess_pu().max(axis=(0, 1)) - VOLTAGE_TOLERANCE_PU
    current = (grid.apparent_kva() / grid.apparent_limit_kva()).max(axis=(0, 1)) - 1 - LOADING_TOLERANCE
    import_kw, limit = _onto_limits(grid.import_kva, request).real, request.connection
    beyond_kw = np.maximum(import_kw - limit.import_kw, -import_kw - limit.export_kw) - POWER_TOLERANCE_KW
    return np.max([voltage, current, ratio(beyond_kw, np.abs(import_kw), otherwise=0), ~grid.converged], axis=0)
