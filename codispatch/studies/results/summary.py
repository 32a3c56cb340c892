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
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import HOUR_S, local_time
from codispatch.report.comparable_cost import StayValuation
from codispatch.report.metrics import car_figures, curtailment_figures, figures
from codispatch.studies.build.prepare import Prepared, plan_before_money
from codispatch.studies.results.baselines import baselines_of
from codispatch.studies.results.city import city_figures, city_warnings
from codispatch.studies.results.costs import add_comparable_costs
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
    unrecorded_warnings,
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
    recorder.elements.finish()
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
        **curtailment_figures(feeders, run.step_h),
        "generated_kwh": float(0 - feeders.generator_kw.sum() * run.step_h),
        "cars": car_figures(sessions),
        "left_out_kwh": _left_out_kwh(prepared),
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
    network = {"geometry": geometry_table(study, prepared.feeders), "extremes": tables.extremes()}
    network["taps"] = tables.whole("taps")
    results = Results(feeders, None, sessions, plans, None, summary, groups=groups, shared=shared, **network)
    import_per_kwh = prepared.config.tariff.import_per_kwh.on(run)
    stays = StayValuation.of(sessions, run, import_per_kwh, study.tariff.undelivered_per_kwh)
    add_comparable_costs(prepared, results, validations, stays)

    # The warnings, and the comparison with the simple rules.
    summary["warnings"] = [
        *failure_warnings(prepared, failures),
        *unrecorded_warnings(recorder.elements.recorded_from_s, run.zone),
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
        by_feeder[feeder.name] = feeder_figures | {
            "limits": limit_figures(feeder),
            "phases": feeder.wiring.network.phases,
        }
    steps_after_failures = len(feeders) - sum(map(len, rows_by_feeder))
    for side in (overall, overall["uncontrolled"]):
        side["diverged_steps"] -= steps_after_failures
    return overall, by_feeder


def _left_out_kwh(prepared: Prepared) -> float:
    """Return what the cars that came before the run would take within it, at full power from their arrival."""
    log = ChargingLog.join([ChargingLog.empty(), *(log for assembly in prepared.assemblies for log in assembly.logs)])
    start_s = prepared.config.timeline.start_s
    early = log.take(log.arrival_s < start_s)
    full_s = np.minimum(early.departure_s, early.arrival_s + HOUR_S * early.energy_kwh / early.max_power_kw)
    return float(early.max_power_kw @ np.maximum(full_s - start_s, 0) / HOUR_S)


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
            *plan_warnings(plans, study.plan.max_ramp_kw_per_h),
            *reliability_warnings(rows, study, tolerance_kw),
            *peak_warnings(rows, study.plan, tolerance_kw),
            *grid_warnings(feeder, rows, validations[number], recorder.tallies[number], study.plan, groups),
        ]
        yield from (f"{feeder.name}: {warning}" if len(prepared.feeders) > 1 else warning for warning in warnings)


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
        "phases": 3 if prepared.is_three_phase else 1,
        "split": study.split,
        "unchecked_limits": [key for key in _NETWORK_LIMITS if getattr(study.limits, key) and not study.network],
        "currency": study.tariff.currency,
        **{stage: getattr(study, stage).method for stage in ("forecast", "plan", "track", "disperse")},
        "plan_before_money": plan_before_money(study),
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
        "min_voltage_pu": network.limits.min_voltage_pu.max(),
        "max_voltage_pu": network.limits.max_voltage_pu.min(),
        "max_loading_percent": 100 * network.elements.max_loading.min(initial=np.inf),
    }
    return {name: float(limit) if np.isfinite(limit) else None for name, limit in limits.items()}
