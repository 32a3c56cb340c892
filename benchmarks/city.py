"""The town of examples/city.yaml as a whole command, and on 0, 1 and 2 workers; shares against the central optimum.

python benchmarks/city.py [town] [workers] [optimum]
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from measure import measured_command

import codispatch
from codispatch.agents.runtime.ray_start import running_ray
from codispatch.agents.runtime.usage import measured_usage
from codispatch.studies.build.prepare import prepare
from codispatch.studies.run import run_prepared
from codispatch.studies.synthetic.city import write_city

ROOT = Path(__file__).resolve().parents[1]
TOWN = ROOT / "examples" / "city.yaml"


def town(scratch: Path) -> None:
    print(measured_command([sys.executable, "-m", "codispatch", "run", str(TOWN), "--out", str(scratch)]))


def workers(scratch: Path) -> None:
    """With one plan in place of four, which leaves Ray less work to hide behind."""
    runs = [subprocess.check_output([sys.executable, __file__, str(count)], text=True) for count in range(3)]
    inline, one, two = (json.loads(own.splitlines()[-1]) for own in runs)
    print("| Workers | Wall | CPU |\n|---|---|---|")
    for name, own in (("inline", inline), (1, one), (2, two)):
        print(f"| {name} | {own['wall_s']:.0f} s | {own['cpu_s']:.0f} s |")
    added = " and ".join(f"{own['cpu_s'] / inline['cpu_s'] - 1:+.1%}" for own in (one, two))
    print(f"Two workers are {one['wall_s'] / two['wall_s']:.2f} times as fast as one. Ray adds {added} of CPU.")
    print("The results are", "the same." if inline["summary"] == one["summary"] == two["summary"] else "DIFFERENT.")


def on_workers(scratch: Path, count: int) -> None:
    """From reading the data to the written report. Every process has first run a tiny city, as its start-up."""
    small = codispatch.load_study(
        write_city(scratch / "small", 1, 8), {"placement": "inline", "plan.method": "codistflow"}
    )
    warm_up = partial(run_prepared, prepare(small), None, "{} {}".format)
    study = codispatch.load_study(TOWN, {"replan": None} | ({"workers": count} if count else {"placement": "inline"}))
    warm_up()
    with running_ray(None) if count else nullcontext(), measured_usage(warm_up) as meter:
        wall_s, cpu_s = time.perf_counter(), own_and_rays_cpu_s()
        summary = codispatch.run(study, out=scratch / "results").summary
        wall_s, cpu_s = time.perf_counter() - wall_s - sum(meter.starts_s), own_and_rays_cpu_s() - cpu_s
    print(json.dumps({"wall_s": wall_s, "cpu_s": cpu_s + sum(own.cpu_s for own in meter.actors), "summary": summary}))


def own_and_rays_cpu_s() -> float:
    servers = [own for own in psutil.Process().children(recursive=True) if own.name() in ("raylet", "gcs_server")]
    return time.process_time() + sum(sum(own.cpu_times()[:2]) for own in servers)


def optimum(scratch: Path) -> None:
    """Synthetic feeders with a load, PV and a battery each, under perfect forecasts. HiGHS solves them as one."""
    sys.path.append(str(ROOT))
    from tests.cities import PERFECT, TARIFF, central_cost, households, islands
    from tests.scenes import Scene

    print("| Feeders | Limit costs | Rounds | Gap | Above the optimum | Worst margin |\n|---|---|---|---|---|---|")
    for seed, (count, import_kw, export_kw) in enumerate([(3, 120, 1e3), (5, 170, 1e3), (8, 290, 20), (4, 130, 10)]):
        devices = households(range(1, 2 * count, 2), np.random.default_rng(seed))
        keys = {"net": islands(count), "tariff": TARIFF, "limits": {"import_kw": import_kw, "export_kw": export_kw}}
        results = Scene.make(scratch, seed=seed).run(*devices, **keys, **PERFECT)
        least, free = (
            central_cost(results, devices[2::3], own) for own in ([(range(count), import_kw, export_kw)], [])
        )
        city, power_kw = results.summary["city"], results.shared[["plan_kw", "actual_kw"]].to_numpy()
        print(
            f"| {count} | {least / free - 1:.1%} | {city['rounds']} | {city['gap']:.3%} "
            f"| {results.summary['schedule_cost'] / least - 1:.4%} "
            f"| {1e3 * min(import_kw - power_kw.max(), export_kw + power_kw.min()):.3f} W |"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("optimum", "workers", "town"):
        with tempfile.TemporaryDirectory() as folder:
            if name.isdigit():
                on_workers(Path(folder), int(name))
            else:
                {"town": town, "workers": workers, "optimum": optimum}[name](Path(folder))
