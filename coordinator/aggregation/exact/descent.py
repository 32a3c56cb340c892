"""Rounds of sweeps, until a lower bound proves that the schedules are near enough to the optimum."""

from copy import deepcopy

import numpy as np

from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.paths import along_paths
from codispatch.coordinator.aggregation.exact.repair import repair_limits
from codispatch.coordinator.aggregation.exact.shard import ScheduleSums, Shard, Shards
from codispatch.model.arrays import BoolArray, FloatArray

_WEAR_DECAY = 0.6  # What a round leaves of the wear.
_MOST_BETWEEN_BOUNDS = 3  # Rounds. A bound costs about a third of a sweep, and a call of its own.
_STALL_BOUNDS, _STALL_SHARE = 5, 0.01  # A stall closes less than this share of the gap over this many bounds.
_PENALTY_ROUNDS, _PENALTY_GROWTH = 80, 1.08  # The stiffness grows about 500 times in all.


class Descent:
    """The state of one solve: the sums of the present schedules, their score, and the best lower bound so far."""

    def __init__(self, shards: Shards, coupling: Coupling, sums: ScheduleSums) -> None:
        self.shards, self.coupling = shards, coupling
        self.sums, self.score = sums, coupling.score(sums)
        self.bound = -np.inf
        self.rounds = 0
        self.stalled = False  # whether a gap was left to the waste that the bound counts on
        self._caution = 1.0
        self._concave_gaps: list[float] = []

    @property
    def gap(self) -> float:
        """The most by which the objective may be above its optimum, as a share of the cost."""
        return max(self.score.merit - self.bound, 0) / self.score.scale

    def run(self, gap: float, max_rounds: int, *, wear: float, warm_gap: float | None) -> None:
        """Sweep until the gap is closed, and leave no excess that can be avoided.

        `wear` is the first price on throughput, which fades. A warm start within `warm_gap` is left as it is.
        """
        coupling, problem = self.coupling, self.coupling.problem
        if np.any(problem.tracking_per_kw2h):
            flow_kw = coupling.flow_kw(self.sums)
            flow_kw[0] = problem.target_kw
            self._raise_bound(flow_kw)  # Exact where the target can be met.
        if warm_gap is not None:
            self._raise_bound(coupling.flow_kw(self.sums))
            if self._finishes(warm_gap, residual=0):
                self.stalled = self.gap > gap
                return
        next_bound = 1 if warm_gap is not None or coupling.is_separable else 2
        while self.rounds < max_rounds:
            residual = self._sweep(coupling, wear)
            wear *= _WEAR_DECAY
            if self.rounds < min(next_bound, max_rounds):
                continue
            next_bound = self.rounds + min(1 + self.rounds // 4, _MOST_BETWEEN_BOUNDS)
            regret, is_concave = self._raise_bound(coupling.flow_kw(self.sums))
            if self._finishes(gap, residual):
                return
            if self._stalls(is_concave, residual):
                self.stalled = True
                break
            coupling.rebalance(residual, regret, wear)
        overruled = coupling.is_overruled()
        if coupling.nodes.has_weighted_limits and not self.stalled:
            self._penalise_excess()
        self.repair_limits(overruled, last_resort=True)

    def receive(self, shard_sums: list[ScheduleSums]) -> None:
        """Add up the shards' new sums, and score them."""
        self.sums = ScheduleSums.total(shard_sums)
        self.score = self.coupling.score(self.sums)

    def repair_limits(self, exempt: BoolArray, *, last_resort: bool) -> bool:
        """Run the feasibility repair, and return whether the limits hold wherever they are not exempt."""
        sums, rounds, holds = repair_limits(self.shards, self.coupling, self.sums, exempt, last_resort=last_resort)
        if rounds:
            self.receive([sums])
            self.rounds += rounds
        return holds

    def remove_circulation(self) -> None:
        """Remove circulating power. The flows change by rounding only, but not even that may pass a limit."""
        exceeded = self.coupling.nodes.excess_kw(self.coupling.flow_kw(self.sums)) > 0
        self.receive(self.shards.each(Shard.remove_circulation, self.coupling.nodes.paths))
        self.repair_limits(exceeded, last_resort=False)

    def _penalise_excess(self) -> None:
        """Shrink the excess by the penalty method: sweep on, with ever stiffer hinges.

        The repair sees no costs. Where easing one limit loads another, it would curtail far more than the excess.
        Stiff hinges spoil the multipliers, so these rounds work on a copy.
        """
        coupling = deepcopy(self.coupling)
        for _ in range(_PENALTY_ROUNDS):
            coupling.stiffen(_PENALTY_GROWTH)
            self._sweep(coupling, wear=0.0)

    def _sweep(self, coupling: Coupling, wear: float) -> float:
        """Run one round, and return the residual of the multipliers."""
        signal = coupling.signal(self.sums, wear)
        self.receive(self.shards.each(Shard.sweep, signal, coupling.size_kw, coupling.penalties.floors))
        self.rounds += 1
        return coupling.update(self.sums)

    def _raise_bound(self, flow_kw: FloatArray) -> tuple[float, bool]:
        """Raise the lower bound, if the marginal prices at these flows give a better one.

        Return the regret, which is what units could still save at those prices, and whether wasting energy pays.
        """
        coupling, floors = self.coupling, self.coupling.penalties.floors
        node_price, constant = coupling.minorant(flow_kw)
        price = along_paths(coupling.nodes.paths, node_price)
        least_paid = sum(self.shards.each(Shard.least_payment, price, floors))
        self.bound = max(self.bound, constant + least_paid)
        paid = coupling.problem.step_h * (node_price * self.sums.power_kw).sum() + (floors * self.sums.short_kwh).sum()
        return float(paid + self.sums.wear_cost - least_paid), coupling.waste_pays(price)

    def _finishes(self, gap: float, residual: float) -> bool:
        """Repair the schedules if that is likely to close the gap, and return whether it did."""
        allowed = gap * self.score.scale / self._caution
        if self.gap > gap and max(self._likely_gap(), residual / 3) > allowed:
            return False
        self._caution *= 2
        return self.repair_limits(self.coupling.is_overruled(), last_resort=False) and self.gap <= gap

    def _likely_gap(self) -> float:
        """Estimate the gap, in money, that would be left after a repair."""
        return self.score.merit - self.coupling.overstated_penalty(self.sums) - self.bound

    def _stalls(self, is_concave: bool, residual: float) -> bool:
        """Return whether the gap has stopped closing while wasting energy pays.

        The bound then counts on waste that real schedules cannot make, so that a gap may stay for ever.
        """
        gaps = self._concave_gaps = [*self._concave_gaps[1 - _STALL_BOUNDS :], self._likely_gap()] if is_concave else []
        return len(gaps) == _STALL_BOUNDS and max(np.ptp(gaps), residual) < _STALL_SHARE * gaps[-1]
