"""The rows of a comparison: its variants, and a reference for each setting in which the reference differs."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.results import Results
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import HOUR_S
from codispatch.report import names
from codispatch.report.comparison_runs import FORECAST_SCORES, PERFECT, UNCONTROLLED, VARIANT, alike
from codispatch.report.metrics import SHORT_KWH, as_committed, mean_price_per_kwh, over_limit_ticks
from codispatch.studies.prepare import Prepared
from codispatch.studies.variants import Variation

_COSTS = ("total_cost", "energy_cost", "imbalance_cost", "demand_cost", "generation_cost", "schedule_cost")
_BOTH_SIDES = ("tracking_ratio", "mismatch_kwh", *_COSTS, "peak_import_kw", "over_limit_steps")
"""The figures that a summary also has without control."""
_PROMISES = ("promised_tracking_ratio", "expected_tracking_ratio")
_FIGURES = (
    *("tracking_ratio", *_PROMISES, "security", "mismatch_kwh", "revised_kwh", "adjusted_cost", *_COSTS),
    *("stored_change_kwh", "cars_behind_kwh", "cars_short", "peak_import_kw", "over_limit_steps", "over_limit_ticks"),
    "diverged_steps",
    *(f"forecast_{score}" for score in FORECAST_SCORES),
    "simulated_days",
)
_TITLES = {UNCONTROLLED: "No control", PERFECT: "Perfect foresight"}


@dataclass(frozen=True)
class UncontrolledCars:
    """The cars without control, at full power from their arrival."""

    delivered_kwh: float
    short: int

    @classmethod
    def of(cls, prepared: Prepared) -> "UncontrolledCars":
        log = ChargingLog.join([ChargingLog.empty(), *(cars.log for own in prepared.assemblies for cars in own.cars)])
        end_s = prepared.control.timeline.end_s
        plugged_h = (np.minimum(log.departure_s, end_s) - log.arrival_s) / HOUR_S
        delivered_kwh = np.minimum(log.energy_kwh, log.max_power_kw * plugged_h)
        short = (log.departure_s <= end_s) & (log.energy_kwh - delivered_kwh > SHORT_KWH)
        return cls(float(delivered_kwh.sum()), int(short.sum()))


def digest(results: Results) -> tuple[dict[str, Any], float, float, int]:
    """The first fields of an `Outcome`."""
    feeders, delivered_kwh = results.feeders, float(results.sessions.delivered_kwh.sum())
    price_per_kwh = mean_price_per_kwh(feeders)
    return as_committed(results.summary), price_per_kwh, delivered_kwh, int(feeders.uncontrolled_kw.isna().sum())


@dataclass(frozen=True, eq=False)
class Outcome:
    summary: dict[str, Any]
    price_per_kwh: float
    delivered_kwh: float  # to all cars, those that are still plugged in too
    uncontrolled_diverged_steps: int
    uncontrolled_cars: UncontrolledCars

    def controlled(self) -> dict[str, Any]:
        summary = self.summary
        return self._adjusted(
            {key: summary[key] for key in (*_BOTH_SIDES, *_PROMISES, "revised_kwh", "stored_change_kwh")}
            | {f"forecast_{score}": summary["forecast"][score] for score in FORECAST_SCORES},
            security=summary["study"]["security"],
            cars_behind_kwh=self.uncontrolled_cars.delivered_kwh - self.delivered_kwh,
            cars_short=summary["cars"]["short"],
            over_limit_ticks=over_limit_ticks(summary),
            diverged_steps=summary["diverged_steps"],
        )

    def uncontrolled(self) -> dict[str, Any]:
        return self._adjusted(
            {key: self.summary["uncontrolled"][key] for key in _BOTH_SIDES},
            stored_change_kwh=0.0,
            cars_behind_kwh=0.0,
            cars_short=self.uncontrolled_cars.short,
            over_limit_ticks=0,
            diverged_steps=self.uncontrolled_diverged_steps,
        )

    def _adjusted(self, figures: dict[str, Any], **more: Any) -> dict[str, Any]:
        """adjusted = total + mean import price * (what the cars lack − what the batteries gained)"""
        figures = figures | more | {"failed": False, "simulated_days": self.summary["study"]["days"]}
        if not figures["diverged_steps"]:  # A step that diverged would seem to cost nothing.
            owed_kwh = figures["cars_behind_kwh"] - figures["stored_change_kwh"]
            figures["adjusted_cost"] = figures["total_cost"] + self.price_per_kwh * owed_kwh
        return figures


@dataclass(eq=False)
class Row:
    kind: str
    name: str
    choices: names.Choices
    figures: dict[str, Any]
    summary: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    references: dict[str, "Row"] = field(default_factory=dict)  # by kind

    @classmethod
    def of(cls, kind: str, name: str, choices: names.Choices, outcome: Outcome | str) -> "Row":
        if isinstance(outcome, str):
            return cls(kind, name, choices, {"failed": True}, warnings=[f"The run failed: {outcome}"])
        return cls(kind, name, choices, outcome.controlled(), outcome.summary, outcome.summary["warnings"])


def rows_of(
    variation: Variation, pairs: list[tuple[Outcome | str, str]], outcomes: dict[str, Outcome | str]
) -> list[Row]:
    """`pairs` has each variant's outcome, and the key in `outcomes` of its run with perfect foresight."""
    variants, references = [], dict[tuple[str, Hashable], Row]()
    for variant, (outcome, foreseen) in zip(variation.variants, pairs, strict=True):
        variants.append(row := Row.of(VARIANT, variant.name, variant.choices, outcome))
        if isinstance(outcome, Outcome):
            idle = Row(UNCONTROLLED, "", {}, outcome.uncontrolled())
            row.references[UNCONTROLLED] = references.setdefault((UNCONTROLLED, alike(idle.figures.values())), idle)
        perfect = Row.of(PERFECT, "", {}, outcomes[foreseen])
        row.references[PERFECT] = references.setdefault((PERFECT, foreseen), perfect)
    rows = [*variants, *(row for kind in _TITLES for row in _named_references(kind, variants, list(variation.values)))]
    for row, name in zip(rows, names.distinct(row.name for row in rows), strict=True):
        row.name = name
    return rows


def _named_references(kind: str, variants: list[Row], keys: list[str]) -> list[Row]:
    served = defaultdict[Row, list[names.Choices]](list)
    for variant in variants:
        if kind in variant.references:
            served[variant.references[kind]].append(variant.choices)
    everyone = [choices for group in served.values() for choices in group]
    for row, group in served.items():
        row.name = ", ".join(filter(None, [_TITLES[kind], names.group_name(group, everyone, keys)]))
        if len(served) > 1:
            row.choices = {key: value for key, value in group[0].items() if all(c.get(key) == value for c in group)}
    return list(served)


def run_table(rows: list[Row], keys: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "run": row.name,
            "kind": row.kind,
            **{key: row.choices.get(key) for key in keys},
            "failed": row.figures["failed"],
            **{name: np.nan if row.figures.get(name) is None else row.figures[name] for name in _FIGURES},
            **{f"{kind}_run": row.references[kind].name if kind in row.references else None for kind in _TITLES},
        }
        for row in rows
    )
