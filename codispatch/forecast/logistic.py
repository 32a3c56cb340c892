"""A smooth distribution for each step: the sum of two logistic functions, which can be skewed or have two modes.

References
----------
Appino's thesis, equation (5.3). It is a distribution only if the two heights add up to 1, so we fit five parameters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from codispatch.model.arrays import FloatArray

_ITERATIONS = 25
# The logit of the first weight, the two centres, and the logarithms of the two scales; in units of the spread.
_START = np.array([0, -0.1, 0.1, -2.3, -1.9])
_LOWEST, _HIGHEST = np.array([-4, -3, -3, -6, -6]), np.array([4, 3, 3, 0, 0])


@dataclass(frozen=True, eq=False)
class TwoLogistics:
    """The distribution F(x) = Σ weight / (1 + exp(−(x − centre) / scale)) at each step. Tables have shape (2, T)."""

    weight: FloatArray
    centre: FloatArray
    scale: FloatArray

    @classmethod
    def fit(cls, quantiles: FloatArray, probabilities: FloatArray, *, least_spread: float) -> "TwoLogistics":
        """Fit to quantiles of shape (Q, T) by least squares. A step without spread gets a sharp edge."""
        middle = np.median(quantiles, axis=0)
        spread = np.maximum(np.ptp(quantiles, axis=0), least_spread)
        sharp = spread <= least_spread
        parameters = _least_squares(((quantiles - middle) / spread).T, probabilities)
        logit, *rest = np.where(sharp[:, None], _START * [0, 0, 0, 1, 1], parameters).T
        return cls(expit([logit, -logit]), middle + spread * rest[:2], spread * np.exp(rest[2:]))

    def cdf(self, x: FloatArray) -> FloatArray:
        """Return the probability of a value up to x. Steps are on the last axis."""
        return (self.weight * expit((x[..., None, :] - self.centre) / self.scale)).sum(axis=-2)


def _least_squares(x: FloatArray, probabilities: FloatArray) -> FloatArray:
    """Run Levenberg-Marquardt on all steps at once, which scipy cannot do. x has shape (T, Q)."""
    best = np.tile(_START, (len(x), 1))
    damping = np.full(len(x), 1e-2)
    fitted, jacobian = _curve(best, x)
    for _ in range(_ITERATIONS):
        normal = np.einsum("tiq,tjq->tij", jacobian, jacobian) + damping[:, None, None] * np.eye(len(_START))
        move = np.linalg.solve(normal, np.einsum("tiq,tq->ti", jacobian, probabilities - fitted)[..., None])[..., 0]
        tried = np.clip(best + move, _LOWEST, _HIGHEST)
        tried_fit, tried_jacobian = _curve(tried, x)
        better = ((tried_fit - probabilities) ** 2).sum(axis=1) < ((fitted - probabilities) ** 2).sum(axis=1)
        best[better] = tried[better]
        fitted[better] = tried_fit[better]
        jacobian[better] = tried_jacobian[better]
        damping = np.maximum(np.where(better, damping / 4, damping * 8), 1e-8)
    return best


def _curve(parameters: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return F, shape (T, Q), and its Jacobian in the parameters, shape (T, 5, Q)."""
    weight = expit(parameters[:, :1, None] * [[1], [-1]])
    scale = np.exp(parameters[:, 3:, None])
    z = (x[:, None] - parameters[:, 1:3, None]) / scale
    each = expit(z)
    by_weight = weight.prod(axis=1) * (each[:, 0] - each[:, 1])
    density = weight * each * (1 - each)
    return (weight * each).sum(axis=1), np.concatenate([by_weight[:, None], -density / scale, -density * z], axis=1)
