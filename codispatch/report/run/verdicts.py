"""The three answers at the top of the page. docs/results.md defines the figures that they judge."""

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from codispatch.model.results import Results
from codispatch.report import text
from codispatch.report.comparable_cost import COST_PARTS, any_cost, same_cost
from codispatch.report.metrics import (
    SHORT_KWH,
    agrees_with_pandapower,
    as_committed,
    over_limit_ticks,
    shared_over_steps,
)
from codispatch.report.run.control import revises

Grade = Literal["good", "mixed", "bad", "neutral"]

FOLLOWED_RATIO = 0.95
"""The plan counts as followed if every feeder is within the tolerance at this share of its steps..."""
FOLLOWED_MISMATCH = 0.01
"""...and, if any step is not, the mismatch is at most this share of the energy imported and exported."""
MISSED_RATIO = 0.5
PROMISE_MARGIN = 0.03
"""A share of steps on plan that is at most this far below a promise still keeps it."""
_HIGHER_PEAK = 1.1
_NOTABLE_SHARE = 0.1
"""Cars that are left out put the grid's verdict in doubt if they would add this share of a day's import."""
UNKNOWN = "unknown"


@dataclass(frozen=True)
class Card:
    """A verdict on a run. `headline` and each of `details` are a label, the figure with control, and that without."""

    question: str
    grade: Grade
    verdict: str
    headline: tuple[str, ...]
    details: list[tuple[str, ...]]
    note: str = ""


@dataclass(frozen=True)
class Answer:
    """A verdict with no uncontrolled figure beside it. `headline` and each of `details` are a label and a value."""

    question: str
    grade: Grade
    verdict: str
    headline: tuple[str, str]
    details: list[tuple[str, str]]


def promise(summary: dict[str, Any]) -> str:
    """Set what the plans announced beside what the run achieved, or return "" if they announced nothing."""
    expected, promised, achieved = (summary[f"{which}tracking_ratio"] for which in ("expected_", "promised_", ""))
    if expected is None or achieved is None:
        return ""
    words = f"The plans expected {text.share(expected)} of the steps to be on plan"
    if security := summary["study"]["security"]:
        words += f", and promised {text.share(promised)} where {text.share(security)} was asked for"
    return f"{words}. The run achieved {text.share(achieved)}."


def cards(results: Results) -> list[Card]:
    """Answer whether the run followed its plan, what it cost, and whether the grid held."""
    committed = as_committed(results.summary)
    return [_plan_card(committed), _cost_card(results.feeders, committed), _grid_card(results)]


def _both(summary: dict[str, Any], figure: str) -> tuple[Any, Any]:
    return summary[figure], summary["uncontrolled"][figure]


def _steps(steps: int, summary: dict[str, Any]) -> str:
    return text.count(steps, "step" if len(summary["feeders"]) == 1 else "feeder step")


def _no_figures(summary: dict[str, Any]) -> str:
    return "Unknown: it failed at the start." if summary["failed"] else "Unknown: no load flow converged."


def _some_failed(summary: dict[str, Any]) -> str:
    return f"Not known in full: {text.count(len(summary['failed']), 'feeder')} failed."


def _broke_limits(summary: dict[str, Any]) -> bool:
    return bool(summary["over_limit_steps"] or over_limit_ticks(summary) or shared_over_steps(summary)[0])


def _left_cars_short(summary: dict[str, Any]) -> bool:
    """Whether cars lack energy that they would have had without control."""
    return bool(summary["undelivered_kwh"] > summary["uncontrolled"]["undelivered_kwh"] + SHORT_KWH)


def _plan_card(summary: dict[str, Any]) -> Card:
    grade, verdict = _tracking_verdict(summary)
    if grade == "good" and _broke_limits(summary):
        grade, verdict = "mixed", "Yes, but limits were broken on the way."
    elif grade == "good" and _left_cars_short(summary):
        grade, verdict = "mixed", "Yes, but cars went short on the way."
    headline = ("Steps on plan", *map(text.share, _both(summary, "tracking_ratio")))
    details = [
        ("Energy off plan", *text.alike("kWh", *_both(summary, "mismatch_kwh"))),
        ("RMS deviation", *text.alike("kW", *_both(summary, "rmse_kw"))),
        ("Largest deviation", *text.alike("kW", *_both(summary, "max_error_kw"))),
    ]
    note = f"A step is on plan within ±{text.amount(summary['tolerance_kw'], 'kW')}."
    if summary["promised_tracking_ratio"] is not None:
        said = "promised" if summary["study"]["security"] else "expected"
        details.insert(0, (f"Steps {said}", text.share(summary["promised_tracking_ratio"]), text.MISSING))
    if revises(summary["study"]) and summary["revised_kwh"] is not None:
        note += (
            f" The plan is the last commitment: re-dispatch moved it by {text.amount(summary['revised_kwh'], 'kWh')}."
        )
    return Card("Did it follow the plan?", grade, verdict, headline, details, note)


def _tracking_verdict(summary: dict[str, Any]) -> tuple[Grade, str]:
    ratio = summary["tracking_ratio"]
    if ratio is None:
        return "bad", _no_figures(summary)
    if summary["study"]["security"]:
        return _security_verdict(summary)
    grade, verdict = _closeness_verdict(summary)
    if grade == "good" or summary["study"]["plan_before_money"] or summary["failed"] or summary["diverged_steps"]:
        return grade, verdict
    if not any_cost([summary["imbalance_cost"]]):
        return "neutral", f"{verdict} That cost nothing, and the study does not ask for a reliable plan."
    (cost,) = text.money(summary["study"]["currency"], summary["imbalance_cost"])
    return "neutral", f"{verdict} The imbalance, which control weighs against other costs, came to {cost}."


def _closeness_verdict(summary: dict[str, Any]) -> tuple[Grade, str]:
    """Judge how near the run stayed to its plan, whether or not it was meant to."""
    ratio = summary["tracking_ratio"]
    if ratio < FOLLOWED_RATIO:
        missed = f"it was off plan at {text.share(1 - ratio)} of the steps{_worst_feeder(summary)}."
        return ("bad", f"No: {missed}") if ratio < MISSED_RATIO else ("mixed", f"Partly: {missed}")
    if doubt := _doubt(summary, FOLLOWED_RATIO):
        return "mixed", doubt
    if ratio == 1:
        return "good", "Yes, at every step."
    if summary["mismatch_kwh"] > FOLLOWED_MISMATCH * (summary["import_kwh"] + summary["export_kwh"]):
        return "mixed", "Mostly, but the few misses were large."
    return "good", "Yes, at nearly every step."


def _worst_feeder(summary: dict[str, Any]) -> str:
    ratios = {
        name: figures["tracking_ratio"]
        for name, figures in summary["feeders"].items()
        if figures["tracking_ratio"] is not None
    }
    name = min(ratios, key=ratios.__getitem__)
    return f", and {name} at {text.share(1 - ratios[name])}" if len(ratios) > 1 else ""


def _security_verdict(summary: dict[str, Any]) -> tuple[Grade, str]:
    """Judge the run by the security level that was asked for. The size of the misses does not count here."""
    ratio, security, promised = (
        summary["tracking_ratio"],
        summary["study"]["security"],
        summary["promised_tracking_ratio"],
    )
    against = f"on plan at {text.share(ratio)} of the steps, where {text.share(security)} was asked for"
    if falls_short(ratio, security):
        if promised is not None and not falls_short(ratio, promised):
            return "mixed", f"No, as the plans had announced: {against}."
        return "bad", f"No: {against}."
    if ratio < security:
        return "mixed", f"Nearly: {against}."
    if doubt := _doubt(summary, security):
        return "mixed", doubt
    return "good", f"Yes: {against}."


def _doubt(summary: dict[str, Any], level: float) -> str:
    """Say why a run that reached the level as a whole may not have reached it everywhere, or return ""."""
    if summary["failed"]:
        return _some_failed(summary)
    if summary["diverged_steps"]:
        return f"Not known in full: {_steps(summary['diverged_steps'], summary)} diverged."
    behind = sum(feeder["tracking_ratio"] < level for feeder in summary["feeders"].values())
    return f"Mostly, but {text.count(behind, 'feeder')} did not." if behind else ""


def falls_short(achieved: Any, promised: Any) -> Any:
    """Whether a share of steps on plan misses a promise by more than the margin. Takes numbers or columns."""
    return promised - achieved > PROMISE_MARGIN + 1e-12


def _cost_card(feeders: pd.DataFrame, summary: dict[str, Any]) -> Card:
    parts = {
        label: figure
        for label, figure in COST_PARTS.items()
        if figure in ("energy_cost", "imbalance_cost") or any_cost(_both(summary, figure))
    }
    sums = text.money("", *(cost for figure in ("comparable_cost", *parts.values()) for cost in _both(summary, figure)))
    details: list[tuple[str, ...]] = list(zip(parts, sums[2::2], sums[3::2], strict=True))
    notes = [_stored_note(summary["stored_change_kwh"])] if (feeders.stored_max_kwh > 0).any() else []
    if round(summary["outstanding_kwh"], 1):
        notes.append(f"Cars that are still plugged in have {text.amount(summary['outstanding_kwh'], 'kWh')} to take.")
    if curtailed := curtailment_note(summary):
        notes.append(curtailed)
    if round(summary["generated_kwh"], 1):
        notes.append(f"Generators gave {text.amount(summary['generated_kwh'], 'kWh')}.")
    currency = summary["study"]["currency"]
    headline = (f"Comparable cost in {currency}" if currency else "Comparable cost", *sums[:2])
    return Card("What did it cost?", *_cost_verdict(summary), headline, details, " ".join(notes))


def curtailment_note(summary: dict[str, Any]) -> str:
    """Say how much PV was curtailed and why, or return "" if none was."""
    total_kwh, limit_kwh, money_kwh = (summary[f"curtailed{cause}_kwh"] for cause in ("", "_for_limit", "_for_money"))
    if not round(total_kwh, 1):
        return ""
    words = f"{text.amount(total_kwh, 'kWh')} of PV was curtailed"
    if limit_kwh is None:
        return f"{words}."
    causes = {
        "to keep a limit": limit_kwh,
        "to save money": money_kwh,
        "to follow the plan": total_kwh - limit_kwh - money_kwh,
    }
    notable = {cause: part_kwh for cause, part_kwh in causes.items() if round(part_kwh, 1)}
    if len(notable) < 2:
        return f"{words} {max(causes, key=causes.__getitem__)}."
    parts = [f"{text.amount(part_kwh, 'kWh')} {cause}" for cause, part_kwh in notable.items()]
    return f"{words}: {text.listing(parts)}."


def _stored_note(change_kwh: float) -> str:
    if round(change_kwh, 3) == 0:
        return "The batteries end with the energy that they started with."
    change = f"{text.amount(abs(change_kwh), 'kWh')} {'more' if change_kwh > 0 else 'less'}"
    return f"The batteries end with {change} than they started with."


def _cost_verdict(summary: dict[str, Any]) -> tuple[Grade, str]:
    if summary["total_cost"] is None:
        return "bad", _no_figures(summary)
    cost, uncontrolled_cost = _both(summary, "comparable_cost")
    if cost is None:
        return "mixed", "Unknown: steps without figures would count in no cost."
    if uncontrolled_cost is None:
        return "mixed", "The saving is unknown: without control, the load flow diverged."
    if same_cost(cost, uncontrolled_cost):
        if _left_cars_short(summary):
            return "mixed", "About the same as without control, but cars go short."
        return "neutral", "About the same as without control."
    difference = text.money(summary["study"]["currency"], abs(uncontrolled_cost - cost))[0]
    if cost > uncontrolled_cost:
        return "mixed", f"{difference} more than without control."
    caveats = {
        "limits were broken": _broke_limits(summary),
        "cars go short": _left_cars_short(summary),
        "some load has no supply": summary["unsupplied_kw"] > 0,
        "the plan was not held": _tracking_verdict(summary)[0] in ("mixed", "bad"),
    }
    if caveat := next((words for words, applies in caveats.items() if applies), None):
        return "mixed", f"{difference} less than without control, but {caveat}."
    return "good", f"{difference} less than without control."


def _grid_card(results: Results) -> Card:
    feeders, shared, summary = results.feeders, results.shared, results.summary
    has_own_limit = any(
        limit is not None for feeder in summary["feeders"].values() for limit in feeder["limits"].values()
    )
    limited = has_own_limit or results.groups is not None or shared is not None
    diverged = diverged_steps(results)
    details = [("Peak import", *_bounds("≥", text.alike("kW", *_both(summary, "peak_import_kw")), diverged))]
    for label, column, worst, unit, decimals in (
        ("Lowest voltage", "min_voltage_pu", "min", "pu", 3),
        ("Highest voltage", "max_voltage_pu", "max", "pu", 3),
        ("Highest loading", "max_loading_percent", "max", "%", 1),
    ):
        parts = [rows[[column, f"uncontrolled_{column}"]].agg(worst) for rows in (feeders, shared) if rows is not None]
        if (values := pd.DataFrame(parts).agg(worst)).notna().any():
            shown = [text.quantity(value, unit, decimals) for value in values]
            details.append((label, *_bounds("≥" if worst == "max" else "≤", shown, diverged)))
    if shared is not None:
        details.append(("Steps over a shared limit", *map(over_limit_text, shared_over_steps(summary), diverged)))
    if summary["circuits"]:
        details.append(("Ticks over a battery's limit", f"{over_limit_ticks(summary):,}", text.MISSING))
    if any(diverged):
        details.append(("Steps that diverged", *(f"{steps:,}" for steps in diverged)))
    if summary["unsupplied_kw"]:
        details.append(("Load without supply", *[text.amount(summary["unsupplied_kw"], "kW")] * 2))
    notes = [] if summary["study"]["network"] else ["Without a network, no voltage or loading was checked."]
    peak_kw, uncontrolled_peak_kw = (peak_kw or 0 for peak_kw in _both(summary, "peak_import_kw"))
    if peak_kw > _HIGHER_PEAK * uncontrolled_peak_kw > 0 and feeders.import_per_kwh.nunique() > 1 and not any(diverged):
        notes.append(
            "Plans that buy in cheap hours raise the peak, unless limits.import_kw or a demand charge holds it."
        )
    broken = [
        over_limit_text(figures["over_limit_steps"], steps)
        if limited and figures["total_cost"] is not None
        else text.MISSING
        for figures, steps in zip((summary, summary["uncontrolled"]), diverged, strict=True)
    ]
    headline = ("Steps over a limit" if len(summary["feeders"]) == 1 else "Feeder steps over a limit", *broken)
    question = "Did the limits hold?" if summary["circuits"] else "Did the grid hold?"
    return Card(question, *_grid_verdict(summary, diverged, limited=limited), headline, details, " ".join(notes))


def diverged_steps(results: Results) -> tuple[int, int]:
    """Count the steps whose load flow diverged, with and without control.

    Where every feeder has its figures, those of a trunk above them count.
    """
    counts = list(_both(results.summary, "diverged_steps"))
    if results.shared is not None and not results.summary["failed"]:
        in_trunks = results.shared[["actual_kw", "uncontrolled_kw"]].isna().sum()
        counts = [count or int(in_trunk) for count, in_trunk in zip(counts, in_trunks, strict=True)]
    return counts[0], counts[1]


def over_limit_text(over_limit_steps: int, diverged: int) -> str:
    """Write a count of steps over a limit. If steps diverged it is only a lower bound, and 0 says nothing."""
    if not diverged:
        return f"{over_limit_steps:,}"
    return f"≥\u00a0{over_limit_steps:,}" if over_limit_steps else UNKNOWN


def _bounds(sign: str, extremes: list[str], diverged: tuple[int, int]) -> list[str]:
    """Mark the extremes of a run with diverged steps as bounds, since those steps may have been the worst."""
    return [
        f"{sign}\u00a0{extreme}" if steps and extreme != text.MISSING else extreme
        for extreme, steps in zip(extremes, diverged, strict=True)
    ]


def _grid_verdict(summary: dict[str, Any], diverged: tuple[int, int], *, limited: bool) -> tuple[Grade, str]:
    broken, uncontrolled_broken = _both(summary, "over_limit_steps")
    shared, uncontrolled_shared = shared_over_steps(summary)
    faults = {
        f"{text.amount(summary['unsupplied_kw'], 'kW')} of load has no supply": summary["unsupplied_kw"],
        f"a limit was broken at {_steps(broken, summary)}": broken,
        f"a shared limit was broken at {text.count(shared, 'step')}": shared,
        f"a battery broke a limit of its circuit in {text.count(over_limit_ticks(summary), 'tick')}": over_limit_ticks(
            summary
        ),
    }
    found = [fault for fault, extent in faults.items() if extent]
    divergence = f"the load flow diverged at {_steps(diverged[0], summary)}"
    if found:
        return "bad", f"No: {', and '.join(found + [divergence] * bool(diverged[0]))}."
    if diverged[0]:
        return "bad", f"Unknown: {divergence}."
    if summary["failed"]:
        return "mixed", _some_failed(summary)
    gaps = summary["pandapower_gap_kw"], summary["pandapower_gap_pu"]
    if not agrees_with_pandapower(*gaps, summary["study"].get("phases", 1)):
        return "mixed", "Unknown: pandapower's load flow gives other results."
    if summary["unsupplied_generation_kw"]:
        generation = text.amount(summary["unsupplied_generation_kw"], "kW")
        return "mixed", f"Only in part: {generation} of generation is cut off, and was left out."
    if unchecked := summary["study"]["unchecked_limits"]:
        return "mixed", f"Not known in full: without a network, {text.listing(unchecked)} cannot be checked."
    daily_import_kwh = summary["uncontrolled"]["import_kwh"] / summary["study"]["days"]
    if limited and summary["left_out_kwh"] > _NOTABLE_SHARE * daily_import_kwh:
        left_out = text.amount(summary["left_out_kwh"], "kWh")
        return "mixed", f"Not known in full: cars that came before the start are left out, with {left_out} yet to take."
    if not limited and summary["circuits"]:
        return "good", "The batteries kept their limits. The study sets none for the grid."
    if not limited:
        return "neutral", "Not checked: the study sets no limits."
    if uncontrolled_broken or uncontrolled_shared:
        return "good", "Yes, and without control it would not have."
    if diverged[1]:
        return "good", f"Yes. Without control it is unknown: the load flow diverged at {_steps(diverged[1], summary)}."
    return "good", "Yes: every limit held at every step."
