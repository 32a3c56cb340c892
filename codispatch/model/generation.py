"""Dispatchable generators, whose output counts as positive. Their start logic does not fit the convex `Flexibility`."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class GeneratorRatings(ArrayTable):
    """The ratings and start times of G generators: Cominesi et al., section III-A.

    After its on signal, a generator runs after a start delay, and then for at least `min_run_s`.
    """

    unit: IntArray
    port: IntArray
    min_kw: FloatArray
    max_kw: FloatArray
    cost_per_kwh: FloatArray
    start_cost: FloatArray
    hot_start_s: IntArray
    cold_start_s: IntArray
    cold_after_s: IntArray  # the time without the on signal after which a start is a cold one
    min_run_s: IntArray


@dataclass(frozen=True, eq=False)
class GeneratorOffer(GeneratorRatings):
    """Generators with their present state, and their response over the next T ticks."""

    on: BoolArray  # whether the on signal is set
    wait_s: IntArray  # the start delay that remains, if it is on
    owed_s: IntArray  # the time for which the signal must stay on
    off_s: IntArray  # the time since the signal went off
    free_kw: FloatArray  # (G, T) the free response: the mean output that earlier set-points still cause
    response: FloatArray  # (G, T) the impulse response: the share of a set-point that comes 0, 1, ... ticks later

    def delay_s(self) -> IntArray:
        """Return the time until each generator would run, if its signal were on from now."""
        start_s = np.where(self.off_s >= self.cold_after_s, self.cold_start_s, self.hot_start_s)
        return np.where(self.on, self.wait_s, start_s)

    def output_kw(self, set_kw: FloatArray) -> FloatArray:
        """Return the output, shape (G, T), under constant set-points. An overshoot is cut at the rating and at zero."""
        return np.clip(self.free_kw + set_kw[:, None] * self.response.cumsum(axis=1), 0, self.max_kw[:, None])


@dataclass(frozen=True, eq=False)
class Generation(ArrayTable):
    """The planned commitment and output of G generators over T steps."""

    on: BoolArray  # (G, T) the on signal
    output_kw: FloatArray  # (G, T) zero while it starts
