"""Scenarios from a Gaussian copula, whose margins and correlation are those of a sample.

References
----------
Stai et al. (2020), section 6.2.
"""

import numpy as np

from codispatch.model.arrays import FloatArray


def copula_scenarios(sample: FloatArray, normals: FloatArray) -> FloatArray:
    """Turn N outcomes, shape (N, T), into D scenarios, shape (D, T), with standard normal draws of shape (D, N).

    With Z the sample's normal scores, `normals @ Z` is Gaussian with a covariance proportional to Z'Z. That matrix is
    never formed, so it may be singular. The same draws correlate samples whose rows belong together.

    At each step the draws only rank the scenarios. The one of rank d takes the mean of the d-th of D equally likely
    slices of the sample, so that the scenarios have the sample's mean, however few they are.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    scores = ndtri((rankdata(sample, axis=0) - 0.5) / len(sample))
    gaussian = np.einsum("dn,nt->dt", normals, scores - scores.mean(axis=0))  # No BLAS, whose threads change the sums.
    rank = np.argsort(np.argsort(gaussian, axis=0, kind="stable"), axis=0)
    return np.take_along_axis(_slice_means(np.sort(sample, axis=0), len(normals)), rank, axis=0)


def _slice_means(ordered: FloatArray, slices: int) -> FloatArray:
    count = len(ordered)
    cuts, rows = np.arange(slices + 1)[:, None] * count / slices, np.arange(count)
    overlap = np.maximum(np.minimum(cuts[1:], rows + 1) - np.maximum(cuts[:-1], rows), 0)
    means = np.einsum("dn,nt->dt", overlap * slices / count, ordered)
    return np.clip(means, ordered[0], ordered[-1])  # Rounding must not carry a mean past a bound.
