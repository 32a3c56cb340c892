"""A shard of the exact solver whose units stand in a network."""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.aggregation.exact.shard import Shard
from codispatch.coordinator.aggregation.schedules import SolvedSchedule, noticeable, roll_out, settle
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.guide import Reserve
from codispatch.model.ports import Ports


class PlanningShard(Shard):
    """Each port is a place of the solver.

    The solver knows efficiencies only. It sees a resistance as the efficiency at full power, which is the worst. The
    unit then follows the solver's energies, with less power than the solver thinks; the loop corrects for that.
    """

    def __init__(self, units: Flexibility, ports: Ports, seed: int) -> None:
        self._true, self._ports = units, ports
        self._reactive_kvar: FloatArray | None = None
        self._start(units, seed)

    def follow_guide(self, reserve: Reserve, hold: bool) -> FloatArray:
        """Start anew, with the reactive power fixed and no `final_soc`. Returns the point with no active power.

        Without `hold`, the reserve of energy is open to the plan.
        """
        units = self._true = self._true.without_final_soc()
        rating_kva, share = units.apparent_kva[:, None], reserve.reactive_share[units.port]
        self._reactive_kvar = share * rating_kva
        room_kw = np.where(rating_kva > 0, rating_kva * np.sqrt(np.maximum(1 - share**2, 0)), np.inf)
        units = reserve.kept_by(units) if hold else units
        low_kw, high_kw = np.clip([units.power_min_kw, units.power_max_kw], -room_kw, room_kw)
        self._start(replace(units, power_min_kw=low_kw, power_max_kw=high_kw), self._seed)
        return self.delivered()

    def delivered(self) -> FloatArray:
        """The ports' powers, shape (2M, T)."""
        return self._ports.point(self._true.port, self._true_power_kw(), self._reactive_kvar)

    def unseen_kw(self) -> FloatArray:
        """By how much the ports' power exceeds what the solver thinks. Shape (M, T)."""
        rows = self._true.resistance_per_kw > 0
        return sum_by(self._true.port[rows], self._true_power_kw()[rows] - self.power_kw[rows], len(self._ports))

    def keep(self) -> None:
        """Note the present schedules as those to settle on."""
        self._kept_kw, self._kept_kvar = self._true_power_kw().copy(), self._reactive_kvar

    def settled(self) -> SolvedSchedule:
        schedule = roll_out(self._true, lambda room: self._kept_kw[:, room.step], self._kept_kvar)
        settled = settle(self._true, schedule, np.ones(len(self._true)), self._ports)
        lacking_kwh = self._true.final_kwh - np.maximum(schedule.energy_kwh[:, -1], self._true.energy_due_kwh[:, -1])
        unmet_kwh = settled.fleet.unmet_kwh + noticeable(lacking_kwh, self._true)[self._true.stationary].sum()
        return replace(settled, fleet=replace(settled.fleet, unmet_kwh=unmet_kwh))

    def _start(self, units: Flexibility, seed: int) -> None:
        self._seen = units
        if units.resistance_per_kw.any():
            seen = replace(units, resistance_per_kw=np.zeros(len(units)))
            seen = replace(seen, efficiency=units.efficiency_at(1))
            # Either way, full power must move the energy as fast as it truly does.
            self._seen = replace(seen, power_min_kw=seen.terminal_kw(units.stored_kw(units.power_min_kw)))
        super().__init__(self._seen, units.port, seed)

    def _true_power_kw(self) -> FloatArray:
        if not self._true.resistance_per_kw.any():
            return self.power_kw
        power_kw = self._true.terminal_kw(self._seen.stored_kw(self.power_kw))
        return np.clip(power_kw, self._true.power_min_kw, self._true.power_max_kw)
