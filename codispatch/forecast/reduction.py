"""Scenario reduction by fast forward selection.

References
----------
Heitsch and Römisch (2003), algorithm 2.4, as used by Appino (2019), section 5.1.4, after Conejo et al. (2010).
"""

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio


def path_distances(paths_kw: FloatArray) -> FloatArray:
    """Return the Euclidean distances between N paths, shape (N, T), in power and in energy, each of unit variance."""
    from scipy.spatial.distance import pdist, squareform

    parts = (paths_kw, paths_kw.cumsum(axis=1))
    scaled = [ratio(part, np.sqrt(part.var(axis=0).sum()), otherwise=0) for part in parts]
    return squareform(pdist(np.hstack(scaled)))


def fast_forward(distances: FloatArray, probabilities: FloatArray, count: int) -> tuple[IntArray, FloatArray]:
    """Select up to `count` of N scenarios, and return their indices and weights, which are positive if the N's are.

    Each in turn is the one that most lowers sum_n probabilities[n] * min_kept distances[n, kept].
    A scenario that is dropped passes its probability to the nearest that is kept.
    """
    kept: list[int] = []
    remaining = distances.copy()  # [u, n]: from n to the nearest of u and those kept
    for _ in range(min(count, len(distances))):
        cost = np.einsum("un,n->u", remaining, probabilities)
        cost[kept] = np.inf
        kept.append(int(np.argmin(cost)))
        np.minimum(remaining, remaining[kept[-1]].copy(), out=remaining)
    nearest = np.argmin(distances[kept], axis=0)
    nearest[kept] = np.arange(len(kept))
    return np.array(kept), np.bincount(nearest, probabilities).astype(float)


def with_mean(scenarios: FloatArray, weights: FloatArray, mean: FloatArray, *, signed: BoolArray) -> FloatArray:
    """Shift scenarios (..., D, T) to a mean (..., T). Unless `signed`, clip them at 0 and rescale them to that mean."""
    deviations = scenarios - np.einsum("d,...dt->...t", weights, scenarios)[..., None, :]
    mean = np.where(signed, mean, np.maximum(mean, 0))[..., None, :]
    shifted = mean + deviations
    clipped = np.maximum(shifted, 0)
    clipped *= ratio(mean, np.einsum("d,...dt->...t", weights, clipped)[..., None, :], otherwise=0)
    return np.where(np.asarray(signed)[..., None], shifted, clipped)
