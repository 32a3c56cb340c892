"""Sample paths from the errors of the replays: a smoothed bootstrap of whole forecasts.

A path follows the errors of one replay through the whole horizon, so errors last as long as they did in the past.
The loads and the PV follow the same replays, which keeps their correlation.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.forecast.daily import known_first
from codispatch.forecast.regression.means import Prediction
from codispatch.forecast.regression.replays import Replays
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.forecast import PATHS

_HALF_LIFE_DAYS = 40  # Of the share of the paths that follow a replay.
_MIXED_REPLAYS = 3
_NOISE_DAYS = 10  # Over the number of replays, this is the share of a path's variance that is noise.
_FITTED_DAYS = 4  # Errors of days that the fit has seen are too small, by this over the number of replays.
_TAIL_DEGREES = 10  # The degrees of freedom of the paths' sizes. Fewer give heavier tails.
_LARGEST_ERROR = 2.0  # As a multiple of the largest so far.


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The replays that each path mixes: first the one that it follows, and then those that make its noise."""

    replay: IntArray  # (M, PATHS)
    factor: FloatArray  # (M, PATHS) of each one's errors

    @classmethod
    def draw(cls, replays: Replays, rng: np.random.Generator) -> "Bootstrap":
        """Draw the mixtures. Few replays get more noise, and a wider spread."""
        weights = replays.weights(_HALF_LIFE_DAYS)[1:]
        weights /= weights.sum()
        effective_count = 1 / np.sum(weights**2)
        followed = np.searchsorted(weights.cumsum(), (np.arange(PATHS) + 0.5) / PATHS)
        mixed = rng.choice(followed, (_MIXED_REPLAYS, PATHS))
        noise_share = min(_NOISE_DAYS / effective_count, 1)
        noise = np.sqrt(noise_share / _MIXED_REPLAYS) * rng.standard_normal(mixed.shape)
        factor = np.vstack([np.full(PATHS, np.sqrt(1 - noise_share)), noise])
        # A random size, as in Student's t distribution, lets some paths go beyond all past errors.
        size = np.sqrt((_TAIL_DEGREES - 1) / rng.chisquare(_TAIL_DEGREES, PATHS))
        return cls(np.vstack([followed, mixed]), factor * size * (1 + _FITTED_DAYS / effective_count))

    def paths_kw(self, prediction: Prediction) -> FloatArray:
        """Return equally likely paths, shape (PATHS, T): the present mean plus past errors at the present scale."""
        past_kw = (prediction.actual_kw - prediction.mean_kw)[1:]
        largest_kw = np.nanmax(np.abs(past_kw))
        errors_kw = _fill_gaps(past_kw * ratio(prediction.scale_kw[0], prediction.scale_kw[1:], otherwise=0))
        errors_kw = np.clip(errors_kw, -_LARGEST_ERROR * largest_kw, _LARGEST_ERROR * largest_kw)
        sampled_kw = np.einsum("mn,mnt->nt", self.factor, errors_kw[self.replay])
        paths_kw = prediction.mean_kw[0] + sampled_kw - sampled_kw.mean(axis=0)
        return np.clip(paths_kw, prediction.lowest_kw, prediction.highest_kw)


def _fill_gaps(errors: FloatArray) -> FloatArray:
    """Fill the unknown errors of each step with the known ones of that step, taken in turn."""
    missing = np.isnan(errors)
    donor = (missing.cumsum(axis=0) - 1) % (~missing).sum(axis=0)
    return np.where(missing, np.take_along_axis(known_first(errors), donor, axis=0), errors)
