"""The report of one day's plan."""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from codispatch.files.schedule import generator_columns
from codispatch.report import text
from codispatch.report.plots import time_series
from codispatch.report.plots.axes import TimeAxis
from codispatch.report.plots.event_lanes import Lane, Strip
from codispatch.report.plots.time_series import Chart, FilledBand, Layer, LimitLine, Line
from codispatch.report.run.feeder_charts import tariff_chart
from codispatch.report.run.page import MAX_CHARTED
from codispatch.report.run.verdicts import Answer, Grade
from codispatch.report.templates import environment

_MAX_LANES = 12


def render(schedule: pd.DataFrame, summary: dict[str, Any]) -> str:
    """Return the page. Of many feeders, it charts those that are least likely to keep their plans."""
    by_feeder = {str(name): rows for name, rows in schedule.groupby("feeder", sort=False)}
    ranked = list(summary["feeders"].items())
    if len(ranked) > MAX_CHARTED:
        ranked.sort(key=lambda item: item[1]["expected_tracking_ratio"] or 0)
    feeders = [
        (
            name,
            cards(figures, summary),
            [time_series.draw(chart) for chart in _charts(by_feeder[name], figures, summary)],
            _signals(by_feeder[name], figures, summary),
        )
        for name, figures in ranked[:MAX_CHARTED]
    ]
    tariff = tariff_chart(next(iter(by_feeder.values())).rename(columns={"time_utc": "time"}), summary)
    page = environment().get_template("day_plan.html")
    return page.render(
        summary=summary,
        study=summary["study"],
        gate=gate_text(summary),
        feeders=feeders,
        tariff=tariff and time_series.draw(tariff),
    )


def gate_text(summary: dict[str, Any]) -> str:
    """Format the local time at which the plan was made."""
    return text.moment(datetime.fromisoformat(summary["issued"]).astimezone(ZoneInfo(summary["study"]["timezone"])))


def too_small_sentence(expected: float | None, security: float | None) -> str:
    """Say that the storage cannot reach the security level, and what to expect instead."""
    return (
        f"The storage is too small, in power or in energy, for a security level of {text.share(security)}: expect "
        f"{text.share(expected)} of the steps on plan instead. More of either, or a better forecast, would raise it."
    )


def reliability(figures: dict[str, Any], summary: dict[str, Any]) -> tuple[Grade, str]:
    """Say whether one feeder's plan is expected to be kept."""
    expected, security = figures["expected_tracking_ratio"], summary["study"]["security"]
    if expected is None:
        return "neutral", "The forecast has no spread, so it cannot tell how well the plan will be kept."
    if figures["storage_too_small"]:
        return "bad", too_small_sentence(expected, security)
    if security is None:
        return (
            "neutral",
            f"In {text.share(expected)} of the steps. To ask for a share, use the probabilistic planner.",
        )
    if expected < security:
        return "mixed", f"The plan is expected to come just short of its security level of {text.share(security)}."
    if figures["over_limit_steps"] or figures["diverged_steps"] or any(summary["over_shared_limit_steps"].values()):
        return "mixed", "Unknown: the estimate takes no account of the limits, and the plan does not keep them."
    return "good", f"The plan is expected to reach its security level of {text.share(security)}."


def limits_verdict(figures: dict[str, Any], summary: dict[str, Any]) -> tuple[Grade, str]:
    """Say whether one feeder's plan is expected to keep the limits and to serve its devices."""
    shared = summary["over_shared_limit_steps"]
    faults = {
        f"{text.amount(summary['unsupplied_kw'], 'kW')} of load has no supply": summary["unsupplied_kw"],
        f"a limit is expected to break at {text.count(figures['over_limit_steps'], 'step')}": figures[
            "over_limit_steps"
        ],
        "the plans together pass a shared limit": any(shared.values()),
    }
    if figures["diverged_steps"]:
        return "bad", f"Unknown: the load flow diverged at {text.count(figures['diverged_steps'], 'step')}."
    if found := [fault for fault, extent in faults.items() if extent]:
        return "bad", f"No: {', and '.join(found)}."
    if unchecked := summary["study"]["unchecked_limits"]:
        return "mixed", f"Not known in full: without a network, {text.listing(unchecked)} cannot be checked."
    if not (shared or figures["has_group_limits"] or any(limit is not None for limit in figures["limits"].values())):
        return "neutral", "Not checked: the study sets no limits."
    if round(figures["unmet_kwh"], 1):
        return "mixed", f"Yes, but cars or batteries will lack {text.amount(figures['unmet_kwh'], 'kWh')}."
    return "good", "Yes, if the forecast holds."


def cards(figures: dict[str, Any], summary: dict[str, Any]) -> list[Answer]:
    """Answer, for one feeder, whether the plan and the limits will hold, what it costs and what is stored."""
    security = summary["study"]["security"]
    imported, exported = text.alike("kWh", figures["import_kwh"], figures["export_kwh"])
    gate, start, end = text.alike("kWh", *(figures[f"stored_{when}_kwh"] for when in ("gate", "start", "end")))
    costs = figures["schedule_cost"], figures["generation_cost"]
    total, energy, generation = text.money(summary["study"]["currency"], sum(costs), *costs)
    cost = ("Cost of energy and generation" if figures["generators"] else "Cost of energy", total)
    trade = [("Import", imported), ("Export", exported), ("Peak import", text.amount(figures["peak_import_kw"], "kW"))]
    if figures["generators"]:
        generated = ("Generated", text.amount(figures["generated_kwh"], "kWh"))
        trade = [("Energy", energy), ("Fuel and starts", generation), generated, *trade]
    state = [("Stored at the gate", gate), ("Stored at the day's start", start)]
    state += [("Cars plugged in", f"{figures['cars_plugged_in']:,}")] * bool(figures["cars_plugged_in"])
    return [
        Answer(
            "Will the plan be kept?",
            *reliability(figures, summary),
            ("Steps expected on plan", text.share(figures["expected_tracking_ratio"])),
            [] if security is None else [("Security level", text.share(security))],
        ),
        Answer(
            "Will the limits hold?",
            *limits_verdict(figures, summary),
            ("Steps expected over a limit", f"{figures['over_limit_steps']:,}"),
            [],
        ),
        Answer("What does it cost?", "neutral", "If the plan is followed, without demand charges.", cost, trade),
        Answer(
            "What is stored?",
            "neutral",
            "What all batteries together are expected to hold.",
            ("Stored at the day's end", end),
            state,
        ),
    ]


def _time_axis(rows: pd.DataFrame, study: dict[str, Any]) -> TimeAxis:
    return TimeAxis(rows.time_utc.iloc[0].timestamp(), study["step_s"], len(rows), study["timezone"])


def _signals(rows: pd.DataFrame, figures: dict[str, Any], summary: dict[str, Any]) -> Strip | None:
    """Draw when each of the largest generators has its start signal, or return None if there are none."""
    lanes, study = [], summary["study"]
    for name, generator in sorted(figures["generators"].items(), key=lambda item: -item[1]["generated_kwh"])[
        :_MAX_LANES
    ]:
        sums = (
            text.amount(generator["generated_kwh"], "kWh"),
            *text.money(study["currency"], generator["generation_cost"]),
        )
        detail = ", ".join([text.count(generator["starts"], "start"), *sums])
        lanes.append(Lane(name, detail, rows[generator_columns(name)[0]].to_numpy() > 0))
    note = "Output follows the signal after the start delay. schedule.csv has both, for every generator."
    return Strip("When the generators have their signal", _time_axis(rows, study), lanes, note) if lanes else None


def _charts(rows: pd.DataFrame, figures: dict[str, Any], summary: dict[str, Any]) -> list[Chart]:
    """Chart one feeder's plan, its chance of being kept, and what its devices are expected to do."""
    study, series = summary["study"], {name: column.to_numpy() for name, column in rows.select_dtypes(float).items()}
    time, cars = _time_axis(rows, study), bool(rows.cars_kw.abs().max() > 1e-6)
    power: list[Layer] = [
        FilledBand("Net load, 10 to 90 %", series["forecast_p10_kw"], series["forecast_p90_kw"]),
        Line("Plan", series["plan_kw"], "plan"),
        Line("Net load, median", series["forecast_p50_kw"]),
    ]
    for name, sign in (("import", 1), ("export", -1)):  # A limit that is far off would flatten the chart.
        if (limit_kw := figures["limits"][f"{name}_kw"]) is not None and limit_kw <= 2 * rows.plan_kw.abs().max():
            power.insert(0, LimitLine(f"{name.capitalize()} limit", sign * limit_kw))
    apart = text.listing(["batteries", *["cars"] * cars, *["generators"] * bool(figures["generators"]), "losses"])
    note = "Positive is import."
    if rows.forecast_p50_kw.notna().any():
        note += f" The net load is the forecast of loads and PV, without {apart}."
    chosen = [Chart("Power at the connection", "kW", time, power, note, from_zero=True, wide=True)]
    if figures["expected_tracking_ratio"] is not None:
        level = [] if study["security"] is None else [LimitLine("Security level", round(100 * study["security"], 6))]
        layers: list[Layer] = [*level, Line("Probability", 100 * series["on_plan_probability"])]
        chosen.append(Chart("Chance of being on plan", "%", time, layers, from_zero=True))
    devices = [Line("Cars", series["cars_kw"], "second")] * cars
    devices += [Line("Generators", series["generator_kw"], "aim")] * bool(figures["generators"])
    if figures["stored_max_kwh"]:
        allowed = FilledBand(
            "Allowed", *(0 * series["stored_kwh"] + figures[f"stored_{end}_kwh"] for end in ("min", "max"))
        )
        stored: list[Layer] = [allowed, Line("Expected", series["stored_kwh"])]
        chosen.append(Chart("Energy in the batteries", "kWh", time, stored, at_end=True, from_zero=True))
        devices.append(Line("Batteries", series["battery_kw"]))
    if devices:
        note = f"Positive is charging{', and generation is negative' * bool(figures['generators'])}."
        chosen.append(Chart("Expected power of the devices", "kW", time, devices, note, wide=len(chosen) % 2 == 1))
    return chosen
