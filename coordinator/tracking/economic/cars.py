"""What the cars draw under economic tracking."""

import numpy as np

from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED
from codispatch.model.arrays import FloatArray


def cars_power_kw(breakpoints_kw: FloatArray, to_plan_kw: float | None, to_peak_kw: float, to_limit_kw: float) -> float:
    """Return the cars' total power, given their sum at each breakpoint of the merit order.

    The other arguments are the cars' powers at which the import, with the batteries as scheduled, would reach the plan,
    the peak that is paid for, and the limit. The first is None if leaving the plan costs nothing.
    """
    wanted_kw = breakpoints_kw[-1] if to_plan_kw is None else max(to_plan_kw, breakpoints_kw[PREFERRED])
    return float(np.clip(min(wanted_kw, to_peak_kw, to_limit_kw), breakpoints_kw[REQUIRED], breakpoints_kw[-1]))
