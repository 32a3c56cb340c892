"""Whether to import or to export, in the steps where export pays more than import costs.

The cost of such a step is concave in the import: it is the lesser of the two prices times the import. Once the
direction is chosen, its price applies either way, and every planner has a convex problem. That cost is never below the
true one, and equals it if the plan takes the chosen direction.

A mixed-integer programme on the fleet's sums chooses the directions. Each step's power is split into a part for either
direction, which gives the convex hull of the two cases (Balas), so that the search needs few nodes. The programme
leaves out squared costs and the limits of groups and of the network.
"""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np

from codispatch.coordinator.aggregation.summed_battery import class_of, summed_by
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.tariff import Prices

_RANK = 10  # How many times a priority outweighs the next.
_GAP = 1e-3
_MOST_NODES = 20  # A limit on the time would make results depend on the machine.
_TURN = 0.25  # A change of direction costs this share of a ramp by the fleet's whole power, so that plans stay smooth.


def with_directions(mean: PlanRequest, load_kw: FloatArray, options: PlanOptions) -> Prices:
    """Return the request's prices with the cheapest directions. `load_kw` is the import while all units are idle."""
    prices = mean.prices.directed(load_kw)
    units = _summed_units(mean)
    low_kw, high_kw = load_kw + units.power_min_kw.sum(axis=0), load_kw + units.power_max_kw.sum(axis=0)
    open_steps = np.flatnonzero(prices.export_pays_more & (low_kw < 0) & (high_kw > 0))
    if not open_steps.size:
        return prices
    chosen = cp.Variable(open_steps.size, boolean=True)
    exports = cp.Variable(len(load_kw), bounds=[0, 1])  # Where the cost is convex, a mixture gains nothing.
    base_kw = float(np.abs([low_kw, high_kw]).max())
    cost, constraints = _programme(mean, units.scaled(np.full(len(units), 1 / base_kw)), load_kw, base_kw, exports)
    if ramp_per_kw2 := ramp_weight_per_kw2(mean, options):
        turn = _TURN * ramp_per_kw2 * mean.size_kw**2 / (base_kw * units.step_h * prices.largest)
        cost += turn * cp.sum(cp.abs(cp.diff(exports)))
    forced = np.flatnonzero((low_kw >= 0) | (high_kw <= 0))
    problem = cp.Problem(
        cp.Minimize(cost), [*constraints, exports[open_steps] == chosen, exports[forced] == (load_kw[forced] < 0)]
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of a search that ends at its last node.
        problem.solve(solver=cp.HIGHS, highs_options={"mip_rel_gap": _GAP, "mip_max_nodes": _MOST_NODES})
    if chosen.value is None:
        return prices
    direction = np.sign(load_kw)
    direction[open_steps] = 0.5 - chosen.value
    return prices.directed(direction)


def _summed_units(mean: PlanRequest) -> Flexibility:
    """Return one unit for each class of the fleet, and for each generator a store whose wear is its fuel."""
    parts = [summed_by(mean.units, class_of(mean.units, mean.ports))] if len(mean.units) else [mean.units]
    if (generators := mean.generators) is not None:
        step_h = mean.timeline.step_h
        max_kw = np.outer(generators.max_kw, np.ones(mean.timeline.steps))
        none = np.zeros(max_kw.shape)
        fuel = Flexibility.lossless(step_h, none[:, 0], -max_kw, none, -step_h * max_kw.cumsum(axis=1), none)
        parts.append(replace(fuel, wear_per_kwh=generators.cost_per_kwh))
    return Flexibility.join(parts)


def _programme(
    mean: PlanRequest, units: Flexibility, load_kw: FloatArray, base_kw: float, exports: cp.Variable
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the cost per hour and the constraints, with powers in multiples of `base_kw` and prices of the largest."""
    prices, band, step_h = mean.prices, mean.band, units.step_h
    dearest_per_kwh = prices.largest + units.wear_per_kwh.max() + prices.demand_per_kw / step_h
    deviation_per_kwh = _RANK * dearest_per_kwh if mean.tracking.binding else prices.deviation_per_kwh
    lacking_per_kwh = _RANK * (dearest_per_kwh + deviation_per_kwh)
    committed = mean.inherited_kva.real / base_kw
    most_charge, most_discharge = units.power_max_kw.clip(min=0), (-units.power_min_kw).clip(min=0)
    efficiency = units.efficiency[:, None]

    costs, constraints, imports, stored = [], [], [], []
    for sign, share, per_kwh, limit_kw in (
        (1, 1 - exports, prices.import_per_kwh, band.import_kw),
        (-1, exports, prices.export_per_kwh, band.export_kw),
    ):
        charge, discharge = (cp.Variable(most_charge.shape, nonneg=True) for _ in range(2))
        flow = cp.multiply(share, load_kw / base_kw) + cp.sum(charge - discharge, axis=0)
        constraints += [
            sign * flow >= 0,
            charge <= cp.multiply(most_charge, share[None]),
            discharge <= cp.multiply(most_discharge, share[None]),
            charge + discharge <= cp.multiply(np.maximum(most_charge, most_discharge), share[None]),
        ]
        excess = cp.pos(sign * flow - cp.multiply(share, np.minimum(limit_kw / base_kw, 1)))
        costs += [per_kwh @ flow, cp.sum(units.wear_per_kwh @ discharge), _RANK * lacking_per_kwh * cp.sum(excess)]
        if inherited := len(committed):
            costs.append(deviation_per_kwh * cp.norm1(flow[:inherited] - cp.multiply(share[:inherited], committed)))
        imports.append(flow)
        stored.append(cp.multiply(efficiency, charge) - cp.multiply(1 / efficiency, discharge))
    if prices.demand_per_kw:
        costs.append(prices.demand_per_kw / step_h * cp.pos(cp.max(sum(imports)) - prices.peak_so_far_kw / base_kw))

    energy = cp.Variable(most_charge.shape)
    before = cp.hstack([units.energy_kwh[:, None], energy[:, :-1]])
    constraints.append(energy == cp.multiply(units.retention[:, None], before) + step_h * sum(stored))
    due = np.column_stack([units.energy_due_kwh[:, :-1], units.final_kwh])
    costs.append(lacking_per_kwh / step_h * cp.sum(cp.pos(due - energy)))
    outside = cp.pos(units.energy_min_kwh - energy) + cp.pos(energy - units.energy_max_kwh)
    costs.append(_RANK**2 * lacking_per_kwh / step_h * cp.sum(outside))
    return cp.sum(costs) / prices.largest, constraints
