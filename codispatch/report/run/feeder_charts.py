"""The charts of one feeder in a run's report."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray
from codispatch.report import text
from codispatch.report.plots.axes import TimeAxis
from codispatch.report.plots.time_series import Chart, FilledBand, Layer, LimitLine, Line, Shade, bucket_steps

_WITH, _WITHOUT = "With control", "Without control"
_LIMIT_REACH = 2
"""A power limit further from the data than this many times their peak would flatten the chart, and is only named."""
_CLOSE_UP = 5
"""Control within the step gets a chart of its own error if that without control is this many times as large."""


def feeder_charts(
    rows: pd.DataFrame, limits: dict[str, float | None], summary: dict[str, Any], *, cars: bool
) -> list[Chart]:
    """Choose the charts for one feeder's rows, which are in order of time. Without `cars`, no caption names any."""
    time, study = time_axis(rows, summary), summary["study"]
    charts = [power_chart(rows, time, limits, summary["tolerance_kw"])]
    if rows.generator_kw.any():
        charts.append(_generation(rows, time, study["currency"]))
    if bucket_steps(time) > 1:
        charts += _worst_day(rows, limits, summary)
    details = [_deviation(rows, time, summary["tolerance_kw"])]
    if study["tick_s"] != study["step_s"]:
        details += _close_up(details[0], rows)
    if (rows.stored_max_kwh > 0).any():
        details.append(_stored(rows, time))
    if rows[["min_voltage_pu", "uncontrolled_min_voltage_pu"]].notna().any(axis=None):
        details.append(_voltage(rows, time, limits))
    if rows[["max_loading_percent", "uncontrolled_max_loading_percent"]].notna().any(axis=None):
        details.append(_loading(rows, time, limits))
    if rows.on_plan_probability.notna().any():
        details.append(_reliability(rows, time, summary))
    if len(details) % 2:  # The others stand in pairs.
        details[0] = replace(details[0], wide=True)
    if rows.forecast_p50_kw.notna().any() and rows[["net_load_kw", "forecast_p10_kw", "forecast_p90_kw"]].any(
        axis=None
    ):
        details.append(_forecast(rows, time, cars=cars))
    return charts + details + (_fleet(rows, time, cars=cars) if (rows.fleet_max_kw > 0).any() else [])


def tariff_chart(rows: pd.DataFrame, summary: dict[str, Any]) -> Chart | None:
    """Chart the prices from any one feeder's rows, or return None if they are flat."""
    if rows.import_per_kwh.nunique() <= 1 and rows.export_per_kwh.nunique() <= 1:
        return None
    lines = [Line("Export", _of(rows.export_per_kwh), "second"), Line("Import", _of(rows.import_per_kwh))]
    unit = f"{summary['study']['currency']} per kWh".strip()
    return Chart("Price of energy", unit, time_axis(rows, summary), lines, from_zero=True, wide=True)


def _of(column: pd.Series) -> FloatArray:
    return column.to_numpy(dtype=float)


def time_axis(rows: pd.DataFrame, summary: dict[str, Any]) -> TimeAxis:
    """Return the axis of some consecutive steps."""
    return TimeAxis(rows.time.iloc[0].timestamp(), summary["study"]["step_s"], len(rows), summary["study"]["timezone"])


def _limit(label: str, value: float | None) -> list[Layer]:
    return [] if value is None else [LimitLine(label, value)]


def _compared(rows: pd.DataFrame, column: str, which: str = "") -> list[Layer]:
    without = Line(_WITHOUT, _of(rows[f"uncontrolled_{column}"]), "without", which)
    return [without, Line(_WITH, _of(rows[column]), which=which)]


def power_chart(rows: pd.DataFrame, time: TimeAxis, limits: dict[str, float | None], tolerance_kw: float) -> Chart:
    """Chart the import beside the plan, the uncontrolled import and the connection's limits."""
    notes = ["Positive is import."]
    plans = [Line("Plan", _of(rows.plan_kw), "plan")]
    if (rows.day_ahead_kw != rows.plan_kw).any():
        plans = [replace(plans[0], label="Last commitment"), Line("Day-ahead plan", _of(rows.day_ahead_kw), "first")]
    if (departs := (rows.reference_kw - rows.plan_kw).abs() > tolerance_kw).any():
        plans.append(Line("Reference", _of(rows.reference_kw.where(departs)), "aim"))
        notes.append(f"At {text.count(departs.sum(), 'step')}, control aimed at a reference instead of the commitment.")
    lines = [Line(_WITHOUT, _of(rows.uncontrolled_kw), "without"), *plans, Line("Actual", _of(rows.actual_kw))]
    known_kw = np.nan_to_num([line.values for line in lines])
    drawn = []
    for name, sign in (("export", -1), ("import", 1)):
        if (limit_kw := limits[f"{name}_kw"]) is None:
            continue
        if limit_kw - (sign * known_kw).max() <= _LIMIT_REACH * np.abs(known_kw).max():
            drawn.append(LimitLine(f"{name.capitalize()} limit", sign * limit_kw))
        else:
            notes.append(f"The {name} limit of {text.amount(limit_kw, 'kW')} lies far outside the chart.")
    diverged = rows.actual_kw.isna().to_numpy()
    shades = [
        Shade("No load flow", diverged, "diverged"),
        Shade("A limit was broken", ~rows.within_limits.to_numpy(dtype=bool) & ~diverged),
    ]
    return Chart("Power at the connection", "kW", time, [*shades, *drawn, *lines], " ".join(notes), wide=True)


def _worst_day(rows: pd.DataFrame, limits: dict[str, float | None], summary: dict[str, Any]) -> list[Chart]:
    """Chart the day furthest from the plan, since a long run's chart cannot show how the plan was followed."""
    days = rows.time.dt.tz_convert(summary["study"]["timezone"]).dt.date
    error_kw = (rows.actual_kw - rows.plan_kw).abs().groupby(days).sum()
    if len(error_kw) == 1 or not error_kw.any():
        return []
    day_rows = rows[days == error_kw.idxmax()]
    chart = power_chart(day_rows, time_axis(day_rows, summary), limits, summary["tolerance_kw"])
    return [replace(chart, title=f"The day furthest from the plan: {text.day(error_kw.idxmax())}")]


def _deviation(rows: pd.DataFrame, time: TimeAxis, tolerance_kw: float) -> Chart:
    margin_kw = np.full(len(rows), tolerance_kw, dtype=float)
    layers: list[Layer] = [
        FilledBand(f"Tolerance ±{text.amount(tolerance_kw, 'kW')}", -margin_kw, margin_kw),
        Line(_WITHOUT, _of(rows.uncontrolled_kw - rows.uncontrolled_plan_kw), "without"),
        Line(_WITH, _of(rows.actual_kw - rows.plan_kw)),
    ]
    note = "Positive is more import than planned. Without control, the plan is the forecast."
    return Chart("Deviation from the plan", "kW", time, layers, note, from_zero=True)


def _close_up(deviation: Chart, rows: pd.DataFrame) -> list[Chart]:
    """Chart the controlled error on a scale of its own, if that without control dwarfs it."""
    error_kw, uncontrolled_kw = rows.actual_kw - rows.plan_kw, rows.uncontrolled_kw - rows.uncontrolled_plan_kw
    if not uncontrolled_kw.abs().max() > _CLOSE_UP * error_kw.abs().max():
        return []
    layers = [layer for layer in deviation.layers if layer.label != _WITHOUT]
    note = (
        f"The mean of each step, on a scale of its own. Its RMS is {text.amount(error_kw.pow(2).mean() ** 0.5, 'kW')}."
    )
    return [replace(deviation, title="Error per step, with control", layers=layers, note=note)]


def _generation(rows: pd.DataFrame, time: TimeAxis, currency: str) -> Chart:
    output_kw = -_of(rows.generator_kw)
    energy, (cost,) = (
        text.amount(output_kw.sum() * time.step_s / 3600, "kWh"),
        text.money(currency, rows.generation_cost.sum()),
    )
    note = f"They gave {energy}, for {cost} in fuel and starts."
    return Chart("Output of the generators", "kW", time, [Line("Output", output_kw)], note, from_zero=True, wide=True)


def _reliability(rows: pd.DataFrame, time: TimeAxis, summary: dict[str, Any]) -> Chart:
    days = rows.time.dt.tz_convert(summary["study"]["timezone"]).dt.date
    on_plan = ((rows.actual_kw - rows.plan_kw).abs() <= summary["tolerance_kw"]).astype(float)
    expected, achieved = (
        100 * _of(share.where(rows.actual_kw.notna()).groupby(days).transform("mean"))
        for share in (rows.on_plan_probability, on_plan)
    )
    asked = _limit("Asked for", summary["study"]["security"] and 100 * summary["study"]["security"])
    layers = [*asked, Line("Expected", expected, "plan"), Line("Achieved", achieved)]
    note = "Misses come in spells, so single days scatter widely around what was expected."
    return Chart("Steps on plan, day by day", "%", time, layers, note, from_zero=True)


def _forecast(rows: pd.DataFrame, time: TimeAxis, *, cars: bool) -> Chart:
    layers: list[Layer] = [
        FilledBand("10 % to 90 % quantile", _of(rows.forecast_p10_kw), _of(rows.forecast_p90_kw)),
        Line("Median", _of(rows.forecast_p50_kw), "first"),
        Line("Net load", _of(rows.net_load_kw)),
    ]
    note = f"Loads less PV, without batteries{' and cars' * cars}. A right band holds it at four steps in five."
    return Chart("Net load and its forecast", "kW", time, layers, note, wide=True)


def _stored(rows: pd.DataFrame, time: TimeAxis) -> Chart:
    band = FilledBand("Allowed", _of(rows.stored_min_kwh), _of(rows.stored_max_kwh))
    layers: list[Layer] = [band, Line("Stored", _of(rows.stored_kwh))]
    return Chart("Energy in the batteries", "kWh", time, layers, at_end=True, from_zero=True)


def _fleet(rows: pd.DataFrame, time: TimeAxis, *, cars: bool) -> list[Chart]:
    """Chart the time-varying battery, as the plan that committed each step saw it."""
    power: list[Layer] = [
        FilledBand("Offered", _of(rows.fleet_min_kw), _of(rows.fleet_max_kw)),
        Line("Plan", _of(rows.fleet_plan_kw), "plan"),
        Line("Actual", _of(rows.fleet_kw)),
    ]
    energy: list[Layer] = [
        FilledBand("Offered", _of(rows.fleet_min_kwh), _of(rows.fleet_max_kwh)),
        Line("Plan", _of(rows.fleet_plan_kwh), "plan"),
    ]
    outer = f"The sum of all batteries{' and expected cars' * cars}. Not every path within the bounds can be delivered."
    anew = "Each plan starts from what is there, so the line can jump where a new one begins."
    anew += " A car counts with what it has taken since it came." * cars
    return [
        Chart("The fleet as one battery: power", "kW", time, power, outer, from_zero=True),
        Chart("The fleet as one battery: energy", "kWh", time, energy, anew, at_end=True, from_zero=True),
    ]


def _voltage(rows: pd.DataFrame, time: TimeAxis, limits: dict[str, float | None]) -> Chart:
    lowest, highest = _compared(rows, "min_voltage_pu", "lowest"), _compared(rows, "max_voltage_pu", "highest")
    bounds = [*_limit("Max", limits["max_voltage_pu"]), *_limit("Min", limits["min_voltage_pu"])]
    layers = [*bounds, lowest[0], highest[0], lowest[1], highest[1]]
    note = "Where the buses' limits differ, the strictest are drawn." if bounds else ""
    return Chart("Lowest and highest bus voltage", "pu", time, layers, note)


def _loading(rows: pd.DataFrame, time: TimeAxis, limits: dict[str, float | None]) -> Chart:
    bound = _limit("Limit", limits["max_loading_percent"])
    layers = [*bound, *_compared(rows, "max_loading_percent")]
    note = "Where their limits differ, the strictest is drawn." if bound else ""
    return Chart("Highest loading of a line or transformer", "%", time, layers, note, from_zero=True)
