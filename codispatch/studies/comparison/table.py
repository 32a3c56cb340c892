"""The rows of a comparison: its variants, and a reference for each setting in which the reference differs."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.results import Results
from codispatch.report import variant_names as names
from codispatch.report.comparable_cost import COST_PARTS
from codispatch.report.comparison.runs import FORECAST_SCORES, PERFECT, UNCONTROLLED, VARIANT, alike
from codispatch.report.metrics import as_committed, over_limit_ticks
from codispatch.studies.comparison.variants import Variation

_BOTH_SIDES = (
    *("tracking_ratio", "mismatch_kwh", "comparable_cost", "total_cost", *COST_PARTS.values(), "schedule_cost"),
    *("undelivered_kwh", "outstanding_kwh", "peak_import_kw", "over_limit_steps", "diverged_steps"),
)
"""The figures that a summary also has without control."""
_WITH_CONTROL = ("promised_tracking_ratio", "expected_tracking_ratio", "revised_kwh", "stored_change_kwh")
_FIGURES = (
    *_BOTH_SIDES,
    *_WITH_CONTROL,
    *("security", "adjusted_cost", "cars_behind_kwh", "cars_short", "unsupplied_kw", "over_limit_ticks"),
    *(f"forecast_{score}" for score in FORECAST_SCORES),
    "simulated_days",
)
_TITLES = {UNCONTROLLED: "No control", PERFECT: "Perfect foresight"}

Outcome = dict[str, Any]
"""The summary of a run, judged by what its feeders committed."""


def outcome_of(results: Results) -> Outcome:
    return as_committed(results.summary)


def _common_figures(summary: Outcome, side: dict[str, Any]) -> dict[str, Any]:
    """Return the figures that a row has whether `side` is the run with control or the one without."""
    uncontrolled = summary["uncontrolled"]
    return {key: side[key] for key in _BOTH_SIDES} | {
        "failed": False,
        "adjusted_cost": side["comparable_cost"],
        "cars_behind_kwh": sum(side[key] - uncontrolled[key] for key in ("undelivered_kwh", "outstanding_kwh")),
        "cars_short": side["cars"]["short"],
        "unsupplied_kw": summary["unsupplied_kw"],
        "simulated_days": summary["study"]["days"],
    }


def _controlled_figures(summary: Outcome) -> dict[str, Any]:
    return (
        _common_figures(summary, summary)
        | {key: summary[key] for key in _WITH_CONTROL}
        | {f"forecast_{score}": summary["forecast"][score] for score in FORECAST_SCORES}
        | {"security": summary["study"]["security"], "over_limit_ticks": over_limit_ticks(summary)}
    )


def _uncontrolled_figures(summary: Outcome) -> dict[str, Any]:
    return _common_figures(summary, summary["uncontrolled"]) | {"stored_change_kwh": 0.0, "over_limit_ticks": 0}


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
        return cls(kind, name, choices, _controlled_figures(outcome), outcome, outcome["warnings"])


def rows_of(
    variation: Variation, pairs: list[tuple[Outcome | str, str]], outcomes: dict[str, Outcome | str]
) -> list[Row]:
    """`pairs` has each variant's outcome, and the key in `outcomes` of its run with perfect foresight."""
    variants, references = [], dict[tuple[str, Hashable], Row]()
    for variant, (outcome, foreseen) in zip(variation.variants, pairs, strict=True):
        variants.append(row := Row.of(VARIANT, variant.name, variant.choices, outcome))
        if not isinstance(outcome, str):
            idle = Row(UNCONTROLLED, "", {}, _uncontrolled_figures(outcome))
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
