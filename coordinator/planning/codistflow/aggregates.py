"""CoDistFlow for a fleet: a few aggregates meet the scenarios, and set a target and a reserve for the real units.

An aggregate is the time-varying battery of one kind of unit in one zone of the network. Its power spreads over the
zone's ports in fixed proportions. It promises too much, as every sum of bounds does, so its plan is never committed.
"""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.aggregation.summed_battery import BATTERY, CURTAILMENT, KINDS, kind_of, summed_by
from codispatch.coordinator.planning.codistflow.costs import DEAREST
from codispatch.coordinator.planning.codistflow.planner import CoDistFlow
from codispatch.coordinator.planning.codistflow.zones import zones_of
from codispatch.coordinator.planning.loss_correction import Linearise
from codispatch.model.arrays import FloatArray, IntArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest, Schedule
from codispatch.model.ports import NONE, Ports
from codispatch.model.reference_trajectory import ReferenceTrajectory, Reserve
from codispatch.model.schema.methods import CoDistFlowOptions

_FEWEST_PASSES, _MOST_PASSES = 2, 4  # The real units' own loop corrects the losses to the last digit.


def guide(request: PlanRequest, options: CoDistFlowOptions, linearise: Linearise) -> ReferenceTrajectory | None:
    """The request's units may be real ones, or their sums by port and kind. None if none of them can act."""
    ports, mean = request.ports, request.mean()
    if not mean.units.can_act.any():
        return None
    size_kwh = _sizes_kwh(mean.units, ports)
    idle = linearise(mean.case_levels, np.zeros((2 * len(ports), mean.cases)))
    low_kw, high_kw = (
        sum_by(mean.units.port, kw, len(ports)) for kw in (mean.units.power_min_kw, mean.units.power_max_kw)
    )
    zone = zones_of(idle, low_kw, high_kw, options.zones)
    aggregate, mix = _aggregates(zone, size_kwh)
    pooled = _pooled(request, aggregate)
    plan_kw, schedule, solver = _plan(pooled, options, _mixed(linearise, mix))
    pull_per_kwh = options.weights.mismatch * request.prices.largest / DEAREST
    return ReferenceTrajectory(
        plan_kw, pull_per_kwh, _reserve(pooled, schedule, options.band_margin, aggregate[BATTERY]), solver
    )


def _sizes_kwh(units: Flexibility, ports: Ports) -> FloatArray:
    """What each kind of unit at each port can move, or for a battery its converter. Shape (kinds, M)."""
    kind = kind_of(units, ports)
    size = np.where(kind == BATTERY, units.apparent_kva, units.energy_max_kwh[:, -1] - units.energy_min_kwh[:, -1])
    present = np.maximum(size, 1e-9)  # Every unit must have an aggregate, even if it has nothing to offer.
    return sum_by(kind * len(ports) + units.port, present, KINDS * len(ports)).reshape(KINDS, -1)


def _aggregates(zone: IntArray, size: FloatArray) -> tuple[IntArray, FloatArray]:
    """The aggregate of each kind at each port, shape (kinds, M), and how each spreads over the ports, shape (M, A)."""
    kind, port = np.nonzero(size)
    keys, member = np.unique(zone[port] * KINDS + kind, return_inverse=True)
    aggregate, mix = np.full(size.shape, NONE), np.zeros((len(zone), len(keys)))
    aggregate[kind, port], mix[port, member] = member, size[kind, port]
    return aggregate, mix / mix.sum(axis=0)


def _pooled(request: PlanRequest, aggregate: IntArray) -> PlanRequest:
    """Each aggregate is a port of its own, with one unit in each scenario in which it has any."""
    parts = []
    for scenario in range(len(request.weights)):
        units = request.units_in(scenario)
        units = replace(units, port=aggregate[kind_of(units, request.ports), units.port])
        parts.append(summed_by(units, units.port))
    own = np.arange(aggregate.max() + 1)
    ports = replace(Ports.at(own), source=np.where(np.isin(own, aggregate[CURTAILMENT]), 0, NONE))
    scenarios = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return replace(request, units=Flexibility.join(parts), scenario=scenarios, ports=ports)


def _mixed(linearise: Linearise, mix: FloatArray) -> Linearise:
    """The grid as the aggregates see it."""
    both = np.kron(np.eye(2), mix)

    def of_aggregates(levels: FloatArray, point: FloatArray) -> GridModel:
        grid = linearise(levels, np.einsum("ma,ac->mc", both, point))
        return replace(grid, point=point, sensitivity=np.einsum("knm,ma->kna", grid.sensitivity, both))

    return of_aggregates


def _plan(request: PlanRequest, options: CoDistFlowOptions, linearise: Linearise) -> tuple[FloatArray, Schedule, str]:
    grid = linearise(request.case_levels, np.zeros((2 * len(request.ports), request.cases)))
    planner = CoDistFlow(request, options, grid)
    for passes in range(1, _MOST_PASSES + 1):
        draft = planner.draft(grid)
        grid = linearise(request.case_levels, draft.delivered)
        if planner.accepts(grid) and passes >= _FEWEST_PASSES:
            break
    assert draft.schedule is not None
    return draft.plan_kva.real, draft.schedule, draft.solver


def _reserve(request: PlanRequest, schedule: Schedule, band_margin: float, battery_of_port: IntArray) -> Reserve:
    """The scenarios' spread around their mean energy, on top of the preferred band, as far as the mean leaves room."""
    units, shares = request.units, np.zeros((3, len(battery_of_port), request.timeline.steps))
    for aggregate in np.unique(battery_of_port[battery_of_port != NONE]):
        rows = np.flatnonzero(units.port == aggregate)
        low_kwh, high_kwh, energy_kwh = (
            units.energy_due_kwh[rows[0]],
            units.energy_max_kwh[rows[0]],
            schedule.energy_kwh[rows, 1:],
        )
        mean_kwh, margin_kwh = request.expected(energy_kwh), band_margin * units.capacity_kwh[rows[0]]
        below_kwh = np.minimum(margin_kwh + mean_kwh - energy_kwh.min(axis=0), mean_kwh - low_kwh)
        above_kwh = np.minimum(margin_kwh + energy_kwh.max(axis=0) - mean_kwh, high_kwh - mean_kwh)
        shares[:, battery_of_port == aggregate] = np.stack(
            [
                ratio(request.expected(schedule.reactive_kvar[rows]), units.apparent_kva[rows[0]], otherwise=0),
                *ratio(np.maximum([below_kwh, above_kwh], 0), high_kwh - low_kwh, otherwise=0),
            ]
        )[:, None]
    return Reserve(*shares)
