"""Put the results together, and say in words what fell short."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.carried import Arrays
from codispatch.agents.feeder import Feeder
from codispatch.agents.records import Audit, Failure
from codispatch.model.limits import POWER_SLACK_KW, default_tolerance_kw
from codispatch.model.results import RESULTS_FORMAT, Results
from codispatch.model.schema.extensions import our_key
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.schema.networks import sources_text
from codispatch.model.schema.study import Study
from codispatch.model.timeline import local_text, local_time
from codispatch.report.metrics import SHORT_KWH, car_figures, figures
from codispatch.studies.baselines import baselines_of
from codispatch.studies.city_results import city_figures, city_warnings
from codispatch.studies.geometry import geometry_table
from codispatch.studies.ledger import Ledger
from codispatch.studies.prepare import Prepared
from codispatch.studies.scores import forecast_figures, promises, too_small
from codispatch.studies.tables import Tables, session_table
from codispatch.studies.tick_results import circuit_figures, control_figures, control_warnings

_AGREEMENT_KW, _AGREEMENT_PU = 0.01, 1e-6
_NOTABLE_GAP = 1e-3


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
    warnings = [*_failure_warnings(prepared, failures), *prepared.warnings]
    warnings += _car_warnings(cars, broken=not feeders.within_limits.all())
    warnings += city_warnings(plans, shared, study.city)
    plans_of, groups_of = ({} if own is None else dict(list(own.groupby("feeder"))) for own in (plans, groups))
    for number, feeder in enumerate(prepared.feeders):
        rows = feeders.iloc[number * run.steps : number * run.steps + run.index(ends_s[number])]
        own_plans, tally = plans_of.get(feeder.name, plans[:0]), ledger.tallies[number]
        found = [
            *_forecast_warnings(ledger.forecast_warnings(number), len(own_plans)),
            *_plan_warnings(own_plans),
            *_reliability_warnings(rows, study, tolerance_kw),
            *peak_warnings(rows, study.plan, tolerance_kw),
            *_grid_warnings(feeder, rows, audits[number], tally, study.plan, groups_of.get(feeder.name)),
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
        "format": RESULTS_FORMAT,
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
        "diverged_steps": int(feeders.actual_kw.isna().sum()),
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


def _car_warnings(cars: dict[str, Any], *, broken: bool) -> Iterator[str]:
    if cars["short"]:
        short_kwh = cars["wanted_kwh"] - cars["delivered_kwh"]
        cause = " Cars wait behind a limit that is broken, even if other load breaks it." if broken else ""
        yield f"{cars['short']} of {cars['count']} cars left short, by {short_kwh:,.2f} kWh in all.{cause}"


def _failure_warnings(prepared: Prepared, failures: Mapping[int, Failure]) -> Iterator[str]:
    run = prepared.control.timeline
    for number, failure in sorted(failures.items()):
        lost = f"From {local_text(failure.from_s, run.zone)} on, its steps have no figures and count in no total."
        if failure.from_s == run.end_s:
            lost = "Its steps have their figures, but the final check of its load flows and its cars is missing."
        yield f"{prepared.feeders[number].name} failed: {failure.cause.rstrip('.')}. {lost}"


def _forecast_warnings(counts: Mapping[str, int], plans: int) -> Iterator[str]:
    for warning, count in counts.items():
        yield f"In {count:,} of {plans:,} forecasts: {warning}"


def _reliability_warnings(rows: pd.DataFrame, study: Study, tolerance_kw: float) -> Iterator[str]:
    if (security := our_key(study.plan, "security")) is None:
        return
    short = rows[too_small(rows.groupby("plan_issued").on_plan_probability.transform("mean"), security)]
    if len(short):
        achieved = ((short.actual_kw - short.plan_kw).abs() <= tolerance_kw).mean()
        has_band = any((our_key(entry, "dead_band_kw") or 0) > 2 * tolerance_kw for entry in study.devices)
        band = " A dead band also misses the plan, unless tolerance_kw is half as wide." * has_band
        yield (
            f"In {short.plan_issued.nunique():,} of {rows.plan_issued.nunique():,} plans, the storage is too small "
            f"for a security of {100 * security:g}%. They announced {short.on_plan_probability.mean():.0%} instead, "
            f"and were followed in {achieved:.0%} of their steps. Add storage, move plan.gate later, or replan.{band}"
        )


def peak_warnings(rows: pd.DataFrame, plan: PlanOptions, tolerance_kw: float) -> Iterator[str]:
    if (cap_kw := our_key(plan, "peak_kw")) is not None and (over := rows.plan_kw > cap_kw + tolerance_kw).any():
        yield (
            f"The plan passes plan.peak_kw, {cap_kw:,g} kW, at {over.sum():,} steps, with up to "
            f"{rows.plan_kw.max():,.4g} kW. The storage cannot shave more."
        )


def _plan_warnings(plans: pd.DataFrame) -> Iterator[str]:
    def some(rows: pd.Series) -> str:
        return f"{rows.sum():,} of {len(plans):,} plans"

    def extent(values: pd.Series, spec: str, unit: str) -> str:
        """Replans commit the same steps again and again, so their sum would count each many times."""
        if (plans.kind != "day").any():
            return f"up to {values.max():{spec}} {unit} in one plan"
        return f"{values.sum():{spec}} {unit} in all"

    if (rows := plans.diverged_steps > 0).any():
        yield f"In {some(rows)}, a forecast load flow diverged. The plan for such a step leaves out the losses."
    if (rows := ~plans.converged).any():
        yield (
            f"In {some(rows)}, the loss corrections did not settle. Such a plan is the best pass whose AC load flow "
            "kept the limits, or else the one that broke them least. "
            f"The largest gap between model and load flow was {plans.gap_kw[rows].max():,.3g} kW."
        )
    if (rows := plans.solver.str.contains("after structured failed")).any():
        yield f"In {some(rows)}, the structured solver failed, and Clarabel took over."
    if (rows := plans.solver.str.contains("softened")).any():
        yield f"In {some(rows)}, the storage is too small for the worst case, so its bounds were softened."
    if (rows := plans.optimality_gap > _NOTABLE_GAP).any():
        yield f"In {some(rows)}, the cost is proved to be only within {plans.optimality_gap.max():.2%} of the least."
    if (rows := plans.solver.str.endswith("inaccurate")).any():
        yield f"In {some(rows)}, the solver did not reach its full accuracy."
    if (rows := plans.undeliverable_kwh > SHORT_KWH).any():
        yield (
            f"In {some(rows)}, the summed battery promised more than its devices can deliver: "
            f"a shortfall of {extent(plans.undeliverable_kwh, ',.2f', 'kWh')}."
        )
    if (rows := plans.unmet_kwh > SHORT_KWH).any():
        yield (
            f"In {some(rows)}, cars, or batteries by their band or final_soc, asked for more than can be delivered "
            f"in time: a shortfall of up to {plans.unmet_kwh.max():,.2f} kWh."
        )
    if (rows := plans.over_limit_steps > 0).any():
        yield f"In {some(rows)}, a limit is expected to break, at {extent(plans.over_limit_steps, ',', 'steps')}."


def _grid_warnings(
    feeder: Feeder, rows: pd.DataFrame, audit: Audit, tally: Arrays, plan: PlanOptions, groups: pd.DataFrame | None
) -> Iterator[str]:
    if diverged := rows.actual_kw.isna().sum():
        own = (rows.actual_kw.isna() & rows.uncontrolled_kw.notna()).sum()
        cause = "The network cannot carry their load: check the series' units."
        if own:
            cure = "Check their ratings, and the network's limits."
            if our_key(plan, "aggregation") == "summed":
                cure = "A summed plan is blind to the network: set plan.aggregation to exact."
            cause = f"At {own} of them it is the devices' power that the network cannot carry. {cure}"
        yield f"The load flow diverged at {diverged} of {len(rows)} steps, which count in no figure. {cause}"
    if broken := (~rows.within_limits & rows.actual_kw.notna()).sum():
        worst, (least_kw, most_kw) = list(audit.broken_limits), tally["import_range_kw"]
        for name, peak_kw in (("import", most_kw), ("export", -least_kw)):
            if peak_kw > (limit_kw := getattr(feeder.connection, f"{name}_kw")) + POWER_SLACK_KW:
                worst.append(f"{name} at {peak_kw:,.2f} kW (limit {limit_kw:,g})")
        if groups is not None and len(over := groups[~groups.within_limits]):
            row = over.loc[over.power_kw.abs().idxmax()]
            amount = f"at {row.power_kw:,.2f} kW" if row.phase == "all" else f"{row.phase} at {row.current_a:,.1f} A"
            worst.append(f"group {row.group} {amount}")
        yield f"A limit was broken at {broken} of {len(rows)} steps. The worst: {'; '.join(worst)}."
    if audit.gap.unchecked:
        yield f"pandapower did not converge on {audit.gap.unchecked} of the load flows that it was to check."
    if audit.gap.power_kw > _AGREEMENT_KW or audit.gap.voltage_pu > _AGREEMENT_PU:
        yield (
            f"The load flow differs from pandapower's by up to {audit.gap.power_kw:.3g} kW and "
            f"{audit.gap.voltage_pu:.2g} pu. Treat these results with care."
        )
