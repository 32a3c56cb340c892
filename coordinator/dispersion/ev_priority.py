"""The priority of cars whose departure and energy are uncertain.

Serving a car first gains energy only if that car would otherwise leave short. So a car's priority is

    (1 − fairness) * P(leaves short) + fairness * P(leaves with less than half) + 0.25 / (1 + laxity in hours)

over the sampled outcomes of its stay. The last term orders the cars that are in no danger yet, so that they keep a
limit filled and end early. The constants were chosen on the JPL log of July, August, September and November 2019, and
the last one also on the Norwegian apartments' log of November and December 2019.
"""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.dispersion.rules import urgency_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.compilation import compiled
from codispatch.model.drivers import Hedging, StayOutcomes

_FIRST_KWH, _FIRST_PRIORITY = 0.25, 2.0  # A car that has had less than this energy goes before all others.
# Each chance is a smooth step of this width, around where the lacking hours at full power are so many times those left.
_SHORT_RATIO, _SHORT_WIDTH_H = 1.6, 1.0
_HALF_RATIO, _HALF_WIDTH_H = 1.4, 1.0
_LAXITY_PRIORITY = 0.25  # What a car without laxity gains in priority. An hour of laxity halves that.
_LITTLE_H = 0.75  # Of full power. A car that has had more is unlikely to be under half, whatever else is known.


def with_ev_priorities(
    bounds: StepBounds,
    outcomes: StayOutcomes,
    now_s: int,
    hedging: Hedging,
    at_once: BoolArray,
    bonus: FloatArray | float = 0.0,
) -> StepBounds:
    """Return the bounds with a priority and a new required power for each uncertain car.

    The required total is the full power of the cars that are likely to be too late, plus the first energy of cars that
    have had none. It goes to the cars of the highest priority. The cautious power that the cars offered stays as
    `low_kw`, which rises to their most at the ports marked in `at_once`. `bonus`, shape (N,), adds to the priorities.
    """
    if not len(outcomes):
        return bounds
    units = bounds.units
    rows = units.unit.searchsorted(outcomes.unit)
    delivered_kwh, rated_kw, high_kw = bounds.energy_kwh[rows], units.rated_kw[rows], bounds.high_kw[rows]
    left_h, lacking_kwh = outcomes.remaining(np.full(len(rows), now_s), delivered_kwh)
    short, half, late = _chances(left_h, lacking_kwh / rated_kw[:, None], delivered_kwh / rated_kw)
    empty = (delivered_kwh >= 0) & (delivered_kwh < _FIRST_KWH)
    priority = np.full(len(units), np.nan)
    priority[rows] = (1 - hedging.fairness) * short + hedging.fairness * half + _FIRST_PRIORITY * empty
    priority[rows] += _LAXITY_PRIORITY / (1 + units.laxity_h[rows])
    bounds = replace(bounds, priority=priority + bonus)

    required_kw, low_kw = bounds.required_kw.copy(), bounds.low_kw.copy()
    least_kw = np.minimum(required_kw[rows], 0)
    first_kw = np.minimum((_FIRST_KWH - delivered_kwh) / units.step_h, high_kw)
    total_kw = np.where(late >= hedging.late, high_kw, np.where(empty, first_kw, least_kw)).sum()
    most_kw = np.where(empty & (late < hedging.late), first_kw, high_kw)
    required_kw[rows] = water_fill(urgency_kw(bounds)[rows], rated_kw, least_kw, most_kw, total_kw)
    low_kw[rows] = np.where(at_once[units.port[rows]], high_kw, np.maximum(low_kw[rows], required_kw[rows]))
    return replace(bounds, required_kw=required_kw, low_kw=low_kw)


@compiled()
def _chances(left_h: FloatArray, lacking_h: FloatArray, delivered_h: FloatArray) -> FloatArray:
    """Return each car's chance of leaving short, of leaving under half, and of being too late even at full power.

    The result has shape (3, N). Energies are in hours at full power, and NaN marks an outcome that is ruled out. One
    further outcome, with even chances, stands for all that the samples do not show.
    """
    chances = np.empty((3, len(delivered_h)))
    for car in range(len(delivered_h)):
        count = 1
        short, half, late = 0.5, 0.5 * (delivered_h[car] < _LITTLE_H), 0.5
        for outcome in range(left_h.shape[1]):
            left, lacking = left_h[car, outcome], lacking_h[car, outcome]
            if np.isnan(left):
                continue
            count += 1
            late += lacking >= left
            short += 0.5 + 0.5 * np.tanh((lacking - _SHORT_RATIO * left) / (2 * _SHORT_WIDTH_H))
            to_half = (lacking - delivered_h[car]) / 2
            if to_half > 0:
                half += 0.5 + 0.5 * np.tanh((to_half - _HALF_RATIO * left) / (2 * _HALF_WIDTH_H))
        chances[0, car], chances[1, car], chances[2, car] = short / count, half / count, late / count
    return chances
