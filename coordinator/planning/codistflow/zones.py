"""Divide a network's ports into zones, within which it matters little where a kW is drawn."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import GridModel


def zones_of(idle: GridModel, low_kw: FloatArray, high_kw: FloatArray, most: int) -> IntArray:
    """The zone of each port, given the bounds of its power, shape (M, T).

    Ports are alike if they weigh alike on the limits, and a limit counts by how far the ports could pass it. Where
    they can pass none, there is one zone.
    """
    limits = LinearisedLimits.of_network(idle)
    excess_kw = np.maximum(limits.excess_kw(low_kw), limits.excess_kw(high_kw)).max(axis=1, initial=0)
    if idle.ports < 2 or not excess_kw.any():
        return np.zeros(idle.ports, dtype=np.int64)
    features = (np.sqrt(excess_kw)[:, None] * limits.share)[excess_kw > 0].T
    return fcluster(linkage(pdist(features), "ward"), most, "maxclust").astype(np.int64)
