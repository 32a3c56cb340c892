"""What reading costs: ten times the rows, many small logs, and many columns of one file.

Times are processor seconds. Memory is the peak of a fresh process, above what its imports take.
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from codispatch.files.charging_log.reader import read_sessions
from codispatch.files.series import read_power
from codispatch.model.schema.inputs import PowerFile, SessionsFile

ZONE = "Europe/Berlin"
MOST_RATIO = 15  # For ten times the rows.


def _minutes(rows: int) -> pd.Series:
    """On the local clock, with its changes."""
    local = pd.date_range("2020-01-01", periods=rows, freq="min", tz=ZONE).tz_localize(None)
    return pd.Series(np.datetime_as_string(local.to_numpy(), "m"), dtype="string[pyarrow]")


def _power_kw(rows: int) -> np.ndarray:
    return np.random.default_rng(0).gamma(2, 2, rows).round(3)


def plain(path: Path, rows: int) -> None:
    pd.DataFrame({"time": _minutes(rows), "load_kw": _power_kw(rows)}).to_csv(path, index=False)


def german(path: Path, rows: int) -> None:
    iso = _minutes(rows).str
    dates = iso[8:10] + "." + iso[5:7] + "." + iso[:4]
    table = pd.DataFrame({"Datum": dates, "Uhrzeit": iso[11:], "Bezug [kWh]": _power_kw(rows)})
    table.to_csv(path, index=False, sep=";", decimal=",")


def log(path: Path, rows: int) -> None:
    times = _minutes(rows + 120) + "Z"
    stays = {"arrival": times[:rows].array, "departure": times[120:].array, "energy_kwh": 1 + _power_kw(rows)}
    pd.DataFrame(stays | {"max_power_kw": 22, "charger": np.arange(rows) % 200}).to_csv(path, index=False)


def _read(path: Path) -> None:
    if path.name.startswith("log"):
        read_sessions(SessionsFile(file=path), ZONE)
    else:
        read_power(PowerFile(file=path), ZONE)


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _in_this_process(small: Path, path: Path) -> None:
    _read(small)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(_seconds(lambda: _read(path)), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def _in_a_fresh_process(*paths: Path) -> np.ndarray:
    # Through a second process, since a child starts with the peak of the one that made it.
    relay = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
    printed = subprocess.check_output([sys.executable, "-c", relay, sys.executable, __file__, *paths])
    return np.array(printed.split(), dtype=float)


def main(folder: Path) -> bool:
    in_proportion = True
    for write in (plain, german, log):
        paths = [folder / f"{write.__name__}{rows}.csv" for rows in (50, 10**5, 10**6)]
        for path in paths:
            write(path, int(path.stem.removeprefix(write.__name__)))
        tenth, whole = (_in_a_fresh_process(paths[0], path) for path in paths[1:])
        time_ratio, memory_ratio = whole / tenth
        in_proportion &= max(time_ratio, memory_ratio) < MOST_RATIO
        print(
            f"{write.__name__}: a million rows take {whole[0]:.1f} s and {whole[1]:.0f} MB, "
            f"{time_ratio:.1f} and {memory_ratio:.1f} times what a tenth takes"
        )
    for number in range(66):
        log(folder / f"log-{number}.csv", 200 + number)
    seconds = _seconds(lambda: [_read(path) for path in folder.glob("log-*")])
    print(f"66 logs of about 230 stays: {1000 * seconds / 66:.1f} ms each")

    columns = {f"home{number}_kw": _power_kw(5000) for number in range(300)}
    pd.DataFrame({"time": _minutes(5000)} | columns).to_csv(wide := folder / "wide.csv", index=False)
    first, *others = (_seconds(lambda own=own: read_power(PowerFile(file=wide, column=own), ZONE)) for own in columns)
    print(f"300 columns of 5,000 rows: {first:.2f} s for the first, {1000 * np.mean(others):.1f} ms for each other")
    return in_proportion


if __name__ == "__main__":
    if sys.argv[1:]:
        _in_this_process(*map(Path, sys.argv[1:]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(0 if main(Path(scratch)) else f"Ten times the rows cost more than {MOST_RATIO} times as much.")
