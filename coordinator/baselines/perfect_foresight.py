"""The least that a site can pay over a whole run, if it knows every stay and every load beforehand."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.convex import energy_cost_terms, solve
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import SolveError
from codispatch.model.flexibility import Flexibility
from codispatch.model.sessions import Sessions
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline, local_month

_TIE_BREAK = 1e-6  # Where charging costs just what leaving a car short does, it charges.
_RANK = 10  # How many times a priority outweighs the next.
_MOST_BINARIES = 200
_MOST_NODES = 200


@dataclass(frozen=True, eq=False)
class LaterCharging:
    """The cars that stay past the end of the run, in order of departure, and what they can take afterwards."""

    cars: IntArray
    hours: FloatArray  # from the end of the run to each departure
    most_kwh: FloatArray
    per_kwh: FloatArray
    other_kw: FloatArray  # the mean import without cars until each departure
    import_limit_kw: float


@dataclass(frozen=True, eq=False)
class PerfectForesight:
    """A whole run as one linear, mixed-integer or quadratic programme."""

    timeline: Timeline
    cars: Sessions  # those that stay past the timeline's end leave at it
    others: Flexibility  # batteries and curtailment, with the least that each is to hold at the end
    load_kw: FloatArray
    limits: LinearisedLimits  # with the connection's among them
    prices: Prices
    undelivered_per_kwh: float | None  # without it, as much is delivered as can be
    later: LaterCharging

    def best(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the cheapest power at each port, shape (M, T), each car's energy, and the cost of the wear.

        The limits come first, then the cars' energy, then money. Batteries may charge and discharge within one step,
        so this is a relaxation, and no real site does better.
        """
        prices = self.prices
        step_h = self.timeline.step_h
        cars_kw, delivered_kwh, car_bounds = self._cars()
        others_kw, wear_cost, other_bounds = self._others()
        port_kw = cp.reshape(cars_kw + others_kw, (self.limits.share.shape[1], self.timeline.steps), "C")
        import_kw = self.load_kw + cp.sum(port_kw, axis=0)
        excess_kw, within_limits = self._limits(port_kw)
        later_kwh, later_cost, later_peak_kw, later_bounds = self._later()
        energy_cost, one_direction = self._energy_cost(import_kw)
        money = energy_cost + self._demand_cost(import_kw, later_peak_kw) + wear_cost

        squared = 2 * max(prices.import_per_kw2h, prices.export_per_kw2h) * np.abs(self._import_range_kw()).max()
        wear_per_kwh = self.others.wear_per_kwh.max(initial=0)
        dearest_per_kwh = prices.largest + prices.demand_per_kw / step_h + squared + wear_per_kwh
        lacking_per_kwh = _RANK * dearest_per_kwh if self.undelivered_per_kwh is None else self.undelivered_per_kwh
        lacking_kwh = cp.sum(cp.pos(self.cars.energy_kwh - delivered_kwh - later_kwh)) if len(self.cars) else 0
        lacking_cost = (1 + _TIE_BREAK) * (lacking_per_kwh * lacking_kwh + later_cost)
        excess_cost = _RANK * max(lacking_per_kwh, dearest_per_kwh) * step_h * excess_kw

        constraints = [*car_bounds, *other_bounds, *within_limits, *later_bounds, *one_direction]
        problem = cp.Problem(cp.Minimize(money + lacking_cost + excess_cost), constraints)
        if not (prices.import_per_kw2h or prices.export_per_kw2h):
            _solve_linear(problem)
        elif one_direction:
            raise SolveError("export pays more than import costs, and the tariff has squared terms")
        else:
            solve(problem)
            if problem.status != cp.OPTIMAL:
                raise SolveError("the solver did not reach its full accuracy")
        return np.asarray(port_kw.value), np.asarray(delivered_kwh.value), float(wear_cost.value)

    def _limits(self, port_kw: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """Return the summed excess over the limits, and their constraints. No excess is more than the load's own."""
        limits = self.limits
        total_kw: cp.Expression | float = 0.0
        constraints = []
        for sign, bound_kw in ((1, limits.highest_kw), (-1, -limits.lowest_kw)):
            if (rows := np.isfinite(bound_kw[:, 0])).any():
                flow_kw = cp.vec(sign * limits.share[rows] @ port_kw, "C")
                room_kw = bound_kw[rows].ravel()
                constraints.append(flow_kw <= np.maximum(room_kw, 0))
                if (overloaded := np.flatnonzero(room_kw < 0)).size:
                    total_kw += cp.sum(cp.pos(flow_kw[overloaded] - room_kw[overloaded]))
        return total_kw, constraints

    def _later(self) -> tuple[Any, Any, Any, list[cp.Constraint]]:
        """Return the energy that each car takes after the run, its cost, the peak that it needs, and its limit."""
        later = self.later
        if not len(later.cars):
            return 0.0, 0.0, 0.0, []
        later_kwh = cp.Variable(len(later.cars), bounds=[np.zeros(len(later.cars)), later.most_kwh])
        later_kw = cp.cumsum(later_kwh) / later.hours
        room_kw = np.maximum(later.import_limit_kw - later.other_kw, 0)
        by_car_kwh = _summing_matrix(later.cars, len(self.cars)) @ later_kwh
        within_limit = [later_kw <= room_kw] if np.isfinite(later.import_limit_kw) else []
        return by_car_kwh, later.per_kwh @ later_kwh, cp.max(later_kw + later.other_kw), within_limit

    def _import_range_kw(self) -> FloatArray:
        """Return bounds on the import in each step, shape (2, T)."""
        cars = self.cars
        starts_s = self.timeline.starts_s
        leaving = np.argsort(cars.departure_s)

        def plugged_in_kw(power_kw: FloatArray) -> FloatArray:
            arrived_kw = np.append(0, power_kw.cumsum())[cars.arrival_s.searchsorted(self.timeline.ends_s)]
            left_kw = np.append(0, power_kw[leaving].cumsum())[cars.departure_s[leaving].searchsorted(starts_s)]
            return arrived_kw - left_kw

        low_kw = self.others.power_min_kw.sum(axis=0) - plugged_in_kw(cars.max_power_kw * (cars.max_discharge_kwh > 0))
        high_kw = self.others.power_max_kw.sum(axis=0) + plugged_in_kw(cars.max_power_kw)
        return self.load_kw + np.array([low_kw, high_kw])

    def _energy_cost(self, import_kw: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return the cost of the energy, and the constraints that keep import and export apart.

        Where export pays more than import costs, the convex prices value both as import. The premium on export is then
        added, with a binary for the direction in each step that can go either way.
        """
        prices = self.prices
        step_h = self.timeline.step_h
        convex = replace(prices, export_per_kwh=np.minimum(prices.export_per_kwh, prices.import_per_kwh))
        cost = step_h * sum(energy_cost_terms(convex, import_kw[None], np.ones(1)))
        premium_per_kwh = prices.export_per_kwh - convex.export_per_kwh
        low_kw, high_kw = self._import_range_kw()
        cost += step_h * (premium_per_kwh * (high_kw <= 0)) @ import_kw
        steps = np.flatnonzero((premium_per_kwh > 0) & (low_kw < 0) & (high_kw > 0))
        if not steps.size:
            return cost, []
        if steps.size > _MOST_BINARIES:
            raise SolveError(f"export pays more than import costs in over {_MOST_BINARIES} steps")
        exports = cp.Variable(steps.size, boolean=True)
        export_kw = cp.Variable(steps.size, nonneg=True)
        one_direction = [
            export_kw <= cp.multiply(-low_kw[steps], exports),
            export_kw + import_kw[steps] <= cp.multiply(high_kw[steps], 1 - exports),
        ]
        return cost - step_h * premium_per_kwh[steps] @ export_kw, one_direction

    def _cars(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Return the cars' power by port and step as one vector, their energies, and their constraints.

        There is an unknown for each step of each stay.
        """
        cars = self.cars
        timeline = self.timeline
        if not len(cars):
            return cp.Constant(0), cp.Constant(np.zeros(0)), []
        first = ((cars.arrival_s - timeline.start_s) // timeline.step_s).astype(np.int64)
        steps = np.maximum(np.ceil((cars.departure_s - timeline.start_s) / timeline.step_s).astype(np.int64) - first, 1)
        car = np.repeat(np.arange(len(cars)), steps)
        step_of_stay = np.arange(len(car)) - (steps.cumsum() - steps)[car]
        start_s = timeline.start_s + timeline.step_s * (first[car] + step_of_stay)
        end_s = start_s + timeline.step_s
        plugged_s = np.minimum(end_s, cars.departure_s[car]) - np.maximum(start_s, cars.arrival_s[car])
        most_kw = cars.max_power_kw[car] * plugged_s / timeline.step_s
        bidirectional = cars.max_discharge_kwh[car] > 0
        power_kw = cp.Variable(len(car), bounds=[-most_kw * bidirectional, most_kw])
        delivered_kwh = timeline.step_h * _summing_matrix(car, len(cars)) @ power_kw
        constraints = [delivered_kwh <= cars.full_kwh]
        if (rows := np.flatnonzero(bidirectional)).size:
            energy_kwh = cp.Variable(len(rows), bounds=[-cars.max_discharge_kwh[car[rows]], cars.full_kwh[car[rows]]])
            same_stay = (step_of_stay[rows][1:] > 0).astype(float)
            before = sparse.diags_array(same_stay, offsets=-1, shape=(len(rows), len(rows)))
            constraints.append(energy_kwh == before @ energy_kwh + timeline.step_h * power_kw[rows])
        cell = cars.port[car] * timeline.steps + np.minimum(first[car] + step_of_stay, timeline.steps - 1)
        return _summing_matrix(cell, self.limits.share.shape[1] * timeline.steps) @ power_kw, delivered_kwh, constraints

    def _others(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Return the power of batteries and curtailment by port and step as one vector, their wear and bounds."""
        units = self.others
        if not len(units):
            return cp.Constant(0), cp.Constant(0), []
        shape = units.power_max_kw.shape
        floor_kwh = units.energy_min_kwh.copy()
        floor_kwh[:, -1] = np.minimum(units.final_kwh, units.energy_max_kwh[:, -1])
        charge_kw = cp.Variable(shape, bounds=[np.zeros(shape), units.power_max_kw])
        discharge_kw = cp.Variable(shape, bounds=[np.zeros(shape), -units.power_min_kw])
        energy_kwh = cp.Variable(shape, bounds=[floor_kwh, units.energy_max_kwh])
        efficiency = units.efficiency[:, None]
        before_kwh = cp.hstack([units.energy_kwh[:, None], energy_kwh[:, :-1]])
        stored_kw = cp.multiply(efficiency, charge_kw) - cp.multiply(1 / efficiency, discharge_kw)
        balance = energy_kwh == cp.multiply(units.retention[:, None], before_kwh) + units.step_h * stored_kw
        one_at_a_time = charge_kw + discharge_kw <= np.maximum(units.power_max_kw, -units.power_min_kw)
        port_kw = _summing_matrix(units.port, self.limits.share.shape[1]) @ (charge_kw - discharge_kw)
        return cp.vec(port_kw, "C"), units.step_h * cp.sum(units.wear_per_kwh @ discharge_kw), [balance, one_at_a_time]

    def _demand_cost(self, import_kw: cp.Expression, later_peak_kw: cp.Expression | float) -> cp.Expression:
        """Return the demand charge of each calendar month. The last also bears a later peak."""
        prices = self.prices
        timeline = self.timeline
        cost = cp.Constant(0)
        months: dict[tuple[int, int], list[int]] = {}  # The steps at which each month's days start and end.
        for _, day in timeline.days() if prices.demand_per_kw else []:
            edges = months.setdefault(local_month(day.start_s, day.zone), [])
            edges += [timeline.index(day.start_s), timeline.index(day.end_s)]
        for index, edges in enumerate(months.values()):
            paid_kw = 0 if index else prices.peak_so_far_kw
            later_kw = later_peak_kw if index == len(months) - 1 else 0
            cost += prices.demand_per_kw * cp.maximum(cp.max(import_kw[edges[0] : edges[-1]]), paid_kw, later_kw)
        return cost


def _summing_matrix(group: IntArray, groups: int) -> sparse.csr_array:
    """Return the matrix that adds up a vector's entries by group."""
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))


def _solve_linear(problem: cp.Problem) -> None:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of a status that is raised below.
            options = {"mip_max_nodes": _MOST_NODES} if problem.is_mixed_integer() else {"solver": "ipm"}
            problem.solve(solver=cp.HIGHS, highs_options=options)
    except cp.SolverError as error:
        raise SolveError(str(error)) from None
    if problem.status != cp.OPTIMAL:
        raise SolveError(f"its problem is {problem.status}")
