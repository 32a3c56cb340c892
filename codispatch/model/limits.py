"""Limits at a feeder's connection point, and how closely any limit is judged."""

from dataclasses import dataclass
from math import inf

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray

POWER_SLACK_KW = 1e-3
VOLTAGE_SLACK_PU = 1e-5
LOADING_SLACK = 1e-4
NEGLIGIBLE_PU = 1e-4
"""By so much the devices may worsen a voltage that is outside its limits without them."""


def default_tolerance_kw(uncontrolled_kw: FloatArray) -> float:
    """How near to the plan counts as on it: 0.1 % of the mean power, but never finer than the solvers are."""
    known_kw = uncontrolled_kw[~np.isnan(uncontrolled_kw)]
    return float(max(1e-3 * np.abs(known_kw).sum() / max(len(known_kw), 1), 1e-2 * POWER_SLACK_KW))


@dataclass(frozen=True)
class Connection:
    import_kw: float = inf
    export_kw: float = inf

    def exceeded(self, power_kw: FloatArray) -> BoolArray:
        return np.maximum(power_kw - self.import_kw, -power_kw - self.export_kw) > POWER_SLACK_KW
