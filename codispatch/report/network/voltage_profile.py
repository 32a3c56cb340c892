"""The voltage along a feeder: each bus's extremes against its distance from the slack."""

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray
from codispatch.report.network.stress import cases_of, element_name
from codispatch.report.plots.xy import Curve, Plot

_TITLES = {"undervoltage": "Lowest voltage of each bus", "overvoltage": "Highest voltage of each bus"}
_COLUMNS = ["index", "name", "upstream_bus", "distance_km", "limit", "worst", "uncontrolled_worst"]
_STYLES = {"": "actual", "uncontrolled_": "without"}


def voltage_profiles(rows: pd.DataFrame) -> list[Plot]:
    """Return the plots of one feeder, in which a line joins each bus to its upstream one. A single bus has none."""
    plots, cases = [], cases_of(rows)
    for kind, title in _TITLES.items():
        buses = rows.loc[rows.kind == kind, _COLUMNS].set_index("index")
        joined = buses[buses.upstream_bus.isin(buses.index)]
        if joined.empty or joined[["worst", "uncontrolled_worst"]].isna().all(axis=None):
            continue
        distance_km = _segments(buses, joined, "distance_km")
        span_km = np.array([buses.distance_km.min(), buses.distance_km.max()])
        limit_pu = buses.limit.max() if kind == "undervoltage" else buses.limit.min()
        label = "Limit" if buses.limit.nunique() == 1 else "Strictest limit"
        curves = [Curve(label, span_km, np.full(2, limit_pu), "limit", guide=True)]
        for label, case in reversed(cases.items()):
            voltage_pu = _segments(buses, joined, f"{case}worst")
            curves.append(Curve(label, distance_km, voltage_pu, _STYLES[case], guide=True))
            worst = joined.sort_values(f"{case}worst", ascending=kind == "undervoltage")[:1]
            point = worst.distance_km.to_numpy(), worst[f"{case}worst"].to_numpy()
            names, mark = [element_name("bus", worst.index[0], worst["name"].iloc[0])], f"bus {worst.index[0]}"
            marks = [] if any(mark in curve.marks for curve in curves) else [mark]
            curves.append(Curve(label, *point, _STYLES[case], names=names, marks=marks))
        plots.append(Plot(title, "pu", "Distance from the slack", "km", curves, from_zero=False, x_from_zero=False))
    return plots


def _segments(buses: pd.DataFrame, joined: pd.DataFrame, column: str) -> FloatArray:
    """Return a column at the upstream bus and at the bus itself, with a gap after each such pair."""
    upstream = buses[column].to_numpy()[buses.index.get_indexer(joined.upstream_bus.to_numpy(int))]
    return np.column_stack([upstream, joined[column], np.full(len(joined), np.nan)]).ravel()
