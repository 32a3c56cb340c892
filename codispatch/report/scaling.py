"""The report of the `scale` command. The terminal shares its answers and its table."""

from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.plots.xy import Curve, Plot, pen, sketch
from codispatch.report.run.verdicts import Answer
from codispatch.report.tables import Cell, TextTable
from codispatch.report.templates import environment

_COLUMNS = {  # The key of each, and its decimals.
    "Feeders": ("feeders", 0),
    "Devices each": ("devices", 0),
    "Workers": ("workers", 0),
    "Wall s": ("wall_s", 1),
    "Speed-up": ("speedup", 2),
    "CPU s": ("cpu_s", 1),
    "Calls": ("calls", 0),
    "Messages MiB": ("messages_mib", 1),
    "Messaging s": ("messaging_cpu_s", 2),
    "Memory MiB": ("memory_mib", 0),
}
_ACROSS = {
    "feeders": ("feeders", "Feeders"),
    "devices": ("devices", "Devices of each feeder"),
    "strong": ("workers", "Workers"),
    "weak": ("workers", "Workers"),
}
_PROJECTED = pen(1)
_MEASURED = (pen(0), pen(2), pen(3))


def render(runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    """Return the page."""
    template = environment().get_template("scaling.html")
    return template.render(
        summary=summary,
        place=place(summary),
        answers=answers(runs),
        sections=[(title, list(map(sketch, plots))) for title, plots in sections(runs) if plots],
        runs=run_table(runs),
        on_projection=on_projection(runs, summary),
    )


def place(summary: dict[str, Any]) -> str:
    """Describe the machine or the cluster that was measured."""
    return f"a {'cluster' if summary['cluster'] else 'machine'} with {text.count(summary['cores'], 'core')}"


def run_table(runs: pd.DataFrame) -> TextTable:
    """Tabulate the runs, with the projected ones set apart."""
    rows = [
        [Cell(run["series"]), Cell(run["basis"]), *(Cell(text.number(run[key], n)) for key, n in _COLUMNS.values())]
        for run in runs.sort_values("basis", kind="stable").to_dict("records")
    ]
    note = (
        "Times leave out the start of Ray and of the workers. The speed-up is in feeders a second, against one worker. "
        "Messaging is the part of the CPU time that went into messages. Memory adds up the peaks of all processes."
    )
    return TextTable(["Series", "Basis", *_COLUMNS], rows, 2, note, references=int((runs.basis == "projected").sum()))


def on_projection(runs: pd.DataFrame, summary: dict[str, Any]) -> list[str]:
    """Explain what the projected figures suppose, and how they compare with a measured run."""
    if not (runs.basis == "projected").any():
        return []
    sentences = [
        "Projected figures were not measured. They follow from the CPU times on one worker, and suppose a free core "
        "for each worker and no limit to the network or the memory's bandwidth. Their speed-ups are against the "
        "projection's own time for one worker, not against the measured one."
    ]
    if check := summary["projection_check"]:
        projected, measured = (text.quantity(check[f"{basis}_wall_s"], "s") for basis in ("projected", "measured"))
        sentences.append(
            f"For {check['workers']:,} workers the projection gives {projected}, and the run took {measured}."
        )
    return sentences


def answers(runs: pd.DataFrame) -> list[Answer]:
    """Answer what more feeders and devices cost, and what more workers gain. A series of one run gives no answer."""
    series = {name: rows for name, rows in runs.groupby("series") if len(rows) > 1}
    cards = [_growth(name, series[name]) for name in ("feeders", "devices") if name in series]
    if len(strong := runs[(runs.series == "strong") & (runs.workers > 1) & runs.speedup.notna()]):
        cards.append(_gain(strong, runs[runs.series == "feeders"].iloc[-1]))
    return cards


def _growth(name: str, rows: pd.DataFrame) -> Answer:
    """Answer what more feeders, or more devices, cost."""
    first, last = rows.iloc[0], rows.iloc[-1]
    more, dearer = last[name] / first[name], last.cpu_s / first.cpu_s
    verdict = f"{more:,.4g} times the {name} cost {text.number(dearer, 1)} times the CPU."
    lot, lots = "each further feeder", last.feeders - first.feeders
    if name == "devices":
        lot, lots = "1,000 further devices", first.feeders * (last.devices - first.devices) / 1000

    def further(key: str, unit: str) -> str:
        added = last[key] - first[key]
        return text.quantity(added / lots, unit) if added >= 0 else "within the noise"

    details = [("Messages", further("messages_mib", "MiB")), ("Memory", further("memory_mib", "MiB"))]
    return Answer(f"What do more {name} cost?", "neutral", verdict, (f"CPU for {lot}", further("cpu_s", "s")), details)


def _gain(rows: pd.DataFrame, alone: pd.Series) -> Answer:
    """Answer what more workers gain. `alone` is the run on one worker."""

    def label(run: pd.Series) -> str:
        return f"Speed-up on {text.count(run.workers, 'worker')}, {run.basis}"

    most = [of_basis.iloc[-1] for _, of_basis in rows.groupby("basis")]
    sentences = [
        f"{run.basis.capitalize()}: {text.count(run.workers, 'worker')} "
        f"{'were' if run.basis == 'measured' else 'would be'} {text.number(run.speedup, 1)} times as fast as one."
        for run in most
    ]
    headline, *details = ((label(run), text.number(run.speedup, 2)) for run in most)
    serial = ("The driver's share of the CPU", text.share(alone.driver_cpu_s / alone.cpu_s))
    return Answer("What do more workers gain?", "neutral", " ".join(sentences), headline, [*details, serial])


def sections(runs: pd.DataFrame) -> list[tuple[str, list[Plot]]]:
    """Return the plots of compute, messaging and memory, by section. A plot of a single point is left out.

    A projection is always a separate curve, and is labelled as one.
    """

    def plots(series: str, title: str, unit: str, columns: dict[str, str], note: str = "") -> list[Plot]:
        rows, (across, x_name) = runs[runs.series == series].dropna(subset=list(columns)), _ACROSS[series]
        if len(rows) < 2:
            return []
        curves = _curves(rows, across, columns)
        return [Plot(title, unit, x_name, "", curves, f"{_held(series, rows.iloc[0])} {note}".strip())]

    def over_sizes(what: str, unit: str, columns: dict[str, str]) -> list[Plot]:
        return [plot for name in ("feeders", "devices") for plot in plots(name, f"{what} over {name}", unit, columns)]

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
    def curve(label: str, points: pd.DataFrame, key: str, style: str, *, guide: bool = False) -> Curve:
        return Curve(label, points[across].to_numpy(float), points[key].to_numpy(float), style, guide=guide)

    measured, projected = (rows[rows.basis == basis] for basis in ("measured", "projected"))
    curves = [curve(label, measured, key, _MEASURED[index]) for index, (key, label) in enumerate(columns.items())]
    curves += [curve("Projected, not run", projected, key, _PROJECTED) for key in columns if len(projected)]
    if "speedup" in columns:
        curves.insert(0, curve("Ideal", rows, "workers", "without", guide=True))
    return curves


def _held(series: str, first: pd.Series) -> str:
    """Say what stays constant along a series."""
    feeders, devices = text.count(first.feeders, "feeder"), first.devices
    return {
        "feeders": f"{devices:,} devices each, on one worker.",
        "devices": f"{feeders}, on one worker.",
        "strong": f"{feeders} of {devices:,} devices.",
        "weak": f"{feeders} of {devices:,} devices for each worker.",
    }[series]
