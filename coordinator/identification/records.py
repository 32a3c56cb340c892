"""A log's stretches without gaps, and its state of charge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray
from codispatch.model.timeline import HOUR_S

_GAP, _GAP_AT_A_JUMP = 10.0, 2.5  # usual intervals
_JUMP = 0.1  # of the whole span of the current or power
_EXPLAINED = 0.8
"""Of the logged state of charge's variance, for the counted charge to stand in for it."""


@dataclass(frozen=True, eq=False)
class LogSegment(ArrayTable):
    """Samples without a gap. `held_a` flows from a sample to the next, and `soc` is NaN where it is not known."""

    time_s: FloatArray
    current_a: FloatArray
    held_a: FloatArray
    voltage_v: FloatArray
    soc: FloatArray
    log: int

    @property
    def span_s(self) -> float:
        return float(self.time_s[-1] - self.time_s[0])

    @property
    def charge_ah(self) -> FloatArray:
        return integral_h(self.time_s, self.held_a)


def integral_h(time_s: FloatArray, held: FloatArray) -> FloatArray:
    """From the first sample up to each, over hours."""
    return np.concatenate([[0], np.cumsum(held[:-1] * np.diff(time_s))]) / HOUR_S


def held_after_sample(values: FloatArray, *, at_end: bool) -> FloatArray:
    """What holds after each sample, of values that hold from their stamp on or up to it."""
    return np.append(values[1:], values[-1]) if at_end else values


def rows_between_gaps(time_s: FloatArray, drive: FloatArray) -> list[IntArray]:
    """The rows between gaps. A short gap counts only if the current or power jumps at some unknown time in it."""
    interval_s = np.diff(time_s)
    usual_s = np.quantile(interval_s, 0.9, method="lower")
    jumps = np.abs(np.diff(drive)) > _JUMP * np.ptp(drive)
    gaps = interval_s > usual_s * np.where(jumps, _GAP_AT_A_JUMP, _GAP)
    return np.split(np.arange(len(time_s)), np.flatnonzero(gaps) + 1)


def capacity_ah(records: Sequence[LogSegment]) -> float | None:
    """The charge per unit of state of charge, with its sign. None if the one does not follow the other."""
    centred = [
        (record.charge_ah[known] - record.charge_ah[known].mean(), record.soc[known] - record.soc[known].mean())
        for record in records
        if (known := np.isfinite(record.soc)).any()
    ]
    if not centred:
        return None
    charge_ah, soc = np.concatenate(centred, axis=1)
    if np.ptp(soc) < 1e-9 or (charge_ah @ soc) ** 2 <= _EXPLAINED * (charge_ah @ charge_ah) * (soc @ soc):
        return None
    return float(charge_ah @ charge_ah / (charge_ah @ soc))


def counted_soc(record: LogSegment, capacity_ah: float | None) -> FloatArray:
    """The counted charge at the logged mean. A battery reports its state of charge in steps too coarse for a fit."""
    known = np.isfinite(record.soc)
    if not known.any():
        return record.soc
    if capacity_ah is None:
        return np.interp(record.time_s, record.time_s[known], record.soc[known])
    counted = record.charge_ah / capacity_ah
    return counted + np.mean((record.soc - counted)[known])


def split_by_soc_range(records: Sequence[LogSegment], up_to_soc: FloatArray) -> list[list[LogSegment]]:
    """For each range, the pieces of the records that lie in it. Of several ranges, none takes an unknown state."""
    if len(up_to_soc) == 1:
        return [list(records)]
    found: list[list[LogSegment]] = [[] for _ in up_to_soc]
    for record in records:
        if np.isfinite(record.soc).all():
            index = up_to_soc[:-1].searchsorted(record.soc)
            for rows in np.split(np.arange(len(index)), np.flatnonzero(np.diff(index)) + 1):
                found[index[rows[0]]].append(record.take(rows))
    return found
