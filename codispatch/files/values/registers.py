"""Recognise a meter's running total (its register), and clean it of resets, rollovers and bad readings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.time.clock import Readings
from codispatch.files.values.outliers import looks_like_code
from codispatch.model.arrays import BoolArray, FloatArray

_REGISTER_NAME = (
    r"cum\w*|accum\w*|kumul\w*|register|counter|lifetime|readings?|\w*z(?:ä|ae)hlerstand|meterstand|index|[12] 8 \d"
)
_PLAUSIBLE_FACTOR = 3
"""Around a reset, this many times the highest rate elsewhere is still taken for real."""
_JUMP_FACTOR = 1000
_LEAP_FACTOR = 20
"""A step of this many times the usual rise is a leap."""


def looks_cumulative(values: FloatArray, name: str) -> bool | None:
    """Tell whether values in order of time are a running total. Return None if they could be either.

    A running total seldom falls, and then mostly to near zero. It is far larger than its steps, or rises for long.
    """
    values = values[np.isfinite(values)]
    values = values[~_stray(values)]
    step = np.diff(values)
    rises = step[step > 0]
    falls = int((step < 0).sum())
    is_named = headers.says(name, _REGISTER_NAME)
    allowed_falls = 0.15 * len(rises) + (is_named and len(rises) > 3)
    if not len(rises) or values.min() < 0 or falls > allowed_falls:
        return False
    size_in_steps = np.median(values) / np.median(rises)
    if is_named or (len(rises) >= 8 and values[0] > 20 * np.median(rises) and size_in_steps > 20):
        return True
    is_uneven = np.ptp(rises) > 0.1 * rises.mean()  # Unlike a ramp.
    if len(rises) >= (48 if falls else 24) and falls <= 0.05 * len(rises) and (size_in_steps > 20 or is_uneven):
        return True
    return None if len(rises) >= (8 if is_uneven else 24) or (len(rises) >= 2 and size_in_steps > 100) else False


def running_total(readings: Readings, findings: Findings) -> tuple[Readings, FloatArray]:
    """Return the usable readings as energy since the first, and for each the number of breaks before it.

    A break is a jump, as when a meter is replaced, across which the energy is unknown.
    """
    readings = readings.take(np.isfinite(readings.values))
    stray = _stray(readings.values) & (readings.values != 0)
    findings.warn(
        "the reading is far from those around it, like an error code, and is not used.", readings.lines[stray]
    )
    readings = readings.take(~stray)
    dips = _dips(readings.values)
    findings.drop("dip", "dropped, as the total dips here and then carries on as before.", readings.lines[dips])
    readings = readings.take(~dips)
    values = readings.values
    lines = readings.lines[1:]
    step = np.diff(values)
    elapsed_s = np.diff(readings.utc_s)
    rates = (step / elapsed_s)[step > 0]
    jump = step / elapsed_s > _JUMP_FACTOR * (np.quantile(rates, 0.9, method="lower") if len(rates) else np.inf)
    plausible_rise = _PLAUSIBLE_FACTOR * (step / elapsed_s)[~jump].max(initial=0) * elapsed_s

    fell = step < 0
    wrapped = 10 ** np.ceil(np.log10(np.where(fell & (values[:-1] > 0), values[:-1], 1))) + step
    rolled = fell & (values[:-1] > 10 * plausible_rise) & (wrapped >= 0) & (wrapped <= plausible_rise)
    reset = fell & ~rolled & (values[1:] >= 0) & (values[1:] <= plausible_rise) & (values[1:] < values[:-1] / 2)
    broken = (fell & ~rolled & ~reset) | jump
    findings.note("the total rolls over its last digit here.", lines[rolled])
    findings.note("the total is reset, and is taken to have restarted from zero after the row before.", lines[reset])
    findings.warn(
        "the total jumps, as when a meter is replaced. The energy since the row before is a gap.", lines[broken]
    )
    step = np.select([rolled, reset, broken], [wrapped, values[1:], 0], step)
    total = np.append(0, np.cumsum(step))[: len(values)]
    cumulated = replace(readings, values=total)
    return cumulated, np.append(0.0, np.cumsum(broken))[: len(values)]


def _stray(values: FloatArray) -> BoolArray:
    """Find the readings that do not belong to a total: error codes, a few negative ones, and excursions."""
    if not len(values):
        return np.zeros(0, dtype=bool)
    suspect = looks_like_code(values)
    others = pd.Series(values).mask(suspect)
    before = others.ffill().to_numpy()
    after = others.bfill().to_numpy()
    # A total does pass through 9999 and 65535, but then it is in line with its neighbours.
    in_line = ((before <= values) & (values <= after)) | np.isclose(values, np.fmax(before, after), rtol=0.01)
    stray = suspect & ~in_line & ~suspect.all()
    if 4 * (values < 0).sum() <= len(values):
        stray |= values < 0
    towering = values > _JUMP_FACTOR * max(np.median(values), values[-1])
    if values[-1] > 0 and len(np.unique(values[towering])) == 1:
        stray |= towering
    stray[~stray] = _excursions(values[~stray])
    return stray


def _excursions(values: FloatArray) -> BoolArray:
    """Find the readings between a leap away from the total, up or down, and a leap back to where it was."""
    away = np.zeros(len(values), dtype=bool)
    step = np.diff(values)
    if not (step > 0).any():
        return away
    leaps = np.flatnonzero(np.abs(step) > _LEAP_FACTOR * np.quantile(step[step > 0], 0.5, method="lower")).tolist()
    resumed = 0
    for index, leap in enumerate(leaps):
        if leap < resumed or values[leap] <= 0:
            continue
        for back in leaps[index + 1 : index + 10]:
            if 0 <= values[back + 1] - values[leap] < np.abs(step[[leap, back]]).min() / 2:
                # Between two equal codes it is the true readings that lie away, and those keep rising.
                if back - leap < 3 or not (step[leap + 1 : back] > 0).all():
                    away[leap + 1 : back + 1] = True
                    resumed = back + 1
                break
    return away


def _dips(values: FloatArray) -> BoolArray:
    """Mark the readings that fall and come back in one leap, as when a meter does not answer and zero is logged."""
    dips = np.zeros(len(values), dtype=bool)
    falls = np.flatnonzero(np.diff(values) < 0)
    for fall, next_fall in zip(falls, [*falls[1:], len(values) - 1], strict=False):
        back = fall + 1 + int(np.argmax(values[fall + 1 : next_fall + 1] >= values[fall]))
        if back > fall + 1 and values[back - 1] - values[fall + 1] < (values[fall] - values[fall + 1]) / 10:
            dips[fall + 1 : back] = True
    return dips
