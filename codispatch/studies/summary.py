"""Put the results together."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.feeder import Feeder
from codispatch.agents.records import Audit, Failure
from codispatch.model.limits import default_tolerance_kw
from codispatch.model.results import Results
from codispatch.model.schema.extensions import our_key
from codispatch.model.schema.networks import sources_text
from codispatch.model.timeline import local_time
from codispatch.report.metrics import car_figures, figures
from codispatch.studies.baselines import baselines_of
from codispatch.studies.city_results import city_figures, city_warnings
from codispatch.studies.folder import RUN
from codispatch.studies.geometry import geometry_table
from codispatch.studies.ledger import Ledger
from codispatch.studies.prepare import Prepared
from codispatch.studies.scores import forecast_figures, promises
from codispatch.studies.shortfalls import (
    car_warnings,
    failure_warnings,
    forecast_warnings,
    grid_warnings,
    peak_warnings,
    plan_warnings,
    reliability_warnings,
)
from codispatch.studies.tables import Tables, session_table
from codispatch.studies.tick_results import circuit_figures, control_figures, control_warnings


def collect_results(
    prepared: Prepared, ledger: Ledger, audits: Sequence[Audit], failures: Mapping[int, Failure], *, baselines: bool
) -> Results:
    """Without the long tables, which no figure needs. Audits and failures are by feeder."""
    study, run, tables = prepared.study, prepared.control.timeline, Tables(prepared, ledger)
    ends_s = [failures[own].from_s if own in failures else run.end_s for own in range(len(audits))]
    feeders, plans, groups, shared = (tables.whole(name) for name in ("feeders", "plans", "groups", "shared"))
    assert feeders is not None
    assert plans is not None
    sessions, scores = session_table(prepared, audits, ends_s), ledger.parts.whole("scores")
    tolerance_kw = study.tolerance_kw or default_tolerance_kw(feeders.uncontrolled_kw.to_numpy())
    figures_of = partial(
        figures, step_h=run.step_h, tolerance_kw=tolerance_kw, tariff=study.tariff, zone=study.timezone
    )
    overall, cars, by_feeder = figures_of(feeders), car_figures(sessions), {}
    warnings = [*failure_warnings(prepared, failures), *prepared.warnings]
    warnings += car_warnings(cars, study, broken=not feeders.within_limits.all())
    warnings += city_warnings(plans, shared, study.city)
    plans_of, groups_of = ({} if own is None else dict(list(own.groupby("feeder"))) for own in (plans, groups))
    for number, feeder in enumerate(prepared.feeders):
        rows = feeders.iloc[number * run.steps : number * run.steps + run.index(ends_s[number])]
        own_plans, tally = plans_of.get(feeder.name, plans[:0]), ledger.tallies[number]
        found = [
            *forecast_warnings(ledger.forecast_warnings(number), len(own_plans)),
            *plan_warnings(own_plans),
            *reliability_warnings(rows, study, tolerance_kw),
            *peak_warnings(rows, study.plan, tolerance_kw),
            *grid_warnings(feeder, rows, audits[number], tally, study.plan, groups_of.get(feeder.name)),
        ]
        warnings += [f"{feeder.name}: {warning}" if len(audits) > 1 else warning for warning in found]
        own = figures_of(rows) if len(audits) > 1 else deepcopy(overall)
        by_feeder[feeder.name] = own | {"limits": feeder_limits(feeder)}
    within_steps = {
        "control": control_figures(ledger.tallies),
        "circuits": circuit_figures(prepared.assemblies, ledger.tallies),
    }
    initial_kwh = pd.Series(
        {name: own.stored_kwh("initial_kwh") for name, own in zip(by_feeder, prepared.assemblies, strict=True)}
    )
    final_kwh = feeders.groupby("feeder").stored_kwh.last().fillna(initial_kwh)
    for name, own in by_feeder.items():
        own["stored_change_kwh"] = float(final_kwh[name] - initial_kwh[name])
    summary = {
        **RUN.head,
        **overall,
        **promises(feeders, our_key(study.plan, "security")),
        "forecast": forecast_figures(scores),
        "tolerance_kw": tolerance_kw,
        "stored_change_kwh": float(final_kwh.sum() - sum(initial_kwh)),
        "curtailed_kwh": float(feeders.curtailed_kw.sum() * run.step_h),
        "generated_kwh": float(0 - feeders.generator_kw.sum() * run.step_h),
        "cars": cars,
        "baselines": None,
        "city": city_figures(feeders, plans, shared, study),
        **within_steps,
        "diverged_steps": int(feeders.actual_kw.isna().sum()) - sum(run.steps - run.index(own) for own in ends_s),
        "unsupplied_kw": prepared.unsupplied.load_kw,
        "unsupplied_generation_kw": prepared.unsupplied.generation_kw,
        "failed": {
            prepared.feeders[number].name: {"from": local_time(own.from_s, "UTC").isoformat(), "error": own.cause}
            for number, own in sorted(failures.items())
        },
        "pandapower_gap_kw": max(audit.gap.power_kw for audit in audits),
        "pandapower_gap_pu": max(audit.gap.voltage_pu for audit in audits),
        "pandapower_steps": sum(audit.gap.checked for audit in audits),
        "feeders": by_feeder,
        "study": study_description(prepared),
        "warnings": [*warnings, *control_warnings(**within_steps)],
        "assumptions": prepared.assumptions,
    }
    geometry = geometry_table(study, prepared.feeders)
    results = Results(feeders, None, sessions, plans, None, summary, groups=groups, shared=shared, geometry=geometry)
    if baselines:
        summary["baselines"] = baselines_of(prepared, results, audits[0].energy_kwh, scores.forecast_kw.to_numpy())
    return results


def study_description(prepared: Prepared) -> dict[str, Any]:
    study, replan = prepared.study, prepared.study.replan
    return {
        "name": study.name,
        "timezone": study.timezone,
        "start": study.start.isoformat(),
        "days": study.days,
        "step_s": prepared.control.timeline.step_s,
        "tick_s": prepared.control.tick_s,
        "network": sources_text(study.network),
        "split": study.split,
        "currency": study.tariff.currency,
        **{stage: getattr(study, stage).method for stage in ("forecast", "plan", "track", "disperse")},
        "security": our_key(study.plan, "security"),
        "undelivered_per_kwh": study.tariff.undelivered_per_kwh,
        "replan": replan
        and {
            "every_s": replan.every and int(replan.every.total_seconds()),
            "fixed": replan.fixed,
            "when": list(replan.when),
            "commitment": "keep" if prepared.control.replanning.keeps_commitment else "revise",
        },
    }


def feeder_limits(feeder: Feeder) -> dict[str, float | None]:
    network = feeder.wiring.network
    limits = {
        "import_kw": feeder.connection.import_kw,
        "export_kw": feeder.connection.export_kw,
        "min_voltage_pu": network.tree.min_voltage_pu.max(),
        "max_voltage_pu": network.tree.max_voltage_pu.min(),
        "max_loading_percent": 100 * network.elements.max_loading.min(initial=np.inf),
    }
    return {name: float(limit) if np.isfinite(limit) else None for name, limit in limits.items()}
