"""Cars that no plan knows must not all wait for their last moment, when a limit would not let them all charge."""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.dispersion import urgency_kw
from codispatch.coordinator.level_rule import level_rule
from codispatch.coordinator.room import Room
from codispatch.model.arrays import BoolArray, FloatArray

_COUNTED_ON = 0.5  # Of the headroom. The rest is for cars that have not come yet.


def unscheduled_cars(room: Room) -> BoolArray:
    return ~room.aim.scheduled & np.isfinite(room.units.laxity_h)


def uncrowded(room: Room, behind: BoolArray, ends_h: FloatArray, headroom_kw: FloatArray) -> Room:
    """Raise what is due now from the unscheduled cars behind a limit, so that what is due later fits under it.

    `headroom_kw` is what the plan leaves them in the spans that follow this step, and `ends_h` is when those end.
    """
    units = room.units
    cars = behind & unscheduled_cars(room)
    if not cars.any() or not len(ends_h):
        return room
    rated_kw, lacking_kwh = units.rated_kw[cars], (units.need_kwh - room.energy_kwh)[cars]
    due_kwh = np.minimum(rated_kw * (ends_h[:, None] - units.laxity_h[cars]).clip(0), lacking_kwh).sum(axis=1)
    later_kwh = np.cumsum(_COUNTED_ON * np.maximum(headroom_kw, 0) * np.diff(ends_h, prepend=units.step_h))
    now_kw, low_kw = (due_kwh - later_kwh).max() / units.step_h, room.low_kw.copy()
    if now_kw > 0:
        low_kw[cars] = level_rule(urgency_kw(room)[cars], rated_kw, room.rest_kw[cars], room.high_kw[cars], now_kw)
    return replace(room, low_kw=low_kw)
