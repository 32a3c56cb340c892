"""Add the comparable cost and its parts to a run's summary."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.agents.records import Validation
from codispatch.model.arrays import FloatArray
from codispatch.model.results import Results
from codispatch.model.schema.study import Study
from codispatch.report.comparable_cost import ADJUSTMENTS, AfterRun, StayValuation, comparable_cost, stored_energy_cost
from codispatch.report.metrics import as_committed
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.prepare import Prepared


def add_comparable_costs(
    prepared: Prepared, results: Results, validations: Sequence[Validation], stays: StayValuation
) -> None:
    """Add the figures of each feeder and of all, with and without control."""
    summary = results.summary
    sessions = results.sessions
    run = prepared.config.timeline
    stays_at = sessions.groupby("feeder").indices
    delivered_kwh, uncontrolled_kwh = sessions.delivered_kwh.to_numpy(), sessions.uncontrolled_kwh.to_numpy()
    for number, (name, controlled) in enumerate(summary["feeders"].items()):
        rows = results.feeders.iloc[number * run.steps : (number + 1) * run.steps]
        uncontrolled = controlled["uncontrolled"]
        controlled |= _storage_figures(rows, prepared.assemblies[number], validations[number].energy_kwh, run.step_h)
        uncontrolled["stored_energy_cost"] = 0.0
        cars = stays_at.get(name, np.zeros(0, dtype=np.int64))
        limit_kw = import_limit_kw(prepared.feeders[number], prepared.study)
        after = AfterRun.of(rows, rows.actual_kw, run, prepared.study.tariff, limit_kw)
        controlled |= stays.take(cars).figures(delivered_kwh[cars], after)
        after = AfterRun.of(rows, rows.uncontrolled_kw, run, prepared.study.tariff, inf)
        uncontrolled |= stays.take(cars).figures(uncontrolled_kwh[cars], replace(after, stored_kwh=0.0))
        for side in (controlled, uncontrolled):
            side["comparable_cost"] = None if name in summary["failed"] else comparable_cost(side)
    by_feeder = list(summary["feeders"].values())
    summary["stored_change_kwh"] = sum(feeder["stored_change_kwh"] for feeder in by_feeder)
    committed = as_committed(summary)
    for total, judged, parts in (
        (summary, committed, by_feeder),
        (summary["uncontrolled"], committed["uncontrolled"], [feeder["uncontrolled"] for feeder in by_feeder]),
    ):
        total |= {key: sum(part[key] for part in parts) for key in ("undelivered_kwh", "outstanding_kwh", *ADJUSTMENTS)}
        judged_total = total | {"total_cost": judged["total_cost"]}
        total["comparable_cost"] = None if summary["failed"] else comparable_cost(judged_total)


def import_limit_kw(feeder: Feeder, study: Study) -> float:
    """Return the most that a feeder may import: by its own limit, by those that it shares, and by its main fuse."""
    fuse_kw = 3 * (study.limits.current_a or inf) * study.voltage_v / 1000
    return min(feeder.connection.import_kw, fuse_kw, *(limit.connection.import_kw for limit in feeder.shared))


def _storage_figures(rows: pd.DataFrame, assembly: Assembly, final_kwh: FloatArray, step_h: float) -> dict[str, float]:
    """Return the change of one feeder's batteries' energy, and its cost with that of the plug-in devices' change."""
    stored_kwh = pd.Series([assembly.stored_kwh("initial_kwh"), *rows.stored_kwh]).ffill().to_numpy()
    change_kwh = stored_kwh[-1] - stored_kwh[0]
    plug_in_change_kwh = sum(
        np.nansum(final_kwh[stores.unit] - stores.initial_state()["energy_kwh"]) for stores in assembly.stores
    )
    cost = stored_energy_cost(rows, change_kwh + plug_in_change_kwh, np.diff(stored_kwh).clip(min=0), step_h)
    return {"stored_change_kwh": float(change_kwh), "stored_energy_cost": cost}
