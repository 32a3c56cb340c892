"""The three answers at the top of a comparison. They take its runs as `runs.judged` returns them."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from codispatch.model.arrays import BoolArray
from codispatch.report import text
from codispatch.report.comparison.runs import PERFECT, VARIANT, eligible, flaws_named, ranked
from codispatch.report.run.verdicts import MISSED_RATIO, PROMISE_MARGIN, Answer, Grade, falls_short

_CHEAPEST, _MOST_RELIABLE = "Which is cheapest?", "Which is most reliable?"
_SAME_COST = 0.005
_FEW_DAYS = 28
_MOST_LISTED = 5


def answers(runs: pd.DataFrame, summary: dict[str, Any]) -> list[Answer]:
    """Answer which variant is cheapest, which is most reliable, and whether the promises were kept."""
    if summary["cheapest"] is None:
        unknown = "Unknown: in every variant that ran, a load flow diverged or a feeder failed."
        cards = [
            Answer(question, "bad", unknown, ("Variants ranked", "none"), [])
            for question in (_CHEAPEST, _MOST_RELIABLE)
        ]
    else:
        cards = [_cheapest(runs, summary), _most_reliable(runs, summary)]
    return [*cards, _promises(runs[runs.kind == VARIANT])]


def per_day(runs: pd.DataFrame) -> bool:
    """Whether sums must be shown per day, since the runs differ in length."""
    return bool(runs.simulated_days.nunique() > 1)


def _money(amount: float, run: pd.Series, runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    days, words = (run.simulated_days, " a day") if per_day(runs) and pd.notna(amount) else (1, "")
    return text.money(summary["study"]["currency"] or "", amount / days)[0] + words


def _flaws(run: pd.Series) -> list[str]:
    counts = {
        "It broke a limit at {}.": (run.over_limit_steps, "step"),
        "It broke a battery's limit in {}.": (run.over_limit_ticks, "tick"),
        "It left {} short.": (run.cars_short, "car"),
    }
    flaws = [words.format(text.count(int(count), noun)) for words, (count, noun) in counts.items() if count]
    return [f"{text.amount(run.unsupplied_kw, 'kW')} of load has no supply."] * bool(run.unsupplied_kw) + flaws


def _numbered(variants: pd.DataFrame) -> str:
    if len(variants) > _MOST_LISTED:
        return text.count(len(variants), "variant")
    return f"variant{'s' * (len(variants) > 1)} {', '.join(map(str, sorted(variants.index)))}"


def _remarks(tied: pd.DataFrame, passed_over: pd.DataFrame, better: str) -> Iterator[str]:
    """Name the variants that tie with the winner, and the better ones that were passed over."""
    if len(tied):
        yield f"It ties with {_numbered(tied)}."
    if len(passed_over):
        yield f"Passed over: {_numbered(passed_over)}, {better.lower()} but with {flaws_named(passed_over)}."


def _is_eligible(variants: pd.DataFrame, runs: pd.DataFrame) -> BoolArray:
    """Mark the variants that could have won. One that was passed over ties with no winner."""
    candidates = ranked(runs)
    return variants.index.isin(eligible(candidates, candidates.simulated_days).index)


def _winner(variants: pd.DataFrame, name: str) -> tuple[pd.Series, pd.DataFrame]:
    """Split the variants into the one with this name and the others."""
    return variants[variants.run == name].iloc[0], variants[variants.run != name]


def _cheapest(runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    best, others = _winner(ranked(runs), summary["cheapest"])
    extra = (others.daily_cost - best.daily_cost) * best.simulated_days
    caveats = [*_flaws(best), *(["No control costs less."] if best.saving < -_SAME_COST else [])]
    sentences = [f"Variant {best.name}: {best.run}.", *caveats]
    sentences += _remarks(
        others[(extra.abs() <= _SAME_COST) & _is_eligible(others, runs)], others[extra < -_SAME_COST], "Cheaper"
    )
    if len(dearer := extra[extra > _SAME_COST]):
        sentences.append(f"Next is variant {dearer.idxmin()}, at {_money(dearer.min(), best, runs, summary)} more.")
    if (runs.kind == PERFECT).sum() > 1:
        sentences.append("The settings differ too, and no cost includes the price of equipment.")
    details = [
        ("Saved on no control", _money(best.saving, best, runs, summary)),
        ("Above perfect foresight", _money(best.above_perfect, best, runs, summary)),
        ("Steps on plan", text.share(best.tracking_ratio)),
    ]
    headline = ("Comparable cost", _money(best.comparable_cost, best, runs, summary))
    return Answer(_CHEAPEST, "mixed" if caveats else "good", " ".join(sentences), headline, details)


def _most_reliable(runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    (best, others), (cheapest, _) = (_winner(ranked(runs), summary[key]) for key in ("most_reliable", "cheapest"))
    caveats = _flaws(best)
    if best.tracking_ratio < MISSED_RATIO:
        caveats.append("Even so, it was off plan at most steps.")
    if best.revised_kwh > 0:
        caveats.append(f"Re-dispatch moved its plan by {text.amount(best.revised_kwh, 'kWh')}.")
    lead = others.tracking_ratio - best.tracking_ratio
    remarks = _remarks(others[(lead == 0) & _is_eligible(others, runs)], others[lead > 0], "More reliable")
    details = [
        ("Energy off plan", text.amount(best.mismatch_kwh, "kWh")),
        ("Comparable cost", _money(best.comparable_cost, best, runs, summary)),
        (
            "Above the cheapest",
            _money((best.daily_cost - cheapest.daily_cost) * best.simulated_days, best, runs, summary),
        ),
    ]
    verdict = " ".join([f"Variant {best.name}: {best.run}.", *caveats, *remarks])
    headline = ("Steps on plan", text.share(best.tracking_ratio))
    return Answer(_MOST_RELIABLE, "mixed" if caveats else "good", verdict, headline, details)


def _promises(variants: pd.DataFrame) -> Answer:
    question, made = "Were the promises kept?", variants[variants.shortfall.notna()]
    if made.empty:
        return Answer(question, "neutral", "No variant has a promise to judge.", ("Kept", text.MISSING), [])
    broken = made[made.broke_promise]
    margin, worst = f"{100 * PROMISE_MARGIN:g} points", made.loc[made.shortfall.idxmax()]
    grade: Grade = "good" if broken.empty else "bad" if len(broken) > len(made) / 2 else "mixed"
    if len(broken):
        verdict = f"{'No' if len(broken) == len(made) else 'Not all'}. Over {margin} short: {_numbered(broken)}."
        if worst.simulated_days < _FEW_DAYS:
            verdict += " On so few days, that may be bad luck."
    elif worst.shortfall > 0:
        verdict = f"Yes, to within {margin}."
    else:
        verdict = "Yes: each was on plan at least as often as it promised."
    if len(missed := made[falls_short(made.tracking_ratio, made.security)]):
        grade = "mixed" if grade == "good" else grade
        verdict += f" {_numbered(missed).capitalize()} did not reach the security asked for."
    details = [
        ("Closest to breaking it" if worst.shortfall <= 0 else "Furthest short", f"variant {worst.name}"),
        ("It promised", text.share(worst.promised_tracking_ratio)),
        ("It achieved", text.share(worst.tracking_ratio)),
    ]
    if len(made) < len(variants):
        details.append(("Without a promise", text.count(len(variants) - len(made), "variant")))
    return Answer(question, grade, verdict, ("Kept", f"{len(made) - len(broken):,} of {len(made):,}"), details)
