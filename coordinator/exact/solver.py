"""Schedule a fleet: sweeps first, and a general solver where they leave a gap and the fleet is small."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from codispatch.coordinator.exact.coupling import Coupling
from codispatch.coordinator.exact.descent import Descent
from codispatch.coordinator.exact.shard import LocalShards, Outline, Report, Shard, Shards
from codispatch.coordinator.exact.task import Task, Tree
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import SolveError
from codispatch.model.flexibility import Flexibility

__all__ = ["LocalShards", "Shards", "Solution", "deal", "solve"]

Method = Literal["sweeps", "greedy", "general"]


@dataclass(frozen=True, eq=False)
class Solution:
    """Sums over the schedules, which stay with their shards."""

    power_kw: FloatArray  # (T,) of the fleet, without the load
    cost: float
    lower_bound: float  # no schedules cost less, unless they exceed limits or give up energy that these do not
    gap: float  # cost − lower_bound, as a share of the cost; for a cost near zero, of 0.1 % of what the fleet can move
    rounds: int
    excess_kw: FloatArray  # (G + 1, T) beyond the limits of the connection point, then of each group
    given_up_kwh: float  # of due energy
    final_short_kwh: float
    converged: bool  # whether the gap is as small as was asked
    method: Method  # "greedy" if the units could not change the prices, so that each chose alone


def deal(n_units: int, shards: int, seed: int) -> list[IntArray]:
    """The units of each shard, ascending. Shards that are alike need fewer rounds than shards sorted by kind."""
    return [np.sort(part) for part in np.array_split(np.random.default_rng(seed).permutation(n_units), shards)]


def solve(
    shards: Shards, task: Task, *, gap: float = 1e-6, max_rounds: int = 500, general_up_to: int = 30_000
) -> Solution:
    """Give the shards the cheapest schedules. A later call starts from them, so a similar task takes few rounds.

    Device bounds always hold. Then come, in this order: the least excess over limits, due energy, final energy, cost.
    If `max_rounds` of sweeps leave more than `gap`, and the units act in at most `general_up_to` steps between them,
    the shards hand them over to a general solver. Rounds that remove a last excess come on top of `max_rounds`.
    """
    tree = Tree.of(task)
    outline = Outline.total(shards.each(Shard.outline, tree.parent, task.steps))
    coupling = Coupling(task, tree, outline)
    descent = Descent(shards, coupling, outline.report)
    method: Method = "greedy" if coupling.is_separable else "sweeps"
    if outline.memory:
        coupling.recall(*outline.memory)
    descent.run(gap, max(max_rounds, 1))
    if descent.gap > gap and 0 < outline.unit_steps <= general_up_to and _take_over(descent):
        method = "general"
    given_up_kwh, final_short_kwh = np.sum(shards.each(Shard.finish, coupling.memory()), axis=0)
    report = descent.report
    return Solution(
        power_kw=report.power_kw[0],
        cost=coupling.cost(report),
        lower_bound=min(descent.bound - coupling.penalty(report), coupling.cost(report)),
        gap=descent.gap,
        rounds=descent.rounds,
        excess_kw=tree.excess_kw(coupling.flow_kw(report)),
        given_up_kwh=float(given_up_kwh),
        final_short_kwh=float(final_short_kwh),
        converged=bool(descent.gap <= gap),
        method=method,
    )


def _take_over(descent: Descent) -> bool:
    """Try the general solver, and keep the better schedules. Returns whether they are its own."""
    from codispatch.coordinator.exact.general import solve_general

    shards, coupling, merit = descent.shards, descent.coupling, descent.coupling.merit(descent.report)
    parts = shards.each(Shard.hand_over)
    units, node = Flexibility.join([part.units for part in parts]), np.concatenate([part.node for part in parts])
    try:
        answer = solve_general(units, node, coupling)
    except SolveError:
        return False
    pieces = np.split(answer.power_kw, np.cumsum([len(part.node) for part in parts[:-1]], dtype=np.int64))
    found = {part.key: piece for part, piece in zip(parts, pieces, strict=True)}
    descent.report = Report.total(shards.each(Shard.adopt, found, coupling.tree.parent))
    descent.bound = max(descent.bound, answer.bound)
    excess = coupling.tree.excess_kw(coupling.flow_kw(descent.report)) / coupling.size_kw[:, None]
    descent.mend(exempt=excess > 1e-6)
    if coupling.merit(descent.report) < merit:
        return True
    before = {part.key: part.power_kw for part in parts}
    descent.report = Report.total(shards.each(Shard.adopt, before, coupling.tree.parent))
    return False
