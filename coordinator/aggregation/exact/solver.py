"""Schedule a fleet: sweeps first, and a general solver where they leave a gap and the fleet is small."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from codispatch.coordinator.aggregation.exact.descent import Descent
from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, LimitNodes
from codispatch.coordinator.aggregation.exact.shard import FleetSummary, Shard, Shards
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import SolveError
from codispatch.model.flexibility import Flexibility

Method = Literal["sweeps", "greedy", "general"]

_FEW_UNITS = 200
# Where waste pays, the general solver too finds only a local optimum, in many solves. That gains little but in very
# small fleets, and repeating it, or sweeping on at about the gap that was left before, would keep a loop from settling.
_SMALLER_IF_STALLED = 15
_SAME_GAP = 1.05
_SOLVER_TOLERANCE = 1e-6  # Of the power behind a limit. The general solver leaves more excess only where it must.


@dataclass(frozen=True, eq=False)
class FleetSolution:
    """The result of a solve, as sums. The schedules themselves stay with their shards."""

    power_kw: FloatArray  # (T,) of the fleet, without the load
    marginal_per_kwh: FloatArray  # (T,) what more load would cost, by the last multipliers
    cost: float
    steering_cost: float  # the penalty prices and the wear, which are minimised with the cost
    lower_bound: float  # no schedules cost less, unless they exceed limits or give up energy that these do not
    gap: float  # cost − lower_bound, as a share of the cost; for a cost near zero, of 0.1 % of what the fleet can move
    rounds: int
    excess_kw: FloatArray  # (G + 1, T) beyond the limits of the connection point, then of each group
    given_up_kwh: float  # of required energy
    final_short_kwh: float
    ramp_miss_kw: float  # the largest distance from the nearest import that keeps the ramp limit
    converged: bool  # whether the gap is as small as was asked
    method: Method  # "greedy" if the units could not change the prices, so that each chose alone


@dataclass(frozen=True, eq=False)
class _WarmStart:
    """The state that the shards keep for the next solve."""

    prices: tuple[FloatArray, FloatArray, float]
    stalled_gap: float  # zero unless the sweeps stalled


def solve(
    shards: Shards,
    problem: FleetProblem,
    *,
    gap: float = 1e-6,
    max_rounds: int = 500,
    general_up_to: int = 30_000,
    remove_circulation: bool = True,
) -> FleetSolution:
    """Give the shards the cheapest schedules. A later call starts from them, so a similar problem takes few rounds.

    Device bounds always hold. Then come, in this order: the least excess over limits, required and final energy, the
    ramp limit, and cost.

    If `max_rounds` of sweeps leave more than `gap`, and the units act in at most `general_up_to` steps between them,
    the shards hand them over to a general solver. Under weighted limits, a step counts once for each node.
    Rounds that remove a last excess come on top of `max_rounds`.

    With losses, a negative marginal price makes the problem non-convex, and a gap may stay.
    With `remove_circulation`, further work picks, among equally cheap schedules, some with little throughput.
    """
    nodes = LimitNodes.of(problem)
    summary = FleetSummary.total(shards.each(Shard.summarise, nodes.paths, problem.steps, problem.wear_per_kwh))
    coupling = Coupling(problem, nodes, summary)
    memory = summary.memory
    descent = Descent(shards, coupling, summary.sums)
    if memory:
        coupling.recall(*memory.prices)
        descent.run(gap, max(max_rounds, 1), wear=0.0, warm_gap=max(gap, _SAME_GAP * memory.stalled_gap))
    else:
        wear = _first_wear(coupling, summary) if remove_circulation else 0.0
        descent.run(gap, max(max_rounds, 1), wear=wear, warm_gap=None)
    method: Method = "greedy" if coupling.is_separable else "sweeps"
    if descent.stalled:
        general_up_to = 0 if memory and memory.stalled_gap else general_up_to // _SMALLER_IF_STALLED
    # Weighted limits weigh on nearly every unit, and the general solver's work grows with their number.
    size = summary.unit_steps * (len(nodes) if nodes.has_weighted_limits else 1)
    if descent.gap > gap and 0 < size <= general_up_to and _try_general_solver(descent):
        method = "general"
    if remove_circulation and method != "greedy" and descent.rounds:
        descent.remove_circulation()
    memory = _WarmStart(coupling.memory(), descent.gap if descent.stalled else 0.0)
    given_up_kwh, final_short_kwh = np.sum(shards.each(Shard.finish, memory), axis=0)
    return FleetSolution(
        power_kw=descent.sums.power_kw[0],
        marginal_per_kwh=coupling.minorant(coupling.flow_kw(descent.sums))[0][0],
        cost=descent.score.cost,
        steering_cost=coupling.steering_cost(descent.sums),
        lower_bound=min(descent.bound - descent.score.penalty, descent.score.cost),
        gap=descent.gap,
        rounds=descent.rounds,
        excess_kw=nodes.excess_kw(coupling.flow_kw(descent.sums)),
        given_up_kwh=float(given_up_kwh),
        final_short_kwh=float(final_short_kwh),
        ramp_miss_kw=float(coupling.ramp_miss_kw(coupling.flow_kw(descent.sums)[0]).max()),
        converged=descent.gap <= gap,
        method=method,
    )


def _first_wear(coupling: Coupling, summary: FleetSummary) -> float:
    """Return the first sweep's price on throughput, which holds a typical unit back by a part of its power.

    It takes some twenty rounds to fade. Large fleets are spared these, unless they have losses and energy can be free:
    otherwise the losses are such a price already, and units without any can trade their circulation away.
    """
    problem = coupling.problem
    can_be_free = coupling.has_losses and (problem.import_per_kwh - problem.spread_per_kwh <= 0).any()
    if coupling.is_separable or (summary.units > _FEW_UNITS and not can_be_free):
        return 0.0
    curvature = coupling.signal(summary.sums, 0.0).curvature
    per_unit = (curvature.max(axis=1) * coupling.size_kw).max() / max(summary.units, 1)
    return float(min(0.3 * per_unit, 0.1 * coupling.price_range))


def _try_general_solver(descent: Descent) -> bool:
    """Try the general solver, keep the better schedules, and return whether they are the new ones."""
    from codispatch.coordinator.aggregation.exact.cvxpy_model import solve_general

    shards, coupling = descent.shards, descent.coupling
    merit = descent.score.merit
    parts = shards.each(Shard.hand_over)
    units, place = Flexibility.join([part.units for part in parts]), np.concatenate([part.place for part in parts])
    try:
        answer = solve_general(units, place, coupling)
    except SolveError:
        return False
    pieces = np.split(answer.power_kw, np.cumsum([len(part.place) for part in parts[:-1]], dtype=np.int64))
    solved_kw = {part.key: piece for part, piece in zip(parts, pieces, strict=True)}
    descent.receive(shards.each(Shard.adopt, solved_kw, coupling.nodes.paths))
    descent.bound = max(descent.bound, answer.bound)
    excess = coupling.nodes.excess_kw(coupling.flow_kw(descent.sums)) / coupling.size_kw[:, None]
    descent.repair_limits(excess > _SOLVER_TOLERANCE, last_resort=True)
    if descent.score.merit < merit:
        return True
    before = {part.key: part.power_kw for part in parts}
    descent.receive(shards.each(Shard.adopt, before, coupling.nodes.paths))
    return False
