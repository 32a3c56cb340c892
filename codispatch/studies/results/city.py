"""What feeders did together: the rows of the shared limits and the trunks, their figures, and what fell short."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder, coupled_feeders
from codispatch.agents.records import StepBatch
from codispatch.coordinator.city.negotiation import ROUNDS_PER_CYCLE
from codispatch.grid.wiring import Flows
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.limits import POWER_TOLERANCE_KW, Connection, default_tolerance_kw
from codispatch.model.schema.city import CityOptions
from codispatch.model.schema.study import Study
from codispatch.model.timeline import HOUR_S, Timeline
from codispatch.report.metrics import as_one, figures
from codispatch.studies.results.rows import by_step
from codispatch.studies.storage.parts import Columns

if TYPE_CHECKING:
    from codispatch.grid.feeder_grid import FeederGrid


@dataclass(frozen=True, eq=False)
class Common:
    """A shared limit, or a trunk."""

    name: str
    feeders: list[int]
    limit: Connection
    trunk: "FeederGrid | None"

    def rows(self, steps: Timeline, plans_kw: Mapping[int, FloatArray], slots: Mapping[int, StepBatch]) -> Columns:
        """A trunk's power is that at its slack, and its plan the sum of its feeders'."""
        limits_kw = {f"{side}_limit_kw": getattr(self.limit, f"{side}_kw") for side in ("import", "export")}
        return {
            "time": steps.starts_s,
            "plan_kw": np.sum([plans_kw[feeder][: steps.steps] for feeder in self.feeders], axis=0),
            **{name: own_kw if np.isfinite(own_kw) else np.nan for name, own_kw in limits_kw.items()},
            **self._columns(steps, np.array([slots[own].flows.import_kva for own in self.feeders]), ""),
            **self._columns(
                steps, np.array([slots[own].uncontrolled_flows.import_kva for own in self.feeders]), "uncontrolled_"
            ),
        }

    def _columns(self, steps: Timeline, import_kva: ComplexArray, prefix: str) -> Columns:
        flows = self.flows(import_kva)
        columns = {
            "loss_kw": by_step(flows.loss_kw, steps).mean(axis=1),
            "min_voltage_pu": by_step(flows.min_voltage_pu, steps).min(axis=1),
            "max_voltage_pu": by_step(flows.max_voltage_pu, steps).max(axis=1),
            "max_loading_percent": 100 * by_step(flows.max_loading, steps).max(axis=1),
            "within_limits": by_step(flows.within_limits, steps).all(axis=1),
        }
        power = {f"{prefix or 'actual_'}kw": by_step(flows.import_kva.real, steps).mean(axis=1)}
        return power | {prefix + name: values for name, values in columns.items()}

    def flows(self, import_kva: ComplexArray) -> Flows:
        if self.trunk:
            point = np.concatenate([import_kva.real, import_kva.imag])
            return self.trunk.measure(point[:0], point)
        total_kva = import_kva.sum(axis=0)
        unknown, holds = np.full(len(total_kva), np.nan), ~self.limit.exceeded(total_kva.real) & ~np.isnan(total_kva)
        return Flows(total_kva, unknown, unknown, unknown, unknown, holds, unknown)


def commons_of(feeders: Sequence[Feeder]) -> list[Common]:
    under_limit, under_trunk = coupled_feeders(feeders)
    found = [Common(limit.name, own, limit.connection, None) for limit, own in under_limit.items()]
    if under_trunk:
        from codispatch.grid.feeder_grid import FeederGrid

        found += [Common(trunk.name, own, Connection(), FeederGrid(trunk.wiring)) for trunk, own in under_trunk.items()]
    return found


def city_figures(
    feeders: pd.DataFrame,
    plans: pd.DataFrame,
    shared: pd.DataFrame | None,
    study: Study,
) -> dict[str, Any] | None:
    """None for a single feeder."""
    if feeders.feeder.nunique() == 1:
        return None
    summed, step_h = as_one(feeders), study.step.total_seconds() / HOUR_S
    tolerance_kw = study.tolerance_kw or default_tolerance_kw(summed.uncontrolled_kw.to_numpy())
    together = figures(summed, step_h=step_h, tolerance_kw=tolerance_kw, tariff=study.tariff, zone=study.timezone)
    gaps = plans.city_gap.dropna()
    return {
        "one_plan": study.city.one_plan,
        "rounds": int(plans.city_rounds.max()),
        "gap": float(gaps.max()) if len(gaps) else None,
        "trunk_loss_kwh": 0.0 if shared is None else float(step_h * shared.loss_kw.sum()),
        "as_one": together | {"tolerance_kw": tolerance_kw},
        "shared": {} if shared is None else {name: _figures(own) for name, own in shared.groupby("name", sort=False)},
    }


def _figures(rows: pd.DataFrame) -> dict[str, Any]:
    def of(power: str, prefix: str) -> dict[str, Any]:
        known = rows[rows[power].notna()]
        values = {
            "peak_import_kw": known[power].max(),
            "peak_export_kw": -known[power].min(),
            "max_loading_percent": known[f"{prefix}max_loading_percent"].max(),
        }
        over = {"over_limit_steps": int((~known[f"{prefix}within_limits"]).sum())}
        return {name: None if np.isnan(own) else float(own) for name, own in values.items()} | over

    return of("actual_kw", "") | {"uncontrolled": of("uncontrolled_kw", "uncontrolled_")}


def city_warnings(plans: pd.DataFrame, shared: pd.DataFrame | None, options: CityOptions) -> Iterator[str]:
    if (open_ := plans.city_gap > options.gap).any():
        cure = "Where it would pay to waste energy in a battery's losses, no closer proof is to be had."
        if plans.city_rounds[open_].max() > options.max_rounds - ROUNDS_PER_CYCLE:
            cure = "Raise city.max_rounds."
        yield (
            f"In {plans.issued[open_].nunique():,} of {plans.issued.nunique():,} rounds of planning, the feeders' "
            f"shares are proved to be only within {plans.city_gap.max():.2%} of the least cost. {cure}"
        )
    for name, rows in [] if shared is None else shared.groupby("name", sort=False):
        beyond_kw = np.fmax(rows.plan_kw - rows.import_limit_kw, -rows.plan_kw - rows.export_limit_kw)
        if count := (beyond_kw > POWER_TOLERANCE_KW).sum():
            yield (
                f"{name}: the plans pass the shared limit at {count:,} of {len(rows):,} steps, by up to "
                f"{beyond_kw.max():,.3g} kW."
            )
        if len(over := rows[~rows.within_limits & rows.actual_kw.notna()]):
            worst = f"imports from {over.actual_kw.min():,.2f} to {over.actual_kw.max():,.2f} kW"
            if over.loss_kw.notna().any():
                worst = (
                    f"loadings up to {over.max_loading_percent.max():.1f} % and voltages from "
                    f"{over.min_voltage_pu.min():.4f} to {over.max_voltage_pu.max():.4f} pu"
                )
            yield f"{name}: a shared limit was broken at {len(over):,} of {len(rows):,} steps, with {worst}."
