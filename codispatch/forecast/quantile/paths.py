"""Sample paths of the net load and of the PV in it, on the regression's intervals."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from codispatch.forecast.past import Past, load_bounds_kw
from codispatch.forecast.quantile.calibration import calibrated_kw, scores_of, shuffled_ranks
from codispatch.forecast.quantile.regression import ROUNDING, RegressionModel
from codispatch.forecast.quantile.regressors import Regressors, regressors
from codispatch.forecast.quantile.training import Training
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.timeline import DAY_S, Timeline

REPLAYS = 120
"""The most earlier days on which a forecast is replayed, to learn its errors."""
READ_DAYS = REPLAYS + 42
"""The days of history that a forecast reads. The oldest replay needs some weeks before it too."""
_FEWEST_DAYS_BEFORE = 3  # The history that a replayed forecast needs.
_ABOVE_CLEAR_SKY = 1.15


@dataclass(frozen=True, eq=False)
class SamplePaths:
    """Equally likely paths, and what they rest on."""

    net_kw: FloatArray  # (PATHS, T)
    pv_kw: FloatArray  # (PATHS, T)
    mean_pv_kw: FloatArray  # (T,)
    fitted: bool  # whether a regression was fitted; if not, the forecast is the naive one
    weather_unused: bool  # whether weather is known, but had too little history to learn from
    replays: int
    certain: bool  # whether all paths are the same


@dataclass(frozen=True, eq=False)
class _Replays:
    """The present forecast in the first row, then the same one as made whole days earlier. Shapes end in (R, T)."""

    model: RegressionModel  # that of the present forecast
    inputs: Regressors
    target: IntArray  # the index of each forecast interval in the history
    mean_pv_kw: FloatArray
    quantiles_kw: FloatArray


def sample_paths(
    training: Training, ahead: Timeline, origin_s: int, issued_s: int, rng: np.random.Generator
) -> SamplePaths:
    """Forecast the intervals `ahead` as recalibrated paths. `origin_s` is where the measurements end."""
    since_s = 2 * origin_s - ahead.start_s - READ_DAYS * DAY_S
    past = training.past.between(since_s, ahead.end_s).without_dropouts()
    replays = _replay(training, past, ahead, origin_s, issued_s)
    scores = scores_of(replays.quantiles_kw, past.net_kw[replays.target])
    scored = np.flatnonzero(~np.isnan(scores).all(axis=1))
    scored = scored if len(scored) else np.zeros(1, dtype=int)
    rank, followed = shuffled_ranks(scores[scored], past.per_day, rng)

    mean_pv_kw = replays.mean_pv_kw[0]
    clear_kw = replays.inputs.pv.high_kw
    highest_pv_kw = _ABOVE_CLEAR_SKY * np.maximum(clear_kw[0], mean_pv_kw)
    values_kw = calibrated_kw(replays.quantiles_kw[:, 0], scores[scored], ahead.step_h)
    low_kw, high_kw = load_bounds_kw(past.load_kw)
    values_kw = np.clip(values_kw, low_kw - highest_pv_kw, high_kw)
    net_kw = np.take_along_axis(values_kw, rank, axis=0)
    mean_kw = values_kw.mean(axis=0)
    clear_sky_error = np.nan_to_num(ratio(past.pv_kw[replays.target] - replays.mean_pv_kw, clear_kw, otherwise=0))
    pv_kw = np.clip(mean_pv_kw + clear_sky_error[scored[followed]] * clear_kw[0], 0, highest_pv_kw)
    # The load is the rest of the net load, so PV takes what would lead it out of its bounds.
    return SamplePaths(
        net_kw=net_kw,
        pv_kw=np.clip(pv_kw, low_kw - net_kw, high_kw - net_kw),
        mean_pv_kw=np.clip(mean_pv_kw, low_kw - mean_kw, high_kw - mean_kw),
        fitted=replays.model.without_weather is not None,
        weather_unused=replays.model.with_weather is None and bool(replays.inputs.has_weather[0].any()),
        replays=len(scored),
        certain=bool(np.ptp(values_kw, axis=0).max() <= ROUNDING * np.abs(values_kw).max()),
    )


def _replay(training: Training, past: Past, ahead: Timeline, origin_s: int, issued_s: int) -> _Replays:
    """Make the forecast now and on earlier days, each with the model of its time, so that errors are out of sample."""
    now = past.intervals.index(origin_s)
    lead_days = (ahead.start_s - origin_s) // DAY_S
    days_available = (now - int(np.isnan(past.net_kw).argmin())) // past.per_day - _FEWEST_DAYS_BEFORE
    back = np.append(0, lead_days + 1 + np.arange(np.clip(days_available - lead_days, 0, REPLAYS)))[:, None]
    target = past.intervals.index(ahead.start_s) + np.arange(ahead.steps) - past.per_day * back
    weather_known = past.weather_known_s[:, target] <= issued_s - DAY_S * back
    # The replays go without whatever weather is missing now, so that their errors are those to expect.
    weather_known &= ~np.isnan(past.weather[:, target[:1]])
    inputs = regressors(past, training.calendar, now - past.per_day * back, target, weather_known)
    cutoffs_s = training.cutoffs_s((origin_s - DAY_S * back[:, 0]).tolist())
    firsts = [0, *(np.flatnonzero(np.diff(cutoffs_s)) + 1), len(back)]
    periods = [(training.model(cutoffs_s[first]), slice(first, end)) for first, end in pairwise(firsts)]
    predicted = np.concatenate([model.predict(inputs, rows) for model, rows in periods], axis=1)
    return _Replays(periods[0][0], inputs, target, mean_pv_kw=predicted[0], quantiles_kw=predicted[1:])
