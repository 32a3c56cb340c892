"""Rounds of sweeps, until a lower bound proves that the schedules are near enough to the optimum."""

import numpy as np

from codispatch.coordinator.exact.coupling import Coupling
from codispatch.coordinator.exact.mending import mend
from codispatch.coordinator.exact.shard import Report, Shard, Shards
from codispatch.model.arrays import BoolArray, FloatArray


class Descent:
    """The state of one solve: the sums of the shards' present schedules, and the best bound on their merit so far."""

    def __init__(self, shards: Shards, coupling: Coupling, report: Report) -> None:
        self.shards, self.coupling, self.report = shards, coupling, report
        self.bound, self.rounds = -np.inf, 0

    @property
    def gap(self) -> float:
        return self.coupling.gap(self.report, self.bound)

    def run(self, gap: float, max_rounds: int) -> None:
        coupling, aim, check = self.coupling, gap, 1
        if np.any(coupling.task.tracking_per_kw2h):
            self.certify(coupling.task.each_step(coupling.task.target_kw))
        while self.rounds < max_rounds:
            signal = coupling.signal(self.report, 0.0)
            self.report = Report.total(
                self.shards.each(Shard.sweep, signal, coupling.size_kw, coupling.penalties.floors)
            )
            residual_kw = coupling.update(self.report)
            self.rounds += 1
            if self.rounds < check:
                continue
            check = self.rounds + min(1 + self.rounds // 4, 3)
            regret = self.certify(coupling.flow_kw(self.report)[0])
            unrest = coupling.task.step_h * coupling.price_range * np.abs(residual_kw).sum()
            scale = coupling.cost_scale(self.report)
            likely = coupling.merit(self.report) - coupling.overcharge(self.report) - self.bound
            if likely <= aim * scale and min(unrest, coupling.overcharge(self.report)) <= aim * scale:
                self.mend(exempt=coupling.is_overruled())
                if self.gap <= gap:
                    return
                aim /= 3
            elif unrest > 10 * regret:
                coupling.firmness = min(coupling.firmness * 2, 1e6)
            elif regret > 10 * unrest:
                coupling.firmness = max(coupling.firmness / 2, 1e-3)
        self.mend(exempt=np.zeros(coupling.low_kw.shape, dtype=bool))

    def certify(self, import_kw: FloatArray) -> float:
        """Raise the bound with the prices at this import. Returns what the units could save at those prices."""
        coupling, floors = self.coupling, self.coupling.penalties.floors
        price, constant = coupling.minorant(import_kw)
        least = sum(self.shards.each(Shard.least_payment, price, floors))
        self.bound = max(self.bound, constant + least)
        own_price = price - np.where(coupling.tree.parent[:, None] < 0, 0, price[coupling.tree.parent])
        paid = coupling.task.step_h * (own_price * self.report.power_kw).sum() + (floors * self.report.short_kwh).sum()
        return float(paid - least)

    def mend(self, *, exempt: BoolArray) -> None:
        self.report, rounds = mend(self.shards, self.coupling, self.report, exempt)
        self.rounds += rounds
