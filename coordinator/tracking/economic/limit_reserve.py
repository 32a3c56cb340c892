"""The energy that batteries keep for later limits, and the room that they keep for later export limits.

On each path of the forecast, go backwards from the horizon's end. The energy to hold before a step is that after it,
plus what the step needs to stay under the limit, or less what can be recharged under the limit. The reserve is a high
quantile of that over the paths. PV counts as far as it cannot be curtailed. Under the connection's import limit, the
cars to come count too, with the constant power that would serve each within its stay. A voltage limit
needs energy only for what the batteries' reactive power cannot do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from codispatch.coordinator.aggregation.simulate import with_early_requirements
from codispatch.coordinator.losses import stored_kw
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.forecast.net_load import further_paths
from codispatch.forecast.past import total_kw
from codispatch.model.arrays import FloatArray, ratio, sum_by
from codispatch.model.compilation import compiled
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import PATHS, SourceHistory
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.ports import Ports
from codispatch.model.timeline import DAY_S, Timeline

_QUANTILE = 0.99
_ERROR_MARGIN = 1.25  # Errors count as this much larger, since a limit is reached on the days that are unusual.
_JUMP_QUANTILE = 0.998
_SHIFT_H = 4.0  # Cars may come this much earlier or later than on the days from which they are forecast.
_MOST_LIMITS = 24  # Of the network and the groups, for each direction: those that are nearest to being violated.
NEGLIGIBLE_SHARE = 0.1  # Batteries keep nothing for a limit on which they have less of an effect than this.
_PLANNED_SHARE = 0.95  # Of the headroom: what a plan counts on for recharging the reserve.


@dataclass(frozen=True, eq=False)
class LimitReserve:
    """The shares of the batteries' energy range that are kept full and kept empty, at each of M ports.

    Shapes are (2, M, T), at the end of each step.
    """

    wanted: FloatArray
    planned: FloatArray  # as much of that as the limits let the batteries reach, if the mean forecast comes true

    @classmethod
    def of(
        cls,
        request: PlanRequest,
        ports: Ports,
        units: Flexibility,
        idle: GridModel,
        errors_kw: FloatArray,
        *,
        holds_final_soc: bool,
    ) -> "LimitReserve":
        """Work out the reserve for the limits of the connection, of the feeder's share, of groups and of the network.

        `ports` have the groups' limits with their loads, `units` are the fleet's sums by port,
        `idle` is the load flow of every scenario, and `errors_kw`, shape (N, T),
        are the errors of the sources' net load.
        """
        batteries = units.take(units.stationary)
        curtailment = units.take(ports.curtails(units.port))
        curtailable_kw = np.zeros((len(ports), *request.levels.shape[1:]))
        for scenario in range(len(request.weights)):
            sized = ports.size_curtailment(curtailment, request.levels[:, scenario])
            np.add.at(curtailable_kw[:, scenario], sized.port, sized.power_max_kw)
        net_ports = ports.net_of_load(request.case_levels)
        inner = LinearisedLimits.of_groups_and_network(net_ports, _with_voltage_support(idle, batteries))
        as_planned = cache(partial(LinearisedLimits.of_groups_and_network, net_ports, idle))
        curtailable_kw = curtailable_kw.reshape(len(ports), -1)

        def inside_kw(limits: LinearisedLimits, side: int) -> FloatArray:
            return limits.flow_kw(curtailable_kw) - limits.lowest_kw if side else limits.highest_kw

        paths_kw = request.expected(idle.import_kva.real) + errors_kw
        mean_curtailable_kw = request.expected(curtailable_kw.sum(axis=0))
        at_connection = (
            request.tracked_band.import_kw - paths_kw - _paths_of_cars_kw(request),
            request.tracked_band.export_kw + paths_kw + mean_curtailable_kw,
        )
        shares = np.zeros((2, 2, len(ports), request.timeline.steps))
        for side in range(2):
            limits = [(np.ones(len(ports)), at_connection[side], at_connection[side].mean(axis=0))]
            if tightest := _tightest(inner.share, inside_kw(inner, side), batteries, request.weights):
                cases_kw = inside_kw(as_planned(), side)  # Most plans use no reactive power.
                limits += [(inner.share[row], paths, request.expected(cases_kw[row])) for row, paths in tightest]
            for row, (share, headroom_kw, planned_kw) in enumerate(limits):
                under = share > NEGLIGIBLE_SHARE
                to_final_soc = holds_final_soc and side == row == 0
                weight = (share * under)[batteries.port]
                kept = _kept_shares(batteries, weight, headroom_kw, planned_kw, side, to_final_soc)
                shares[:, side, under] = np.maximum(shares[:, side, under], kept[:, None])
        return cls(*_import_first(shares))

    def applied_to(self, units: Flexibility) -> Flexibility:
        """Return the units with the planned reserve as the batteries' required energy, and as their ceiling."""
        below, above = self.planned[:, units.port] * units.stationary[:, None]
        range_kwh = units.energy_max_kwh - units.energy_due_kwh
        due_kwh = np.minimum(units.energy_due_kwh + below * range_kwh, units.path_kwh(units.power_max_kw))
        max_kwh = np.maximum(units.energy_max_kwh - above * range_kwh, units.path_kwh(units.power_min_kw))
        max_kwh = np.where(above > 0, max_kwh, units.energy_max_kwh)
        down_kwh = units.step_h * units.stored_kw(units.power_min_kw)
        for step in range(units.steps - 1, 0, -1):
            earlier_kwh = np.minimum(max_kwh[:, step - 1], (max_kwh[:, step] - down_kwh[:, step]) / units.retention)
            max_kwh[:, step - 1] = np.where(units.stationary, earlier_kwh, max_kwh[:, step - 1])
        narrowed = replace(
            units,
            energy_due_kwh=np.minimum(np.where(below > 0, due_kwh, units.energy_due_kwh), max_kwh),
            energy_max_kwh=max_kwh,
            final_kwh=np.minimum(units.final_kwh, max_kwh[:, -1]),
        )
        early_kwh = with_early_requirements(narrowed).energy_due_kwh
        return replace(narrowed, energy_due_kwh=np.where(units.stationary[:, None], early_kwh, units.energy_due_kwh))


def likely_jump_kw(sources: Sequence[SourceHistory], horizon: Timeline, tick_s: int) -> float:
    """Return a high quantile of the net load's change from tick to tick, over the week before a horizon."""
    ticks = Timeline(horizon.start_s - 7 * DAY_S, tick_s, 7 * DAY_S // tick_s, horizon.zone)
    return float(np.quantile(np.nan_to_num(np.abs(np.diff(total_kw(sources, ticks)))), _JUMP_QUANTILE))


def _paths_of_cars_kw(request: PlanRequest) -> FloatArray | float:
    """Return paths of the least power of the cars to come: each scenario's, at times that are shifted by some hours."""
    cars, timeline, scenarios = request.units, request.timeline, len(request.weights)
    if not len(cars) or request.tracking.binding:  # Cars that follow the plan would not call on a reserve.
        return 0.0
    pace = ratio(cars.final_kwh, cars.step_h * cars.power_max_kw.sum(axis=1), otherwise=0)
    by_scenario_kw = sum_by(request.scenario, pace[:, None] * cars.power_max_kw, scenarios)
    shifts = np.rint(np.linspace(-_SHIFT_H, _SHIFT_H, PATHS) / timeline.step_h).astype(int)
    steps = np.clip(np.arange(timeline.steps) + shifts[:, None], 0, timeline.steps - 1)
    return np.asarray(by_scenario_kw[np.arange(PATHS)[:, None] % scenarios, steps])


def _import_first(shares: FloatArray) -> FloatArray:
    """Cut the room for export limits to what the energy for import limits leaves."""
    shares[:, 1] = np.minimum(shares[:, 1], 1 - shares[:, 0])
    return shares


def _with_voltage_support(idle: GridModel, batteries: Flexibility) -> GridModel:
    """Return the load flow with each voltage's limits widened by what the batteries' reactive power can do for it.

    The converters count with the power factor at which they move that voltage most. With less active power, they have
    at least as much reactive power.
    """
    rating_kva = sum_by(batteries.port, batteries.apparent_kva, idle.ports)
    per_kva = np.abs(idle.sensitivity.voltage_squared).reshape(-1, 2, idle.ports) / 2
    active_pu, reactive_pu = np.einsum("vkm,m->kv", per_kva, rating_kva)
    support_pu = ratio(reactive_pu**2, np.hypot(active_pu, reactive_pu), otherwise=0)
    limits = idle.limits
    min_pu, max_pu = limits.min_voltage_pu - support_pu, limits.max_voltage_pu + support_pu
    return replace(idle, limits=replace(limits, min_voltage_pu=min_pu, max_voltage_pu=max_pu))


def _tightest(
    share: FloatArray, headroom_kw: FloatArray, batteries: Flexibility, weights: FloatArray
) -> list[tuple[int, FloatArray]]:
    """Return the rows, and paths of the headroom, of the limits that batteries can relieve and that may be violated.

    `headroom_kw` is that of each case, shape (K, D * T).
    """
    rows = np.flatnonzero(np.isfinite(headroom_kw[:, 0]) & (share[:, batteries.port] > NEGLIGIBLE_SHARE).any(axis=1))
    scenarios_kw = headroom_kw[rows].reshape(len(rows), len(weights), headroom_kw.shape[1] // len(weights))
    least_kw = (scenarios_kw.min(axis=1) - 2 * np.ptp(scenarios_kw, axis=1)).min(axis=1)
    tightest = [row for row in np.argsort(least_kw, kind="stable")[:_MOST_LIMITS] if least_kw[row] < 0]
    return [(int(rows[row]), further_paths(scenarios_kw[row], weights)) for row in tightest]


def _kept_shares(
    batteries: Flexibility,
    weight: FloatArray,
    headroom_kw: FloatArray,
    planned_kw: FloatArray,
    side: int,
    to_final_soc: bool,
) -> FloatArray:
    """Return the wanted and the planned reserve for one side of one limit, shape (2, T).

    `weight` is each battery's effect on the limit. Side 1 is the export's, for which empty room takes the place of
    stored energy. `planned_kw` is the headroom that a plan sees.
    """
    step_h = batteries.step_h
    low_kwh, high_kwh = batteries.energy_due_kwh[:, -1], batteries.energy_max_kwh[:, -1]
    rated_kw, range_kwh = float(weight @ batteries.rated_kw), float(weight @ (high_kwh - low_kwh))
    efficiency = float(np.average(batteries.efficiency, weights=weight)) ** (1 - 2 * side)
    final_kwh = float(weight @ (batteries.final_kwh - low_kwh)) * to_final_soc
    if not np.isfinite(headroom_kw).all():
        headroom_kw = np.full((1, batteries.steps), rated_kw)
    mean_kw = headroom_kw.mean(axis=0)
    headroom_kw = mean_kw + _ERROR_MARGIN * (headroom_kw - mean_kw)
    needed_kwh = needed_energy_kwh(headroom_kw, step_h, rated_kw, efficiency, range_kwh, final_kwh)
    wanted_kwh = np.quantile(needed_kwh[:, 1:], _QUANTILE, axis=0)

    held_kwh = float(weight @ (high_kwh - batteries.energy_kwh if side else batteries.energy_kwh - low_kwh))
    usable_kw = np.minimum(planned_kw, rated_kw) - (1 - _PLANNED_SHARE) * np.abs(np.minimum(planned_kw, rated_kw))
    planned_kwh = np.empty(batteries.steps)
    for step, power_kw in enumerate(usable_kw):
        held_kwh = min(max(held_kwh + step_h * stored_kw(power_kw, efficiency), 0), range_kwh)
        planned_kwh[step] = min(held_kwh, wanted_kwh[step])
    return ratio(np.array([wanted_kwh, planned_kwh]), range_kwh, otherwise=0)


@compiled(error_model="numpy")
def needed_energy_kwh(
    headroom_kw: FloatArray, step_h: float, rated_kw: float, efficiency: float, range_kwh: float, final_kwh: float
) -> FloatArray:
    """Return the energy that a battery needs before each step and after the last, to keep a limit from then on.

    `headroom_kw`, shape (N, T), is what the load leaves under the limit on each path. The result has T + 1 columns.
    """
    paths, steps = headroom_kw.shape
    needed_kwh = np.full((paths, steps + 1), final_kwh)
    for path in range(paths):
        for step in range(steps - 1, -1, -1):
            gain_kwh = step_h * stored_kw(min(max(headroom_kw[path, step], -rated_kw), rated_kw), efficiency)
            needed_kwh[path, step] = min(max(needed_kwh[path, step + 1] - gain_kwh, 0.0), range_kwh)
    return needed_kwh
