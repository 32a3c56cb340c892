"""The one cost by which runs, variants, battery sizes and ways of charging are compared.

A bill alone would reward a run that ends with empty batteries or uncharged cars. So

    comparable cost = total cost
                      + the energy that cars lack when they leave, at the price of undelivered energy
                      + the energy that cars still plugged in have yet to take, at the price of charging it at once
                      − the energy that storage has gained, at the mean price of the run

docs/results.md gives the reason for each price.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from codispatch.model.arrays import ArrayTable, FloatArray, ratio
from codispatch.model.timeline import HOUR_S, Timeline
from codispatch.report.metrics import seconds

ADJUSTMENTS = ("undelivered_cost", "outstanding_cost", "stored_energy_cost")
"""What the comparable cost adds to the total cost."""
COST_PARTS = {
    "Energy": "energy_cost",
    "Imbalance": "imbalance_cost",
    "Demand charge": "demand_cost",
    "Fuel and starts": "generation_cost",
    "Undelivered energy": "undelivered_cost",
    "Cars still plugged in": "outstanding_cost",
    "Change of stored energy": "stored_energy_cost",
}
"""The terms of the comparable cost, by their labels in reports."""
_HALF_A_CENT = 0.005
_SAME_SHARE = 5e-4


@dataclass(frozen=True, eq=False)
class StayValuation(ArrayTable):
    """What it costs if a car has not had its energy by the end of a run. Each array has a value for each stay."""

    wanted_kwh: FloatArray
    after_run_kwh: FloatArray  # the most that it can take after the run; 0 if it has left
    outstanding_per_kwh: FloatArray
    undelivered_per_kwh: FloatArray

    @classmethod
    def of(
        cls, sessions: pd.DataFrame, run: Timeline, import_per_kwh: FloatArray, undelivered_per_kwh: float | None
    ) -> Self:
        """Value the rows of a run's `sessions` table. `import_per_kwh` has the price of each step of the run."""
        arrival_s, departure_s = (seconds(sessions[column]) for column in ("arrival", "departure"))
        power_kw = sessions.max_power_kw.to_numpy()
        uncontrolled_kwh = sessions.uncontrolled_kwh.to_numpy()
        plugged_until_s = np.minimum(departure_s, run.end_s)
        charged_until_s = arrival_s + HOUR_S * uncontrolled_kwh / power_kw
        if undelivered_per_kwh is None:
            dearest_per_kwh = _highest_price(run, import_per_kwh, arrival_s, plugged_until_s)
            penalty_per_kwh = np.maximum(dearest_per_kwh, max(import_per_kwh.mean(), 0))
        else:
            penalty_per_kwh = np.full(len(sessions), float(undelivered_per_kwh))
        return cls(
            wanted_kwh=sessions.wanted_kwh.to_numpy(),
            after_run_kwh=power_kw * (departure_s - plugged_until_s) / HOUR_S,
            outstanding_per_kwh=np.maximum(_mean_price(run, import_per_kwh, arrival_s, charged_until_s), 0),
            undelivered_per_kwh=penalty_per_kwh,
        )

    def figures(self, delivered_kwh: FloatArray) -> dict[str, float]:
        """Sum the energy that the cars lack, and its cost.

        What a car can still take before it leaves is outstanding, and the rest is undelivered. A car whose energy is
        unknown, because its feeder failed, counts in neither.
        """
        lacking_kwh = np.maximum(np.nan_to_num(self.wanted_kwh - delivered_kwh), 0)
        outstanding_kwh = np.minimum(lacking_kwh, self.after_run_kwh)
        undelivered_kwh = lacking_kwh - outstanding_kwh
        return {
            "undelivered_kwh": float(undelivered_kwh.sum()),
            "undelivered_cost": float(undelivered_kwh @ self.undelivered_per_kwh),
            "outstanding_kwh": float(outstanding_kwh.sum()),
            "outstanding_cost": float(outstanding_kwh @ self.outstanding_per_kwh),
        }


def _mean_price(run: Timeline, per_kwh: FloatArray, from_s: FloatArray, until_s: FloatArray) -> FloatArray:
    """Return the mean price over each of some spans of time within the run."""
    edges_s = np.append(run.starts_s, run.end_s)
    integral = np.append(0, np.cumsum(per_kwh * run.step_s))
    within_span = np.interp(until_s, edges_s, integral) - np.interp(from_s, edges_s, integral)
    return ratio(within_span, until_s - from_s, otherwise=float(per_kwh.mean()))


def _highest_price(run: Timeline, per_kwh: FloatArray, from_s: FloatArray, until_s: FloatArray) -> FloatArray:
    """Return the highest price of the steps that each span touches."""
    first = np.floor((from_s - run.start_s) / run.step_s)
    stop = np.ceil((until_s - run.start_s) / run.step_s)
    bounds = np.column_stack([first, stop]).ravel().astype(np.int64)
    # reduceat takes the maximum from each bound to the next, so every second result is that of a span.
    return np.maximum.reduceat(np.append(per_kwh, -np.inf), bounds)[::2]


def stored_energy_cost(rows: pd.DataFrame, gained_kwh: float, step_h: float) -> float:
    """Return the cost of the change in one feeder's stored energy, which is negative if its storage ends fuller.

    Stored energy replaces import, and so is worth the mean import price. But a feeder that exports, and imports less
    than the change in all, can only sell the rest, which is then worth the mean export price.
    """
    import_kwh = step_h * rows.uncontrolled_kw.clip(lower=0).sum()
    export_kwh = -step_h * rows.uncontrolled_kw.clip(upper=0).sum()
    sold_kwh = np.clip(abs(gained_kwh) - import_kwh, 0, export_kwh)
    import_per_kwh = max(rows.import_per_kwh.mean(), 0)
    export_per_kwh = max(rows.export_per_kwh.mean(), 0)
    worth = (abs(gained_kwh) - sold_kwh) * import_per_kwh + sold_kwh * export_per_kwh
    return float(0 - np.sign(gained_kwh) * worth)


def same_cost(cost: float, reference: float) -> bool:
    """Whether two costs are too close for either to be called a saving."""
    return abs(cost - reference) < max(_HALF_A_CENT, _SAME_SHARE * abs(reference))


def comparable_cost(figures: Mapping[str, Any]) -> float | None:
    """Add the adjustments among some figures to their total cost.

    The result is None if a load flow diverged, since that step would seem to cost nothing.
    """
    if figures["total_cost"] is None or figures["diverged_steps"]:
        return None
    return float(figures["total_cost"] + sum(figures[part] for part in ADJUSTMENTS))
