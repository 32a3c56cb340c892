"""Detect a meter that counts the export as positive, from how it follows the site's own cars and batteries."""

from math import inf
from typing import NamedTuple

_MIN_STEP_KW = 2.0
_STEADY_KW = 0.5
_RATIO_TOLERANCE = 0.3
_MAX_SCORE = 3
_GENERATING_KW = -1.0
_GENERATING_S = 30
_STEP_WITHIN_S = 150  # A charger that reports only its energy takes over a minute to show a step.
_HOLD_S = 600


class Powers(NamedTuple):
    """The meter's power at a time, and that of the cars and batteries, as far as it is measured and as assumed."""

    time_s: float
    meter_kw: float
    measured_kw: float
    assumed_kw: float


class MeterDirection:
    """Scores each measured step of the devices' power: +1 if the meter follows, and −1 if it makes the opposite step.

    Other load can make such a step by chance. So the meter counts as inverted only if the score is negative and the
    load without a meter seems to generate. The fallback is another step, which has to confirm that in time.
    """

    def __init__(self) -> None:
        self._before: Powers | None = None  # the last reading before a step
        self._score = 0
        self._scored_s = self._generated_s = -inf
        self._generating_since_s = inf
        self.is_inverted = False

    def observe(self, now: Powers, residual_kw: float) -> None:
        """Take up a reading. `residual_kw` is the load without a meter, if the assumed power is really none."""
        self._score_step(now)
        if self._score == -1 and abs(now.time_s - self._scored_s) > _STEP_WITHIN_S:
            self._score = 0
        self._generating_since_s = min(self._generating_since_s, now.time_s) if residual_kw < _GENERATING_KW else inf
        if now.time_s - self._generating_since_s >= _GENERATING_S:
            self._generated_s = now.time_s
        hold_s = _HOLD_S if self.is_inverted else 0
        self.is_inverted = self._score < 0 and abs(now.time_s - self._generated_s) <= hold_s

    def _score_step(self, now: Powers) -> None:
        """Compare with the last reading before the devices' step, since they may be answering what the meter did."""
        before = self._before or now
        step_kw = now.measured_kw - before.measured_kw
        is_comparable = abs(now.assumed_kw - before.assumed_kw) < _STEADY_KW
        ratio = (now.meter_kw - before.meter_kw) / step_kw if is_comparable and abs(step_kw) >= _MIN_STEP_KW else 0.0
        if has_followed := abs(abs(ratio) - 1) <= _RATIO_TOLERANCE:
            self._score = min(max(self._score + round(ratio), -_MAX_SCORE), _MAX_SCORE)
            self._scored_s = now.time_s
        is_steady = is_comparable and abs(step_kw) < _STEADY_KW
        if has_followed or is_steady or abs(now.time_s - before.time_s) > _STEP_WITHIN_S:
            self._before = now
