"""Keep set-points out of the converters' dead bands, Appino (5.5), and keep their sum as far as that allows."""

import numpy as np

from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled


def avoid_dead_bands(power_kw: FloatArray, room: StepBounds, pool: IntArray) -> FloatArray:
    """Units pass on what they cannot give to others of their pool, so that a small total goes to a few of them."""
    band_kw = room.units.dead_band_kw
    if not band_kw.any():
        return power_kw
    low_kw, high_kw = np.minimum(room.low_kw, power_kw), np.maximum(room.high_kw, power_kw)
    return _rounded(power_kw.copy(), low_kw, high_kw, band_kw, np.unique(pool, return_inverse=True)[1])


@compiled()
def _rounded(
    power_kw: FloatArray, low_kw: FloatArray, high_kw: FloatArray, band_kw: FloatArray, pool: IntArray
) -> FloatArray:
    """Three passes: switch off what lies in a band, top up the units that run, and round what is still left."""
    left_kw = np.zeros(pool.max() + 1)
    for stage in range(3):
        for unit in range(len(pool)):
            wanted_kw, band = power_kw[unit] + left_kw[pool[unit]], band_kw[unit]
            if stage == 0 and band == 0:
                continue
            given_kw = min(max(wanted_kw, low_kw[unit]), high_kw[unit])
            if abs(given_kw) < band:
                edge_kw, must = np.sign(given_kw) * band, not low_kw[unit] <= 0 <= high_kw[unit]
                runs = must or (False, given_kw * power_kw[unit] > 0, abs(given_kw) > band / 2)[stage]
                given_kw = edge_kw if runs and low_kw[unit] <= edge_kw <= high_kw[unit] else 0.0
            power_kw[unit], left_kw[pool[unit]] = given_kw, wanted_kw - given_kw
    return power_kw
