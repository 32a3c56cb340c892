"""Rounds of sweeps, until a lower bound proves that the schedules are near enough to the optimum."""

import numpy as np

from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.paths import along_paths
from codispatch.coordinator.aggregation.exact.repair import mend
from codispatch.coordinator.aggregation.exact.shard import Report, Shard, Shards
from codispatch.model.arrays import BoolArray, FloatArray

_FADING = 0.6  # What a round leaves of the wear.
_MOST_BETWEEN_BOUNDS = 3  # Rounds. A bound costs about a third of a sweep, and a call of its own.
_STALL_BOUNDS, _STALL_SHARE = 5, 0.01  # A stall closes less than this share of the gap over this many bounds.


class Descent:
    """One solve: the sums of the shards' present schedules, their score, and the best bound on their merit so far."""

    def __init__(self, shards: Shards, coupling: Coupling, report: Report) -> None:
        self.shards, self.coupling, self.report = shards, coupling, report
        self.score, self.bound, self.rounds = coupling.score(report), -np.inf, 0
        self.stalled = False  # whether a gap was left to the waste that the bound counts on
        self._caution = 1.0
        self._concave_gaps: list[float] = []

    @property
    def gap(self) -> float:
        """By what share of the cost the merit may be above its least."""
        return max(self.score.merit - self.bound, 0) / self.score.scale

    def run(self, gap: float, max_rounds: int, *, wear: float, warm_gap: float | None) -> None:
        """Sweep until the gap is closed, and leave no excess that can be avoided.

        `wear` is the first price on throughput, which fades. A warm start within `warm_gap` is left as it is.
        """
        coupling, task = self.coupling, self.coupling.task
        if np.any(task.tracking_per_kw2h):
            self._raise_bound(task.each_step(task.target_kw))  # Exact where the target can be met.
        if warm_gap is not None:
            self._raise_bound(coupling.flow_kw(self.report)[0])
            if self._finishes(warm_gap, residual=0):
                self.stalled = self.gap > gap
                return
        next_bound = 1 if warm_gap is not None or coupling.is_separable else 2
        while self.rounds < max_rounds:
            signal = coupling.signal(self.report, wear)
            self.receive(self.shards.each(Shard.sweep, signal, coupling.size_kw, coupling.penalties.floors))
            residual, wear = coupling.update(self.report), wear * _FADING
            self.rounds += 1
            if self.rounds < min(next_bound, max_rounds):
                continue
            next_bound = self.rounds + min(1 + self.rounds // 4, _MOST_BETWEEN_BOUNDS)
            regret, is_concave = self._raise_bound(coupling.flow_kw(self.report)[0])
            if self._finishes(gap, residual):
                return
            if self._stalls(is_concave, residual):
                self.stalled = True
                break
            coupling.rebalance(residual, regret, wear)
        self.mend(coupling.is_overruled(), last_resort=True)

    def receive(self, reports: list[Report]) -> None:
        self.report = Report.total(reports)
        self.score = self.coupling.score(self.report)

    def mend(self, exempt: BoolArray, *, last_resort: bool) -> bool:
        """Returns whether the limits now hold, wherever they are not exempt."""
        report, rounds, holds = mend(self.shards, self.coupling, self.report, exempt, last_resort=last_resort)
        if rounds:
            self.receive([report])
            self.rounds += rounds
        return holds

    def calm(self) -> None:
        """Undo circulation. The flows change by rounding only, but not even that may pass a limit."""
        exceeded = self.coupling.nodes.excess_kw(self.coupling.flow_kw(self.report)) > 0
        self.receive(self.shards.each(Shard.calm, self.coupling.nodes.paths))
        self.mend(exceeded, last_resort=False)

    def _raise_bound(self, import_kw: FloatArray) -> tuple[float, bool]:
        """Try the prices at this import. Returns what units could save at them, and whether wasting energy pays."""
        coupling, floors = self.coupling, self.coupling.penalties.floors
        node_price, constant = coupling.minorant(import_kw)
        price = along_paths(coupling.nodes.paths, node_price)
        least = sum(self.shards.each(Shard.least_payment, price, floors))
        self.bound = max(self.bound, constant + least)
        paid = coupling.task.step_h * (node_price * self.report.power_kw).sum() + (floors * self.report.short_kwh).sum()
        return float(paid + self.report.worn - least), coupling.waste_pays(price)

    def _finishes(self, gap: float, residual: float) -> bool:
        """Mend the schedules if that is likely to close the gap, and say whether it did."""
        allowed = gap * self.score.scale / self._caution
        if self.gap > gap and max(self._likely_gap(), residual / 3) > allowed:
            return False
        self._caution *= 2
        return self.mend(self.coupling.is_overruled(), last_resort=False) and self.gap <= gap

    def _likely_gap(self) -> float:
        """In money, once the excess is mended."""
        return self.score.merit - self.coupling.overcharge(self.report) - self.bound

    def _stalls(self, is_concave: bool, residual: float) -> bool:
        """Where waste pays, the bound counts on it but schedules cannot, so that a gap may stay for ever."""
        gaps = self._concave_gaps = [*self._concave_gaps[1 - _STALL_BOUNDS :], self._likely_gap()] if is_concave else []
        return len(gaps) == _STALL_BOUNDS and max(np.ptp(gaps), residual) < _STALL_SHARE * gaps[-1]
