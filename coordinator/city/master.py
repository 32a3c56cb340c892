"""The cheapest blend of the feeders' bids that keeps the shared limits: Dantzig and Wolfe's master problem."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray, sum_by
from codispatch.model.errors import SolveError


@dataclass(frozen=True, eq=False)
class Bids(ArrayTable):
    feeder: IntArray
    import_kva: ComplexArray  # (B, T)
    cost: FloatArray


@dataclass(frozen=True, eq=False)
class Blend:
    """What a feeder can do is convex, so it can follow any blend of its bids, at no more than their blended cost."""

    weight: FloatArray  # (B,)
    import_kva: ComplexArray  # (F, T)
    cost: float
    excess_kwh: float
    price_per_kwh: FloatArray  # (K, T) of each limit; negative at its lower bound


def blend(bids: Bids, limits: LinearisedLimits, step_h: float, excess_per_kwh: float) -> Blend:
    """Every feeder must have a bid."""
    (rows, steps), feeders, power_kw = limits.highest_kw.shape, limits.share.shape[1], bids.import_kva.real
    most_kw, least_kw = np.full((feeders, steps), -np.inf), np.full((feeders, steps), np.inf)
    np.maximum.at(most_kw, bids.feeder, power_kw)
    np.minimum.at(least_kw, bids.feeder, power_kw)
    reached = np.stack([limits.flow_kw(most_kw) > limits.highest_kw, limits.flow_kw(least_kw) < limits.lowest_kw])
    side, row, step = np.nonzero(reached)
    sign, count = 1.0 - 2 * side, len(side)
    # Each bid counts from its feeder's least, which keeps the entries small and many of them zero.
    least_cost = np.full(feeders, np.inf)
    np.minimum.at(least_cost, bids.feeder, bids.cost)
    share = sparse.csr_array(limits.share)[row][:, bids.feeder].tocoo()
    above_kw = (power_kw - least_kw[bids.feeder])[share.col, step[share.row]]
    flows = sparse.coo_array((sign[share.row] * share.data * above_kw, (share.row, share.col)), shape=share.shape)
    bound_kw = np.stack([limits.highest_kw, limits.lowest_kw])[side, row, step] - limits.flow_kw(least_kw)[row, step]
    whole = sparse.coo_array((np.ones(len(bids)), (bids.feeder, np.arange(len(bids)))), (feeders, len(bids) + count))
    answer = linprog(
        np.append(bids.cost - least_cost[bids.feeder], np.full(count, step_h * excess_per_kwh)),
        sparse.hstack([flows, -sparse.eye_array(count)]),
        sign * bound_kw,
        whole,
        np.ones(feeders),
    )
    if not answer.success:
        raise SolveError(f"The city coordinator could not blend the feeders' bids: {answer.message}")
    weight, price_per_kwh = answer.x[: len(bids)].clip(0), np.zeros((rows, steps))
    np.add.at(price_per_kwh, (row, step), -sign * answer.ineqlin.marginals / step_h)
    active_kw, reactive_kvar = (
        sum_by(bids.feeder, weight[:, None] * part, feeders) for part in (power_kw, bids.import_kva.imag)
    )
    excess_kwh = step_h * answer.x[len(bids) :].sum()
    return Blend(weight, active_kw + 1j * reactive_kvar, float(weight @ bids.cost), float(excess_kwh), price_per_kwh)
