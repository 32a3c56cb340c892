"""CoDistFlow's first stage for a large fleet: a few aggregates meet the scenarios, in place of the real units.

An aggregate is the time-varying battery of one kind of unit in one zone of the network. Its power is allocated to the
zone's ports in fixed proportions. It promises too much, as every sum of bounds does, so its plan is never committed. It
sets a reference trajectory and a reserve for `two_stage.SecondStagePlanner`.
"""

from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from codispatch.coordinator.aggregation.summed_battery import BATTERY, CURTAILMENT, KINDS, kind_of, summed_by
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.planning.codistflow.costs import DEAREST_PRICE
from codispatch.coordinator.planning.codistflow.planner import CoDistFlow
from codispatch.coordinator.planning.loss_correction import Linearise, idle_load_flow
from codispatch.model.arrays import FloatArray, IntArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest, Schedule
from codispatch.model.ports import NONE, Ports
from codispatch.model.reference_trajectory import ReferenceTrajectory, Reserve
from codispatch.model.schema.methods import CoDistFlowOptions
from codispatch.model.solver_report import SolverReport

_MIN_PASSES = 2
_MAX_PASSES = 4  # The second stage's loop corrects the losses to the last digit.


def plan_aggregates(
    request: PlanRequest, options: CoDistFlowOptions, linearise: Linearise
) -> ReferenceTrajectory | None:
    """Plan the aggregates, and return the reference for the real units. Return None if no unit can act.

    The request's units may be real ones, or their sums by port and kind.
    """
    ports = request.ports
    mean = request.mean()
    if not mean.units.can_act.any():
        return None
    size_kwh = _sizes_kwh(mean.units, ports)
    idle = idle_load_flow(mean, linearise)
    low_kw = sum_by(mean.units.port, mean.units.power_min_kw, len(ports))
    high_kw = sum_by(mean.units.port, mean.units.power_max_kw, len(ports))
    zone = _zones_of(idle, low_kw, high_kw, options.zones)
    aggregate, allocation = _aggregates(zone, size_kwh)
    aggregated = _aggregated_request(request, aggregate)
    plan_kw, schedule, solver = _plan(aggregated, options, _linearise_aggregates(linearise, allocation))
    deviation_per_kwh = options.weights.mismatch * request.prices.largest / DEAREST_PRICE
    reserve = _reserve(aggregated, schedule, options.band_margin, aggregate[BATTERY])
    return ReferenceTrajectory(plan_kw, deviation_per_kwh, reserve=reserve, solver=solver)


def _zones_of(idle: GridModel, low_kw: FloatArray, high_kw: FloatArray, max_zones: int) -> IntArray:
    """Cluster the ports into zones by Ward's method, given the bounds of their power, shape (M, T).

    Ports are alike if they weigh alike on the limits, and a limit counts by how far the ports could pass it. Where they
    can pass none, there is one zone.
    """
    limits = LinearisedLimits.of_network(idle)
    swing_kw = np.einsum("km,mt->kt", np.abs(limits.share), high_kw - low_kw) / 2
    excess_kw = (limits.excess_kw((low_kw + high_kw) / 2) + swing_kw).max(axis=1, initial=0)
    if idle.ports < 2 or not excess_kw.any():
        return np.zeros(idle.ports, dtype=np.int64)
    features = (np.sqrt(excess_kw)[:, None] * limits.share)[excess_kw > 0].T
    return fcluster(linkage(pdist(features), "ward"), max_zones, "maxclust").astype(np.int64)


def _sizes_kwh(units: Flexibility, ports: Ports) -> FloatArray:
    """Return the energy that each kind of unit can move at each port, or a battery's rating. Shape (kinds, M)."""
    kind = kind_of(units, ports)
    size = np.where(kind == BATTERY, units.apparent_kva, units.energy_max_kwh[:, -1] - units.energy_min_kwh[:, -1])
    present = np.maximum(size, 1e-9)  # Every unit must have an aggregate, even if it has nothing to offer.
    return sum_by(kind * len(ports) + units.port, present, KINDS * len(ports)).reshape(KINDS, -1)


def _aggregates(zone: IntArray, size: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the aggregate of each kind at each port, shape (kinds, M), and their allocation, shape (M, A)."""
    kind, port = np.nonzero(size)
    keys, member = np.unique(zone[port] * KINDS + kind, return_inverse=True)
    aggregate = np.full(size.shape, NONE)
    allocation = np.zeros((len(zone), len(keys)))
    aggregate[kind, port], allocation[port, member] = member, size[kind, port]
    return aggregate, allocation / allocation.sum(axis=0)


def _aggregated_request(request: PlanRequest, aggregate: IntArray) -> PlanRequest:
    """Return the request in which each aggregate is a port, with one unit in each scenario that has any."""
    parts = []
    for scenario in range(len(request.weights)):
        units = request.units_in(scenario)
        units = replace(units, port=aggregate[kind_of(units, request.ports), units.port])
        parts.append(summed_by(units, units.port))
    aggregates = np.arange(aggregate.max() + 1)
    ports = replace(Ports.at(aggregates), source=np.where(np.isin(aggregates, aggregate[CURTAILMENT]), 0, NONE))
    scenarios = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return replace(request, units=Flexibility.join(parts), scenario=scenarios, ports=ports)


def _linearise_aggregates(linearise: Linearise, allocation: FloatArray) -> Linearise:
    """Return the load flow as a function of the aggregates' powers."""
    allocation_pq = np.kron(np.eye(2), allocation)

    def of_aggregates(levels: FloatArray, point: FloatArray) -> GridModel:
        grid = linearise(levels, np.einsum("ma,ac->mc", allocation_pq, point))
        per_aggregate = np.einsum("rm,ma->ra", grid.sensitivity.values, allocation_pq)
        return replace(grid, point=point, sensitivity=replace(grid.sensitivity, values=per_aggregate))

    return of_aggregates


def _plan(
    request: PlanRequest, options: CoDistFlowOptions, linearise: Linearise
) -> tuple[FloatArray, Schedule, SolverReport]:
    """Run a few passes of the loss correction, and return the plan, the schedules and the solver."""
    grid = idle_load_flow(request, linearise)
    planner = CoDistFlow(request, options, grid)
    for passes in range(1, _MAX_PASSES + 1):
        iterate = planner.solve(grid)
        grid = linearise(request.case_levels, iterate.delivered_point)
        if planner.accepts(grid) and passes >= _MIN_PASSES:
            break
    assert iterate.schedule is not None
    return iterate.plan_kva.real, iterate.schedule, iterate.solver


def _reserve(request: PlanRequest, schedule: Schedule, band_margin: float, battery_of_port: IntArray) -> Reserve:
    """Return the reserve: the scenarios' range around their mean energy, plus the preferred band's margin.

    It is cut to the distance between the mean and the bounds.
    """
    units = request.units
    shares = np.zeros((3, len(battery_of_port), request.timeline.steps))
    for aggregate in np.unique(battery_of_port[battery_of_port != NONE]):
        rows = np.flatnonzero(units.port == aggregate)
        low_kwh = units.energy_due_kwh[rows[0]]
        high_kwh = units.energy_max_kwh[rows[0]]
        energy_kwh = schedule.energy_kwh[rows, 1:]
        mean_kwh = request.expected(energy_kwh)
        margin_kwh = band_margin * units.capacity_kwh[rows[0]]
        below_kwh = np.minimum(margin_kwh + mean_kwh - energy_kwh.min(axis=0), mean_kwh - low_kwh)
        above_kwh = np.minimum(margin_kwh + energy_kwh.max(axis=0) - mean_kwh, high_kwh - mean_kwh)
        reactive = ratio(request.expected(schedule.reactive_kvar[rows]), units.apparent_kva[rows[0]], otherwise=0)
        below, above = ratio(np.maximum([below_kwh, above_kwh], 0), high_kwh - low_kwh, otherwise=0)
        shares[:, battery_of_port == aggregate] = np.stack([reactive, below, above])[:, None]
    return Reserve(*shares)
