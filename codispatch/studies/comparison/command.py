"""Variants of a study side by side, beside no control and perfect foresight. See docs/compare.md."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from codispatch.model.errors import InputError, SolveError
from codispatch.model.results import Results
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.methods import CommitmentOptions, DeterministicOptions
from codispatch.model.schema.study import Study
from codispatch.report import text
from codispatch.report import variant_names as names
from codispatch.report.comparable_cost import COST_PARTS
from codispatch.report.comparison import page as comparison_page
from codispatch.report.comparison.runs import FORECAST_SCORES, PERFECT, UNCONTROLLED, VARIANT, alike, winners
from codispatch.report.metrics import as_committed, over_limit_ticks
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.comparison.variants import RawStudy, Variant, Variation, raise_faults, vary_study
from codispatch.studies.run import Progress, no_progress, require_runnable
from codispatch.studies.storage import folder
from codispatch.studies.storage.fingerprint import input_files
from codispatch.studies.sweep import Outcome, common_warnings, prepare_variant, sweep

_SHARE_OF_CHECKS = 0.1  # of the progress bar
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


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table and the summary of a comparison's folder."""

    runs: pd.DataFrame
    summary: dict[str, Any]


@dataclass(eq=False)
class Row:
    """A row of the table: a variant, or a reference that one or more variants share."""

    kind: str
    name: str
    choices: names.Choices
    outcome: Outcome
    references: dict[str, "Row"] = field(default_factory=dict)  # by kind


def compare(
    study: Study,
    *,
    vary: Mapping[str, Sequence[Any]],
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run the study with every combination of the values in `vary`, and with no control and with perfect foresight.

    Keys and values are as in the overrides of `load_study`: `{"forecast.method": ["similar_days", "arma"]}`. A key that
    only some of the varied methods take applies to those. The last three arguments are as in `run`.

    Raises `InputError` with every fault of every variant, before any run. A run that fails is a row without figures.
    """
    require_runnable(study, address)
    return compare_variation(vary_study(RawStudy.of_study(study), vary), out=out, address=address, progress=progress)


def compare_variation(
    variation: Variation, *, out: str | os.PathLike[str] | None, address: str | None, progress: Progress | None
) -> Comparison:
    """Run the variants and their references, and write the comparison to `out` if it is given."""
    progress = progress or no_progress
    studies = [variant.study for variant in variation.variants if variant.study]
    if studies:
        require_runnable(studies[0], address)
    with folder.claim(out, folder.COMPARISON, input_files(*studies)) as claimed:
        prepared = _prepare_all(variation.variants, progress)
        outcomes = _run_all(studies, prepared, address, progress)
        comparison = _comparison_of(variation, _rows_of(variation, outcomes))
        if claimed:
            page = comparison_page.render(comparison.runs, comparison.summary)
            claimed.save_runs(comparison.runs, page, comparison.summary)
    progress("Done", 1)
    return comparison


def with_perfect_foresight(study: Study) -> Study:
    """Return the study with a perfect forecast. What only copes with uncertainty is reset, so variants can share it."""
    defaults = {
        key: Study.model_fields[key].default for key in ("name", "seed", "replan", "track", "disperse", "shards")
    }
    has_generator = any(entry.kind == "generator" for entry in study.devices)  # No other planner can start one.
    plan = (CommitmentOptions if has_generator else DeterministicOptions)(lookahead=study.plan.lookahead)
    return study.model_copy(update=defaults | {"forecast": PerfectOptions(), "plan": plan})


def _identity(study: Study) -> str:
    return study.model_dump_json()


def _prepare_all(variants: list[Variant], progress: Progress) -> dict[str, Prepared]:
    """Return each variant prepared, by its identity. Raise `InputError` with the faults of all."""
    prepared = {}
    for index, variant in enumerate(variants):
        progress(f"Checking variant {index + 1} of {len(variants)}", _SHARE_OF_CHECKS * index / len(variants))
        if variant.study:
            try:
                prepared[_identity(variant.study)] = prepare_variant(variant.study)
            except InputError as error:
                variant.faults += error.faults
    raise_faults(variants)
    return prepared


def _run_all(
    studies: list[Study], prepared: dict[str, Prepared], address: str | None, progress: Progress
) -> dict[str, Outcome]:
    """Run each distinct variant and reference once. Return each one's outcome, by its identity."""
    outcomes = {}
    for identity, study in {_identity(study): study for study in map(with_perfect_foresight, studies)}.items():
        try:
            prepared[identity] = prepared.get(identity) or prepare_variant(study)
        except InputError as error:
            outcomes[identity] = Outcome(error=error)
    order = list(prepared)
    progress(f"Starting {text.count(len(order), 'run')}", _SHARE_OF_CHECKS)
    with sweep(studies[0], address, _controlled_figures) as run_variants:
        for ended, (index, outcome) in enumerate(run_variants(map(prepared.pop, order)), start=1):
            outcomes[order[index]] = outcome
            progress(f"Ran {ended} of {len(order)}", _SHARE_OF_CHECKS + (0.99 - _SHARE_OF_CHECKS) * ended / len(order))
    return outcomes


def _comparison_of(variation: Variation, rows: list[Row]) -> Comparison:
    variants = [row for row in rows if row.kind == VARIANT]
    summaries = [row.outcome.summary for row in variants if not row.outcome.error]
    if not summaries:
        raise SolveError(f"Every variant failed. The first, {variants[0].name}: {variants[0].outcome.warnings[0]}")
    runs = _run_table(rows, list(variation.values))
    everywhere = common_warnings(summaries)
    summary = {
        **folder.COMPARISON.head,
        "varied": variation.values,
        **winners(runs),
        "study": {
            key: value if all(run["study"][key] == value for run in summaries) else None
            for key, value in summaries[0]["study"].items()
        },
        "notes": variation.notes,
        "warnings": [*_warnings(rows, summaries), *everywhere],
        "run_warnings": [
            {"run": row.name, "warnings": warnings}
            for row in rows
            if (warnings := [warning for warning in row.outcome.warnings if warning not in everywhere])
        ],
        "assumptions": list(dict.fromkeys(note for run in summaries for note in run["assumptions"])),
    }
    return Comparison(runs, summary)


def _warnings(rows: list[Row], summaries: list[dict[str, Any]]) -> Iterator[str]:
    if failed := [row.name for row in rows if row.outcome.error]:
        yield f"{text.count(len(failed), 'run')} failed, with no figures: {names.some(failed)}."
    if len({summary["study"]["currency"] for summary in summaries}) > 1:
        yield "The variants have different currencies, and their costs are compared as bare numbers."
    if len({f"{summary['tolerance_kw']:.3g}" for summary in summaries}) > 1:
        yield "The variants differ in how near to the plan counts as on it. --set tolerance_kw gives them all the same."


def _common_figures(summary: dict[str, Any], side: dict[str, Any]) -> dict[str, Any]:
    """Return the figures that a row has whether `side` is the run with control or the one without."""
    uncontrolled = summary["uncontrolled"]
    return {key: side[key] for key in _BOTH_SIDES} | {
        "adjusted_cost": side["comparable_cost"],
        "cars_behind_kwh": sum(side[key] - uncontrolled[key] for key in ("undelivered_kwh", "outstanding_kwh")),
        "cars_short": side["cars"]["short"],
        "unsupplied_kw": summary["unsupplied_kw"],
        "simulated_days": summary["study"]["days"],
    }


def _controlled_figures(results: Results) -> dict[str, Any]:
    summary = as_committed(results.summary)
    return (
        _common_figures(summary, summary)
        | {key: summary[key] for key in _WITH_CONTROL}
        | {f"forecast_{score}": summary["forecast"][score] for score in FORECAST_SCORES}
        | {"security": summary["study"]["security"], "over_limit_ticks": over_limit_ticks(summary)}
    )


def _uncontrolled_figures(summary: dict[str, Any]) -> dict[str, Any]:
    return _common_figures(summary, summary["uncontrolled"]) | {"stored_change_kwh": 0.0, "over_limit_ticks": 0}


def _rows_of(variation: Variation, outcomes: dict[str, Outcome]) -> list[Row]:
    """Return the variants' rows, and then one for each distinct reference."""
    variants, references = [], dict[tuple[str, Hashable], Row]()
    for variant in variation.variants:
        assert variant.study is not None
        row = Row(VARIANT, variant.name, variant.choices, outcomes[_identity(variant.study)])
        variants.append(row)
        if not row.outcome.error:
            figures = _uncontrolled_figures(row.outcome.summary)
            idle = Row(UNCONTROLLED, "", {}, Outcome(figures))
            row.references[UNCONTROLLED] = references.setdefault((UNCONTROLLED, alike(figures.values())), idle)
        perfect = _identity(with_perfect_foresight(variant.study))
        row.references[PERFECT] = references.setdefault((PERFECT, perfect), Row(PERFECT, "", {}, outcomes[perfect]))
    rows = [*variants, *(row for kind in _TITLES for row in _named_references(kind, variants, list(variation.values)))]
    for row, name in zip(rows, names.distinct(row.name for row in rows), strict=True):
        row.name = name
    return rows


def _named_references(kind: str, variants: list[Row], keys: list[str]) -> list[Row]:
    """Return the references of one kind, each named for what its variants have in common."""
    variants_served = defaultdict[Row, list[names.Choices]](list)
    for variant in variants:
        if kind in variant.references:
            variants_served[variant.references[kind]].append(variant.choices)
    all_choices = [choices for group in variants_served.values() for choices in group]
    for row, group in variants_served.items():
        row.name = ", ".join(filter(None, [_TITLES[kind], names.group_name(group, all_choices, keys)]))
        if len(variants_served) > 1:
            row.choices = {key: value for key, value in group[0].items() if all(c.get(key) == value for c in group)}
    return list(variants_served)


def _run_table(rows: list[Row], keys: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "run": row.name,
            "kind": row.kind,
            **{key: row.choices.get(key) for key in keys},
            "failed": bool(row.outcome.error),
            **{name: row.outcome.figure(name) for name in _FIGURES},
            **{f"{kind}_run": row.references[kind].name if kind in row.references else None for kind in _TITLES},
        }
        for row in rows
    )
