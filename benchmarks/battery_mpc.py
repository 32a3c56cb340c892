"""Sossan's feeder over three days, and the CPU of one day's MPC against re-solving its cvxpy statement.

python benchmarks/battery_mpc.py [feeder] [speed]
"""

import runpy
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import codispatch
from codispatch.coordinator.tracking.battery_mpc.controller import BatteryController
from codispatch.model.events import Deadline

EXAMPLE = Path(__file__).parents[1] / "examples" / "sossan"


def feeder(study: Path) -> None:
    started, results = time.process_time(), codispatch.run(codispatch.load_study(study))
    summary, steps, seen = results.summary, results.feeders, results.circuits
    assert seen is not None
    day = steps.time.dt.tz_convert(summary["study"]["timezone"]).dt.date
    squares = {"ours": steps.actual_kw - steps.plan_kw, "forecast": steps.uncontrolled_kw - steps.uncontrolled_plan_kw}
    for name, error_kw in squares.items():
        by_day = ", ".join(f"{own:.2f}" for own in (error_kw**2).groupby(day).mean() ** 0.5)
        print(f"RMSE, {name}: {(error_kw**2).mean() ** 0.5:.3f} kW ({by_day}); at most {error_kw.abs().max():.2f}")
    print(
        f"{summary['uncontrolled']['rmse_kw'] / summary['rmse_kw']:.0f} times less; {(~seen.within_limits).sum()} "
        f"ticks over a limit; state of charge {seen.soc.min():.3f} to {seen.soc.max():.3f}, "
        f"{seen.lowest_v.min():.0f} to {seen.highest_v.max():.0f} V, up to {seen.current_a.abs().max():.0f} A; "
        f"{summary['control']}; {(time.process_time() - started) / 3:.0f} s of CPU a day for the whole simulation"
    )


def speed(study: Path) -> None:
    """Both solve the problems of one closed-loop day. The statement is compiled before the clock starts."""
    days: dict[str, dict[str, Any]] = {
        "an ordinary day": {},
        "a day at the limits": {"devices.battery.capacity_kwh": 60, "devices.battery.circuit.max_current_a": 80},
    }
    for name, keys in days.items():
        with mock.patch.object(BatteryController, "move", autospec=True, side_effect=BatteryController.move) as spy:
            codispatch.run(codispatch.load_study(study, {"days": 1} | keys))
        asked = [call.args[:4] for call in spy.call_args_list]
        distinct = {(control.circuit.range_of(now.soc), ticks): n for n, (control, now, _, ticks) in enumerate(asked)}
        spent_s, moves = {}, {}
        for solver in ("fast", "scs"):
            for number in distinct.values():
                BatteryController.move(*asked[number], solver, Deadline())
            started = time.process_time()
            moves[solver] = np.array([BatteryController.move(*own, solver, Deadline()) for own in asked])
            spent_s[solver] = time.process_time() - started
        solved = moves["scs"][:, 2] == 0
        apart_kw = np.abs(moves["fast"] - moves["scs"])[solved, 0].max()
        print(
            f"{name}: {len(asked)} problems in {spent_s['fast']:.2f} s against {spent_s['scs']:.1f}: "
            f"{spent_s['scs'] / spent_s['fast']:.0f} times. First moves differ by up to {apart_kw:.2g} kW, "
            f"{apart_kw / 720:.5%} of the rating. SCS failed {(~solved).sum()}, "
            f"ours {moves['fast'][:, 2].astype(bool).sum()}.",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runpy.run_path(str(EXAMPLE / "make_data.py"))["write"](Path(folder))
        for part in (feeder, speed):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part(Path(folder, Path(shutil.copy(EXAMPLE / "study.yaml", folder)).name))
