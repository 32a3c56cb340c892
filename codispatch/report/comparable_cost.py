"""The one cost by which runs, variants, battery sizes and ways of charging are compared.

A bill alone would reward a run that ends with empty batteries or uncharged cars. So

    comparable cost = total cost
                      + the energy that cars lack when they leave, at the price of undelivered energy
                      + the energy that cars still plugged in have yet to take, at the price of charging it at once
                      − the energy that storage has gained, at the price at which it charged

docs/results.md gives the reason for each price.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, ratio
from codispatch.model.schema.tariffs import TariffSection
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline
from codispatch.report.metrics import seconds

ADJUSTMENTS = ("undelivered_cost", "outstanding_cost", "stored_energy_cost")
"""What the comparable cost adds to the total cost."""
COST_PARTS = {
    "Energy": "energy_cost",
    "Imbalance": "imbalance_cost",
    "Demand charge": "demand_cost",
    "Fuel and starts": "generation_cost",
    "Battery wear": "wear_cost",
    "Undelivered energy": "undelivered_cost",
    "Cars still plugged in": "outstanding_cost",
    "Change of stored energy": "stored_energy_cost",
}
"""The terms of the comparable cost, by their labels in reports."""
_HALF_A_CENT = 0.005
_SAME_SHARE = 5e-4


@dataclass(frozen=True, eq=False)
class AfterRun:
    """What a feeder's connection leaves for its cars after the end of a run, if the last day's load comes again."""

    last_day_kw: FloatArray  # the import without batteries and cars
    step_h: float
    import_limit_kw: float
    stored_kwh: float  # what the batteries can still give
    paid_peak_kw: float  # of the last month
    demand_per_kw: float

    @classmethod
    def of(cls, rows: pd.DataFrame, import_kw: Any, run: Timeline, tariff: TariffSection, limit_kw: float) -> Self:
        """Read one feeder's rows, whose import under the way of charging in question is `import_kw`."""
        month = rows.time.dt.tz_convert(run.zone).dt.tz_localize(None).dt.to_period("M").to_numpy()
        in_last_month = month == month[-1]
        paid_peak_kw = np.nanmax(np.asarray(import_kw)[in_last_month], initial=tariff.peak_so_far_kw * in_last_month[0])
        return cls(
            last_day_kw=np.nan_to_num((rows.actual_kw - rows.fleet_kw).to_numpy()[-(DAY_S // run.step_s) :]),
            step_h=run.step_h,
            import_limit_kw=limit_kw,
            stored_kwh=float(np.fmax(rows.stored_kwh.iloc[-1] - rows.stored_min_kwh.iloc[-1], 0)),
            paid_peak_kw=float(paid_peak_kw),
            demand_per_kw=tariff.demand_per_kw,
        )

    def other_kw(self, hours: FloatArray) -> FloatArray:
        """Return the mean import over the first hours after the run without any car, if the batteries run empty."""
        edges_h = self.step_h * np.arange(len(self.last_day_kw) + 1)
        within_day_h = np.minimum(hours, edges_h[-1])
        load_kwh = np.interp(within_day_h, edges_h, np.append(0, self.step_h * np.cumsum(self.last_day_kw)))
        return load_kwh / within_day_h - self.stored_kwh / hours


@dataclass(frozen=True, eq=False)
class StayValuation(ArrayTable):
    """What it costs if a car has not had its energy by the end of a run. Each array has a value for each stay."""

    wanted_kwh: FloatArray
    after_run_h: FloatArray  # how long the car stays after the run; 0 if it has left
    after_run_kwh: FloatArray  # the most that it can take in that time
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
        after_run_h = (departure_s - plugged_until_s) / HOUR_S
        charged_until_s = arrival_s + HOUR_S * uncontrolled_kwh / power_kw
        if undelivered_per_kwh is None:
            dearest_per_kwh = _highest_price(run, import_per_kwh, arrival_s, plugged_until_s)
            penalty_per_kwh = np.maximum(dearest_per_kwh, max(import_per_kwh.mean(), 0))
        else:
            penalty_per_kwh = np.full(len(sessions), float(undelivered_per_kwh))
        return cls(
            wanted_kwh=sessions.wanted_kwh.to_numpy(),
            after_run_h=after_run_h,
            after_run_kwh=power_kw * after_run_h,
            outstanding_per_kwh=np.maximum(_mean_price(run, import_per_kwh, arrival_s, charged_until_s), 0),
            undelivered_per_kwh=penalty_per_kwh,
        )

    @property
    def plugged_in(self) -> IntArray:
        """The stays that last beyond the run, in order of departure."""
        stays = np.flatnonzero(self.after_run_h > 0)
        return stays[np.argsort(self.after_run_h[stays], kind="stable")]

    def figures(self, delivered_kwh: FloatArray, after: AfterRun) -> dict[str, float]:
        """Sum the energy that one feeder's cars lack, and its cost.

        What they can still take before they leave is outstanding, and the rest is undelivered. They share the import
        limit, earliest departure first, and bear the demand charge on any new peak that they need. A car whose energy
        is unknown, because its feeder failed, counts in neither.
        """
        lacking_kwh = np.maximum(np.nan_to_num(self.wanted_kwh - delivered_kwh), 0)
        stays = self.plugged_in
        hours = self.after_run_h[stays]
        other_kw = after.other_kw(hours)
        # All that the cars take until each departure: what they lack, less the largest excess over the limit so far.
        asked_kwh = np.cumsum(np.minimum(lacking_kwh, self.after_run_kwh)[stays])
        excess_kwh = np.maximum(asked_kwh - hours * np.maximum(after.import_limit_kw - other_kw, 0), 0)
        taken_kwh = asked_kwh - np.maximum.accumulate(excess_kwh)
        outstanding_kwh = np.zeros(len(self))
        outstanding_kwh[stays] = np.diff(taken_kwh, prepend=0)
        new_peak_kw = np.minimum(taken_kwh / hours, taken_kwh / hours + other_kw - after.paid_peak_kw).max(initial=0)
        undelivered_kwh = lacking_kwh - outstanding_kwh
        return {
            "undelivered_kwh": float(undelivered_kwh.sum()),
            "undelivered_cost": float(undelivered_kwh @ self.undelivered_per_kwh),
            "outstanding_kwh": float(outstanding_kwh.sum()),
            "outstanding_cost": float(outstanding_kwh @ self.outstanding_per_kwh + after.demand_per_kw * new_peak_kw),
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


def stored_energy_cost(rows: pd.DataFrame, gained_kwh: float, charged_kwh: FloatArray, step_h: float) -> float:
    """Return the cost of the change in one feeder's stored energy, which is negative if its storage ends fuller.

    Energy is worth what it costs to put it back: the mean import price at which the run charged, by `charged_kwh` in
    each step. What exceeds all that it charged has the run's mean import price. But a feeder that exports, and
    imports less than the change in all, can only sell the rest, which is then worth the mean export price.
    """
    import_kwh = step_h * rows.uncontrolled_kw.clip(lower=0).sum()
    export_kwh = -step_h * rows.uncontrolled_kw.clip(upper=0).sum()
    sold_kwh = np.clip(abs(gained_kwh) - import_kwh, 0, export_kwh)
    used_kwh = abs(gained_kwh) - sold_kwh
    recharged_kwh = min(used_kwh, charged_kwh.sum())
    charging_per_kwh = np.average(rows.import_per_kwh, weights=charged_kwh) if recharged_kwh else 0
    prices = np.maximum([charging_per_kwh, rows.import_per_kwh.mean(), rows.export_per_kwh.mean()], 0)
    return float(0 - np.sign(gained_kwh) * (prices @ [recharged_kwh, used_kwh - recharged_kwh, sold_kwh]))


def any_cost(amounts: Iterable[float | None]) -> bool:
    """Whether any of these amounts is known and does not round to zero cents, so that a table should list them."""
    return any(round(amount or 0, 2) for amount in amounts)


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
