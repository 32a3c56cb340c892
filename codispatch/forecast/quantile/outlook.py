"""Paths of the net load and of the PV in it, on the regression's intervals."""

from dataclasses import dataclass

import numpy as np

from codispatch.forecast.quantile.calibration import calibrated_kw, ranks, scores_of
from codispatch.forecast.quantile.regression import SCORES
from codispatch.forecast.quantile.regressors import regressors
from codispatch.forecast.quantile.training import Training
from codispatch.model.arrays import BoolArray, FloatArray, ratio
from codispatch.model.timeline import DAY_S, Timeline

REPLAYS = 120
WARM_UP_DAYS = 42
_FEWEST_DAYS_BEFORE = 3  # that a replayed forecast needs
_ABOVE_CLEAR_SKY = 1.15


@dataclass(frozen=True, eq=False)
class Outlook:
    net_kw: FloatArray  # (PATHS, T)
    pv_kw: FloatArray  # (PATHS, T)
    mean_pv_kw: FloatArray  # (T,)
    fitted: bool  # rather than plain
    informed: BoolArray  # (T,) whether weather for that interval was used


def outlook(training: Training, ahead: Timeline, origin_s: int, issued_s: int, rng: np.random.Generator) -> Outlook:
    """Make the forecast from `origin_s`, the end of the measurements, and replay it whole days earlier."""
    lead_days = (ahead.start_s - origin_s) // DAY_S
    since_s = origin_s - (lead_days + REPLAYS + WARM_UP_DAYS) * DAY_S
    past = training.past.between(since_s, ahead.end_s).without_dropouts()
    net_kw, now = past.net_kw, past.intervals.index(origin_s)
    reach = (now - int(np.isnan(net_kw).argmin())) // past.per_day - _FEWEST_DAYS_BEFORE
    back = np.append(0, lead_days + 1 + np.arange(np.clip(reach - lead_days, 0, REPLAYS)))[:, None]
    origin = now - past.per_day * back
    target = past.intervals.index(ahead.start_s) + np.arange(ahead.steps) - past.per_day * back
    # The replays go without whatever weather is missing now, so that their errors are those to expect.
    weather_known = past.weather_known_s[:, target] <= issued_s - DAY_S * back
    weather_known &= ~np.isnan(past.weather[:, target[:1]])
    known = regressors(past, training.calendar, origin, target, weather_known)
    cutoffs_s = np.array(training.cutoffs_s((origin_s - DAY_S * back[:, 0]).tolist()))
    models = {cutoff_s: training.model(cutoff_s) for cutoff_s in set(cutoffs_s.tolist())}
    predicted = np.empty((1 + len(SCORES), *target.shape))
    for cutoff_s, model in models.items():
        rows = np.flatnonzero(cutoffs_s == cutoff_s)
        predicted[:, rows] = model.predict(known, slice(rows[0], rows[-1] + 1))
    mean_pv_kw, quantiles_kw, clear_kw = predicted[0], predicted[1:], known.pv.high_kw

    scores = scores_of(quantiles_kw, net_kw[target])
    replayed = np.flatnonzero(~np.isnan(scores).all(axis=1))
    replayed = replayed if len(replayed) else np.zeros(1, dtype=int)
    rank, followed = ranks(scores[replayed], past.per_day, rng)
    values_kw = calibrated_kw(quantiles_kw[:, 0], scores[replayed], ahead.step_h)
    highest_pv_kw = _ABOVE_CLEAR_SKY * np.maximum(clear_kw[0], mean_pv_kw[0])
    values_kw = np.clip(values_kw, *_bounds_kw(past.load_kw, highest_pv_kw))
    clearer = np.nan_to_num(ratio(past.pv_kw[target] - mean_pv_kw, clear_kw, otherwise=0))[replayed[followed]]
    pv_kw = np.clip(mean_pv_kw[0] + clearer * clear_kw[0], 0, highest_pv_kw)
    model = models[int(cutoffs_s[0])]
    informed = known.informed[0] & (model.informed is not None)
    return Outlook(np.take_along_axis(values_kw, rank, axis=0), pv_kw, mean_pv_kw[0], model.blind is not None, informed)


def _bounds_kw(load_kw: FloatArray, highest_pv_kw: FloatArray) -> tuple[FloatArray, float]:
    """The load stays within half its range of what it has been, and keeps its sign if it always has."""
    low_kw, high_kw = float(np.nanmin(load_kw)), float(np.nanmax(load_kw))
    margin_kw = (high_kw - low_kw) / 2
    lowest_kw = max(low_kw - margin_kw, 0 if low_kw >= 0 else -np.inf)
    return lowest_kw - highest_pv_kw, min(high_kw + margin_kw, 0 if high_kw <= 0 else np.inf)
