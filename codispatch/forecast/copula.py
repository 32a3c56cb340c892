"""Scenarios from a Gaussian copula, whose marginal distributions and correlation are those of a sample."""

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray


def ranks(values: FloatArray) -> IntArray:
    """Return each value's rank in its column, from 0. Equal values rank in the order of their rows."""
    rank = np.empty(values.shape, dtype=np.int64)
    np.put_along_axis(rank, np.argsort(values, axis=0, kind="stable"), np.arange(len(values))[:, None], axis=0)
    return rank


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
    return np.take_along_axis(_slice_means(np.sort(sample, axis=0), len(normals)), ranks(gaussian), axis=0)


def _slice_means(ordered: FloatArray, slices: int) -> FloatArray:
    """Return the means of equally likely slices of a sample whose columns are sorted. A row may straddle two slices."""
    count = len(ordered)
    cuts = np.arange(slices + 1)[:, None] * count / slices
    rows = np.arange(count)
    overlap = np.maximum(np.minimum(cuts[1:], rows + 1) - np.maximum(cuts[:-1], rows), 0)
    means = np.einsum("dn,nt->dt", overlap * slices / count, ordered)
    return np.clip(means, ordered[0], ordered[-1])  # Rounding must not carry a mean past a bound.
