"""The cheapest schedule of the time-varying battery for the mean forecast, dispersed by Appino's (4.30)."""

import cvxpy as cp
import numpy as np

from codispatch.coordinator.convex import DEAREST, DUE_PENALTY, LIMIT_PENALTY, solve
from codispatch.coordinator.correction import Draft, tolerance_kw
from codispatch.coordinator.dispersion import Room, consistent, disperse
from codispatch.coordinator.schedules import roll_out
from codispatch.coordinator.summed_battery import SummedBattery
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, GridModel
from codispatch.model.plan import PlanRequest

_INHERITED_PENALTY = 10.0
_FINAL_PENALTY = 20.0
_BOUND_PENALTY = 1e4
_TIE_BREAK = 1e-3  # Among equally cheap schedules, take the calmest.


class SummedPlanner:
    def __init__(self, request: PlanRequest) -> None:
        self.request = request
        self._battery = SummedBattery.of(self.request.units)
        # What the units lose beyond the summed battery's own losses, as a correction from the last pass.
        self._extra_loss_kwh = np.zeros(request.timeline.steps)
        self._settled = False

    def draft(self, grid: GridModel) -> Draft:
        request, battery = self.request, self._battery
        others_kw = grid.import_kva.real - grid.point[: grid.ports].sum(axis=0)
        promised_kw = self._cheapest_kw(others_kw)

        def share(room: Room) -> FloatArray:
            most_kw = request.connection.import_kw - others_kw[room.step]
            return disperse(consistent, room, room.nearest_kw(promised_kw[room.step], most_kw=most_kw))

        schedule = roll_out(request.units, share)
        delivered_kw, energy_kwh = schedule.power_kw.sum(axis=0), schedule.energy_kwh.sum(axis=0)
        modelled_kwh = battery.retention * energy_kwh[:-1] + battery.step_h * battery.stored_kw(delivered_kw)
        extra_loss_kwh = modelled_kwh - energy_kwh[1:]
        self._settled = np.abs(np.cumsum(extra_loss_kwh - self._extra_loss_kwh)).max() < tolerance_kw(request)
        self._extra_loss_kwh = extra_loss_kwh
        point = request.point(schedule.power_kw, schedule.reactive_kvar)
        slack = grid.predict(point)[:, 0]
        undeliverable_kw = promised_kw - delivered_kw
        undeliverable_kw[np.abs(undeliverable_kw) < tolerance_kw(request)] = 0
        return Draft(slack[SEND_KW] + undeliverable_kw + 1j * slack[SEND_KVAR], schedule, point, undeliverable_kw)

    def accepts(self, grid: GridModel) -> bool:
        return bool(self._settled)

    def _cheapest_kw(self, others_kw: FloatArray) -> FloatArray:
        """Where the solver burns energy by charging and discharging at once, forbid one direction and solve again."""
        battery = self._battery
        most_in_kw, most_out_kw = battery.power_max_kw.copy(), -battery.power_min_kw
        while True:
            in_kw, out_kw = self._solve(others_kw, most_in_kw, most_out_kw)
            gained_kw = battery.stored_kw(in_kw) + battery.stored_kw(-out_kw)
            burning = battery.stored_kw(in_kw - out_kw) - gained_kw > 1e-2 * tolerance_kw(self.request)
            burning &= (most_in_kw > 0) & (most_out_kw > 0)
            if not burning.any():
                return in_kw - out_kw
            most_out_kw[burning & (gained_kw >= 0)] = 0
            most_in_kw[burning & (gained_kw < 0)] = 0

    def _solve(
        self, others_kw: FloatArray, most_in_kw: FloatArray, most_out_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        request, battery, step_h = self.request, self._battery, self._battery.step_h
        size_kw = float(battery.power_max_kw.max()) or 1.0  # Powers below are multiples of it.
        charge, discharge = cp.Variable(len(others_kw), nonneg=True), cp.Variable(len(others_kw), nonneg=True)
        path = cp.Variable(len(others_kw) + 1)
        energy, imported = path[1:], others_kw / size_kw + charge - discharge
        gained = cp.multiply(battery.charge_efficiency, charge) - cp.multiply(
            1 / battery.discharge_efficiency, discharge
        )
        prices, limit = request.prices.convex(), request.connection
        buy, sell = (DEAREST * price / prices.largest for price in (prices.import_per_kwh, prices.export_per_kwh))
        outside = cp.maximum(battery.energy_min_kwh / size_kw - energy, energy - battery.energy_max_kwh / size_kw, 0)
        costs = [
            sell @ (charge - discharge) + (buy - sell) @ cp.pos(imported),
            _TIE_BREAK * (cp.sum_squares(charge) + cp.sum_squares(discharge)),
            _BOUND_PENALTY / step_h * cp.sum(outside),
            DUE_PENALTY / step_h * cp.pos(cp.max(battery.energy_due_kwh / size_kw - energy)),
            _FINAL_PENALTY / step_h * cp.pos(battery.final_kwh / size_kw - energy[-1]),
        ]
        if inherited := len(request.inherited_kva):
            costs.append(_INHERITED_PENALTY * cp.norm1(imported[:inherited] - request.inherited_kva.real / size_kw))
        for sign, limit_kw in ((1, limit.import_kw), (-1, limit.export_kw)):
            if np.isfinite(limit_kw):
                costs.append(LIMIT_PENALTY * cp.sum(cp.pos(sign * imported - limit_kw / size_kw)))
        constraints = [
            charge <= most_in_kw / size_kw,
            discharge <= most_out_kw / size_kw,
            path[0] == battery.energy_kwh / size_kw,
            energy == battery.retention * path[:-1] + step_h * gained - self._extra_loss_kwh / size_kw,
        ]
        solve(cp.Problem(cp.Minimize(sum(costs)), constraints))
        return size_kw * charge.value, size_kw * discharge.value
