"""The limits that F feeders have in common, and how the capacity under them is divided."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray, ratio
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection

_MARGIN_PU = 2e-5
_MARGIN = 5e-4  # Inside a trunk's limits, for the losses and voltages that its rows hold constant.


@dataclass(frozen=True, eq=False)
class CityLimits:
    """The shared power limits, and the upstream networks (trunks), each with the numbers of its feeders."""

    feeders: int
    limits: Sequence[tuple[Connection, IntArray]]
    trunks: Sequence[tuple[FeederGrid, IntArray]]

    def linearise(self, import_kva: ComplexArray, head_bands_pu: FloatArray) -> "LinearisedCity":
        """Run the trunks' load flows for the feeders' imports, shape (F, C), and linearise all limits there.

        The bands, shape (F, 2, C), are the voltages that the feeders need at their heads.
        """
        cases = import_kva.shape[1]
        heads_pu: list[FloatArray | None] = [None] * self.feeders
        rows = [LinearisedLimits(np.zeros((0, self.feeders)), *np.zeros((2, 0, cases)))]
        for limit, feeders in self.limits:
            band = limit.over(cases)
            share = self._widened(np.ones((1, len(feeders))), feeders)
            rows.append(LinearisedLimits(share, -band.export_kw[None], band.import_kw[None]))
        for trunk, feeders in self.trunks:
            trunk_kva = import_kva[feeders]
            grid = trunk.linearise(np.zeros((0, cases)), np.concatenate([trunk_kva.real, trunk_kva.imag]))
            trunk_rows = LinearisedLimits.join(
                [LinearisedLimits.of_network(_with_margin(grid)), _head_limits(trunk, grid, head_bands_pu[feeders])]
            ).unsigned(trunk_kva.real)
            rows.append(replace(trunk_rows, share=self._widened(trunk_rows.share, feeders)))
            for feeder, squared in zip(feeders.tolist(), grid.state.voltage_squared[trunk.port_nodes], strict=True):
                heads_pu[feeder] = np.sqrt(np.maximum(squared, 0.01))
        return LinearisedCity(LinearisedLimits.join(rows), heads_pu)

    def _widened(self, share: FloatArray, feeders: IntArray) -> FloatArray:
        """Return shares with a column for every feeder, from those for some."""
        wide = np.zeros((len(share), self.feeders))
        wide[:, feeders] = share
        return wide


@dataclass(frozen=True, eq=False)
class LinearisedCity:
    """The shared limits in linear form, and the voltage at each feeder's head."""

    limits: LinearisedLimits  # with a feeder as a port; the rows and their order are always the same
    heads_pu: list[FloatArray | None]  # None for a feeder that has its own slack bus


def _head_limits(trunk: FeederGrid, grid: GridModel, bands_pu: FloatArray) -> LinearisedLimits:
    """Return a voltage limit for each head but the slack bus, with the strictest band of the feeders there."""
    nodes = np.setdiff1d(trunk.port_nodes, 0)
    at_node = (trunk.port_nodes == nodes[:, None])[:, :, None]
    least_pu = np.where(at_node, bands_pu[:, 0], 0).max(axis=1) + _MARGIN_PU
    most_pu = np.where(at_node, bands_pu[:, 1], np.inf).min(axis=1) - _MARGIN_PU
    return LinearisedLimits.of_voltages(grid, nodes, least_pu, np.maximum(least_pu, most_pu))


def _with_margin(grid: GridModel) -> GridModel:
    limits = grid.limits.tightened(_MARGIN_PU, 0)
    return replace(grid, limits=replace(limits, rating_kva=(1 - _MARGIN) * limits.rating_kva))


def shares_kw(limits: LinearisedLimits, power_kw: FloatArray, low_kw: FloatArray, high_kw: FloatArray) -> FloatArray:
    """Return the most that each feeder may import, and export. Shape (F, 2, C)."""
    import_kw = _ceilings_kw(limits.share, limits.highest_kw, power_kw, high_kw)
    return np.stack([import_kw, _ceilings_kw(limits.share, -limits.lowest_kw, -power_kw, -low_kw)], axis=1)


def _ceilings_kw(share: FloatArray, most_kw: FloatArray, power_kw: FloatArray, high_kw: FloatArray) -> FloatArray:
    """Return the most that each feeder may draw, such that K limits, shape (K, C), hold whatever the others do.

    The capacity that `power_kw` leaves goes to each in proportion to what more it could use, up to `high_kw`. A feeder
    under no limit that could be reached has no ceiling. For floors, negate all but the shares.
    """
    more_kw = np.maximum(high_kw - power_kw, 0)
    ceiling_kw = np.full(power_kw.shape, np.inf)
    for weight, limit_kw in zip(share, most_kw, strict=True):
        left_kw = limit_kw - weight @ power_kw
        wanted_kw = weight @ more_kw
        under = weight > 0
        if (wanted_kw > left_kw).any():
            part = ratio(more_kw[under], wanted_kw, otherwise=1 / weight.sum())
            ceiling_kw[under] = np.minimum(ceiling_kw[under], power_kw[under] + part * np.maximum(left_kw, 0))
    return ceiling_kw


def cut_back_kw(share: FloatArray, most_kw: FloatArray, power_kw: FloatArray, least_kw: FloatArray) -> FloatArray:
    """Lower the feeders under a violated limit in proportion to their draw above `least_kw`, inner limits first."""
    for row in np.argsort(share.sum(axis=1), kind="stable"):
        spare_kw = np.maximum(power_kw - least_kw, 0) * (share[row] > 0)[:, None]
        part = ratio(share[row] @ power_kw - most_kw[row], share[row] @ spare_kw, otherwise=0).clip(0, 1)
        power_kw = power_kw - part * spare_kw
    return power_kw
