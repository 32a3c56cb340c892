"""The master problem of the Dantzig-Wolfe decomposition: the cheapest blend of bids that keeps the shared limits."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray, sum_by
from codispatch.model.errors import SolveError


@dataclass(frozen=True, eq=False)
class Bids(ArrayTable):
    """B bids, which are the columns of the master problem."""

    feeder: IntArray
    import_kva: ComplexArray  # (B, T)
    cost: FloatArray


@dataclass(frozen=True, eq=False)
class Blend:
    """A convex combination of each feeder's bids.

    What a feeder can do is convex, so it can follow any blend of its bids, at no more than their blended cost.
    """

    weight: FloatArray  # (B,)
    import_kva: ComplexArray  # (F, T)
    cost: float
    excess_kwh: float
    price_per_kwh: FloatArray  # (K, T) of each limit; negative at its lower bound


def cheapest_blend(bids: Bids, limits: LinearisedLimits, step_h: float, excess_per_kwh: float) -> Blend:
    """Solve the master problem, a linear programme. Violating a limit costs `excess_per_kwh`.

    Every feeder must have a bid.
    """
    rows, steps = limits.highest_kw.shape
    feeders = limits.share.shape[1]
    power_kw = bids.import_kva.real
    most_kw, least_kw = np.full((feeders, steps), -np.inf), np.full((feeders, steps), np.inf)
    np.maximum.at(most_kw, bids.feeder, power_kw)
    np.minimum.at(least_kw, bids.feeder, power_kw)
    # Only the limits and steps that some blend could violate become rows.
    reachable = np.stack([limits.flow_kw(most_kw) > limits.highest_kw, limits.flow_kw(least_kw) < limits.lowest_kw])
    side, row, step = np.nonzero(reachable)
    sign = 1.0 - 2 * side
    count = len(side)
    # Each bid counts from its feeder's least, which keeps the entries small and many of them zero.
    least_cost = np.full(feeders, np.inf)
    np.minimum.at(least_cost, bids.feeder, bids.cost)
    share = sparse.csr_array(limits.share)[row][:, bids.feeder].tocoo()
    above_kw = (power_kw - least_kw[bids.feeder])[share.col, step[share.row]]
    flows = sparse.coo_array((sign[share.row] * share.data * above_kw, (share.row, share.col)), shape=share.shape)
    bound_kw = np.stack([limits.highest_kw, limits.lowest_kw])[side, row, step] - limits.flow_kw(least_kw)[row, step]
    convexity = sparse.coo_array(
        (np.ones(len(bids)), (bids.feeder, np.arange(len(bids)))), (feeders, len(bids) + count)
    )
    result = linprog(
        c=np.append(bids.cost - least_cost[bids.feeder], np.full(count, step_h * excess_per_kwh)),
        A_ub=sparse.hstack([flows, -sparse.eye_array(count)]),
        b_ub=sign * bound_kw,
        A_eq=convexity,
        b_eq=np.ones(feeders),
    )
    if not result.success:
        raise SolveError(f"The city coordinator could not blend the feeders' bids: {result.message}")
    weight = result.x[: len(bids)].clip(0)
    price_per_kwh = np.zeros((rows, steps))
    np.add.at(price_per_kwh, (row, step), -sign * result.ineqlin.marginals / step_h)
    active_kw, reactive_kvar = (
        sum_by(bids.feeder, weight[:, None] * part, feeders) for part in (power_kw, bids.import_kva.imag)
    )
    excess_kwh = step_h * result.x[len(bids) :].sum()
    cost = float(weight @ bids.cost)
    return Blend(
        weight, active_kw + 1j * reactive_kvar, cost=cost, excess_kwh=float(excess_kwh), price_per_kwh=price_per_kwh
    )
