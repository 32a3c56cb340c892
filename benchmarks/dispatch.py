"""The demo's time and memory, the examples' mismatch, and the gap of a perfect plan.

python benchmarks/dispatch.py [demo] [examples] [perfect]
"""

import sys
import tempfile
from pathlib import Path

from measure import measured_command

import codispatch
from codispatch.studies.synthetic.demo import write_demo

EXAMPLES = Path(__file__).parents[1] / "examples"


def demo(scratch: Path) -> None:
    cost = measured_command([sys.executable, "-m", "codispatch", "demo", "--out", str(scratch / "results")])
    print(f"demo: {cost}")


def examples(scratch: Path) -> None:
    print("| Study | Mismatch, kWh | Without control | Steps on plan | Gap to pandapower, kW |\n|---|---|---|---|---|")
    for path in sorted(set(EXAMPLES.glob("*.yaml")) - {EXAMPLES / "city.yaml"}):  # That has its own benchmark.
        summary = codispatch.run(codispatch.load_study(path, {"placement": "packed"})).summary
        gap = f"{summary['pandapower_gap_kw']:.0e}" if summary["pandapower_steps"] else "no network"
        print(
            f"| `{path.name}` | {summary['mismatch_kwh']:,.1f} | {summary['uncontrolled']['mismatch_kwh']:,.1f} "
            f"| {summary['tracking_ratio']:.1%} | {gap} |"
        )


def perfect(scratch: Path) -> None:
    study = codispatch.load_study(write_demo(scratch / "study"), {"forecast": "perfect", "placement": "inline"})
    feeders = codispatch.run(study).feeders
    error_kw = (feeders.actual_kw - feeders.plan_kw).abs().max()
    print(
        f"perfect forecast: plan and AC import differ by at most {error_kw:.1g} kW; "
        f"the losses are {feeders.groupby('time').loss_kw.sum().mean():.0f} kW on average"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (demo, examples, perfect)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))
