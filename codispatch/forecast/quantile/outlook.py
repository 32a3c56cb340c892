"""Paths of the net load and of the PV in it, on the regression's intervals."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from codispatch.forecast.quantile.calibration import calibrated_kw, ranks, scores_of
from codispatch.forecast.quantile.past import Past
from codispatch.forecast.quantile.regression import ROUNDING, Model
from codispatch.forecast.quantile.regressors import Regressors, regressors
from codispatch.forecast.quantile.training import Training
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.timeline import DAY_S, Timeline

REPLAYS = 120
READ_DAYS = REPLAYS + 42
"""The oldest replay needs some weeks of history too."""
_FEWEST_DAYS_BEFORE = 3  # that a replayed forecast needs
_ABOVE_CLEAR_SKY = 1.15


@dataclass(frozen=True, eq=False)
class Outlook:
    net_kw: FloatArray  # (PATHS, T)
    pv_kw: FloatArray  # (PATHS, T)
    mean_pv_kw: FloatArray  # (T,)
    fitted: bool  # rather than plain
    weather_unused: bool  # though it is known
    replays: int
    certain: bool  # whether all paths are the same


@dataclass(frozen=True, eq=False)
class _Replays:
    """The forecast at hand in the first row, then the same one made whole days earlier. Shapes end in (R, T)."""

    model: Model  # of the first
    known: Regressors
    target: IntArray
    mean_pv_kw: FloatArray
    quantiles_kw: FloatArray


def outlook(training: Training, ahead: Timeline, origin_s: int, issued_s: int, rng: np.random.Generator) -> Outlook:
    """`origin_s` is where the measurements end."""
    since_s = 2 * origin_s - ahead.start_s - READ_DAYS * DAY_S
    past = training.past.between(since_s, ahead.end_s).without_dropouts()
    made = _replay(training, past, ahead, origin_s, issued_s)
    scores = scores_of(made.quantiles_kw, past.net_kw[made.target])
    scored = np.flatnonzero(~np.isnan(scores).all(axis=1))
    scored = scored if len(scored) else np.zeros(1, dtype=int)
    rank, followed = ranks(scores[scored], past.per_day, rng)

    mean_pv_kw, clear_kw = made.mean_pv_kw[0], made.known.pv.high_kw
    highest_pv_kw = _ABOVE_CLEAR_SKY * np.maximum(clear_kw[0], mean_pv_kw)
    values_kw = calibrated_kw(made.quantiles_kw[:, 0], scores[scored], ahead.step_h)
    low_kw, high_kw = _load_bounds_kw(past.load_kw)
    values_kw = np.clip(values_kw, low_kw - highest_pv_kw, high_kw)
    net_kw, mean_kw = np.take_along_axis(values_kw, rank, axis=0), values_kw.mean(axis=0)
    clearer = np.nan_to_num(ratio(past.pv_kw[made.target] - made.mean_pv_kw, clear_kw, otherwise=0))
    pv_kw = np.clip(mean_pv_kw + clearer[scored[followed]] * clear_kw[0], 0, highest_pv_kw)
    # The load is the rest of the net load, so PV takes what would lead it out of its bounds.
    return Outlook(
        net_kw=net_kw,
        pv_kw=np.clip(pv_kw, low_kw - net_kw, high_kw - net_kw),
        mean_pv_kw=np.clip(mean_pv_kw, low_kw - mean_kw, high_kw - mean_kw),
        fitted=made.model.blind is not None,
        weather_unused=made.model.informed is None and bool(made.known.informed[0].any()),
        replays=len(scored),
        certain=bool(np.ptp(values_kw, axis=0).max() <= ROUNDING * np.abs(values_kw).max()),
    )


def _replay(training: Training, past: Past, ahead: Timeline, origin_s: int, issued_s: int) -> _Replays:
    """Each with the model that was in force then, so that its errors are out of sample."""
    now, lead_days = past.intervals.index(origin_s), (ahead.start_s - origin_s) // DAY_S
    reach = (now - int(np.isnan(past.net_kw).argmin())) // past.per_day - _FEWEST_DAYS_BEFORE
    back = np.append(0, lead_days + 1 + np.arange(np.clip(reach - lead_days, 0, REPLAYS)))[:, None]
    target = past.intervals.index(ahead.start_s) + np.arange(ahead.steps) - past.per_day * back
    weather_known = past.weather_known_s[:, target] <= issued_s - DAY_S * back
    # They go without whatever weather is missing now, so that their errors are those to expect.
    weather_known &= ~np.isnan(past.weather[:, target[:1]])
    known = regressors(past, training.calendar, now - past.per_day * back, target, weather_known)
    cutoffs_s = training.cutoffs_s((origin_s - DAY_S * back[:, 0]).tolist())
    firsts = [0, *(np.flatnonzero(np.diff(cutoffs_s)) + 1), len(back)]
    spells = [(training.model(cutoffs_s[first]), slice(first, end)) for first, end in pairwise(firsts)]
    predicted = np.concatenate([model.predict(known, rows) for model, rows in spells], axis=1)
    return _Replays(spells[0][0], known, target, predicted[0], predicted[1:])


def _load_bounds_kw(load_kw: FloatArray) -> tuple[float, float]:
    """The load stays within half its range of what it has been, and keeps its sign if it always has."""
    low_kw, high_kw = float(np.nanmin(load_kw)), float(np.nanmax(load_kw))
    margin_kw = (high_kw - low_kw) / 2
    lowest_kw = max(low_kw - margin_kw, 0 if low_kw >= 0 else -np.inf)
    return lowest_kw, min(high_kw + margin_kw, 0 if high_kw <= 0 else np.inf)
