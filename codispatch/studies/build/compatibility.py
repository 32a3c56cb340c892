"""Check that a study's methods fit one another, its devices and its data."""

import numpy as np

from codispatch.agents.config import Feeder
from codispatch.coordinator.dispersion.rules import PRIORITY_RULES
from codispatch.coordinator.planning.registry import method_of
from codispatch.model.forecast import History
from codispatch.model.schema.extensions import built_in_key
from codispatch.model.timeline import Timeline
from codispatch.studies.build.diagnostics import Diagnostics


def check_compatibility(diagnostics: Diagnostics, feeders: list[Feeder], run: Timeline) -> None:
    """Record a fault for each combination that cannot run, and a note for what a method does not model."""
    _refuse_mismatches(diagnostics)
    _note_unmodelled(diagnostics)
    _note_coarse_sources(diagnostics, feeders, run)


def _refuse_mismatches(diagnostics: Diagnostics) -> None:
    study = diagnostics.study
    grouped = "groups" if study.limits.groups else "current_a" if study.limits.current_a is not None else None
    method = method_of(study.plan, groups=bool(grouped))
    cure = "Use deterministic, with its exact aggregation."
    if grouped and not method.takes_groups:
        diagnostics.fault("limits", grouped, cause=f"{method.name} does not plan for groups or phases. {cure}")
    for key in ("fairness", "peak_risk"):
        if key in study.drivers.model_fields_set and study.disperse.method not in PRIORITY_RULES:
            cause = f"{study.disperse.method} has an order of its own. Remove one of them."
            diagnostics.fault("drivers", key, cause=cause)
    if study.step / (study.tick or study.step) > (most := study.track.most_ticks):
        diagnostics.fault("tick", cause=f"{study.track.method} takes at most {most} ticks a step. Lengthen the tick.")
    for index, entry in enumerate(study.devices):
        if built_in_key(entry, "curtailable") and not method.takes_curtailment:
            diagnostics.fault("devices", index, "curtailable", cause=f"{method.name} cannot curtail PV. {cure}")
        if entry.kind == "generator" and not method.takes_generators:
            cause = f"{study.plan.method} cannot plan a generator's starts. Set plan.method to commitment."
            diagnostics.fault("devices", index, "kind", cause=cause)


def _note_unmodelled(diagnostics: Diagnostics) -> None:
    """Note what the simulation or the costs include, but the planner does not."""
    study = diagnostics.study
    method = method_of(diagnostics.study.plan)
    if study.limits.reserve_a is not None and not method_of(study.plan, groups=True).takes_groups:
        diagnostics.warnings.append(
            f"Plans for {method.name} do not know limits.reserve_a. Tracking keeps it, and so may miss them. "
            "Use deterministic, with its exact aggregation."
        )
    if not method.models_dead_bands and any(built_in_key(entry, "dead_band_kw") for entry in study.devices):
        diagnostics.assumptions.append(
            f"{study.plan.method} plans as if no battery had a dead band. Only probabilistic heeds it."
        )
    if method.promises_security and (study.tick or study.step) < study.step:
        diagnostics.warnings.append(
            "The expected reliability supposes a controller that sees each step's own load. With a shorter tick, "
            "the last tick's error stays in every step, so it holds only if tolerance_kw is wider than that."
        )
    squared = [f"tariff.{key}" for key in ("import_per_kw2h", "export_per_kw2h") if getattr(study.tariff, key)]
    if squared and not method.models_squared_prices:
        diagnostics.assumptions.append(
            f"{study.plan.method} plans without {' and '.join(squared)}. The costs count them in."
        )


def _note_coarse_sources(diagnostics: Diagnostics, feeders: list[Feeder], run: Timeline) -> None:
    """Note where a tracker that models forecast errors from tick to tick has no data at that rate."""
    study = diagnostics.study
    if not study.track.models_ticks or diagnostics.present:
        return
    if (tick := study.tick or study.step) == study.step:
        diagnostics.assumptions.append(
            f"{study.track.method} has one tick a step, and so sees each step's own load. Set tick, such as 1min."
        )
        return
    for source in History.join(
        [devices.history(run.end_s) for feeder in feeders for devices in feeder.sources]
    ).sources:
        if np.diff(source.series.edges_s[-2:]).max(initial=0) > tick.total_seconds():
            diagnostics.warnings.append(
                f"{source.name} is measured less often than every tick. {study.track.method} sees it late, and has "
                "no model of its errors."
            )
