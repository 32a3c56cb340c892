"""The default methods beside no control, the simple rules, perfect foresight and the first release's defaults.

python benchmarks/scoreboard.py [NAME ...] [--tuning] [--set KEY=VALUE ...] [--skip-old] [--out DIR]

Tune with --tuning, which runs the same cases on other periods. A figure in bold misses its target.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reliability import row
from scoreboard_cases import CASES, PREPARED_FILES, Case

import codispatch
from codispatch.files.study import parse_override
from codispatch.report.run.baselines import RULES

OLD_DEFAULTS = {"forecast": "similar_days", "plan": {"method": "deterministic", "smoothing": 0}, "track": "direct"}
MOST_ABOVE_RULE = 0.005
LEAST_REMOVED = 0.9
CLEARLY_MORE_SHORT = 0.02  # of the cars
MOST_CPU_RATIO = 2


@dataclass(frozen=True)
class Run:
    """The figures of one run. A change is the mean from one step to the next."""

    summary: dict[str, Any]
    plan_change_kw: float
    uncontrolled_change_kw: float
    cpu_s: float

    @classmethod
    def of(cls, path: Path, keys: dict[str, Any]) -> "Run":
        started_s = time.process_time()
        results = codispatch.run(codispatch.load_study(path, keys))
        cpu_s = time.process_time() - started_s
        plan_kw, uncontrolled_kw = results.feeders[["plan_kw", "uncontrolled_kw"]].diff().abs().mean()
        return cls(results.summary, plan_kw, uncontrolled_kw, cpu_s)

    def by_way(self, figure: str) -> dict[str, Any]:
        return {name: way[figure] for name, way in self.summary["baselines"].items()}


@dataclass(frozen=True)
class Score:
    """A case under today's defaults, and under the first release's unless those were skipped."""

    case: Case
    ours: Run
    old: Run | None


class Verdicts:
    """Marks the figures that miss their target, and keeps the cases that met and missed each."""

    def __init__(self) -> None:
        self.by_target: dict[str, dict[str, bool]] = {}

    def judge(self, target: str, name: str, figure: object, met: bool) -> str:
        self.by_target.setdefault(target, {})[name] = met
        return f"{figure}" if met else f"**{figure}**"

    def show(self) -> None:
        table("Target", "Met", "Missed by")
        for target, cases in self.by_target.items():
            missed = [name for name, met in cases.items() if not met]
            row([target, f"{len(cases) - len(missed)} of {len(cases)}", ", ".join(missed)])


def table(*heading: str) -> None:
    print()
    row(heading, heading=True)


def money(cost: float | None) -> str:
    return "" if cost is None else f"{cost:,.{0 if abs(cost) >= 1000 else 2}f}"


def best_simple_way(run: Run) -> str:
    """Return the cheapest of no control and the rules, among those with the fewest steps over a limit."""
    over = run.by_way("over_limit_steps")
    costs = run.by_way("comparable_cost")
    return min((name for name in ("uncontrolled", *RULES) if name in costs), key=lambda name: (over[name], costs[name]))


def cost_row(score: Score, verdicts: Verdicts) -> None:
    name = score.case.name
    costs = score.ours.by_way("comparable_cost")
    best = best_simple_way(score.ours)
    above = (costs["coordinated"] - costs[best]) / abs(costs[best])
    target = f"cost at most {MOST_ABOVE_RULE:.1%} above the best rule"
    judged = verdicts.judge(target, name, f"{above:+.1%}", above <= MOST_ABOVE_RULE)
    others = (costs["uncontrolled"], costs.get("foresight"), score.old and score.old.summary["comparable_cost"])
    cpu = [f"{score.ours.cpu_s:.1f}", f"{score.ours.cpu_s / score.old.cpu_s:.1f}" if score.old else ""]
    row([name, money(costs["coordinated"]), best, money(costs[best]), judged, *map(money, others), *cpu])


def rule_table(scores: Sequence[Score]) -> None:
    table("Comparable cost (steps over a limit)", *RULES)
    for score in scores:
        over = score.ours.by_way("over_limit_steps")
        costs = score.ours.by_way("comparable_cost")
        cells = (money(costs.get(rule)) + (f" ({over[rule]})" if over.get(rule) else "") for rule in RULES)
        row([score.case.name, *cells])


def limit_table(scores: Sequence[Score], verdicts: Verdicts) -> None:
    table("Steps over a limit", "Ours", "Best rule", "No control", "Foresight", "Old defaults")
    for score in (score for score in scores if "limits" in score.case.keys):
        over = score.ours.by_way("over_limit_steps")
        best = over[best_simple_way(score.ours)]
        met = over["uncontrolled"] - over["coordinated"] >= LEAST_REMOVED * (over["uncontrolled"] - best)
        target = f"removes {LEAST_REMOVED:.0%} of the steps over a limit that the best rule removes"
        judged = verdicts.judge(target, score.case.name, over["coordinated"], met)
        old = score.old.summary["over_limit_steps"] if score.old else ""
        row([score.case.name, judged, best, over["uncontrolled"], over.get("foresight", ""), old])


def car_table(scores: Sequence[Score], verdicts: Verdicts) -> None:
    table("Cars short", "Of", "Ours", "Under a tighter limit", "Best rule", "No control", "Old defaults")
    cars = {score.case.name: score.ours.summary["cars"] for score in scores}
    for score in (score for score in scores if score.case.has_cars):
        case = score.case
        short = score.ours.by_way("short")
        count = cars[case.name]["count"]
        ours = short["coordinated"]
        tighter = ""
        if case.looser_than in cars:
            tighter = cars[case.looser_than]["short"]
            met = ours <= tighter + CLEARLY_MORE_SHORT * count
            tighter = verdicts.judge("a looser limit leaves no more cars short", case.name, tighter, met)
        if case.power_is_free:
            met = ours <= short["uncontrolled"]
            ours = verdicts.judge("no more cars short where power is free", case.name, ours, met)
        old = score.old.summary["cars"]["short"] if score.old else ""
        row([case.name, count, ours, tighter, short[best_simple_way(score.ours)], short["uncontrolled"], old])


def plan_table(scores: Sequence[Score], verdicts: Verdicts) -> None:
    table("Plans", "Above foresight", "Old defaults", "Ratio", "Target", "Change over the load's", "Old defaults")
    for score in scores:
        name = score.case.name
        if (most := score.case.gap_target) is None:
            continue
        costs = score.ours.by_way("comparable_cost")
        gap = costs["coordinated"] - costs["foresight"]
        change = score.ours.plan_change_kw / score.ours.uncontrolled_change_kw
        judged_change = verdicts.judge("the plan changes no more than the load", name, f"{change:.2f}", change <= 1)
        if not (old := score.old):
            row([name, money(gap), "", "", most, judged_change, ""])
            continue
        old_gap = old.summary["comparable_cost"] - costs["foresight"]
        ratio = verdicts.judge("cost above perfect foresight", name, f"{gap / old_gap:.2f}", gap <= most * old_gap)
        old_change = f"{old.plan_change_kw / old.uncontrolled_change_kw:.2f}"
        row([name, money(gap), money(old_gap), ratio, most, judged_change, old_change])


def cpu_table(scores: Sequence[Score], verdicts: Verdicts) -> None:
    if pairs := [(score.ours.cpu_s, score.old.cpu_s) for score in scores if score.old]:
        ours_s, old_s = map(sum, zip(*pairs, strict=True))
        ratio = ours_s / old_s
        target = f"at most {MOST_CPU_RATIO} times the old defaults' CPU"
        judged = verdicts.judge(target, "all cases together", f"{ratio:.2f}", ratio <= MOST_CPU_RATIO)
        table("CPU s", "Old defaults", "Ratio", "Largest ratio")
        row([f"{ours_s:.0f}", f"{old_s:.0f}", judged, f"{max(ours / old for ours, old in pairs):.1f}"])


def write_study(case: Case, folder: Path, *, tuning: bool) -> Path:
    text = json.dumps(case.study(tuning=tuning), indent=1, ensure_ascii=False)
    for name, write in PREPARED_FILES.items():
        if f'"{name}"' in text and not (folder / name).exists():
            write(folder / name)
    path = folder / f"{case.name}.yaml"
    path.write_text(text, encoding="utf-8")
    return path


def score_of(case: Case, path: Path, keys: dict[str, Any], *, skip_old: bool, warm_up: bool) -> Score:
    """Run a case. The first release compared only charging sites with rules, so the old defaults do no more here."""
    settings = [keys] if skip_old else [keys, OLD_DEFAULTS | {"results.baselines": case.has_cars}]
    if warm_up:  # So that imports and compilation are not timed.
        for setting in settings:
            Run.of(path, setting | {"days": 1})
    ours, *old = (Run.of(path, setting) for setting in settings)
    return Score(case, ours, old[0] if old else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="run the cases whose name contains one of these")
    parser.add_argument("--tuning", action="store_true", help="run the periods that are not scored")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of our runs")
    parser.add_argument("--skip-old", action="store_true", help="leave out the first release's defaults")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep the study files here, for `codispatch run`")
    options = parser.parse_args()
    cases = [case for case in CASES if not options.names or any(name in case.name for name in options.names)]
    if not cases:
        parser.error(f"no case matches. Choose from {', '.join(case.name for case in CASES)}.")
    keys = dict(map(parse_override, options.set))
    verdicts = Verdicts()
    scores: list[Score] = []
    print("The periods for tuning." if options.tuning else "The scored periods.", *options.set)
    costs = ("Ours", "Best rule", "Its cost", "Ours above it", "No control", "Foresight", "Old defaults")
    table("Comparable cost", *costs, "CPU s", "Over the old")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for case in cases:
            path = write_study(case, folder, tuning=options.tuning)
            first_of_kind = all(score.case.has_cars != case.has_cars for score in scores)
            scores.append(score_of(case, path, keys, skip_old=options.skip_old, warm_up=first_of_kind))
            cost_row(scores[-1], verdicts)
    rule_table(scores)
    for show in (limit_table, car_table, plan_table, cpu_table):
        show(scores, verdicts)
    verdicts.show()


if __name__ == "__main__":
    main()
