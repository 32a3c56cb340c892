"""How well `codispatch identify circuit` recovers Table I of Sossan et al. (2016) from synthetic logs.

The battery follows the test signal's power, and is integrated by LSODA, which shares no code with the fit.

    python benchmarks/identification.py [--seeds 10] [--keep DIR]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import codispatch

Floats = NDArray[np.float64]

REST_V = np.array([592.2, 625.0, 652.9, 680.2, 733.2])
SERIES_OHM = np.array([0.029, 0.021, 0.015, 0.014, 0.013])
OHM = np.array(
    [[0.095, 0.075, 0.090, 0.079, 0.199], [0.04, 0.009, 0.009, 0.009, 0.010], [2.5e-3, 4.9e-5, 2.4e-4, 6.8e-4, 6e-4]]
).T
FARAD = np.array(
    [[8930, 9809, 13996, 9499, 11234], [909, 2139, 2482, 2190, 2505], [544.2, 789.0, 2959.7, 100.2, 6177.3]]
).T
MIDDLES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
CAPACITY_AH, POWER_KW, NOISE_V, TARGET = 810, 200, 0.5, 0.1
NAMES = ("R1", "tau1", "R2", "tau2", "Rs")


def terminals(state: Floats, power_kw: float) -> tuple[float, float, int]:
    """Current, voltage and range, of the three branch voltages and the state of charge."""
    index = int(np.clip(5 * state[3], 0, 4))
    idle_v = np.interp(state[3], MIDDLES, REST_V) + state[:3].sum()
    current_a = 2e3 * power_kw / (idle_v + np.sqrt(idle_v**2 + 4e3 * SERIES_OHM[index] * power_kw))
    return current_a, idle_v + SERIES_OHM[index] * current_a, index


def slopes(time_s: float, state: Floats, power_kw: float) -> Floats:
    current_a, _, index = terminals(state, power_kw)
    return np.append((current_a - state[:3] / OHM[index]) / FARAD[index], current_a / 3600 / CAPACITY_AH)


def logged(index: int, seed: int) -> pd.DataFrame:
    """Each second. The battery is not at rest at the start, and reports its state of charge in steps of 0.1 %."""
    rng = np.random.default_rng([index, seed])
    power_kw = codispatch.identify_signal(power_kw=POWER_KW, seed=5 * seed + index).table.power_kw.to_numpy()
    state, rows = np.append(OHM[index] * rng.uniform(-50, 50), MIDDLES[index] + 0.025), []
    for level in np.split(power_kw, np.flatnonzero(np.diff(power_kw)) + 1):
        seconds = np.arange(len(level) + 1)
        path = solve_ivp(slopes, (0, len(level)), state, "LSODA", seconds, args=(level[0],), rtol=1e-7, atol=1e-8).y.T
        rows += [(*terminals(one, level[0])[:2], round(one[3], 3)) for one in path[:-1]]
        state = path[-1]
    log = pd.DataFrame(rows, columns=["current_a", "voltage_v", "soc"]).rename_axis("time_s").reset_index()
    return log.assign(voltage_v=log.voltage_v + rng.normal(0, NOISE_V, len(log))).round(3)


def with_gaps(log: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    lost = rng.random(len(log)) < 0.05
    for start in rng.integers(0, len(log), 2):
        lost[start : start + 300] = True
    return log[~lost]


CASES = {
    "as logged": lambda log, rng: log,
    "1 A of noise, soc in steps of 1 %": lambda log, rng: log.assign(
        current_a=log.current_a + rng.normal(0, 1, len(log)), soc=log.soc.round(2)
    ),
    "5 % of rows lost, two gaps of 5 min": with_gaps,
    "no soc": lambda log, rng: log.drop(columns="soc"),
    "first hour only": lambda log, rng: log[:3600],
}


def scored(path: Path, index: int) -> dict[str, float]:
    """Relative errors, and the same in standard errors. A fit without both slow branches has none."""
    try:
        summary = codispatch.identify_circuit(path).summary
    except codispatch.InputError:
        return {"warned": True}
    entry = summary["ranges"][index if len(summary["ranges"]) > 1 else 0]
    name = f"{100 * entry['from_soc']:g}–"
    row = {"warned": not entry["fitted"] or any(one.startswith(name) for one in summary["warnings"])}
    if len(entry.get("branches", ())) < 2:
        return row
    found = [(entry["series_ohm"], entry["series_error_ohm"], SERIES_OHM[index])]
    for own, ohm, farad in reversed(list(zip(entry["branches"][:2], OHM[index], FARAD[index], strict=False))):
        tau = (own["time_constant_s"], own["time_constant_error_s"], ohm * farad)
        found = [(own["ohm"], own["error_ohm"], ohm), tau, *found]
    for name, (value, error, true) in zip(NAMES, found, strict=True):
        row |= {name: abs(value / true - 1), f"z_{name}": abs(value - true) / error}
    return row | {"white": entry["white"], "three": len(entry["branches"]) == 3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--keep", type=Path, help="a folder for the first seed's logs")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for seed, index in np.ndindex(options.seeds, 5):
            log = logged(index, seed)
            if options.keep and not seed:
                options.keep.mkdir(parents=True, exist_ok=True)
                log.to_csv(options.keep / f"soc{20 * index + 10}.csv", index=False)
            for case, change in CASES.items():
                change(log, np.random.default_rng([seed, index, 1])).to_csv(
                    path := Path(scratch, "log.csv"), index=False
                )
                started = time.process_time()
                rows.append(
                    {"case": case, "range": index, **scored(path, index), "cpu_s": time.process_time() - started}
                )
    for case, fits in pd.DataFrame(rows).groupby("case", sort=False):
        slow = list(NAMES[:4])
        missed = ~(fits[slow] <= TARGET).all(axis=1)
        print(f"\n{case}: {missed.sum()} of {len(fits)} fits MISS the target" if missed.any() else f"\n{case}: all met")
        print(f"  missed without a warning: {(missed & ~fits.warned).sum()}; a branch lost: {fits.R1.isna().sum()}")
        covered = (fits[[f"z_{name}" for name in slow]].dropna() <= 2).to_numpy().mean()
        print(f"  within 2 standard errors: {covered:.0%}; white: {fits.white.sum()}; 3 branches: {fits.three.sum()}")
        print(f"  median CPU: {fits.cpu_s.median():.2f} s; errors in %:")
        print((100 * fits[list(NAMES)].agg(["median", "max"])).round(1).to_string())
        if case == "as logged":
            print((100 * fits.groupby("range")[list(NAMES)].agg(["median", "max"])).round(1).to_string())


if __name__ == "__main__":
    main()
