"""Assemble a run's results: its tables, and the summary with its figures and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.agents.records import Failure, Validation
from codispatch.model.limits import default_tolerance_kw
from codispatch.model.results import Results
from codispatch.model.schema.extensions import built_in_key
from codispatch.model.schema.networks import sources_text
from codispatch.model.timeline import local_time
from codispatch.report.comparable_cost import ADJUSTMENTS, StayValuation, comparable_cost, stored_energy_cost
from codispatch.report.metrics import as_committed, car_figures, figures
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.baselines import baselines_of
from codispatch.studies.results.city import city_figures, city_warnings
from codispatch.studies.results.recorder import Recorder
from codispatch.studies.results.scores import forecast_figures, promises
from codispatch.studies.results.short_cars import short_car_warnings
from codispatch.studies.results.tables import Tables, geometry_table, session_table
from codispatch.studies.results.ticks import circuit_figures, control_figures, control_warnings
from codispatch.studies.results.warnings import (
    failure_warnings,
    forecast_warnings,
    grid_warnings,
    peak_warnings,
    plan_warnings,
    reliability_warnings,
)
from codispatch.studies.storage.folder import RUN

_NETWORK_LIMITS = ("min_voltage_pu", "max_voltage_pu", "max_loading_percent")


def collect_results(
    prepared: Prepared,
    recorder: Recorder,
    validations: Sequence[Validation],
    failures: Mapping[int, Failure],
    *,
    baselines: bool,
) -> Results:
    """Return a run's results without the long tables, which no figure needs. Validations and failures are by feeder."""
    study, run = prepared.study, prepared.config.timeline
    ends_s = [failures[number].from_s if number in failures else run.end_s for number in range(len(prepared.feeders))]

    # The tables.
    tables = Tables(prepared, recorder)
    feeders, plans, groups, shared = map(tables.whole, ("feeders", "plans", "groups", "shared"))
    assert feeders is not None
    assert plans is not None
    sessions = session_table(prepared, validations, ends_s)
    scores = recorder.parts.whole("scores")
    rows_by_feeder = [feeders.iloc[n * run.steps : n * run.steps + run.index(end_s)] for n, end_s in enumerate(ends_s)]

    # The figures.
    tolerance_kw = study.tolerance_kw or default_tolerance_kw(feeders.uncontrolled_kw.to_numpy())
    overall, by_feeder = _figures(prepared, feeders, rows_by_feeder, tolerance_kw)
    overall["uncontrolled"]["cars"] = car_figures(sessions, "uncontrolled_kwh")
    summary = {
        **RUN.head,
        **overall,
        **promises(feeders, built_in_key(study.plan, "security")),
        "forecast": forecast_figures(scores),
        "tolerance_kw": tolerance_kw,
        "curtailed_kwh": float(feeders.curtailed_kw.sum() * run.step_h),
        "generated_kwh": float(0 - feeders.generator_kw.sum() * run.step_h),
        "cars": car_figures(sessions),
        "baselines": None,
        "city": city_figures(feeders, plans, shared, study),
        "control": control_figures(recorder.tallies),
        "circuits": circuit_figures(prepared.assemblies, recorder.tallies),
        "unsupplied_kw": prepared.unsupplied.load_kw,
        "unsupplied_generation_kw": prepared.unsupplied.generation_kw,
        "failed": {
            prepared.feeders[number].name: {"from": local_time(failed.from_s, "UTC").isoformat(), "error": failed.cause}
            for number, failed in sorted(failures.items())
        },
        "pandapower_gap_kw": max(validation.gap.power_kw for validation in validations),
        "pandapower_gap_pu": max(validation.gap.voltage_pu for validation in validations),
        "pandapower_steps": sum(validation.gap.checked for validation in validations),
        "feeders": by_feeder,
        "study": study_description(prepared),
    }
    geometry = geometry_table(study, prepared.feeders)
    results = Results(feeders, None, sessions, plans, None, summary, groups=groups, shared=shared, geometry=geometry)
    import_per_kwh = prepared.config.tariff.import_per_kwh.on(run)
    stays = StayValuation.of(sessions, run, import_per_kwh, study.tariff.undelivered_per_kwh)
    _add_comparable_costs(prepared, results, validations, stays)

    # The warnings, and the comparison with other ways of charging.
    summary["warnings"] = [
        *failure_warnings(prepared, failures),
        *prepared.warnings,
        *short_car_warnings(results, prepared),
        *city_warnings(plans, shared, study.city),
        *_feeder_warnings(prepared, results, recorder, rows_by_feeder, validations),
        *control_warnings(summary["control"], summary["circuits"]),
    ]
    summary["assumptions"] = prepared.assumptions
    if baselines:
        forecast_kw = scores.forecast_kw.to_numpy()
        summary["baselines"] = baselines_of(prepared, results, stays, validations[0].energy_kwh, forecast_kw)
    return results


def _figures(
    prepared: Prepared, feeders: pd.DataFrame, rows_by_feeder: list[pd.DataFrame], tolerance_kw: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the figures of all feeders, and those of each by name. `rows_by_feeder` end where a feeder failed."""
    study, step_h = prepared.study, prepared.config.timeline.step_h
    figures_of = partial(figures, step_h=step_h, tolerance_kw=tolerance_kw, tariff=study.tariff, zone=study.timezone)
    overall = figures_of(feeders)
    by_feeder = {}
    for feeder, rows in zip(prepared.feeders, rows_by_feeder, strict=True):
        feeder_figures = figures_of(rows) if len(rows_by_feeder) > 1 else deepcopy(overall)
        by_feeder[feeder.name] = feeder_figures | {"limits": limit_figures(feeder)}
    steps_after_failures = len(feeders) - sum(map(len, rows_by_feeder))
    for side in (overall, overall["uncontrolled"]):
        side["diverged_steps"] -= steps_after_failures
    return overall, by_feeder


def _feeder_warnings(
    prepared: Prepared,
    results: Results,
    recorder: Recorder,
    rows_by_feeder: list[pd.DataFrame],
    validations: Sequence[Validation],
) -> Iterator[str]:
    """Yield each feeder's warnings, after its name if there are several."""
    study, tolerance_kw = prepared.study, results.summary["tolerance_kw"]
    plans_of = dict(list(results.plans.groupby("feeder")))
    groups_of = {} if results.groups is None else dict(list(results.groups.groupby("feeder")))
    for number, (feeder, rows) in enumerate(zip(prepared.feeders, rows_by_feeder, strict=True)):
        plans = plans_of.get(feeder.name, results.plans[:0])
        groups = groups_of.get(feeder.name)
        warnings = [
            *forecast_warnings(recorder.forecast_warnings(number), len(plans)),
            *plan_warnings(plans),
            *reliability_warnings(rows, study, tolerance_kw),
            *peak_warnings(rows, study.plan, tolerance_kw),
            *grid_warnings(feeder, rows, validations[number], recorder.tallies[number], study.plan, groups),
        ]
        yield from (f"{feeder.name}: {warning}" if len(prepared.feeders) > 1 else warning for warning in warnings)


def _add_comparable_costs(
    prepared: Prepared, results: Results, validations: Sequence[Validation], stays: StayValuation
) -> None:
    """Add the comparable cost and its parts to the summary: of each feeder and of all, with and without control."""
    summary = results.summary
    sessions = results.sessions
    run = prepared.config.timeline
    stays_at = sessions.groupby("feeder").indices
    delivered_kwh, uncontrolled_kwh = sessions.delivered_kwh.to_numpy(), sessions.uncontrolled_kwh.to_numpy()
    for number, (name, controlled) in enumerate(summary["feeders"].items()):
        rows = results.feeders.iloc[number * run.steps : (number + 1) * run.steps]
        assembly, uncontrolled = prepared.assemblies[number], controlled["uncontrolled"]
        stored_kwh = rows.stored_kwh.dropna()
        change_kwh = stored_kwh.iloc[-1] - assembly.stored_kwh("initial_kwh") if len(stored_kwh) else 0
        plug_in_change_kwh = sum(
            np.nansum(validations[number].energy_kwh[stores.unit] - stores.initial_state()["energy_kwh"])
            for stores in assembly.stores
        )
        cars = stays_at.get(name, np.zeros(0, dtype=np.int64))
        controlled["stored_change_kwh"] = float(change_kwh)
        controlled["stored_energy_cost"] = stored_energy_cost(rows, change_kwh + plug_in_change_kwh, run.step_h)
        controlled |= stays.take(cars).figures(delivered_kwh[cars])
        uncontrolled |= {"stored_energy_cost": 0.0, **stays.take(cars).figures(uncontrolled_kwh[cars])}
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


def study_description(prepared: Prepared) -> dict[str, Any]:
    """Return the summary's `study`."""
    study, replan = prepared.study, prepared.study.replan
    return {
        "name": study.name,
        "timezone": study.timezone,
        "start": study.start.isoformat(),
        "days": study.days,
        "step_s": prepared.config.timeline.step_s,
        "tick_s": prepared.config.tick_s,
        "network": sources_text(study.network),
        "split": study.split,
        "unchecked_limits": [key for key in _NETWORK_LIMITS if getattr(study.limits, key) and not study.network],
        "currency": study.tariff.currency,
        **{stage: getattr(study, stage).method for stage in ("forecast", "plan", "track", "disperse")},
        "security": built_in_key(study.plan, "security"),
        "undelivered_per_kwh": study.tariff.undelivered_per_kwh,
        "replan": replan
        and {
            "every_s": replan.every and int(replan.every.total_seconds()),
            "fixed": replan.fixed,
            "when": list(replan.when),
            "commitment": "keep" if prepared.config.replanning.keeps_commitment else "revise",
        },
    }


def limit_figures(feeder: Feeder) -> dict[str, float | None]:
    """Return a feeder's strictest limit of each kind, or None where it has none."""
    network = feeder.wiring.network
    limits = {
        "import_kw": feeder.connection.import_kw,
        "export_kw": feeder.connection.export_kw,
        "min_voltage_pu": network.tree.min_voltage_pu.max(),
        "max_voltage_pu": network.tree.max_voltage_pu.min(),
        "max_loading_percent": 100 * network.elements.max_loading.min(initial=np.inf),
    }
    return {name: float(limit) if np.isfinite(limit) else None for name, limit in limits.items()}
