"""The results of what feeders share: the rows of shared limits and trunks, their figures and their warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder, coupled_feeders
from codispatch.agents.records import StepBatch
from codispatch.coordinator.city.negotiation import ROUNDS_PER_CYCLE
from codispatch.grid.wiring import Cases, Flows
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
class SharedConstraint:
    """A limit on the sum of some feeders, or the trunk network upstream of them."""

    name: str
    feeders: list[int]
    limit: Connection
    trunk: "FeederGrid | None"

    def rows(self, steps: Timeline, plans_kw: Mapping[int, FloatArray], batches: Mapping[int, StepBatch]) -> Columns:
        """Return its rows of `shared.parquet`. A trunk's power is that at its slack; its plan sums its feeders'."""
        limits_kw = {"import_limit_kw": self.limit.import_kw, "export_limit_kw": self.limit.export_kw}
        import_kva = np.array([batches[feeder].flows.import_kva for feeder in self.feeders])
        uncontrolled_kva = np.array([batches[feeder].uncontrolled_flows.import_kva for feeder in self.feeders])
        return {
            "time": steps.starts_s,
            "plan_kw": np.sum([plans_kw[feeder][: steps.steps] for feeder in self.feeders], axis=0),
            **{name: limit_kw if np.isfinite(limit_kw) else np.nan for name, limit_kw in limits_kw.items()},
            **self._columns(steps, import_kva, ""),
            **self._columns(steps, uncontrolled_kva, "uncontrolled_"),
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
        """Return the trunk's load flow, or the sum against the limit, for the feeders' imports of shape (F, K)."""
        if self.trunk:
            point = np.concatenate([import_kva.real, import_kva.imag])
            return self.trunk.measure(Cases(point[:0], point))
        total_kva = import_kva.sum(axis=0)
        unknown = np.full(len(total_kva), np.nan)
        holds = ~self.limit.exceeded(total_kva.real) & ~np.isnan(total_kva)
        return Flows(total_kva, unknown, unknown, unknown, unknown, holds, unknown, np.zeros((len(holds), 0), np.int64))


def shared_constraints(feeders: Sequence[Feeder]) -> list[SharedConstraint]:
    """Return every shared limit, and then every trunk."""
    under_limit, under_trunk = coupled_feeders(feeders)
    constraints = [
        SharedConstraint(limit.name, members, limit.connection, None) for limit, members in under_limit.items()
    ]
    if under_trunk:
        from codispatch.grid.feeder_grid import FeederGrid

        constraints += [
            SharedConstraint(trunk.name, members, Connection(), FeederGrid(trunk.wiring))
            for trunk, members in under_trunk.items()
        ]
    return constraints


def city_figures(
    feeders: pd.DataFrame,
    plans: pd.DataFrame,
    shared: pd.DataFrame | None,
    study: Study,
) -> dict[str, Any] | None:
    """Return the summary's `city`, or None for a single feeder."""
    if feeders.feeder.nunique() == 1:
        return None
    summed = as_one(feeders)
    step_h = study.step.total_seconds() / HOUR_S
    tolerance_kw = study.tolerance_kw or default_tolerance_kw(summed.uncontrolled_kw.to_numpy())
    summed_figures = figures(summed, step_h=step_h, tolerance_kw=tolerance_kw, tariff=study.tariff, zone=study.timezone)
    gaps = plans.city_gap.dropna()
    return {
        "one_plan": study.city.one_plan,
        "rounds": int(plans.city_rounds.max()),
        "gap": float(gaps.max()) if len(gaps) else None,
        "trunk_loss_kwh": 0.0 if shared is None else float(step_h * shared.loss_kw.sum()),
        "as_one": summed_figures | {"tolerance_kw": tolerance_kw},
        "shared": {}
        if shared is None
        else {name: _shared_figures(rows) for name, rows in shared.groupby("name", sort=False)},
    }


def _shared_figures(rows: pd.DataFrame) -> dict[str, Any]:
    def side_figures(power: str, prefix: str) -> dict[str, Any]:
        known = rows[rows[power].notna()]
        values = {
            "peak_import_kw": known[power].max(),
            "peak_export_kw": -known[power].min(),
            "max_loading_percent": known[f"{prefix}max_loading_percent"].max(),
        }
        over = {"over_limit_steps": int((~known[f"{prefix}within_limits"]).sum())}
        return {name: None if np.isnan(value) else float(value) for name, value in values.items()} | over

    return side_figures("actual_kw", "") | {"uncontrolled": side_figures("uncontrolled_kw", "uncontrolled_")}


def city_warnings(plans: pd.DataFrame, shared: pd.DataFrame | None, options: CityOptions) -> Iterator[str]:
    """Warn where the feeders' shares were not proved optimal, and where a shared limit was passed."""
    if (unproved := plans.city_gap > options.gap).any():
        cure = "Where it would pay to waste energy in a battery's losses, no closer proof is to be had."
        if plans.city_rounds[unproved].max() > options.max_rounds - ROUNDS_PER_CYCLE:
            cure = "Raise city.max_rounds."
        yield (
            f"In {plans.issued[unproved].nunique():,} of {plans.issued.nunique():,} rounds of planning, the feeders' "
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
