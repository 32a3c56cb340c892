"""Say in words what fell short in a run."""

from collections.abc import Iterator, Mapping

import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.agents.records import Failure, Validation
from codispatch.agents.state import Arrays
from codispatch.model.limits import POWER_TOLERANCE_KW
from codispatch.model.schema.extensions import built_in_key
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.schema.study import Study
from codispatch.model.timeline import local_text
from codispatch.report import text
from codispatch.report.metrics import SHORT_KWH, agrees_with_pandapower
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.scores import too_small

_NOTABLE_GAP = 1e-3
_AGREEMENT_PERCENT = 0.1


def failure_warnings(prepared: Prepared, failures: Mapping[int, Failure]) -> Iterator[str]:
    """Name each feeder that failed, with the cause and what is missing."""
    run = prepared.config.timeline
    for number, failure in sorted(failures.items()):
        lost = f"From {local_text(failure.from_s, run.zone)} on, its steps have no figures and count in no total."
        if failure.from_s == run.end_s:
            lost = "Its steps have their figures, but the final check of its load flows and its cars is missing."
        yield f"{prepared.feeders[number].name} failed: {failure.cause.rstrip('.')}. {lost}"


def unrecorded_warnings(recorded_from_s: int | None, zone: str) -> Iterator[str]:
    """Warn if the run began under a release that kept no results for each bus and branch."""
    if recorded_from_s is not None:
        yield (
            f"Before {local_text(recorded_from_s, zone)}, the results of each bus and branch and their violations are "
            "unknown: the run went on from the checkpoint of a release that kept none. Run it again to get them all."
        )


def forecast_warnings(counts: Mapping[str, int], plans: int) -> Iterator[str]:
    """Say in how many of the forecasts each warning arose."""
    for warning, count in counts.items():
        yield f"In {count:,} of {plans:,} forecasts: {warning}"


def reliability_warnings(rows: pd.DataFrame, study: Study, tolerance_kw: float) -> Iterator[str]:
    """Warn if plans expected to fall short of `plan.security`."""
    if (security := built_in_key(study.plan, "security")) is None:
        return
    short = rows[too_small(rows.groupby("plan_issued").on_plan_probability.transform("mean"), security)]
    if len(short):
        achieved = ((short.actual_kw - short.plan_kw).abs() <= tolerance_kw).mean()
        has_band = any((built_in_key(entry, "dead_band_kw") or 0) > 2 * tolerance_kw for entry in study.devices)
        band = " A dead band also misses the plan, unless tolerance_kw is half as wide." * has_band
        cures = {"more power or capacity": True, "a later plan.gate": study.plan.gate, "replan": not study.replan}
        yield (
            f"In {short.plan_issued.nunique():,} of {rows.plan_issued.nunique():,} plans, the storage is too small "
            f"for a security of {100 * security:g}%. They announced {short.on_plan_probability.mean():.0%} instead, "
            f"and were followed in {achieved:.0%} of their steps. Try "
            f"{', or '.join(cure for cure, helps in cures.items() if helps)}.{band}"
        )


def peak_warnings(rows: pd.DataFrame, plan: PlanOptions, tolerance_kw: float) -> Iterator[str]:
    """Warn if the plan passes `plan.max_import_kw`."""
    cap_kw = built_in_key(plan, "max_import_kw")
    if cap_kw is not None and (over := rows.plan_kw > cap_kw + tolerance_kw).any():
        yield (
            f"The plan passes plan.max_import_kw, {cap_kw:,g} kW, at {over.sum():,} steps, with up to "
            f"{rows.plan_kw.max():,.4g} kW. The storage cannot shave more."
        )


def plan_warnings(plans: pd.DataFrame, max_ramp_kw_per_h: float | None = None) -> Iterator[str]:
    """Warn of what fell short in a feeder's plans, given its rows of `plans.parquet`."""

    def which(rows: pd.Series) -> str:
        return f"{rows.sum():,} of {len(plans):,} plans" if len(plans) > 1 else "the plan"

    def extent(values: pd.Series, spec: str, unit: str) -> str:
        """Replans commit the same steps again and again, so their sum would count each many times."""
        if (plans.kind != "day").any():
            return f"up to {values.max():{spec}} {unit} in one plan"
        return f"{values.sum():{spec}} {unit} in all"

    if (rows := plans.diverged_steps > 0).any():
        yield f"In {which(rows)}, a forecast load flow diverged. The plan for such a step leaves out the losses."
    if (rows := ~plans.converged).any():
        yield (
            f"In {which(rows)}, the loss corrections did not settle. Such a plan is the best pass whose AC load flow "
            "kept the limits, or else the one that broke them least. "
            f"The largest gap between model and load flow was {plans.gap_kw[rows].max():,.3g} kW."
        )
    if (rows := plans.structured_failed).any():
        yield f"In {which(rows)}, the structured solver failed, and Clarabel took over."
    if (rows := plans.softened).any():
        yield f"In {which(rows)}, the storage has too little power or energy for the worst case."
    if (rows := plans.out_of_reach).any():
        yield (
            f"In {which(rows)}, the planner asked for an import that is far out of the devices' reach, so the nearest "
            "was committed. Check that it gives kW, and keeps the horizon's bounds."
        )
    if (rows := plans.optimality_gap > _NOTABLE_GAP).any():
        yield f"In {which(rows)}, the cost is proved to be only within {plans.optimality_gap.max():.2%} of the least."
    if (rows := plans.inaccurate).any():
        yield f"In {which(rows)}, the solver did not reach its full accuracy."
    if (rows := plans.undeliverable_kwh > SHORT_KWH).any():
        cause = "the summed battery promised more than its devices can deliver"
        if max_ramp_kw_per_h:
            cause = "the plan keeps plan.max_ramp_kw_per_h, but asks for more than the devices can deliver"
        yield f"In {which(rows)}, {cause}: a shortfall of {extent(plans.undeliverable_kwh, ',.2f', 'kWh')}."
    if (rows := plans.unmet_kwh > SHORT_KWH).any():
        yield (
            f"In {which(rows)}, devices asked for more than can be delivered in time, such as a car by its departure "
            f"or a battery by the horizon's end: a shortfall of up to {plans.unmet_kwh.max():,.2f} kWh."
        )
    if (rows := plans.over_limit_steps > 0).any():
        yield f"In {which(rows)}, a limit is expected to break, at {extent(plans.over_limit_steps, ',', 'steps')}."


def _divergence_warnings(feeder: Feeder, rows: pd.DataFrame, plan: PlanOptions) -> Iterator[str]:
    """Tell the steps that control made diverge from those that the load alone does, and those that control saved."""
    controlled, uncontrolled = rows.actual_kw.isna(), rows.uncontrolled_kw.isna()
    if controlled.any():
        causes = []
        if by_load := (controlled & uncontrolled).sum():
            causes.append(f"At {by_load} of them the network cannot carry the load without control either. Check")
            causes.append(f"{text.listing(_load_settings(feeder))}.")
        if by_control := (controlled & ~uncontrolled).sum():
            causes.append(f"At {by_control} of them it is the devices' power that the network cannot carry.")
            if built_in_key(plan, "aggregation") == "summed":
                causes.append("A summed plan is blind to the network: set plan.aggregation to exact.")
            else:
                causes.append("Check their ratings, and the network's limits.")
        yield " ".join(
            [f"The load flow diverged at {controlled.sum()} of {len(rows)} steps, which count in no figure.", *causes]
        )
    if saved := (uncontrolled & ~controlled).sum():
        yield (
            f"Without control, the load flow diverged at {saved} of {len(rows)} steps that have figures with control. "
            "The network cannot carry the uncontrolled load, so its cost and its worst values are unknown."
        )


def _load_settings(feeder: Feeder) -> list[str]:
    """Name the inputs that decide how much load this feeder has."""
    tables = {allocation.table for allocation in feeder.wiring.allocations}
    applies = {
        "the units of the devices' series": any(not table for table in tables),
        "the profiles' peak_scaling and peak_kw": any(part.rows is not None for part in feeder.wiring.allocations),
        "the profiles' values and units": any(part.table and part.rows is None for part in feeder.wiring.allocations),
        "the devices' ratings": bool(len(feeder.wiring.ports)),
        "the network's own powers and impedances": True,
    }
    return [setting for setting, present in applies.items() if present]


def grid_warnings(
    feeder: Feeder,
    rows: pd.DataFrame,
    validation: Validation,
    tally: Arrays,
    plan: PlanOptions,
    groups: pd.DataFrame | None,
) -> Iterator[str]:
    """Warn of a feeder's diverged load flows, its broken limits and any disagreement with pandapower."""
    yield from _divergence_warnings(feeder, rows, plan)
    if broken := (~rows.within_limits & rows.actual_kw.notna()).sum():
        worst = list(validation.broken_limits)
        least_kw, most_kw = tally["import_range_kw"]
        for name, peak_kw in (("import", most_kw), ("export", -least_kw)):
            if peak_kw > (limit_kw := getattr(feeder.connection, f"{name}_kw")) + POWER_TOLERANCE_KW:
                worst.append(f"{name} at {peak_kw:,.2f} kW (limit {limit_kw:,g})")
        if groups is not None and len(over := groups[~groups.within_limits]):
            row = over.loc[(over.power_kw.abs() / over.import_limit_kw).fillna(0).idxmax()]
            amount = f"at {row.power_kw:,.2f} kW" if row.phase == "all" else f"{row.phase} at {row.current_a:,.1f} A"
            worst.append(f"group {row.group} {amount}")
        yield f"A limit was broken at {broken} of {len(rows)} steps. The worst: {'; '.join(worst)}."
    if validation.gap.unchecked:
        yield f"pandapower could not solve {validation.gap.unchecked} of the load flows that it was to check."
    if not agrees_with_pandapower(validation.gap.power_kw, validation.gap.voltage_pu, feeder.wiring.network.phases):
        yield (
            f"The load flow differs from pandapower's by up to {validation.gap.power_kw:.3g} kW and "
            f"{validation.gap.voltage_pu:.2g} pu. Treat these results with care."
        )
    elif validation.gap.loading_percent > _AGREEMENT_PERCENT:
        yield f"A loading differs from pandapower's by {validation.gap.loading_percent:.2g} % of its branch's rating."
