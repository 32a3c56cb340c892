"""The part of a run's report on what control did between the gates: new plans, fallbacks and events."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import BoolArray
from codispatch.report import text
from codispatch.report.plots.axes import TimeAxis
from codispatch.report.plots.event_lanes import Lane, Strip

_TRIGGERS = {"alert": "on an alert", "forecast": "on a new forecast", "prices": "on new prices"}
_CAUSES = {"period": "by the clock", **_TRIGGERS}
_FALLBACKS = {1: "the devices' margins dropped", 2: "all margins dropped", 3: "the bound on the step's error dropped"}
_EVENTS = {
    "out_of_reach": "the target was out of reach",
    "measurement_missing": "a measurement was missing",
    "solver_failed": "the solver failed",
    "timed_out": "the solver ran out of time",
}
_ALERT = (
    "An alert follows a step that ends out of reach, in fallback 2 or 3, or with the stored energy far off its plan."
)


def revises(study: dict[str, Any]) -> bool:
    """Whether plans between the gates may change the commitment."""
    return bool(study["replan"]) and study["replan"]["commitment"] == "revise"


def replanning(study: dict[str, Any]) -> tuple[str, str]:
    """Describe a study's `replan` as a label and a value."""
    replan = study["replan"]
    period = [f"every {text.duration(replan['every_s'])}"] if replan["every_s"] else []
    when = text.listing([*period, *(_TRIGGERS[trigger] for trigger in replan["when"])])
    if revises(study):
        return "Re-dispatch", f"{when}, {text.count(replan['fixed'], 'step')} fixed"
    return "Updates", f"{when}; the commitment stays"


def plan_counts(plans: pd.DataFrame) -> str:
    """Count the plans between the gates by their cause, or return "" if there were none."""
    causes = [f"{count:,} {words}" for cause, words in _CAUSES.items() if (count := (plans.cause == cause).sum())]
    return f"Plans between the gates: {text.listing(causes)}." if causes else ""


def tick_counts(summary: dict[str, Any]) -> list[str]:
    """Describe the fallbacks and events of the ticks. A tracker that has none and acts once a step gets no sentence."""
    control, study = summary["control"], summary["study"]
    falls_back = study["track"] == "stochastic_mpc"
    if not falls_back and study["tick_s"] == study["step_s"]:
        return []

    def ticks(count: int) -> str:
        return text.count(count, "tick" if len(summary["feeders"]) == 1 else "feeder tick")

    ran = [f"Fallback {level} ran in {ticks(count)}." for level in _FALLBACKS if (count := control["fallbacks"][level])]
    events = [f"{words.capitalize()} in {ticks(control[event])}." for event, words in _EVENTS.items() if control[event]]
    return [
        f"The run has {ticks(control['ticks'])}.",
        *(ran or ["No fallback was needed."] * falls_back),
        *(events or ["Every target was within reach, no measurement was missing, and no solver failed or timed out."]),
    ]


def strip(time: TimeAxis, plans: pd.DataFrame, ticks: pd.DataFrame | None) -> Strip | None:
    """Draw when one feeder replanned or had a fault. Returns None if it did nothing but re-dispatch by the clock."""
    replans, faults = list(_plan_lanes(time, plans)), [] if ticks is None else list(_tick_lanes(time, ticks))
    if not faults and not ((plans.kind == "update") | plans.cause.isin(list(_TRIGGERS))).any():
        return None
    title = ", ".join(["new plans"] * bool(replans) + ["fallbacks and events"] * bool(faults))
    notes = [_ALERT] * bool((plans.cause == "alert").any())
    if ticks is not None and ticks.fallback.any():
        notes.append("The fallbacks are those of Cominesi et al., algorithm 1. A margin is room kept for chance.")
    return Strip(title.capitalize(), time, [*replans, *faults], " ".join(notes))


def _plan_lanes(time: TimeAxis, plans: pd.DataFrame) -> Iterator[Lane]:
    noun = "Update" if (plans.kind == "update").any() else "Re-dispatch"
    for cause, words in _CAUSES.items():
        if len(issued := plans.issued[plans.cause == cause]):
            step = (issued.map(pd.Timestamp.timestamp).to_numpy(float) - time.start_s) // time.step_s
            marked = np.isin(np.arange(time.steps), step)
            yield Lane(f"{noun} {words}", _how_often(issued, "plan", time), marked)


def _tick_lanes(time: TimeAxis, ticks: pd.DataFrame) -> Iterator[Lane]:
    def lane(label: str, marked: BoolArray, style: str) -> Iterator[Lane]:
        if marked.any():
            yield Lane(label, _how_often(ticks.time[marked], "tick", time), marked, style)

    for level, words in _FALLBACKS.items():
        yield from lane(f"Fallback {level}: {words}", ticks.fallback.to_numpy() == level, "fallback")
    for event, words in _EVENTS.items():
        yield from lane(words.capitalize(), ticks[event].to_numpy(bool), "broken")


def _how_often(times: pd.Series, noun: str, axis: TimeAxis) -> str:
    first = times.min().tz_convert(axis.timezone)
    when = f"on {text.day(first, year=False)} at {first:%H:%M}"
    return f"{text.count(len(times), noun)}, {'first ' * (len(times) > 1)}{when}"
