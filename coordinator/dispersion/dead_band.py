"""Keep set-points out of the converters' dead bands, Appino (5.5), and keep their sum as far as that allows."""

import numpy as np

from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled

_SWITCH_OFF, _TOP_UP, _ROUND = range(3)


def avoid_dead_bands(power_kw: FloatArray, bounds: StepBounds, label: IntArray) -> FloatArray:
    """Return the powers, shape (N,), with each either zero or at least as large as its unit's dead band.

    A unit passes what it cannot give on to units with the same `label`, so that a small total goes to a few of them.
    """
    band_kw = bounds.units.dead_band_kw
    if not band_kw.any():
        return power_kw
    low_kw, high_kw = np.minimum(bounds.low_kw, power_kw), np.maximum(bounds.high_kw, power_kw)
    return _redistribute(power_kw.copy(), low_kw, high_kw, band_kw, np.unique(label, return_inverse=True)[1])


@compiled()
def _redistribute(
    power_kw: FloatArray, low_kw: FloatArray, high_kw: FloatArray, band_kw: FloatArray, label: IntArray
) -> FloatArray:
    """Make three passes: switch off what lies in a band, top up the units that run, and round what is still left."""
    remainder_kw = np.zeros(label.max() + 1)
    for stage in (_SWITCH_OFF, _TOP_UP, _ROUND):
        for unit in range(len(label)):
            if stage == _SWITCH_OFF and band_kw[unit] == 0:
                continue
            wanted_kw = power_kw[unit] + remainder_kw[label[unit]]
            given_kw = min(max(wanted_kw, low_kw[unit]), high_kw[unit])
            if abs(given_kw) < band_kw[unit]:
                edge_kw = np.sign(given_kw) * band_kw[unit]
                runs = not low_kw[unit] <= 0 <= high_kw[unit]
                runs |= stage == _TOP_UP and given_kw * power_kw[unit] > 0
                runs |= stage == _ROUND and abs(given_kw) > band_kw[unit] / 2
                given_kw = edge_kw if runs and low_kw[unit] <= edge_kw <= high_kw[unit] else 0.0
            power_kw[unit] = given_kw
            remainder_kw[label[unit]] = wanted_kw - given_kw
    return power_kw
