"""A scaling in words and as a table. The terminal shares both with the page."""

from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.plots.xy import sketch
from codispatch.report.run.page import environment
from codispatch.report.run.verdicts import Answer
from codispatch.report.scaling_plots import sections
from codispatch.report.tables import Cell, Table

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


def render(runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    return (
        environment()
        .get_template("scaling.html")
        .render(
            summary=summary,
            place=place(summary),
            answers=answers(runs),
            sections=[(title, list(map(sketch, plots))) for title, plots in sections(runs) if plots],
            runs=run_table(runs),
            on_projection=on_projection(runs, summary),
        )
    )


def place(summary: dict[str, Any]) -> str:
    return f"a {'cluster' if summary['cluster'] else 'machine'} with {text.count(summary['cores'], 'core')}"


def run_table(runs: pd.DataFrame) -> Table:
    rows = [
        [Cell(run["series"]), Cell(run["basis"]), *(Cell(text.number(run[key], n)) for key, n in _COLUMNS.values())]
        for run in runs.sort_values("basis", kind="stable").to_dict("records")
    ]
    note = (
        "Times leave out the start of Ray and of the workers. The speed-up is in feeders a second, against one worker. "
        "Messaging is the part of the CPU time that went into messages. Memory adds up the peaks of all processes."
    )
    return Table(["Series", "Basis", *_COLUMNS], rows, 2, note, references=int((runs.basis == "projected").sum()))


def on_projection(runs: pd.DataFrame, summary: dict[str, Any]) -> list[str]:
    if not (runs.basis == "projected").any():
        return []
    said = [
        "Projected figures were not measured. They follow from the CPU times on one worker, and suppose a free core "
        "for each worker and no limit to the network or the memory's bandwidth. Their speed-ups are against the "
        "projection's own time for one worker, not against the measured one."
    ]
    if check := summary["projection_check"]:
        projected, measured = (text.quantity(check[f"{own}_wall_s"], "s") for own in ("projected", "measured"))
        said.append(f"For {check['workers']:,} workers the projection gives {projected}, and the run took {measured}.")
    return said


def answers(runs: pd.DataFrame) -> list[Answer]:
    """A series of one run answers nothing."""
    series = {name: rows for name, rows in runs.groupby("series") if len(rows) > 1}
    found = [_growth(name, series[name]) for name in ("feeders", "devices") if name in series]
    if len(strong := runs[(runs.series == "strong") & (runs.workers > 1) & runs.speedup.notna()]):
        found.append(_gain(strong, runs[runs.series == "feeders"].iloc[-1]))
    return found


def _growth(name: str, rows: pd.DataFrame) -> Answer:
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
    def label(run: pd.Series) -> str:
        return f"Speed-up on {text.count(run.workers, 'worker')}, {run.basis}"

    most = [own.iloc[-1] for _, own in rows.groupby("basis")]
    sentences = [
        f"{run.basis.capitalize()}: {text.count(run.workers, 'worker')} "
        f"{'were' if run.basis == 'measured' else 'would be'} {text.number(run.speedup, 1)} times as fast as one."
        for run in most
    ]
    headline, *details = ((label(run), text.number(run.speedup, 2)) for run in most)
    serial = ("The driver's share of the CPU", text.share(alone.driver_cpu_s / alone.cpu_s))
    return Answer("What do more workers gain?", "neutral", " ".join(sentences), headline, [*details, serial])
