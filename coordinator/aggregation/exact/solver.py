"""Schedule a fleet: sweeps first, and a general solver where they leave a gap and the fleet is small."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from codispatch.coordinator.aggregation.exact.descent import Descent
from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, LimitNodes
from codispatch.coordinator.aggregation.exact.shard import Extent, Shard, Shards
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
    """Sums over the schedules, which stay with their shards."""

    power_kw: FloatArray  # (T,) of the fleet, without the load
    cost: float
    steering_cost: float  # the tolls and the wear, which are minimised with the cost
    lower_bound: float  # no schedules cost less, unless they exceed limits or give up energy that these do not
    gap: float  # cost − lower_bound, as a share of the cost; for a cost near zero, of 0.1 % of what the fleet can move
    rounds: int
    excess_kw: FloatArray  # (G + 1, T) beyond the limits of the connection point, then of each group
    given_up_kwh: float  # of due energy
    final_short_kwh: float
    converged: bool  # whether the gap is as small as was asked
    method: Method  # "greedy" if the units could not change the prices, so that each chose alone


@dataclass(frozen=True, eq=False)
class _Memory:
    """What the shards keep for the next solve."""

    prices: tuple[FloatArray, FloatArray, float]
    stalled_gap: float  # zero unless the sweeps stalled


def solve(
    shards: Shards,
    task: FleetProblem,
    *,
    gap: float = 1e-6,
    max_rounds: int = 500,
    general_up_to: int = 30_000,
    remove_circulation: bool = True,
) -> FleetSolution:
    """Give the shards the cheapest schedules. A later call starts from them, so a similar task takes few rounds.

    Device bounds always hold. Then come, in this order: the least excess over limits, due energy, final energy, cost.
    If `max_rounds` of sweeps leave more than `gap`, and the units act in at most `general_up_to` steps between them,
    the shards hand them over to a general solver. Rounds that remove a last excess come on top of `max_rounds`.

    With losses, a negative marginal price makes the problem non-convex, and a gap may stay.
    With `calm`, further work goes into choosing, among equally cheap schedules, some with little throughput.
    """
    nodes = LimitNodes.of(task)
    extent = Extent.total(shards.each(Shard.extent, nodes.paths, task.steps, task.wear_per_kwh))
    coupling, memory = Coupling(task, nodes, extent), extent.memory
    descent = Descent(shards, coupling, extent.report)
    if memory:
        coupling.recall(*memory.prices)
        descent.run(gap, max(max_rounds, 1), wear=0.0, warm_gap=max(gap, _SAME_GAP * memory.stalled_gap))
    else:
        descent.run(
            gap, max(max_rounds, 1), wear=_first_wear(coupling, extent) if remove_circulation else 0.0, warm_gap=None
        )
    method: Method = "greedy" if coupling.is_separable else "sweeps"
    if descent.stalled:
        general_up_to = 0 if memory and memory.stalled_gap else general_up_to // _SMALLER_IF_STALLED
    if descent.gap > gap and 0 < extent.unit_steps <= general_up_to and _take_over(descent):
        method = "general"
    if remove_circulation and method != "greedy" and descent.rounds:
        descent.calm()
    memory = _Memory(coupling.memory(), descent.gap if descent.stalled else 0.0)
    given_up_kwh, final_short_kwh = np.sum(shards.each(Shard.finish, memory), axis=0)
    return FleetSolution(
        power_kw=descent.report.power_kw[0],
        cost=descent.score.cost,
        steering_cost=coupling.steering(descent.report),
        lower_bound=min(descent.bound - descent.score.penalty, descent.score.cost),
        gap=descent.gap,
        rounds=descent.rounds,
        excess_kw=nodes.excess_kw(coupling.flow_kw(descent.report)),
        given_up_kwh=float(given_up_kwh),
        final_short_kwh=float(final_short_kwh),
        converged=descent.gap <= gap,
        method=method,
    )


def _first_wear(coupling: Coupling, extent: Extent) -> float:
    """A price on throughput that holds a typical unit back by a part of its power.

    It takes some twenty rounds to fade. Large fleets are spared these, unless they have losses and energy can be free:
    otherwise the losses are such a price already, and units without any can trade their circulation away.
    """
    task = coupling.task
    can_be_free = coupling.has_losses and (task.import_per_kwh - task.spread_per_kwh <= 0).any()
    if coupling.is_separable or (extent.units > _FEW_UNITS and not can_be_free):
        return 0.0
    curvature = coupling.signal(extent.report, 0.0).curvature
    per_unit = (curvature.max(axis=1) * coupling.size_kw).max() / max(extent.units, 1)
    return float(min(0.3 * per_unit, 0.1 * coupling.price_range))


def _take_over(descent: Descent) -> bool:
    """Try the general solver, and keep the better schedules. Returns whether they are its own."""
    from codispatch.coordinator.aggregation.exact.cvxpy_model import solve_general

    shards, coupling, merit = descent.shards, descent.coupling, descent.score.merit
    parts = shards.each(Shard.hand_over)
    units, place = Flexibility.join([part.units for part in parts]), np.concatenate([part.place for part in parts])
    try:
        answer = solve_general(units, place, coupling)
    except SolveError:
        return False
    pieces = np.split(answer.power_kw, np.cumsum([len(part.place) for part in parts[:-1]], dtype=np.int64))
    found = {part.key: piece for part, piece in zip(parts, pieces, strict=True)}
    descent.receive(shards.each(Shard.adopt, found, coupling.nodes.paths))
    descent.bound = max(descent.bound, answer.bound)
    excess = coupling.nodes.excess_kw(coupling.flow_kw(descent.report)) / coupling.size_kw[:, None]
    descent.mend(excess > _SOLVER_TOLERANCE, last_resort=True)
    if descent.score.merit < merit:
        return True
    before = {part.key: part.power_kw for part in parts}
    descent.receive(shards.each(Shard.adopt, before, coupling.nodes.paths))
    return False
