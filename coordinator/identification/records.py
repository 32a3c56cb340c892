"""The segments of a battery's log that have no gaps, and its state of charge by Coulomb counting."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray
from codispatch.model.timeline import HOUR_S

# An interval is a gap if it is this many times the usual one.
_GAP = 10.0
_GAP_AT_A_JUMP = 2.5
_JUMP = 0.1  # Of the whole range of the current or power
_EXPLAINED = 0.8
"""The share of the logged state of charge's variance that the counted charge must explain to stand in for it."""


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
        """The time from the first sample to the last."""
        return float(self.time_s[-1] - self.time_s[0])

    @property
    def charge_ah(self) -> FloatArray:
        """The charge that has flowed in up to each sample."""
        return integral_h(self.time_s, self.held_a)


def integral_h(time_s: FloatArray, held: FloatArray) -> FloatArray:
    """Integrate values that hold until the next sample over time in hours, from the first sample up to each."""
    return np.concatenate([[0], np.cumsum(held[:-1] * np.diff(time_s))]) / HOUR_S


def held_after_sample(values: FloatArray, *, at_end: bool) -> FloatArray:
    """Return the value that holds after each sample. With `at_end`, the logged ones hold up to their stamp."""
    return np.append(values[1:], values[-1]) if at_end else values


def rows_between_gaps(time_s: FloatArray, current_or_power: FloatArray) -> list[IntArray]:
    """Split the rows at the gaps. A short gap counts only if the current or power jumps somewhere in it."""
    interval_s = np.diff(time_s)
    usual_s = np.quantile(interval_s, 0.9, method="lower")
    jumps = np.abs(np.diff(current_or_power)) > _JUMP * np.ptp(current_or_power)
    gaps = interval_s > usual_s * np.where(jumps, _GAP_AT_A_JUMP, _GAP)
    return np.split(np.arange(len(time_s)), np.flatnonzero(gaps) + 1)


def capacity_ah(segments: Sequence[LogSegment]) -> float | None:
    """Regress the state of charge on the counted charge, and return the capacity with its sign.

    Return None if the one does not follow the other.
    """
    centred = [
        (segment.charge_ah[known] - segment.charge_ah[known].mean(), segment.soc[known] - segment.soc[known].mean())
        for segment in segments
        if (known := np.isfinite(segment.soc)).any()
    ]
    if not centred:
        return None
    charge_ah, soc = np.concatenate(centred, axis=1)
    if np.ptp(soc) < 1e-9 or (charge_ah @ soc) ** 2 <= _EXPLAINED * (charge_ah @ charge_ah) * (soc @ soc):
        return None
    return float(charge_ah @ charge_ah / (charge_ah @ soc))


def counted_soc(segment: LogSegment, capacity_ah: float | None) -> FloatArray:
    """Return the state of charge by Coulomb counting, with the logged mean.

    A battery reports its state of charge in steps that are too coarse for a fit.
    """
    known = np.isfinite(segment.soc)
    if not known.any():
        return segment.soc
    if capacity_ah is None:
        return np.interp(segment.time_s, segment.time_s[known], segment.soc[known])
    counted = segment.charge_ah / capacity_ah
    return counted + np.mean((segment.soc - counted)[known])


def split_by_soc_range(segments: Sequence[LogSegment], up_to_soc: FloatArray) -> list[list[LogSegment]]:
    """Return the pieces of the segments that lie in each range of the state of charge.

    If there are several ranges, segments with an unknown state of charge are left out.
    """
    if len(up_to_soc) == 1:
        return [list(segments)]
    by_range: list[list[LogSegment]] = [[] for _ in up_to_soc]
    for segment in segments:
        if np.isfinite(segment.soc).all():
            index = up_to_soc[:-1].searchsorted(segment.soc)
            for rows in np.split(np.arange(len(index)), np.flatnonzero(np.diff(index)) + 1):
                by_range[index[rows[0]]].append(segment.take(rows))
    return by_range
