"""Meshed, three-phase and tap-controlled networks: what runs, whether limits hold, and what three phases cost.

python benchmarks/network_kinds.py [catalogue] [simbench] [limits] [speed] [radial]

`simbench` needs the extra of that name, and `radial` the git history. Loads and cars are synthetic.
"""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import codispatch
from codispatch.grid.library import PandapowerNet, _makers, open_network, quiet_pandapower
from codispatch.studies.synthetic import profiles as synthetic

RADIAL_ONLY = "d7aa685"  # The last commit that knew only radial, balanced networks, and kept no result by element.
ZONE, START = "Europe/Berlin", "2025-01-14"
SIMBENCH_CODES = [
    *(f"1-LV-{name}--{scenario}-sw" for name, scenario in zip(["rural1", "rural2", "rural3"], "012", strict=True)),
    *(
        f"1-LV-{name}--{scenario}-no_sw"
        for name, scenario in zip(["semiurb4", "semiurb5", "urban6"], "210", strict=True)
    ),
    *(f"1-MV-{name}--{scenario}-sw" for name in ("rural", "semiurb", "urban", "comm") for scenario in "02"),
    *("1-MVLV-rural-1.108-1-sw", "1-MVLV-comm-3.403-2-no_sw", "1-MVLV-urban-5.303-0-sw"),
    *("1-HV-mixed--0-sw", "1-HV-urban--2-sw", "1-HVMV-mixed-1.105-1-sw"),
]


def run(folder: Path, **keys: Any) -> codispatch.Results:
    study = {"timezone": ZONE, "start": START, "days": 1, "placement": "inline", "devices": []} | keys
    (folder / "study.yaml").write_text(json.dumps(study))
    return codispatch.run(codispatch.load_study(folder / "study.yaml"))


def gaps(folder: Path, sources: list[str], **keys: Any) -> None:
    """Run each network as it is, and with every switch closed, and print its gap to pandapower."""
    worst_pu = {1: 0.0, 3: 0.0}
    for source in sources:
        for closed in ({}, {"close_switches": "all"}):
            summary = run(folder, network={"source": source} | closed, step="1h", **keys).summary
            phases, gap_pu = summary["study"]["phases"], summary["pandapower_gap_pu"]
            assert summary["pandapower_steps"], source
            assert not summary["diverged_steps"], source
            worst_pu[phases] = max(worst_pu[phases], gap_pu)
            print(f"  {source}{' closed' * bool(closed)}: {gap_pu:.0e} pu, {summary['pandapower_gap_kw']:.0e} kW")
    print(
        f"{len(sources)} networks: at most {worst_pu[1]:.0e} pu if balanced, and {worst_pu[3]:.0e} pu in three phases"
    )
    assert worst_pu[1] <= 1e-6


def catalogue(folder: Path) -> None:
    """Every network of pandapower but its transmission test cases."""
    names = {maker.__name__ for maker in _makers().values() if "power_system_test_cases" not in maker.__module__}
    gaps(folder, sorted(names | {"case33bw"}))


def simbench(folder: Path) -> None:
    gaps(folder, [f"simbench:{code}" for code in SIMBENCH_CODES], start="2016-06-08")


def write_data(folder: Path, chargers: int, power_kw: float, seed: int) -> None:
    """Three weeks of load and prices, and a car at each charger on most evenings."""
    rng = np.random.default_rng(seed)
    days = pd.date_range(pd.Timestamp(START) - pd.Timedelta(days=21), periods=25, tz=ZONE)
    stamps = pd.date_range(days[0], days[-1], freq="15min", inclusive="left", name="time")
    columns = {
        "load_kw": synthetic.demand_kw(rng, stamps, mean_kw=1),
        "price_per_kwh": synthetic.price_per_kwh(rng, stamps),
    }
    pd.DataFrame(columns, index=stamps).to_csv(folder / "meters.csv")
    stays = pd.MultiIndex.from_product([days[:-1], [f"C{n}" for n in range(chargers)]], names=["day", "charger"])
    log = stays.to_frame(index=False).sample(frac=0.8, random_state=seed)
    log["arrival"] = (log.day + pd.to_timedelta(rng.normal(18, 1, len(log)), "h")).dt.round("min")
    log["departure"] = (log.day + pd.to_timedelta(rng.uniform(30.5, 32, len(log)), "h")).dt.round("min")
    log = log.assign(energy_kwh=power_kw * rng.uniform(1, 3, len(log)), max_power_kw=power_kw)
    log = log.assign(stated_departure=log.departure, stated_kwh=log.energy_kwh)
    log.drop(columns="day").sort_values("arrival").to_csv(folder / "sessions.csv", index=False)


def charging_study(**entry: Any) -> dict[str, Any]:
    cars = {"kind": "chargers", "name": "cars", "bus": "loads", "sessions": {"file": "sessions.csv"}} | entry
    return {"devices": [cars], "tariff": {"import_per_kwh": {"file": "meters.csv", "column": "price_per_kwh"}}}


def european(folder: Path, seed: int) -> dict[str, Any]:
    write_data(folder, chargers=55, power_kw=7.0, seed=seed)
    limits = {"min_voltage_pu": 0.94}
    return charging_study(phases=1) | {"network": "ieee_european_lv_asymmetric", "limits": limits}


def meshed(folder: Path, seed: int) -> dict[str, Any]:
    write_data(folder, chargers=147, power_kw=150.0, seed=seed)  # Each stands for the cars behind one substation.
    return charging_study() | {"network": {"source": "mv_oberrhein", "close_switches": "all"}}


def pandapower_extremes(net: PandapowerNet, devices: pd.DataFrame) -> Iterator[tuple[float, float]]:
    """Yield the lowest voltage and the highest loading of each step, from the network and the devices' table alone."""
    net = deepcopy(net)
    net.sn_mva = 1.0  # The tolerance of runpp_3ph is per unit of this.
    buses = devices.bus.unique()
    homes = net.asymmetric_load.set_index("bus").filter(regex="^p_._mw")
    with quiet_pandapower():
        added = [pp.create_asymmetric_load(net, bus) for bus in buses]
        for _, step in devices.groupby("time"):
            power_mw = step.groupby("bus").power_kw.sum()[buses].to_numpy()[:, None] / 1000
            if homes.empty:
                net.asymmetric_load.loc[added, homes.columns] = power_mw.repeat(3, axis=1) / 3
                pp.runpp(net)
                yield (
                    net.res_bus.vm_pu.min(),
                    max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()),
                )
            else:
                net.asymmetric_load.loc[added, homes.columns] = power_mw * (homes.loc[buses] > 0).to_numpy()
                net.trafo["mag0_percent"] = 1e12  # See docs/networks.md, "The check".
                pp.runpp_3ph(net)
                yield net.res_bus_3ph.filter(like="vm_").min(axis=None), net.res_line_3ph.loading_percent.max()


def limits(folder: Path) -> None:
    for name, study_of, closed in (
        ("European LV, one-phase cars", european, False),
        ("Oberrhein, meshed", meshed, True),
    ):
        for seed in (0, 1):
            keys = study_of(folder, seed)
            results = run(folder, days=2, step="30min", **keys)
            net = open_network(keys["network"]["source"] if closed else keys["network"])
            net.switch["closed"] |= closed
            voltage_pu, loading = np.array(list(pandapower_extremes(net, results.devices))).T
            summary, without = results.summary, results.feeders.filter(like="uncontrolled_")
            print(
                f"{name}, seed {seed}: uncontrolled {summary['uncontrolled']['over_limit_steps']} steps over a limit "
                f"({without.uncontrolled_min_voltage_pu.min():.4f} pu, "
                f"{without.uncontrolled_max_loading_percent.max():.1f} %); with control {summary['over_limit_steps']}, "
                f"and pandapower finds {voltage_pu.min():.5f} pu and {loading.max():.2f} %; "
                f"{summary['cars']['short']} of {summary['cars']['count']} cars short",
                flush=True,
            )
            assert summary["uncontrolled"]["over_limit_steps"]
            assert voltage_pu.min() > keys.get("limits", {}).get("min_voltage_pu", 0.9) - 1e-5
            assert loading.max() < 100.01


def european_with_pv(folder: Path, seed: int) -> dict[str, Any]:
    """Curtailable PV on each home's phase, under a voltage limit that it breaks on a day in June."""
    rng = np.random.default_rng(seed)
    stamps = pd.date_range("2025-05-20", "2025-06-14", freq="15min", tz=ZONE, name="time")
    pd.DataFrame({"pv_kw": synthetic.pv_kw(rng, stamps, peak_kw=6)}, index=stamps).to_csv(folder / "pv.csv")
    homes = open_network("ieee_european_lv_asymmetric").asymmetric_load
    roof = {"kind": "pv", "series": {"file": "pv.csv", "column": "pv_kw"}, "curtailable": True}
    roofs = [
        roof | {"name": phase, "phase": phase, "bus": homes.bus[homes[f"p_{letter}_mw"] > 0].tolist()}
        for phase, letter in zip(("L1", "L2", "L3"), "abc", strict=True)
    ]
    return {
        "network": "ieee_european_lv_asymmetric",
        "start": "2025-06-10",
        "devices": roofs,
        "limits": {"min_voltage_pu": 0.94, "max_voltage_pu": 1.07},
        "tariff": {"import_per_kwh": 0.3, "export_per_kwh": 0.06},
    }


def timed_day(folder: Path, study_of: Callable[[Path, int], dict[str, Any]], phases: int) -> tuple[float, float]:
    """Return the CPU seconds of a controlled day once the imports are done, and the process's peak memory in GiB."""
    keys = study_of(folder, 0)
    keys["network"] = {"source": keys["network"], "phases": phases}
    run(folder, step="1h", **keys)
    started = time.process_time()
    summary = run(folder, step="15min", **keys).summary
    assert phases == 1 or summary["over_limit_steps"] == 0 < summary["uncontrolled"]["over_limit_steps"]
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def speed(folder: Path) -> None:
    print("A controlled day of 907 buses. Three phases may take 10 times as long as one, and 2 GiB.")
    for name, study_of in (("Cars", european), ("PV", european_with_pv)):
        measured = []
        for phases in (1, 3):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                measured.append(process.submit(timed_day, folder, study_of, phases).result())
        (balanced_s, balanced_gib), (seconds, gib) = measured
        print(
            f"{name}: {balanced_s:.1f} s and {balanced_gib:.2f} GiB balanced; in three phases {seconds:.1f} s, "
            f"which is {seconds / balanced_s:.1f} times as long, and {gib:.2f} GiB",
            flush=True,
        )
        assert seconds < 10 * balanced_s
        assert gib < 2


_TIMED_RUNS = """
import sys, time, codispatch
study = codispatch.load_study(sys.argv[1])
seconds = []
for _ in range(3):
    started = time.process_time()
    codispatch.run(study)
    seconds.append(time.process_time() - started)
print(min(seconds))
"""


def radial(folder: Path) -> None:
    """Compare the CPU time of radial, balanced studies with that under an earlier commit: the least of three runs."""
    root, before = Path(__file__).resolve().parents[1], folder / "before"
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", root, before], check=True)
    subprocess.run(["git", "-C", before, "checkout", "--quiet", RADIAL_ONLY], check=True)
    write_data(folder, chargers=57, power_kw=11.0, seed=0)
    loads = {"profiles": [{"table": "load", "series": {"file": "meters.csv", "column": "load_kw"}}]}
    homes = {"kind": "battery", "name": "homes", "bus": "loads", "count": 40, "capacity_kwh": 10, "max_power_kw": 5}
    large = {"kind": "battery", "name": "large", "bus": [80, 29], "capacity_kwh": 8000, "max_power_kw": 2000}
    cars = charging_study() | loads
    town = {"source": "lv_schutterwald", "open_switches": [273], "slack_voltage_pu": 1.0}
    studies = {
        "a village without devices": loads | {"network": "kerber_dorfnetz", "days": 3, "devices": []},
        "a village with cars and batteries": cars
        | {"network": "kerber_dorfnetz", "devices": [*cars["devices"], homes]},
        "Oberrhein with batteries": cars | {"network": "mv_oberrhein", "devices": [large]},
        "the same under codistflow": cars | {"network": "mv_oberrhein", "devices": [large], "plan": "codistflow"},
        "a town of 66 feeders": cars | {"network": town, "split": "feeder", "days": 1, "step": "1h"},
    }
    for name, keys in studies.items():
        study = {"timezone": ZONE, "start": START, "days": 2, "placement": "inline"} | keys
        (folder / "study.yaml").write_text(json.dumps(study))
        command = [sys.executable, "-c", _TIMED_RUNS, "study.yaml"]
        earlier_s, seconds = (
            float(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(tree)}))
            for tree in (before, root)
        )
        print(f"{name}: {seconds:.1f} s, which is {seconds / earlier_s:.2f} times as long as before", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (catalogue, simbench, limits, speed, radial)}
    for part in sys.argv[1:] or [name for name in parts if name != "simbench"]:
        with tempfile.TemporaryDirectory() as temporary:
            parts[part](Path(temporary))
