"""The voltage along a feeder: each bus's extremes against its distance from the slack."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray
from codispatch.model.ports import PHASES
from codispatch.report.network.stress import cases_of, element_name, on_phase, phase_of
from codispatch.report.plots.xy import Curve, Plot

_TITLES = {"undervoltage": "Lowest voltage of each bus", "overvoltage": "Highest voltage of each bus"}
_COLUMNS = ["index", "name", "upstream_bus", "distance_km", "limit", "worst", "uncontrolled_worst"]
_STYLES = {"": "actual", "uncontrolled_": "without"}


def voltage_profiles(rows: pd.DataFrame) -> list[Plot]:
    """Return the plots of one feeder, in which a line joins each bus to its upstream one. A single bus has none.

    A plot has both cases. For a three-phase feeder it has the three phases, and each case has a plot of the same scale.
    """
    plots, cases = [], cases_of(rows)
    for kind, title in _TITLES.items():
        buses = rows.loc[rows.kind == kind, _COLUMNS].assign(phase=phase_of(rows)).set_index("index")
        voltage_pu = buses.loc[buses.upstream_bus.isin(buses.index), ["worst", "uncontrolled_worst"]]
        if voltage_pu.isna().all(axis=None):
            continue
        if not buses.phase.any():
            lines = [_Line(label, _STYLES[case], case, buses) for label, case in reversed(cases.items())]
            plots.append(_plot(title, kind, lines))
            continue
        extent_pu = voltage_pu.min().min(), voltage_pu.max().max()
        for label, case in cases.items():
            lines = [_Line(phase, f"phase{phase[-1]}", case, buses[buses.phase == phase]) for phase in PHASES]
            plot = _plot(f"{title}, {label.lower()}" if len(cases) > 1 else title, kind, lines)
            plots.append(replace(plot, y_covers=extent_pu))
    return plots


class _Line(NamedTuple):
    """The voltages of one case and phase. `buses` has a row for each bus, by its index."""

    label: str
    style: str
    case: str
    buses: pd.DataFrame


def _plot(title: str, kind: str, lines: list[_Line]) -> Plot:
    """Return a plot of the limit and some lines, each with a dot at its worst bus."""
    buses = lines[0].buses
    span_km = np.array([buses.distance_km.min(), buses.distance_km.max()])
    limit_pu = buses.limit.max() if kind == "undervoltage" else buses.limit.min()
    label = "Limit" if buses.limit.nunique() == 1 else "Strictest limit"
    curves = [Curve(label, span_km, np.full(2, limit_pu), "limit", guide=True)]
    for label, style, case, buses in lines:
        joined = buses[buses.upstream_bus.isin(buses.index)]
        distance_km, voltage_pu = (_segments(buses, joined, column) for column in ("distance_km", f"{case}worst"))
        curves.append(Curve(label, distance_km, voltage_pu, style, guide=True))
        worst = joined.sort_values(f"{case}worst", ascending=kind == "undervoltage")[:1]
        point = worst.distance_km.to_numpy(), worst[f"{case}worst"].to_numpy()
        name = element_name("bus", worst.index[0], worst["name"].iloc[0]) + on_phase(worst.phase.iloc[0])
        mark = f"bus {worst.index[0]}"
        marks = [] if any(mark in curve.marks for curve in curves) else [mark]
        curves.append(Curve(label, *point, style, names=[name], marks=marks))
    return Plot(title, "pu", "Distance from the slack", "km", curves, from_zero=False, x_from_zero=False)


def _segments(buses: pd.DataFrame, joined: pd.DataFrame, column: str) -> FloatArray:
    """Return a column at the upstream bus and at the bus itself, with a gap after each such pair."""
    upstream = buses[column].to_numpy()[buses.index.get_indexer(joined.upstream_bus.to_numpy(int))]
    return np.column_stack([upstream, joined[column], np.full(len(joined), np.nan)]).ravel()
