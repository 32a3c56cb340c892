"""Put the results together, and say in words what fell short."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.feeder import Feeder
from codispatch.agents.records import FeederRecord
from codispatch.model.limits import POWER_SLACK_KW, default_tolerance_kw
from codispatch.model.plan import Plan
from codispatch.model.results import RESULTS_FORMAT, Results
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.schema.study import Study
from codispatch.report.metrics import SHORT_KWH, car_figures, figures
from codispatch.studies.prepare import Prepared
from codispatch.studies.scores import forecast_figures, promises, too_small
from codispatch.studies.tables import device_table, feeder_table, group_table, issued_table, plan_table, session_table
from codispatch.studies.tick_results import (
    circuit_figures,
    circuit_table,
    control_figures,
    control_warnings,
    tick_table,
)

_AGREEMENT_KW, _AGREEMENT_PU = 0.01, 1e-6
_NOTABLE_GAP = 1e-3


def collect_results(prepared: Prepared, records: list[FeederRecord]) -> Results:
    study, control = prepared.study, prepared.control
    feeders, sessions, plans = (table(prepared, records) for table in (feeder_table, session_table, plan_table))
    tolerance_kw = (
        default_tolerance_kw(feeders.uncontrolled_kw.to_numpy()) if study.tolerance_kw is None else study.tolerance_kw
    )
    figures_of = partial(
        figures, step_h=control.timeline.step_h, tolerance_kw=tolerance_kw, tariff=study.tariff, zone=study.timezone
    )
    groups = group_table(prepared, records)
    by_feeder = dict(list(feeders.groupby("feeder", sort=False)))
    cars, security = car_figures(sessions), getattr(study.plan, "security", None)
    warnings = [*prepared.warnings, *_car_warnings(cars, broken=not feeders.within_limits.all())]
    for feeder, record in zip(prepared.feeders, records, strict=True):
        found = [
            *_forecast_warnings(record.plans),
            *_plan_warnings(plans[plans.feeder == feeder.name]),
            *_reliability_warnings(by_feeder[feeder.name], study, tolerance_kw),
            *peak_warnings(by_feeder[feeder.name], study.plan, tolerance_kw),
            *_grid_warnings(feeder, by_feeder[feeder.name], record, study.plan, groups),
        ]
        warnings += [f"{feeder.name}: {warning}" if len(records) > 1 else warning for warning in found]
    ticks, circuits = tick_table(prepared, records), circuit_table(prepared, records)
    within_steps = {"control": control_figures(ticks), "circuits": circuit_figures(prepared, circuits)}
    warnings += control_warnings(**within_steps)
    summary = {
        "format": RESULTS_FORMAT,
        **figures_of(feeders),
        **promises(feeders, security),
        "forecast": forecast_figures(prepared, records),
        "tolerance_kw": tolerance_kw,
        "stored_change_kwh": float(
            feeders.groupby("feeder").stored_kwh.last().sum()
            - sum(a.stored_kwh("initial_kwh") for a in prepared.assemblies)
        ),
        "curtailed_kwh": float(feeders.curtailed_kw.sum() * control.timeline.step_h),
        "generated_kwh": float(0 - feeders.generator_kw.sum() * control.timeline.step_h),
        "cars": cars,
        "baselines": None,
        **within_steps,
        "diverged_steps": int(feeders.actual_kw.isna().sum()),
        "pandapower_gap_kw": max(record.audit.gap.power_kw for record in records),
        "pandapower_gap_pu": max(record.audit.gap.voltage_pu for record in records),
        "pandapower_steps": sum(record.audit.gap.checked for record in records),
        "feeders": {f.name: figures_of(by_feeder[f.name]) | {"limits": feeder_limits(f)} for f in prepared.feeders},
        "study": study_description(prepared),
        "warnings": warnings,
        "assumptions": prepared.assumptions,
    }
    devices, issued = device_table(prepared, records), issued_table(prepared, records)
    return Results(
        feeders,
        devices,
        sessions,
        plans,
        issued,
        summary,
        ticks if len(ticks) > len(feeders) else None,
        circuits,
        groups,
    )


def study_description(prepared: Prepared) -> dict[str, Any]:
    study, replan = prepared.study, prepared.study.replan
    return {
        "name": study.name,
        "timezone": study.timezone,
        "start": study.start.isoformat(),
        "days": study.days,
        "step_s": prepared.control.timeline.step_s,
        "tick_s": prepared.control.tick_s,
        "network": study.network and Path(study.network).name,
        "currency": study.tariff.currency,
        **{stage: getattr(study, stage).method for stage in ("forecast", "plan", "track", "disperse")},
        "security": getattr(study.plan, "security", None),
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


def _forecast_warnings(plans: list[Plan]) -> Iterator[str]:
    for warning, count in Counter(warning for plan in plans for warning in plan.warnings).items():
        yield f"In {count:,} of {len(plans):,} forecasts: {warning}"


def _reliability_warnings(rows: pd.DataFrame, study: Study, tolerance_kw: float) -> Iterator[str]:
    if (security := getattr(study.plan, "security", None)) is None:
        return
    short = rows[too_small(rows.groupby("plan_issued").on_plan_probability.transform("mean"), security)]
    if len(short):
        achieved = ((short.actual_kw - short.plan_kw).abs() <= tolerance_kw).mean()
        has_band = any(getattr(entry, "dead_band_kw", 0) > 2 * tolerance_kw for entry in study.devices)
        band = " A dead band also misses the plan, unless tolerance_kw is half as wide." * has_band
        yield (
            f"In {short.plan_issued.nunique():,} of {rows.plan_issued.nunique():,} plans, the storage is too small "
            f"for a security of {100 * security:g}%. They announced {short.on_plan_probability.mean():.0%} instead, "
            f"and were followed in {achieved:.0%} of their steps. Add storage, move plan.gate later, or replan.{band}"
        )


def peak_warnings(rows: pd.DataFrame, plan: PlanOptions, tolerance_kw: float) -> Iterator[str]:
    if (cap_kw := getattr(plan, "peak_kw", None)) is not None and (over := rows.plan_kw > cap_kw + tolerance_kw).any():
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
    feeder: Feeder, rows: pd.DataFrame, record: FeederRecord, plan: PlanOptions, groups: pd.DataFrame | None
) -> Iterator[str]:
    if diverged := rows.actual_kw.isna().sum():
        own = (rows.actual_kw.isna() & rows.uncontrolled_kw.notna()).sum()
        cause = "The network cannot carry their load: check the series' units."
        if own:
            cure = "Check their ratings, and the network's limits."
            if getattr(plan, "aggregation", None) == "summed":
                cure = "A summed plan is blind to the network: set plan.aggregation to exact."
            cause = f"At {own} of them it is the devices' power that the network cannot carry. {cure}"
        yield f"The load flow diverged at {diverged} of {len(rows)} steps, which count in no figure. {cause}"
    if broken := (~rows.within_limits & rows.actual_kw.notna()).sum():
        worst, import_kw = list(record.audit.broken_limits), record.run.flows.import_kva.real
        for name, power_kw in (("import", import_kw), ("export", -import_kw)):
            peak_kw, limit_kw = np.nanmax(power_kw), getattr(feeder.connection, f"{name}_kw")
            if peak_kw > limit_kw + POWER_SLACK_KW:
                worst.append(f"{name} at {peak_kw:,.2f} kW (limit {limit_kw:,g})")
        if groups is not None and len(over := groups[(groups.feeder == feeder.name) & ~groups.within_limits]):
            row = over.loc[over.power_kw.abs().idxmax()]
            amount = f"at {row.power_kw:,.2f} kW" if row.phase == "all" else f"{row.phase} at {row.current_a:,.1f} A"
            worst.append(f"group {row.group} {amount}")
        yield f"A limit was broken at {broken} of {len(rows)} steps. The worst: {'; '.join(worst)}."
    if record.audit.gap.unchecked:
        yield f"pandapower did not converge on {record.audit.gap.unchecked} of the load flows that it was to check."
    if record.audit.gap.power_kw > _AGREEMENT_KW or record.audit.gap.voltage_pu > _AGREEMENT_PU:
        yield (
            f"The load flow differs from pandapower's by up to {record.audit.gap.power_kw:.3g} kW and "
            f"{record.audit.gap.voltage_pu:.2g} pu. Treat these results with care."
        )
