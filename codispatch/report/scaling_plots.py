"""A scaling's plots of compute, messaging and memory. A projection is always a curve of its own, and named as one."""

import pandas as pd

from codispatch.report import text
from codispatch.report.plots.xy import Curve, Plot, pen

_ACROSS = {
    "feeders": ("feeders", "Feeders"),
    "devices": ("devices", "Devices of each feeder"),
    "strong": ("workers", "Workers"),
    "weak": ("workers", "Workers"),
}
_PROJECTED = pen(1)
_MEASURED = (pen(0), pen(2), pen(3))


def sections(runs: pd.DataFrame) -> list[tuple[str, list[Plot]]]:
    """A plot that would have a single point is left out."""

    def plots(series: str, title: str, unit: str, columns: dict[str, str], note: str = "") -> list[Plot]:
        rows, (across, x_name) = runs[runs.series == series].dropna(subset=list(columns)), _ACROSS[series]
        if len(rows) < 2:
            return []
        curves = _curves(rows, across, columns)
        return [Plot(title, unit, x_name, "", curves, f"{_held(series, rows.iloc[0])} {note}".strip())]

    def over_sizes(what: str, unit: str, columns: dict[str, str]) -> list[Plot]:
        return [one for name in ("feeders", "devices") for one in plots(name, f"{what} over {name}", unit, columns)]

    cpu = {"cpu_s": "In all", "workers_cpu_s": "Worker", "driver_cpu_s": "Driver"}
    peaks = {"memory_mib": "In all", "worker_mib": "Worker", "driver_mib": "Driver"}
    compute = [
        *plots("strong", "Strong scaling: speed-up", "", {"speedup": "Measured"}, "The driver's part does not shrink."),
        *plots("weak", "Weak scaling: wall time", "s", {"wall_s": "Measured"}, "Ideally it stays level."),
        *over_sizes("CPU time", "s", cpu),
    ]
    messaging = [
        *over_sizes("Bytes", "MiB", {"messages_mib": "Calls and answers"}),
        *over_sizes("Messaging time", "s", {"messaging_cpu_s": "CPU time, at both ends"}),
        *plots("strong", "Calls over workers", "", {"calls": "Measured"}, "One call serves all of a worker's feeders."),
        *plots("strong", "Messaging time over workers", "s", {"messaging_cpu_s": "Measured"}),
    ]
    memory = [
        *over_sizes("Peak memory", "MiB", peaks),
        *plots("strong", "Strong scaling: memory in all", "MiB", {"memory_mib": "Measured"}),
        *plots("weak", "Weak scaling: memory in all", "MiB", {"memory_mib": "Measured"}),
    ]
    return [("Compute", compute), ("Messaging", messaging), ("Memory", memory)]


def _curves(rows: pd.DataFrame, across: str, columns: dict[str, str]) -> list[Curve]:
    def curve(label: str, own: pd.DataFrame, key: str, style: str, *, guide: bool = False) -> Curve:
        return Curve(label, own[across].to_numpy(float), own[key].to_numpy(float), style, guide=guide)

    measured, projected = (rows[rows.basis == basis] for basis in ("measured", "projected"))
    curves = [curve(label, measured, key, _MEASURED[index]) for index, (key, label) in enumerate(columns.items())]
    curves += [curve("Projected, not run", projected, key, _PROJECTED) for key in columns if len(projected)]
    if "speedup" in columns:
        curves.insert(0, curve("Ideal", rows, "workers", "without", guide=True))
    return curves


def _held(series: str, first: pd.Series) -> str:
    feeders, devices = text.count(first.feeders, "feeder"), first.devices
    return {
        "feeders": f"{devices:,} devices each, on one worker.",
        "devices": f"{feeders}, on one worker.",
        "strong": f"{feeders} of {devices:,} devices.",
        "weak": f"{feeders} of {devices:,} devices for each worker.",
    }[series]
