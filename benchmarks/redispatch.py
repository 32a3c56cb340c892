"""How much mismatch re-dispatch avoids in examples/stai.yaml, beside Table 1 of Stai et al. (2020).

python benchmarks/redispatch.py [KEY=VALUE ...], for example start=2019-06-03, or profiles.1.peak_scaling=0 for no PV
"""

import sys
import time
from pathlib import Path

import codispatch
from codispatch.files.study import parse_override

STUDY = Path(__file__).parents[1] / "examples" / "stai.yaml"
PAPER_DAILY_KWH = {"none": 978.8, "6h": 209.53, "4h": 29.95, "2h": 0.15}
FIGURES = {
    "mismatch_kwh": "Mismatch, kWh",
    "daily_net_mismatch_kwh": "CDE_E, kWh a day",
    "hourly_net_mismatch_p98_kwh": "98th percentile of an hour, kWh",
    "daily_imbalance_cost": "CDP_Cost, EUR a day",
}


def cut(before: float, after: float) -> str:
    return f"{before / after:,.1f}" if after >= 0.005 else "none left"


def main(overrides: dict[str, object]) -> None:
    cuts = ["Cut in mismatch", "Cut in CDE_E", "The paper's cut"]
    headings = ["Re-dispatch", *FIGURES.values(), *cuts, "Plans converged", "CPU s"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    summaries = {}
    for period, paper_kwh in PAPER_DAILY_KWH.items():
        replan = {"replan": None} if period == "none" else {"replan.every": period}
        started = time.process_time()
        results = codispatch.run(codispatch.load_study(STUDY, {"placement": "inline"} | overrides | replan))
        summary = summaries[period] = results.summary
        cells = [
            period,
            *(f"{summary[key]:,.2f}" for key in FIGURES),
            *(cut(summaries["none"][key], summary[key]) for key in ("mismatch_kwh", "daily_net_mismatch_kwh")),
            cut(PAPER_DAILY_KWH["none"], paper_kwh),
            f"{results.plans.converged.sum()} of {len(results.plans)}",
            f"{time.process_time() - started:.0f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(dict(map(parse_override, sys.argv[1:])))
