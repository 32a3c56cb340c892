"""Estimate the offset of a charger's clock from the timestamps in its messages."""

from dataclasses import dataclass
from math import inf

TOLERANCE_S = 5  # Smaller errors are part of `live.settle`.


@dataclass
class ChargerClock:
    """A charger's clock, as its time less ours.

    A stamp from the future proves an offset. An old stamp may be from a slow clock, or from a message that was queued
    offline. It proves an offset only once a later message lags by as much.
    """

    offset_s: float = 0.0  # as proved; it corrects the times that are stored
    limit_offset_s: float = 0.0  # the lowest that may be true, with which a limit expires no later than it should
    lagging_since_s: float = inf  # since when the two have differed
    _last_offset_s: float = inf
    _last_offset_since_s: float = inf

    def observe(self, stamp_s: float, now_s: float, *, may_be_old: bool) -> None:
        """Take up a message's timestamp. That of a status `may_be_old`, since it tells when that last changed."""
        offset_s = stamp_s - now_s if abs(stamp_s - now_s) > TOLERANCE_S else 0.0
        if abs(offset_s - self._last_offset_s) > TOLERANCE_S:
            self._last_offset_s, self._last_offset_since_s = offset_s, now_s
        is_steady = now_s - self._last_offset_since_s >= 2 * TOLERANCE_S
        if (
            offset_s == 0
            or offset_s > self.offset_s + TOLERANCE_S
            or (is_steady and offset_s < self.offset_s - TOLERANCE_S)
        ):
            self.offset_s = offset_s
        if offset_s >= self.offset_s - TOLERANCE_S:
            self.limit_offset_s, self.lagging_since_s = self.offset_s, inf
        elif not may_be_old:
            self.limit_offset_s, self.lagging_since_s = self._last_offset_s, min(self.lagging_since_s, now_s)
