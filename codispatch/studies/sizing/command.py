"""Find the battery size that keeps the plan, and what each size costs. docs/sizing.md describes the results.

References
----------
Stai et al. (2020), section 6.4. The search for a size that keeps the plan on a share of the days is ours.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.errors import InputError, SolveError
from codispatch.model.results import Results
from codispatch.model.schema.methods import DirectOptions
from codispatch.model.schema.study import Study
from codispatch.model.schema.tariffs import TariffSection
from codispatch.report import sizing as sizing_page
from codispatch.report import text
from codispatch.report.comparable_cost import ADJUSTMENTS
from codispatch.report.comparison.runs import eligible
from codispatch.report.metrics import as_committed, days_kept, over_limit_ticks, prorated_demand_cost
from codispatch.studies.build.prepare import plan_before_money
from codispatch.studies.build.tariffs import WHOLE_MONTH_NOTE
from codispatch.studies.run import Progress, no_progress, require_runnable
from codispatch.studies.sizing.options import SIGNIFICANCE, SizingOptions, checked_options
from codispatch.studies.storage import folder
from codispatch.studies.storage.fingerprint import input_files
from codispatch.studies.sweep import Outcome, Sweep, common_warnings, prepare_variant, sweep

_PRECISION = 0.05
"""Bisection ends when a size that is too small lies within this share of one that is enough..."""
_MOST_HALVINGS = 8
"""...or after so many rounds, since an answer near 0 would never get there."""
_USUAL_HALVINGS = 4
_PLAN_FIGURES = ("days_kept", "mismatch_kwh", "daily_net_mismatch_kwh")
_HOLDING_NOTE = (
    "The days kept and the energy off plan come from further runs with track: direct, in which the batteries only "
    "hold the plan. Costs and limits are those under the study's tracker, which leaves the plan where that pays."
)
_RUNNING_COSTS = ("energy_cost", "demand_cost", "generation_cost", "wear_cost", *ADJUSTMENTS)


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """The table and the summary of a sizing's folder."""

    runs: pd.DataFrame
    summary: dict[str, Any]


def size(
    study: Study,
    *,
    sizes_kwh: Sequence[float] | None = None,
    replan: Sequence[str] | None = None,
    batteries: Sequence[str] | None = None,
    keep_power: bool = False,
    cost_per_kwh: float = 280,
    lifetime_years: float = 20,
    share: float = 0.95,
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
    progress: Progress | None = None,
) -> Sizing:
    """Run the study at every size and re-dispatch period, and find the sizes that keep the plan on `share` of the days.

    A size is the capacity of all the study's batteries together, or of the entries named in `batteries`. Their power
    grows with it, unless `keep_power`. `replan` lists periods such as "never" and "6h". The last three arguments are
    as in `run`.

    Raises `InputError` with every fault in the arguments, the data and the network, before any run.
    """
    require_runnable(study, address)
    with folder.claim(out, folder.SIZING, input_files(study)) as claimed:
        progress = progress or no_progress
        progress("Reading the data", 0)
        options = checked_options(
            study,
            sizes_kwh=sizes_kwh,
            replan=replan,
            batteries=batteries,
            keep_power=keep_power,
            cost_per_kwh=cost_per_kwh,
            lifetime_years=lifetime_years,
            share=share,
        )
        progress(f"Starting {text.count(len(options.periods) * len(options.sizes_kwh), 'variant')}", 0)
        with sweep(study, address, partial(_figures, tariff=study.tariff)) as run_variants:
            trials = _search(options, run_variants, progress)
        sizing = _sizing_of(options, trials)
        if claimed:
            page = sizing_page.render(sizing.runs, sizing.summary)
            claimed.save_runs(sizing.runs, page, sizing.summary)
    progress("Done", 1)
    return sizing


def _figures(results: Results, tariff: TariffSection) -> dict[str, Any]:
    """Return a run's row of the table."""
    summary, study = as_committed(results.summary), results.summary["study"]
    one_plan = bool(summary["city"] and summary["city"]["one_plan"])
    days = results.feeders.time.nunique() * study["step_s"] / 86400
    # The battery is paid for by the day, so a week's run must not weigh a whole month's demand charge against it.
    demand_cost = prorated_demand_cost(
        results.feeders, step_h=study["step_s"] / 3600, tariff=tariff, zone=study["timezone"]
    )
    costs = summary | {"demand_cost": demand_cost}
    return {
        "days_kept": days_kept(
            results.feeders, tolerance_kw=summary["tolerance_kw"], zone=study["timezone"], one_plan=one_plan
        ),
        **{key: summary[key] for key in ("mismatch_kwh", "daily_net_mismatch_kwh", "revised_kwh", "stored_change_kwh")},
        **{key: summary[key] for key in ("over_limit_steps", "diverged_steps", "unsupplied_kw", "comparable_cost")},
        "undelivered_kwh": summary["undelivered_kwh"],
        "over_limit_ticks": over_limit_ticks(summary),
        "cars_short": summary["cars"]["short"],
        **{f"daily_{key}": costs[key] and costs[key] / days for key in _RUNNING_COSTS},
        "daily_imbalance_cost": summary["daily_imbalance_cost"],
    }


@dataclass(frozen=True, eq=False)
class _Trial:
    """The runs at one size and one re-dispatch period. It is `enough` if the plan was kept on enough days."""

    period: str
    size_kwh: float
    bisected: bool
    enough: bool
    outcome: Outcome  # of the study's own methods, with the `_PLAN_FIGURES` of `holding`
    holding: Outcome  # with batteries that put the plan before money


def _bracket(trials: list[_Trial], period: str) -> tuple[float | None, float | None]:
    """Return the next size below the smallest that is enough, and that smallest. None stands for no such size."""
    of_period = [trial for trial in trials if trial.period == period]
    enough_kwh = min((trial.size_kwh for trial in of_period if trial.enough), default=None)
    smaller = [trial.size_kwh for trial in of_period if enough_kwh is None or trial.size_kwh < enough_kwh]
    return max(smaller, default=None), enough_kwh


def _search(options: SizingOptions, run_variants: Sweep, progress: Progress) -> list[_Trial]:
    """Try the listed sizes and then bisect, for all periods side by side. Return the trials by period and size.

    Which sizes are tried follows from the results alone, not from the order in which runs end.
    """
    periods = list(options.periods)[::-1]  # The longest runs go first.
    points = list(product(periods, options.sizes_kwh))
    listed = len(points)
    trials = []
    for halvings in range(1 + _MOST_HALVINGS):
        for point, outcome, holding in _run_points(options, points, run_variants):
            enough = outcome.figure("days_kept") >= options.days_needed
            trials.append(_Trial(*point, bisected=halvings > 0, enough=enough, outcome=outcome, holding=holding))
            ran = len(trials)
            doing = f"Narrowing the answer: ran {ran - listed} more" if halvings else f"Ran {ran} of {listed}"
            progress(doing, min(0.99, ran / (listed + len(periods) * _USUAL_HALVINGS)))
        points = list(_midpoints(trials, periods))
    return sorted(trials, key=lambda trial: (-periods.index(trial.period), trial.size_kwh))


def _run_points(
    options: SizingOptions, points: list[tuple[str, float]], run_variants: Sweep
) -> Iterator[tuple[tuple[str, float], Outcome, Outcome]]:
    """Yield each point as its runs end, with its two outcomes. One run gives both if the study puts its plan first."""
    changes = [{}] if plan_before_money(options.study) else [{}, {"track": DirectOptions()}]
    variants = (options.variant(*point).model_copy(update=change) for point in points for change in changes)
    ended: dict[int, Outcome] = {}
    for position, outcome in run_variants(map(prepare_variant, variants)):
        if isinstance(outcome.error, InputError):
            raise outcome.error
        ended[position] = outcome
        first = position - position % len(changes)
        own, holding = ended.get(first), ended.get(first + len(changes) - 1)
        if own and holding:
            failed = next((run for run in (own, holding) if run.error), None)
            plan_figures = {name: holding.figures.get(name) for name in _PLAN_FIGURES}
            yield points[first // len(changes)], failed or replace(own, figures=own.figures | plan_figures), holding


def _midpoints(trials: list[_Trial], periods: list[str]) -> Iterator[tuple[str, float]]:
    """Yield the next size to try for each period whose answer is not yet precise enough."""
    for period in periods:
        low_kwh, high_kwh = _bracket(trials, period)
        if low_kwh is not None and high_kwh is not None and low_kwh < (1 - _PRECISION) * high_kwh:
            yield period, float(f"{(low_kwh + high_kwh) / 2:.3g}")


def _sizing_of(options: SizingOptions, trials: list[_Trial]) -> Sizing:
    summaries = [trial.outcome.summary for trial in trials if not trial.outcome.error]
    if not summaries:
        raise SolveError(f"Every run failed. The first: {trials[0].outcome.error}")
    runs, study = _run_table(options, trials), options.study
    everywhere = common_warnings(summaries)
    settings = ("batteries", "keep_power", "cost_per_kwh", "lifetime_years", "share", "days_needed", "days_to_support")
    summary = {
        **folder.SIZING.head,
        "answers": [_answer(period, trials, runs[runs.replan == period]) for period in options.periods],
        **{key: getattr(options, key) for key in settings},
        "fixed": study.replan.fixed if study.replan else 1,
        "commitment": next((run["study"]["replan"]["commitment"] for run in summaries if run["study"]["replan"]), None),
        "tolerance_kw": summaries[0]["tolerance_kw"],
        "study": {key: value for key, value in summaries[0]["study"].items() if key != "replan"},
        "warnings": [*_duration_warnings(options), *_search_warnings(options, trials), *everywhere],
        "run_warnings": [
            {"replan": trial.period, "size_kwh": trial.size_kwh, "warnings": warnings}
            for trial in trials
            if (warnings := [warning for warning in trial.outcome.warnings if warning not in everywhere])
        ],
        "assumptions": [
            *dict.fromkeys(note for run in summaries for note in run["assumptions"] if note != WHOLE_MONTH_NOTE),
            *[_HOLDING_NOTE] * (not plan_before_money(study)),
        ],
    }
    return Sizing(runs, summary)


def _run_table(options: SizingOptions, trials: list[_Trial]) -> pd.DataFrame:
    runs = pd.DataFrame(
        {
            "replan": trial.period,
            "size_kwh": trial.size_kwh,
            "power_kw": options.power_kw(trial.size_kwh),
            "bisected": trial.bisected,
            "failed": bool(trial.outcome.error),
            "enough": trial.enough,
            **{name: trial.outcome.figure(name) for name in trial.outcome.figures},
            "daily_battery_cost": options.daily_battery_cost(trial.size_kwh),
        }
        for trial in trials
    )
    runs["daily_dispatch_cost"] = runs.daily_imbalance_cost + runs.daily_battery_cost
    runs["daily_total_cost"] = runs.daily_dispatch_cost + sum(runs[f"daily_{key}"] for key in _RUNNING_COSTS)
    return runs


def _answer(period: str, trials: list[_Trial], runs: pd.DataFrame) -> dict[str, Any]:
    """Return, for one period, the size that keeps the plan and the sizes that cost least."""
    too_small_kwh, size_kwh = _bracket(trials, period)
    candidates = eligible(runs[runs.comparable_cost.notna()].set_index("size_kwh"), days=1)
    cheapest = {
        f"least_{cost}_cost_size_kwh": None if candidates.empty else float(candidates[f"daily_{cost}_cost"].idxmin())
        for cost in ("dispatch", "total")
    }
    return {"replan": period, "size_kwh": size_kwh, "too_small_kwh": too_small_kwh, **cheapest}


def _duration_warnings(options: SizingOptions) -> Iterator[str]:
    days, share = options.study.days, options.share
    if options.days_to_support is None:
        yield f"No run can show that the plan is kept on all days. The answer holds for its {text.count(days, 'day')}."
    elif days < options.days_to_support:
        yield (
            f"A run of {text.count(days, 'day')} is too short to support {sizing_page.percent(share)} of days: a "
            f"battery that keeps only {100 * SIGNIFICANCE ** (1 / days):.3g} % of days gets through it without a miss "
            f"one time in {1 / SIGNIFICANCE:g}. Run at least {options.days_to_support:,} days, from every season that "
            "matters."
        )


def _search_warnings(options: SizingOptions, trials: list[_Trial]) -> Iterator[str]:
    if failed := sum(bool(trial.outcome.error) for trial in trials):
        yield f"{failed} of {len(trials)} runs failed. They have no figures, and count as not enough."
    for period in options.periods:
        enough_kwh = _bracket(trials, period)[1]
        below_kwh = np.inf if enough_kwh is None else enough_kwh
        yield from _near_misses([trial for trial in trials if trial.period == period and trial.size_kwh < below_kwh])
        short = [trial.size_kwh for trial in trials if trial.period == period and not trial.enough]
        if enough_kwh is not None and (larger := [size_kwh for size_kwh in short if size_kwh > enough_kwh]):
            yield (
                f"{sizing_page.period_name(period)}: more is not always better. {sizing_page.size_name(enough_kwh)} is "
                f"enough, but not {' or '.join(map(sizing_page.size_name, larger))}, so do not rely on that answer."
            )


def _near_misses(too_small: list[_Trial]) -> Iterator[str]:
    """Warn of the smallest size whose mean error is within the tolerance, since a few steps then decide the answer."""
    for trial in too_small:
        if trial.outcome.error or trial.outcome.figures["diverged_steps"]:
            continue
        summary = trial.holding.summary
        if summary["mismatch_kwh"] <= summary["tolerance_kw"] * 24 * summary["study"]["days"]:
            yield (
                f"{sizing_page.period_name(trial.period)}: {sizing_page.size_name(trial.size_kwh)} misses the plan by "
                f"only {text.amount(summary['mismatch_kwh'], 'kWh')} in all, and by at most "
                f"{text.amount(summary['max_error_kw'], 'kW')}. If that is good enough, raise tolerance_kw."
            )
            return
