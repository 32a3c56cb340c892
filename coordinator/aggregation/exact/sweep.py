"""A Gauss-Seidel sweep: units give their best responses in turn, each at the prices that those before it left."""

from typing import NamedTuple

import numpy as np

from codispatch.coordinator.aggregation.exact.best_response import respond, workspace
from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.coordinator.aggregation.exact.packing import Packed, unit_of
from codispatch.coordinator.aggregation.exact.paths import Paths, along_paths
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled


class SmoothCost(NamedTuple):
    """The marginal price, per kWh, of the differentiable costs of the import g:

    base + rising * max(g, 0) + falling * min(g, 0) + ramp * (2 g[t] − g[t − 1] − g[t + 1])
    """

    base: FloatArray  # (T,)
    rising: FloatArray  # (T,)
    falling: FloatArray  # (T,)
    ramp: float
    ramp_from: int  # the first step whose ramp counts
    previous_kw: float  # NaN if there is no ramp into that step


class Hinges(NamedTuple):
    """Costs with a corner. Hinge k has slope `low` where the flow of its node is below `level_kw`, and `high` above.

    The method of multipliers rounds the corner, so that units see the price

        clip(multiplier + stiffness * (flow − level), low, high)
    """

    node: IntArray  # (K,) ascending
    level_kw: FloatArray  # (K, T)
    low: FloatArray  # (K, T)
    high: FloatArray  # (K, T)
    multiplier: FloatArray  # (K, T)
    stiffness: FloatArray  # (K, T)


class PriceSignal(NamedTuple):
    """All that a shard is told in a round. Tables have a row for each node."""

    paths: Paths
    flow_kw: FloatArray
    smooth: SmoothCost
    hinges: Hinges
    slope: FloatArray  # a node has the price slope * flow, from the penalty on its squared flow
    curvature: FloatArray  # no node's own price rises faster than this with its flow
    throughput: FloatArray  # (T,) a price on power in either direction


@compiled(error_model="numpy")
def sweep(
    fleet: Packed,
    place: IntArray,
    order: IntArray,
    signal: PriceSignal,
    stretch: FloatArray,
    penalty: FloatArray,
    power_kw: FloatArray,
    short_kwh: FloatArray,
) -> None:
    """Visit the units in the given order, and update `power_kw`, shape (N, T), and `short_kwh`.

    Other shards move at the same time. Each assumes that the whole of a node's flow changes `stretch` times as much as
    its own part. The inverse stretches add up to 1, so by convexity the joint move gains at least what they expect.
    """
    steps, flow_kw, paths = power_kw.shape[1], signal.flow_kw.copy(), signal.paths
    squared = Paths(paths.nodes, paths.start, paths.node, paths.share**2)
    curvature = along_paths(squared, signal.curvature * stretch.reshape(-1, 1))
    first_hinge = np.searchsorted(signal.hinges.node, np.arange(paths.nodes + 1))
    has_slope = signal.slope.sum(axis=1) > 0
    work, price, before_kw = workspace(steps), np.empty(steps), np.empty(steps)
    for j in order:
        start, length = fleet.first[j], fleet.row[j + 1] - fleet.row[j]
        unit_kw, unit_curvature = power_kw[j, start : start + length], curvature[place[j], start : start + length]
        for i in range(length):
            before_kw[i], price[i] = unit_kw[i], -unit_curvature[i] * unit_kw[i]
        add_smooth_price(signal.smooth, flow_kw[0], start, price[:length])
        for link in range(paths.start[place[j]], paths.start[place[j] + 1]):
            node = paths.node[link]
            if has_slope[node]:
                _add_rising_price(signal.slope[node, start:], flow_kw[node, start:], paths.share[link], price[:length])
            for k in range(first_hinge[node], first_hinge[node + 1]):
                _add_hinge_price(signal.hinges, k, flow_kw[node], paths.share[link], start, price[:length])
        floors = slice(fleet.floor[j], fleet.floor[j + 1])
        unit, throughput, wear = unit_of(fleet, j), signal.throughput[start:], fleet.wear_per_kwh[j]
        respond(unit, price, unit_curvature, throughput, wear, penalty[floors], work, unit_kw, short_kwh[floors])
        for link in range(paths.start[place[j]], paths.start[place[j] + 1]):
            moved_kw, factor = flow_kw[paths.node[link], start:], paths.share[link] * stretch[paths.node[link]]
            for i in range(length):
                moved_kw[i] += factor * (unit_kw[i] - before_kw[i])


@kernel
def add_smooth_price(smooth: SmoothCost, import_kw: FloatArray, start: int, price: FloatArray) -> None:
    """Add the marginal price of the differentiable costs to `price`, which begins at step `start`."""
    base, rising, falling = smooth.base[start:], smooth.rising[start:], smooth.falling[start:]
    flow_kw = import_kw[start:]
    for i in range(len(price)):
        price[i] += base[i] + rising[i] * max(flow_kw[i], 0.0) + falling[i] * min(flow_kw[i], 0.0)
    if smooth.ramp > 0:
        for t in range(max(start, smooth.ramp_from), start + len(price)):
            opening_kw = import_kw[t] if np.isnan(smooth.previous_kw) else smooth.previous_kw
            before_kw = import_kw[t - 1] if t > smooth.ramp_from else opening_kw
            after_kw = import_kw[min(t + 1, len(import_kw) - 1)]
            price[t - start] += smooth.ramp * (2 * import_kw[t] - before_kw - after_kw)


@kernel
def _add_rising_price(slope: FloatArray, flow_kw: FloatArray, share: float, price: FloatArray) -> None:
    """Add the marginal price of a squared flow, times the unit's share, to `price`."""
    for i in range(len(price)):
        price[i] += share * slope[i] * flow_kw[i]


@kernel
def _add_hinge_price(hinges: Hinges, k: int, flow_kw: FloatArray, share: float, start: int, price: FloatArray) -> None:
    """Add hinge k's rounded slope, times the unit's share, to `price`, which begins at step `start`."""
    level_kw, multiplier, node_kw = hinges.level_kw[k, start:], hinges.multiplier[k, start:], flow_kw[start:]
    low, high, stiffness = hinges.low[k, start:], hinges.high[k, start:], hinges.stiffness[k, start:]
    for i in range(len(price)):
        price[i] += share * min(max(multiplier[i] + stiffness[i] * (node_kw[i] - level_kw[i]), low[i]), high[i])
