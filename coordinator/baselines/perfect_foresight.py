"""The least that a site can pay over a whole run, if it knows every stay and every load beforehand."""

import warnings
from dataclasses import dataclass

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
    """A whole run as one linear or quadratic programme."""

    timeline: Timeline
    cars: Sessions  # those that stay past the timeline's end leave at it
    others: Flexibility  # batteries and curtailment, with the least that each is to hold at the end
    load_kw: FloatArray
    limits: LinearisedLimits  # with the connection's among them
    prices: Prices
    undelivered_per_kwh: float | None  # without it, as much is delivered as can be
    later: LaterCharging

    def best(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the cheapest import in each step, each car's energy, and the cost of the batteries' wear.

        Batteries may charge and discharge at once, so this is a relaxation, and no real site does better.
        """
        cars_kw, delivered_kwh, constraints = self._cars()
        others_kw, wear_cost, balances = self._others()
        constraints += balances
        limits = self.limits
        port_kw = cp.reshape(cars_kw + others_kw, (limits.share.shape[1], self.timeline.steps), "C")
        for sign, bound_kw in ((1, limits.highest_kw), (-1, -limits.lowest_kw)):
            if (rows := np.isfinite(bound_kw[:, 0])).any():  # What the load alone breaks may stay broken.
                constraints.append(sign * limits.share[rows] @ port_kw <= np.maximum(bound_kw[rows], 0))
        import_kw = self.load_kw + cp.sum(port_kw, axis=0)
        prices = self.prices
        per_kwh = self.undelivered_per_kwh
        if per_kwh is None:
            squared = 2 * prices.import_per_kw2h * (np.abs(self.load_kw).max() + self.cars.max_power_kw.sum())
            per_kwh = 10 * (prices.largest + prices.demand_per_kw / self.timeline.step_h + squared)
        lacking_kwh = self.cars.energy_kwh - delivered_kwh
        later_cost, later_peak_kw = 0.0, 0.0
        if len((later := self.later).cars):
            later_kwh = cp.Variable(len(later.cars), bounds=[np.zeros(len(later.cars)), later.most_kwh])
            later_kw = cp.cumsum(later_kwh) / later.hours
            if np.isfinite(later.import_limit_kw):
                constraints.append(later_kw <= np.maximum(later.import_limit_kw - later.other_kw, 0))
            lacking_kwh -= _summing_matrix(later.cars, len(self.cars)) @ later_kwh
            later_cost, later_peak_kw = later.per_kwh @ later_kwh, cp.max(later_kw + later.other_kw)
        lacking_cost = per_kwh * cp.sum(cp.pos(lacking_kwh)) + later_cost
        objective = self._cost(import_kw, later_peak_kw) + wear_cost + (1 + _TIE_BREAK) * lacking_cost
        problem = cp.Problem(cp.Minimize(objective), constraints)
        if prices.import_per_kw2h or prices.export_per_kw2h:
            solve(problem)
            if problem.status != cp.OPTIMAL:
                raise SolveError("the solver did not reach its full accuracy")
        else:
            _solve_linear(problem)
        return import_kw.value, delivered_kwh.value, float(wear_cost.value)

    def _cars(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Return the cars' power by port and step as one vector, their energies, and their constraints.

        There is an unknown for each step of each stay.
        """
        cars = self.cars
        timeline = self.timeline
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
        """Return the power of batteries and curtailment by port and step as one vector, their wear and balance."""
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
        port_kw = _summing_matrix(units.port, self.limits.share.shape[1]) @ (charge_kw - discharge_kw)
        return cp.vec(port_kw, "C"), units.step_h * cp.sum(units.wear_per_kwh @ discharge_kw), [balance]

    def _cost(self, import_kw: cp.Expression, later_peak_kw: cp.Expression | float) -> cp.Expression:
        """Return the energy cost, and the demand charge of each calendar month. The last also bears a later peak."""
        prices = self.prices
        timeline = self.timeline
        cost = timeline.step_h * sum(energy_cost_terms(prices, import_kw[None], np.ones(1)))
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
            problem.solve(solver=cp.HIGHS, highs_options={"solver": "ipm"})
    except cp.SolverError as error:
        raise SolveError(str(error)) from None
    if problem.status != cp.OPTIMAL:
        raise SolveError(f"its problem is {problem.status}")
