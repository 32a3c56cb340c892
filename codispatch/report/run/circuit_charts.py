"""The part of a run's report on batteries with an equivalent circuit, tick by tick against their limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray
from codispatch.report import text
from codispatch.report.plots.axes import TimeAxis
from codispatch.report.plots.time_series import Chart, Layer, LimitLine, Line, Shade
from codispatch.report.tables import Cell, TextTable

_MAX_CHARTED, _MAX_LISTED = 3, 12


@dataclass(frozen=True, eq=False)
class _Quantity:
    """One electrical quantity: its least and largest value in each tick, and its limits, which may be None."""

    title: str
    unit: str
    low: FloatArray
    high: FloatArray
    least: float | None
    most: float | None
    note: str = ""

    @property
    def limits(self) -> dict[str, float]:
        return {name: limit for name, limit in (("Max", self.most), ("Min", self.least)) if limit is not None}

    def margin(self) -> FloatArray:
        """Return the distance to the nearer limit, as a share of the allowed range. It is negative beyond the limit."""
        below = self.low - (-np.inf if self.least is None else self.least)
        above = (np.inf if self.most is None else self.most) - self.high
        return np.minimum(below, above) / (abs((self.most or 0) - (self.least or 0)) or 1)


@dataclass(frozen=True, eq=False)
class CircuitBattery:
    """One battery's rows of the table `circuits`, and the quantities that they hold."""

    name: str
    rows: pd.DataFrame
    quantities: list[_Quantity]

    @property
    def over_limit_ticks(self) -> int:
        return int((~self.rows.within_limits).sum())


def nearest_first(circuits: pd.DataFrame | None, summary: dict[str, Any]) -> list[CircuitBattery]:
    """Order the batteries by their ticks over a limit, and then by how near they came to one."""
    batteries = [
        CircuitBattery(str(name), rows, _quantities(rows, summary["circuits"][name]))
        for name, rows in (() if circuits is None else circuits.groupby("device", sort=False))
    ]
    return sorted(
        batteries,
        key=lambda battery: (
            -battery.over_limit_ticks,
            min(quantity.margin().min() for quantity in battery.quantities),
        ),
    )


def circuit_table(batteries: list[CircuitBattery]) -> TextTable:
    """Tabulate each battery's extremes above its limits."""

    def cell(quantity: _Quantity) -> Cell:
        extremes = (quantity.high.max(),) if quantity.unit == "A/s" else (quantity.low.min(), quantity.high.max())
        bounds = {("Max", "Min"): "{1} to {0}", ("Max",): "up to {0}", ("Min",): "from {0}", (): "no limit"}
        allowed = bounds[tuple(quantity.limits)].format(*map(text.number, quantity.limits.values()))
        return Cell(" to ".join(map(text.number, extremes)), allowed)

    rows = [
        [
            Cell(entry.name),
            Cell(f"{entry.over_limit_ticks:,}", fault=entry.over_limit_ticks > 0),
            *map(cell, entry.quantities),
        ]
        for entry in batteries[:_MAX_LISTED]
    ]
    head = ["Battery", "Ticks over a limit", *(f"{entry.title}, {entry.unit}" for entry in batteries[0].quantities)]
    note = "The extremes of the simulated battery, which its controller does not see. Beneath each are the limits."
    if len(batteries) > _MAX_CHARTED:
        note += (
            f" Of {len(batteries):,} batteries, those that came nearest to a limit come first, and {_MAX_CHARTED} "
            "have charts. circuits.parquet has all."
        )
    return TextTable(head, rows, 1, note)


def circuit_charts(batteries: list[CircuitBattery], study: dict[str, Any]) -> list[tuple[str, list[Chart]]]:
    """Chart every quantity of the first few batteries."""
    return [
        (battery.name, [_chart(quantity, battery.rows, study) for quantity in battery.quantities])
        for battery in batteries[:_MAX_CHARTED]
    ]


def _quantities(rows: pd.DataFrame, limits: dict[str, Any]) -> list[_Quantity]:
    soc, current_a, lowest_v, highest_v, ramp = (
        rows[column].to_numpy(float) for column in ("soc", "current_a", "lowest_v", "highest_v", "ramp_a_per_s")
    )
    percent, most_a = 100 * soc, limits["max_current_a"]
    return [
        _Quantity("State of charge", "%", percent, percent, 100 * limits["min_soc"], 100 * limits["max_soc"]),
        _Quantity("Current", "A", current_a, current_a, most_a and -most_a, most_a, "Positive is charging."),
        _Quantity("Voltage", "V", lowest_v, highest_v, limits["min_voltage_v"] or None, limits["max_voltage_v"]),
        _Quantity("Change of current", "A/s", ramp, ramp, None, limits["max_ramp_a_per_s"]),
    ]


def _chart(quantity: _Quantity, rows: pd.DataFrame, study: dict[str, Any]) -> Chart:
    time = TimeAxis(rows.time.iloc[0].timestamp(), study["tick_s"], len(rows), study["timezone"])
    layers: list[Layer] = [
        Shade("Over a limit", (quantity.margin() < 0) & ~rows.within_limits.to_numpy(bool)),
        *(LimitLine(name, limit) for name, limit in quantity.limits.items()),
        Line("Actual", quantity.low, up_to=None if quantity.high is quantity.low else quantity.high),
    ]
    return Chart(quantity.title, quantity.unit, time, layers, quantity.note, at_end=quantity.unit == "%")
