"""Strong and weak scaling of the synthetic city, over feeders, devices and workers."""

import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from codispatch.grid.validation import MOST_ISLANDS_SAMPLED
from codispatch.model.errors import CodispatchError, InputError
from codispatch.report import scaling as scaling_page
from codispatch.report import text
from codispatch.studies.scale.measure import Measured, Size, measure
from codispatch.studies.scale.projection import Projection
from codispatch.studies.storage.folder import SCALING, claim
from codispatch.studies.synthetic.city import FEWEST_DEVICES

MOST_FEEDERS, MOST_WORKERS, MOST_DEVICES_IN_ALL = 100_000, 10_000, 40_000_000
_WAITING_RATIO = 1.25  # Wall time over CPU time, above which a run counts as held up.


@dataclass(frozen=True, eq=False)
class Scaling:
    """The table and the summary of a scaling's folder."""

    runs: pd.DataFrame
    summary: dict[str, Any]


def scale(
    feeders: Sequence[int],
    devices: Sequence[int],
    workers: Sequence[int],
    *,
    out: Path,
    address: str | None = None,
    progress: Callable[[str, float], None] = lambda doing, share: None,
) -> Scaling:
    """Measure how time and memory grow with the feeders, the `devices` of each feeder, and the workers.

    Runs on more workers than there are cores are projected instead. An error in the first run is raised. A later run
    that fails is left out, and named in `summary["failed"]`.
    """
    series = series_of(feeders, devices, workers)
    with claim(out, SCALING) as folder:
        first, *others = dict.fromkeys(size for sizes in series.values() for size in sizes)
        progress(f"Measuring {first}", 0.01)
        measured, failed = {first: measure(first, address)}, dict[Size, str]()
        possible = [size for size in others if size.workers <= measured[first].cores]
        for done, size in enumerate(possible, start=1):
            progress(f"Measuring {size}", done / (len(possible) + 1))
            try:
                _require_buildable(size)
                measured[size] = measure(size, address)
            except CodispatchError as error:
                failed[size] = str(error).removeprefix(f"{size}: ")
        scaling = scaling_of(series, measured, failed, address)
        assert folder is not None
        folder.save_runs(scaling.runs, scaling_page.render(scaling.runs, scaling.summary), scaling.summary)
    progress("Done", 1)
    return scaling


def series_of(feeders: Sequence[int], devices: Sequence[int], workers: Sequence[int]) -> dict[str, list[Size]]:
    """Return the sizes of each series, which varies one thing from the smallest city on one worker.

    Strong scaling takes the most feeders. Weak scaling adds feeders with the workers.
    """
    ranges = {
        "--feeders": (feeders, 1, MOST_FEEDERS),
        "--devices": (devices, FEWEST_DEVICES, MOST_DEVICES_IN_ALL),
        "--workers": (workers, 1, MOST_WORKERS),
    }
    faults = [
        f"{flag}: {count:,} is out of range. Give numbers from {least:,} to {most:,}."
        for flag, (counts, least, most) in ranges.items()
        for count in counts
        if not least <= count <= most
    ]
    if faults:
        raise InputError(*faults)
    feeders, devices, workers = (sorted(set(counts)) for counts in (feeders, devices, [1, *workers]))
    _require_buildable(Size(feeders[-1], devices[0], 1))
    _require_buildable(Size(feeders[0], devices[-1], 1))
    return {
        "feeders": [Size(count, devices[0], 1) for count in feeders],
        "devices": [Size(feeders[0], count, 1) for count in devices],
        "strong": [Size(feeders[-1], devices[0], count) for count in workers if count <= feeders[-1]],
        "weak": [Size(count * feeders[0], devices[0], count) for count in workers],
    }


def _require_buildable(size: Size) -> None:
    if size.feeders > MOST_FEEDERS or size.feeders * size.devices > MOST_DEVICES_IN_ALL:
        raise InputError(
            f"{size}: the synthetic city has at most {MOST_FEEDERS:,} feeders and {MOST_DEVICES_IN_ALL:,} devices. "
            "Lower --feeders or --devices."
        )


def scaling_of(
    series: Mapping[str, list[Size]], measured: Mapping[Size, Measured], failed: Mapping[Size, str], address: str | None
) -> Scaling:
    """Return the table and the summary of the measured and the projected runs."""
    cores = measured[series["feeders"][0]].cores
    projection = Projection({size.feeders: measured[size] for size in series["feeders"] if size in measured})
    rows = [row for name, sizes in series.items() for row in _rows(name, sizes, measured, projection, cores)]
    summary = {
        **SCALING.head,
        "cores": cores,
        "cluster": bool(address),
        "machine": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "version": version("codispatch"),
        "projection_check": _projection_check(series["strong"], measured, projection),
        "failed": [asdict(size) | {"error": error} for size, error in failed.items()],
        "warnings": [
            *(f"The run of {size} failed, and is left out: {error}" for size, error in failed.items()),
            *_warnings(series, measured),
        ],
    }
    return Scaling(pd.DataFrame(rows), summary)


def _rows(
    name: str, sizes: list[Size], measured: Mapping[Size, Measured], projection: Projection, cores: int
) -> Iterator[dict[str, Any]]:
    """Yield a series' rows. A projection is compared with the model's figure for one worker, which has no waiting."""
    for size in sizes:
        if size in measured:
            basis, costs = "measured", measured[size].costs
            one_worker = measured[sizes[0]].costs if sizes[0] in measured else None
        elif size.workers > cores:
            basis, costs = "projected", projection.costs(size.feeders, size.workers)
            one_worker = projection.costs(sizes[0].feeders, 1)
        else:
            continue
        speedup = float("nan")
        if one_worker and name in ("strong", "weak"):
            speedup = size.feeders / sizes[0].feeders * one_worker.wall_s / costs.wall_s
        gain = {"speedup": speedup, "efficiency": speedup / size.workers}
        cpu_s = costs.driver_cpu_s + costs.workers_cpu_s
        yield {"series": name, "basis": basis, **asdict(size), **gain, "cpu_s": cpu_s, **asdict(costs)}


def _projection_check(
    strong: list[Size], measured: Mapping[Size, Measured], projection: Projection
) -> dict[str, float] | None:
    """Return the projected and the measured wall time for the most workers that were measured."""
    if (size := next((tried for tried in reversed(strong) if tried in measured and tried.workers > 1), None)) is None:
        return None
    projected_s = projection.costs(size.feeders, size.workers).wall_s
    return {"workers": size.workers, "projected_wall_s": projected_s, "measured_wall_s": measured[size].costs.wall_s}


def _warnings(series: Mapping[str, list[Size]], measured: Mapping[Size, Measured]) -> Iterator[str]:
    costs = [run.costs for run in measured.values()]
    if held_up := sum(run.wall_s > _WAITING_RATIO * (run.driver_cpu_s + run.busiest_cpu_s) for run in costs):
        yield (
            f"In {held_up} of {text.count(len(costs), 'run')}, the wall time is well above the CPU time of the driver "
            "and the busiest worker. Other programs may have used the cores: trust the CPU times, or run this again."
        )
    if len({measured[size].costs.total_cost for size in series["strong"] if size in measured}) > 1:
        yield "The same city gave different results on different numbers of workers. Check that the nodes are alike."
    if len({size.feeders > MOST_ISLANDS_SAMPLED for sizes in series.values() for size in sizes}) > 1:
        yield (
            f"Up to {MOST_ISLANDS_SAMPLED} feeders, pandapower checks more steps of each, which flatters the larger "
            f"cities. Start --feeders above {MOST_ISLANDS_SAMPLED} to compare like with like."
        )
    for size, run in measured.items():
        yield from (f"{size}: {warning}" for warning in run.warnings)
