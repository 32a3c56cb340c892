"""Variants of a study side by side, beside no control and perfect foresight. See docs/compare.md."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from codispatch.model.errors import InputError, SolveError
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.methods import CommitmentOptions, DeterministicOptions
from codispatch.model.schema.study import Study
from codispatch.report import text
from codispatch.report import variant_names as names
from codispatch.report.comparison import page as comparison_page
from codispatch.report.comparison.runs import VARIANT, winners
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.comparison.table import Outcome, Row, outcome_of, rows_of, run_table
from codispatch.studies.comparison.variants import RawStudy, Variant, Variation, raise_faults, vary_study
from codispatch.studies.run import require_runnable
from codispatch.studies.storage import folder
from codispatch.studies.storage.fingerprint import input_files
from codispatch.studies.sweep import prepare_variant, sweep

Progress = Callable[[str, float], None]
_SHARE_OF_CHECKS = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table and the summary of a comparison's folder."""

    runs: pd.DataFrame
    summary: dict[str, Any]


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
    tell = progress or (lambda doing, share: None)
    studies = [variant.study for variant in variation.variants if variant.study]
    if studies:
        require_runnable(studies[0], address)
    with folder.claim(out, folder.COMPARISON, input_files(*studies)) as claimed:
        prepared = _prepare_all(variation.variants, tell)
        outcomes = _run_all(studies, prepared, address, tell)
        pairs = [(outcomes[_identity(study)], _identity(foreseen(study))) for study in studies]
        comparison = _collect(variation, rows_of(variation, pairs, outcomes))
        if claimed:
            page = comparison_page.render(comparison.runs, comparison.summary)
            claimed.save_runs(comparison.runs, page, comparison.summary)
    tell("Done", 1)
    return comparison


def foreseen(study: Study) -> Study:
    """The same site with perfect foresight. Whatever only copes with uncertainty is reset, so variants can share it."""
    usual = {key: Study.model_fields[key].default for key in ("name", "seed", "replan", "track", "disperse", "shards")}
    generates = any(entry.kind == "generator" for entry in study.devices)  # No other planner can start one.
    plan = (CommitmentOptions if generates else DeterministicOptions)(lookahead=study.plan.lookahead)
    return study.model_copy(update=usual | {"forecast": PerfectOptions(), "plan": plan})


def _identity(study: Study) -> str:
    return study.model_dump_json()


def _prepare_all(variants: list[Variant], tell: Progress) -> dict[str, Prepared]:
    prepared, faults = {}, [variant.faults for variant in variants]
    for index, variant in enumerate(variants):
        tell(f"Checking variant {index + 1} of {len(variants)}", _SHARE_OF_CHECKS * index / len(variants))
        if variant.study:
            try:
                prepared[_identity(variant.study)] = prepare_variant(variant.study)
            except InputError as error:
                faults[index] = list(error.faults)
    raise_faults(variants, faults)
    return prepared


def _run_all(
    studies: list[Study], prepared: dict[str, Prepared], address: str | None, tell: Progress
) -> dict[str, Outcome | str]:
    """The variants and their references, each once. A run that failed has the reason."""
    outcomes: dict[str, Outcome | str] = {}
    for identity, study in {_identity(study): study for study in map(foreseen, studies)}.items():
        try:
            prepared[identity] = prepared.get(identity) or prepare_variant(study)
        except InputError as error:
            outcomes[identity] = str(error)
    order = list(prepared)
    tell(f"Starting {text.count(len(order), 'run')}", _SHARE_OF_CHECKS)
    with sweep(studies[0], address) as runner:
        for ended, (index, found) in enumerate(runner.finish(map(prepared.pop, order), outcome_of), start=1):
            outcomes[order[index]] = str(found) if isinstance(found, Exception) else found
            tell(f"Ran {ended} of {len(order)}", _SHARE_OF_CHECKS + (0.99 - _SHARE_OF_CHECKS) * ended / len(order))
    return outcomes


def _collect(variation: Variation, rows: list[Row]) -> Comparison:
    variants = [row for row in rows if row.kind == VARIANT]
    summaries = [row.summary for row in variants if row.summary]
    if not summaries:
        raise SolveError(f"Every variant failed. The first, {variants[0].name}: {variants[0].warnings[0]}")
    runs = run_table(rows, list(variation.values))
    everywhere = [warning for warning in summaries[0]["warnings"] if all(warning in s["warnings"] for s in summaries)]
    summary = {
        **folder.COMPARISON.head,
        "varied": variation.values,
        **winners(runs),
        "study": {
            key: value if all(own["study"][key] == value for own in summaries) else None
            for key, value in summaries[0]["study"].items()
        },
        "notes": variation.notes,
        "warnings": [*_warnings(rows, summaries), *everywhere],
        "run_warnings": [
            {"run": row.name, "warnings": own}
            for row in rows
            if (own := [warning for warning in row.warnings if warning not in everywhere])
        ],
        "assumptions": list(dict.fromkeys(note for own in summaries for note in own["assumptions"])),
    }
    return Comparison(runs, summary)


def _warnings(rows: list[Row], summaries: list[dict[str, Any]]) -> Iterator[str]:
    if failed := [row.name for row in rows if row.figures["failed"]]:
        yield f"{text.count(len(failed), 'run')} failed, with no figures: {names.some(failed)}."
    if len({summary["study"]["currency"] for summary in summaries}) > 1:
        yield "The variants have different currencies, and their costs are compared as bare numbers."
    if len({f"{summary['tolerance_kw']:.3g}" for summary in summaries}) > 1:
        yield "The variants differ in how near to the plan counts as on it. --set tolerance_kw gives them all the same."
