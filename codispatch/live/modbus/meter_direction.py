"""Detect a meter that counts the export as positive, from how it follows the site's own cars and batteries."""

from math import inf

_MIN_STEP_KW = 2.0
_STEADY_KW = 0.5
_RATIO_TOLERANCE = 0.3
_MAX_SCORE = 3
_GENERATING_KW = -1.0
_HOLD_S = 600


class MeterDirection:
    """Scores each step of the devices' power: +1 if the meter follows it, and −1 if it makes the opposite step.

    Other load can make such a step by chance. So the meter counts as inverted only if the score is negative and the
    load without a meter has also seemed to generate for a whole window. It stays so until the score has recovered,
    or that load has not seemed to for ten minutes.
    """

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._before = (-inf, 0.0, inf)  # the time, and the meter's and the devices' power, just before a step
        self._score = 0
        self._generating_since_s = inf
        self._generated_s = -inf
        self.is_inverted = False

    def observe(self, time_s: float, meter_kw: float, devices_kw: float, residual_kw: float) -> None:
        """Compare a reading with the last one before the devices' step, and wait a window for the meter to follow.

        What the meter did before that does not count, since the devices may be answering it.
        """
        before_s, meter_before_kw, devices_before_kw = self._before
        step_kw = devices_kw - devices_before_kw
        ratio = (meter_kw - meter_before_kw) / step_kw if abs(step_kw) >= _MIN_STEP_KW else 0.0
        if has_followed := abs(abs(ratio) - 1) <= _RATIO_TOLERANCE:
            self._score = min(max(self._score + round(ratio), -_MAX_SCORE), _MAX_SCORE)
        if has_followed or abs(step_kw) < _STEADY_KW or abs(time_s - before_s) > self._window_s:
            self._before = time_s, meter_kw, devices_kw
        self._generating_since_s = min(self._generating_since_s, time_s) if residual_kw < _GENERATING_KW else inf
        if time_s - self._generating_since_s >= self._window_s:
            self._generated_s = time_s
        self.is_inverted = self._score < 0 and abs(time_s - self._generated_s) <= _HOLD_S * self.is_inverted
