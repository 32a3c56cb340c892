"""Which cars to serve first, when nobody knows how long they stay or how much they want.

Energy is only gained in a car that would else leave short. So a car's priority is the chance of that, and with
`fairness` the chance of its leaving with less than half. The constants were chosen on the JPL log of July, August,
September and November 2019.
"""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.dispersion.rules import urgency_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.compilation import compiled
from codispatch.model.drivers import Hedging, StayOutcomes

_FIRST_KWH, _FIRST = 0.25, 2.0  # A car that has less goes before all others.
_SHORT_PACE, _SHORT_BLUR_H = 1.6, 1.0
_HALF_PACE, _HALF_BLUR_H = 1.4, 1.0
_LITTLE_H = 0.75  # Of full power. A car that has had more is unlikely to be under half, whatever else is known.


def with_ev_priorities(
    room: StepBounds,
    stay_outcomes: StayOutcomes,
    now_s: int,
    hedging: Hedging,
    at_once: BoolArray,
    bonus: FloatArray | float = 0.0,
) -> StepBounds:
    """The cautious offer of the uncertain cars stays as what they want. Due is what those take that cannot
    wait, and it goes to the cars of the highest priority. At the ports that are marked `at_once`, they want all they
    can take. `bonus`, shape (N,), adds to the priorities.
    """
    if not len(stay_outcomes):
        return room
    rows = room.units.unit.searchsorted(stay_outcomes.unit)
    delivered_kwh, rated_kw = room.energy_kwh[rows], room.units.rated_kw[rows]
    left_h, lacking_kwh = stay_outcomes.remaining(np.full(len(rows), now_s), delivered_kwh)
    short, half, late = _chances(left_h, lacking_kwh / rated_kw[:, None], delivered_kwh / rated_kw)
    empty, priority = (delivered_kwh >= 0) & (delivered_kwh < _FIRST_KWH), np.full(len(room.units), np.nan)
    priority[rows] = (1 - hedging.fairness) * short + hedging.fairness * half + _FIRST * empty
    room = replace(room, priority=priority + bonus)
    due_kw, low_kw, high_kw = room.required_kw.copy(), room.low_kw.copy(), room.high_kw[rows]
    rest_kw, first_kw = (
        np.minimum(due_kw[rows], 0),
        np.minimum((_FIRST_KWH - delivered_kwh) / room.units.step_h, high_kw),
    )
    total_kw = np.where(late >= hedging.late, high_kw, np.where(empty, first_kw, rest_kw)).sum()
    due_kw[rows] = water_fill(
        urgency_kw(room)[rows], rated_kw, rest_kw, np.where(empty & (late < hedging.late), first_kw, high_kw), total_kw
    )
    low_kw[rows] = np.where(at_once[room.units.port[rows]], high_kw, np.maximum(low_kw[rows], due_kw[rows]))
    return replace(room, required_kw=due_kw, low_kw=low_kw)


@compiled()
def _chances(left_h: FloatArray, lacking_h: FloatArray, had_h: FloatArray) -> FloatArray:
    """Of leaving short, of leaving under half, and of being too late even at full power. Shape (3, N).

    Energies are in hours at full power. One further outcome, with even chances, stands for all that was never seen.
    """
    chances = np.empty((3, len(had_h)))
    for car in range(len(had_h)):
        count, short, half, late = 1, 0.5, 0.5 * (had_h[car] < _LITTLE_H), 0.5
        for outcome in range(left_h.shape[1]):
            left, lacking = left_h[car, outcome], lacking_h[car, outcome]
            if np.isnan(left):
                continue
            count, late = count + 1, late + (lacking >= left)
            short += 0.5 + 0.5 * np.tanh((lacking - _SHORT_PACE * left) / (2 * _SHORT_BLUR_H))
            to_half = (lacking - had_h[car]) / 2
            if to_half > 0:
                half += 0.5 + 0.5 * np.tanh((to_half - _HALF_PACE * left) / (2 * _HALF_BLUR_H))
        chances[0, car], chances[1, car], chances[2, car] = short / count, half / count, late / count
    return chances
