"""Generators, whose start logic is not convex and so travels beside the flexibility. Output counts as positive."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class GeneratorRatings(ArrayTable):
    """Given its signal, a generator runs after a delay, and then for at least `min_run_s`; Cominesi et al., III-A."""

    unit: IntArray
    port: IntArray
    min_kw: FloatArray
    max_kw: FloatArray
    cost_per_kwh: FloatArray
    start_cost: FloatArray
    hot_start_s: IntArray
    cold_start_s: IntArray
    cold_after_s: IntArray  # without its signal
    min_run_s: IntArray


@dataclass(frozen=True, eq=False)
class GeneratorOffer(GeneratorRatings):
    """With their present state. The tables cover T ticks from now."""

    on: BoolArray  # whether it has its signal
    wait_s: IntArray  # until it runs, if it is on
    owed_s: IntArray  # until its signal may go
    off_s: IntArray  # since its signal went
    free_kw: FloatArray  # (G, T) the mean output that earlier set-points still cause
    response: FloatArray  # (G, T) the share of a tick's set-point that comes in that tick, and in each later one

    def delay_s(self) -> IntArray:
        """Until each would run, if it had its signal from now on."""
        start_s = np.where(self.off_s >= self.cold_after_s, self.cold_start_s, self.hot_start_s)
        return np.where(self.on, self.wait_s, start_s)

    def output_kw(self, set_kw: FloatArray) -> FloatArray:
        """Under set-points that hold from now on. An overshoot ends at the rating, and at zero. Shape (G, T)."""
        return np.clip(self.free_kw + set_kw[:, None] * self.response.cumsum(axis=1), 0, self.max_kw[:, None])


@dataclass(frozen=True, eq=False)
class Generation(ArrayTable):
    """What a plan has in mind for G generators over T steps."""

    on: BoolArray  # (G, T) the signal
    output_kw: FloatArray  # (G, T) zero while it starts
