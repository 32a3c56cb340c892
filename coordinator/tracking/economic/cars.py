"""What the cars draw under economic tracking.

`breakpoints_kw` is their sum at each breakpoint of the merit order. The arguments that begin with `to_` are their
powers at which the import would reach the plan, the month's peak and the limit.
"""

import numpy as np

from codispatch.coordinator.dispersion.ev_outlook import CarsChoice
from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED
from codispatch.model.arrays import FloatArray


def booked_power_kw(breakpoints_kw: FloatArray, cars: CarsChoice, to_peak_kw: float, to_limit_kw: float) -> float:
    """Return the total of cars that book their own steps. Batteries make room under the limit only for urgent power."""
    offered_kw = min(max(min(cars.priced_kw, to_limit_kw), cars.urgent_kw), to_peak_kw)
    wanted_kw = max(breakpoints_kw[PREFERRED], cars.wanted_kw)
    return float(np.clip(min(wanted_kw, offered_kw), breakpoints_kw[REQUIRED], breakpoints_kw[-1]))


def planned_power_kw(breakpoints_kw: FloatArray, to_plan_kw: float, to_peak_kw: float, to_limit_kw: float) -> float:
    """Return the total of cars that follow the plan. Batteries make room under the limit for their cautious power."""
    wanted_kw = max(min(to_plan_kw, to_limit_kw), breakpoints_kw[PREFERRED])
    return float(np.clip(min(wanted_kw, to_peak_kw), breakpoints_kw[REQUIRED], breakpoints_kw[-1]))
