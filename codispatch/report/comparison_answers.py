"""The three answers at the top of a comparison. They take its runs as `comparison_runs.judged` gives them."""

from typing import Any

import pandas as pd

from codispatch.report import names, text
from codispatch.report.comparison_runs import PERFECT, VARIANT, ranked
from codispatch.report.verdicts import PROMISE_MARGIN, Answer, Grade, falls_short

_CHEAPEST, _MOST_RELIABLE = "Which is cheapest?", "Which is most reliable?"
_SAME_COST = 0.005


def answers(runs: pd.DataFrame, summary: dict[str, Any]) -> list[Answer]:
    if summary["cheapest"] is None:
        unknown = "Unknown: in every variant that ran, a load flow diverged."
        found = [Answer(question, "bad", unknown, ("Variant", "none"), []) for question in (_CHEAPEST, _MOST_RELIABLE)]
    else:
        found = [_cheapest(runs, summary), _most_reliable(runs, summary)]
    return [*found, _promises(runs[runs.kind == VARIANT])]


def per_day(runs: pd.DataFrame) -> bool:
    """Whether sums must be shown per day, since the runs differ in length."""
    return bool(runs.simulated_days.nunique() > 1)


def _money(amount: float, run: pd.Series, runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    days, words = (run.simulated_days, " a day") if per_day(runs) and pd.notna(amount) else (1, "")
    return text.money(summary["study"]["currency"] or "", amount / days)[0] + words


def _flaws(run: pd.Series) -> list[str]:
    counts = {"It broke a limit at {}.": (run.over_limit_steps, "step"), "It left {} short.": (run.cars_short, "car")}
    return [words.format(text.count(int(count), noun)) for words, (count, noun) in counts.items() if count]


def _passed_over(better: pd.DataFrame, how: str) -> list[str]:
    if better.empty:
        return []
    return [f"{how}, but with limits broken or cars left short: {names.some(list(better.run), 2)}."]


def _cheapest(runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    field = ranked(runs)
    best = field[field.run == summary["cheapest"]].iloc[0]
    extra = (field.daily_cost - best.daily_cost)[field.run != best.run] * best.simulated_days
    rivals = extra[best.flawed | ~field.flawed[extra.index]]
    sentences = []
    if (tied := int((rivals < _SAME_COST).sum())) > 0:
        sentences.append(f"It ties with {text.count(tied, 'other variant')}.")
    elif len(rivals):
        sentences.append(
            f"The next, {field.run[rivals.idxmin()]}, costs {_money(rivals.min(), best, runs, summary)} more."
        )
    caveats = [*_flaws(best), *(["No control costs less."] if best.saving < -_SAME_COST else [])]
    sentences += [*caveats, *_passed_over(field.loc[extra.index[extra < -_SAME_COST]], "Cheaper")]
    if (runs.kind == PERFECT).sum() > 1:
        sentences.append("The settings differ too, and no cost includes the price of equipment.")
    details = [
        ("Adjusted cost", _money(best.adjusted_cost, best, runs, summary)),
        ("Saved on no control", _money(best.saving, best, runs, summary)),
        ("Above perfect foresight", _money(best.above_perfect, best, runs, summary)),
        ("Steps on plan", text.share(best.tracking_ratio)),
    ]
    verdict = " ".join(sentences) or "There is no other to compare it with."
    return Answer(_CHEAPEST, "mixed" if caveats else "good", verdict, (f"Variant {best.name}", best.run), details)


def _most_reliable(runs: pd.DataFrame, summary: dict[str, Any]) -> Answer:
    field = ranked(runs)
    best, cheapest = (field[field.run == summary[key]].iloc[0] for key in ("most_reliable", "cheapest"))
    sentences = [f"It was on plan at {text.share(best.tracking_ratio)} of the steps."]
    if best.run == cheapest.run:
        sentences.append("It is also the cheapest.")
    else:
        extra = (best.daily_cost - cheapest.daily_cost) * best.simulated_days
        sentences.append(f"It costs {_money(extra, best, runs, summary)} more than the cheapest.")
    if tied := int((field.tracking_ratio == best.tracking_ratio).sum()) - 1:
        sentences.append(f"It ties with {text.count(tied, 'other variant')}.")
    caveats = _flaws(best)
    if best.revised_kwh > 0:
        caveats.append(f"Re-dispatch moved its plan by {text.amount(best.revised_kwh, 'kWh')}.")
    sentences += [*caveats, *_passed_over(field[field.tracking_ratio > best.tracking_ratio], "More reliable")]
    details = [
        ("Adjusted cost", _money(best.adjusted_cost, best, runs, summary)),
        ("Energy off plan", text.amount(best.mismatch_kwh, "kWh")),
        ("Steps promised", text.share(best.promised_tracking_ratio)),
        ("Steps on plan", text.share(best.tracking_ratio)),
    ]
    grade: Grade = "mixed" if caveats else "good"
    return Answer(_MOST_RELIABLE, grade, " ".join(sentences), (f"Variant {best.name}", best.run), details)


def _promises(variants: pd.DataFrame) -> Answer:
    question, made = "Were the promises kept?", variants[variants.shortfall.notna()]
    if made.empty:
        return Answer(question, "neutral", "No variant has a promise to judge.", ("Kept", text.MISSING), [])
    broken = made[made.broke_promise].sort_values("shortfall", ascending=False, kind="stable")
    margin, worst = f"{100 * PROMISE_MARGIN:g} points", made.loc[made.shortfall.idxmax()]
    grade: Grade = "good" if broken.empty else "bad" if len(broken) == len(made) else "mixed"
    if len(broken):
        verdict = f"{'No' if grade == 'bad' else 'Not all'}. Over {margin} short: {names.some(list(broken.run), 2)}."
    elif worst.shortfall > 0:
        verdict = f"Yes, to within {margin}."
    else:
        verdict = "Yes: each was on plan at least as often as it promised."
    if missed := int(falls_short(made.tracking_ratio, made.security).sum()):
        grade = "mixed" if grade == "good" else grade
        verdict += f" {text.count(missed, 'variant')} did not reach the security asked for."
    details = [
        ("Closest to breaking it" if worst.shortfall <= 0 else "Furthest short", f"variant {worst.name}"),
        ("It promised", text.share(worst.promised_tracking_ratio)),
        ("It achieved", text.share(worst.tracking_ratio)),
    ]
    if len(made) < len(variants):
        details.append(("Without a promise", text.count(len(variants) - len(made), "variant")))
    return Answer(question, grade, verdict, ("Kept", f"{len(made) - len(broken):,} of {len(made):,}"), details)
