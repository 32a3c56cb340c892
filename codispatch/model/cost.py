"""The terms of the one cost function that planners, trackers and reports share.

These are the terms of a single step. Each function takes numbers or arrays, and is written so that numba can compile
it too. Positive power is imported. `coordinator.convex` states the same energy cost for a general solver.

Three terms span a whole horizon: the demand charge, undelivered energy and the value of the energy that is left. A
decision has to estimate them, and `report.comparable_cost` settles them once the run is over.
"""

from typing import Any

import numpy as np


def energy_cost_per_h(
    import_kw: Any, import_per_kwh: Any, export_per_kwh: Any, import_per_kw2h: Any, export_per_kw2h: Any
) -> Any:
    """Return the hourly cost of an import at the tariff, with its squared terms: Appino (3.34)."""
    drawn_kw = np.maximum(import_kw, 0.0)
    fed_kw = np.maximum(-import_kw, 0.0)
    paid = drawn_kw * (import_per_kwh + import_per_kw2h * drawn_kw)
    return paid - fed_kw * (export_per_kwh - export_per_kw2h * fed_kw)


def imbalance_cost_per_h(error_kw: Any, above_per_kwh: Any, below_per_kwh: Any, per_kw2h: Any) -> Any:
    """Return the hourly cost of importing `error_kw` more than the plan: Appino (3.6), with a price for each side."""
    linear = above_per_kwh * np.maximum(error_kw, 0.0) + below_per_kwh * np.maximum(-error_kw, 0.0)
    return linear + per_kw2h * error_kw**2


def wear_cost_per_h(power_kw: Any, wear_per_kwh: Any) -> Any:
    """Return the hourly cost of a battery's wear, which is on the power that it discharges at its terminals."""
    return wear_per_kwh * np.maximum(-power_kw, 0.0)
