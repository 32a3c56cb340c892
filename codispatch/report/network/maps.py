"""What the maps show: where each bus and branch lies, by its coordinates or in a schematic, and its level of stress."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from codispatch.report.network.stress import (
    cases_of,
    closes_loop,
    element_name,
    hours_text,
    on_phase,
    value_text,
    worst_first,
)
from codispatch.report.plots.maps import Map, Points, Shape

LEVELS = ("Under 25 %", "25 to 50 %", "50 to 75 %", "75 % or more", "Violated")
"""Of the share of its limit that an element used."""
MAX_MAPS = 6
MAX_IN_SCHEMATIC = 12  # Feeders.
MAX_NAMED = 1500
"""On a map of more elements than this, only the worst of those that violate a limit have a tip of their own."""
_LEAST_PLACED = 0.8  # The share of buses and lines that need coordinates. With fewer, the map is a schematic.
_MOST_DEGREES = 3.0
_SCHEMATIC_ROWS = 16  # So many rows of a schematic are as high as it is wide, and more are squeezed into that.
_TRANSFORMERS = ("trafo", "trafo3w")

Key = tuple[str, str, int]  # The network, the table and the index.


@dataclass(frozen=True)
class _Layout:
    """The points of each element, with y pointing up, and lines that only show what is joined."""

    points: dict[Key, Points]
    joints: list[Points]


def maps_of(
    rows: pd.DataFrame, geometry: pd.DataFrame | None, links: dict[str, str]
) -> tuple[list[list[Map]], list[str]]:
    """Return the maps of each area, with and without control, and notes on them. `rows` are extremes with stress.

    Networks share a map if all lie apart on the globe. Other coordinates hold only for their own network.
    """
    rows, notes = worst_first(rows), []
    names = rows.network.unique().tolist()
    if len(names) > 1 and _lie_apart(rows) and (shared := _by_coordinates(rows, geometry)):
        areas: list[tuple[str, pd.DataFrame, _Layout | None]] = [("", rows, shared)]
    else:
        worst = {name: rows[rows.network == name] for name in names[:MAX_MAPS]}
        areas = [(name * (len(names) > 1), area, _by_coordinates(area, geometry)) for name, area in worst.items()]
        notes += [f"These are the {MAX_MAPS} most stressed of {len(names):,} networks."] * (len(names) > MAX_MAPS)
    maps, missing = [], 0
    for name, area, layout in areas:
        if layout:
            missing += len(set(_keys(area[area.table.isin(["bus", "line"])])) - layout.points.keys())
        else:
            notes.append("Where a network lacks coordinates, a schematic shows it, with the supply on the left.")
            if len(shown := _worst_feeders(area)) < len(area):
                notes.append(f"A schematic has only the {MAX_IN_SCHEMATIC} most stressed feeders.")
            area, layout = shown, _schematic(shown)
        titles = {case: f"{name}: {title.lower()}" if name else title for title, case in cases_of(rows).items()}
        maps.append([_map(title, _ranked(area, case), layout, links) for case, title in titles.items()])
    notes += [f"Buses and lines that are left out for lack of coordinates: {missing:,}."] * bool(missing)
    return maps, list(dict.fromkeys(notes))


def _worst_feeders(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of one network's first feeders, and of the trunks that supply them."""
    is_shown = rows.feeder.isin(rows.feeder.unique()[:MAX_IN_SCHEMATIC])
    is_upstream = (rows.table == "bus") & rows["index"].isin(rows.upstream_bus[is_shown].dropna())
    return rows[is_shown | rows.feeder.isin(rows.feeder[is_upstream])]


def _keys(rows: pd.DataFrame) -> list[Key]:
    return list(zip(rows.network.tolist(), rows.table.tolist(), rows["index"].tolist(), strict=True))


def _lie_apart(rows: pd.DataFrame) -> bool:
    """Whether all networks have longitudes and latitudes, and no two the same extent."""
    boxes = rows.groupby("network")[["x", "y"]].agg(["min", "max"])
    return bool(boxes.notna().all(axis=None) and _in_degrees(rows) and not boxes.duplicated().any())


def _in_degrees(rows: pd.DataFrame) -> bool:
    """Whether coordinates are longitude and latitude: a small area that is not around the origin, as a schematic is."""
    low, high = rows[["x", "y"]].min().to_numpy(), rows[["x", "y"]].max().to_numpy()
    on_globe = (np.maximum(-low, high) <= [180, 85]).all()
    return bool(on_globe and (high - low).max() < _MOST_DEGREES and np.abs(low).max() > _MOST_DEGREES)


def _by_coordinates(rows: pd.DataFrame, geometry: pd.DataFrame | None) -> _Layout | None:
    """Place the elements by the network's coordinates, or return None if too few have any."""
    buses = rows[rows.kind == "undervoltage"]
    placed = buses.dropna(subset="x")
    if len(placed) < _LEAST_PLACED * len(buses) or len(placed.drop_duplicates(["x", "y"])) < 2:
        return None
    squeeze = math.cos(math.radians(placed.y.mean())) if _in_degrees(placed) else 1.0
    points = {key: [(squeeze * x, y)] for key, x, y in zip(_keys(placed), placed.x, placed.y, strict=True)}
    courses = defaultdict[tuple[str, str], Points](list)
    if geometry is not None:
        for network, element, x, y in zip(geometry.network, geometry.element, geometry.x, geometry.y, strict=True):
            courses[network, element].append((squeeze * x, y))
    branches = rows[rows.table != "bus"]
    for key, *ends in zip(_keys(branches), branches.upstream_bus, branches.downstream_bus, strict=True):
        network, table, index = key
        straight = [point for bus in ends for point in points.get((network, "bus", bus), [])]
        if course := courses.get((network, f"{table} {index}")) or straight * (len(straight) == 2):
            points[key] = course[-1:] if table in _TRANSFORMERS else course
    return _Layout(points, [])


def _schematic(rows: pd.DataFrame) -> _Layout:
    """Lay one network out as a tree. Each bus stands a column beyond its upstream one, and each arm has a row.

    A branch that closes a loop is an arc between its buses, so that it does not hide the branches of a row or column.
    """
    buses, network = rows[rows.kind == "undervoltage"].sort_values("index"), rows.network.iloc[0]
    upstream = dict(zip(buses["index"].tolist(), buses.upstream_bus.tolist(), strict=True))
    below = defaultdict[int | None, list[int]](list)
    for bus, above in upstream.items():
        below[above if above in upstream else None].append(bus)
    order = list(below[None])
    for bus in order:
        order += below[bus]
    reach: dict[int, int] = {}
    for bus in reversed(order):
        reach[bus] = 1 + max((reach[next_bus] for next_bus in below[bus]), default=0)
    cell, row, waiting = {}, 0, [(bus, 0) for bus in reversed(below[None])]
    while waiting:  # Depth first, and the longest arm goes straight on.
        bus, column = waiting.pop()
        cell[bus] = column, row
        waiting += [(next_bus, column + 1) for next_bus in sorted(below[bus], key=reach.__getitem__)]
        row += not below[bus]
    width = max(max(reach.values()) - 1, 1)
    at = {bus: (column / width, -line / max(row, _SCHEMATIC_ROWS)) for bus, (column, line) in cell.items()}
    points = {(network, "bus", bus): [point] for bus, point in at.items()}
    joints = [[at[above], (at[above][0], at[bus][1]), at[bus]] for bus, above in upstream.items() if above in at]
    branches = rows[rows.table != "bus"]
    ends = branches.upstream_bus, branches.downstream_bus
    for key, above, bus, is_tie in zip(_keys(branches), *ends, closes_loop(rows)[rows.table != "bus"], strict=True):
        if above not in at or bus not in at:
            continue
        (left, _), (right, y) = at[above], at[bus]
        course = _arc(at[above], at[bus]) if is_tie else [(left, y), ((left + right) / 2, y), (right, y)]
        if key[1] in _TRANSFORMERS:
            points[key] = [course[len(course) // 2]]
            joints += [course] if is_tie else []
        else:
            points[key] = course if is_tie else course[::2]
    return _Layout(points, joints)


def _arc(start: tuple[float, float], end: tuple[float, float]) -> Points:
    """Return a parabola between two points, which leaves the straight line by a tenth of its length."""
    share = np.linspace(0, 1, 9)
    chord = complex(*end) - complex(*start)
    course = complex(*start) + chord * (share + 0.4j * share * (1 - share))
    return list(zip(course.real.tolist(), course.imag.tolist(), strict=True))


class _Element(NamedTuple):
    """A bus or a branch in one case, by the limit that it came nearest to on any phase."""

    level: int  # the index in `LEVELS`, or −1 if figures or a limit are missing
    feeder: str
    name: str
    kind: str
    worst: float
    violated_h: float
    upstream_bus: int
    phase: str


def _ranked(rows: pd.DataFrame, case: str) -> dict[Key, _Element]:
    """Return the elements in one case, the worst first."""
    stress, violated_h, unknown_h = (rows[case + name].to_numpy() for name in ("stress", "violated_h", "unknown_h"))
    level = np.where(np.isnan(stress) | (unknown_h > 0), -1, np.clip(4 * stress, 0, len(LEVELS) - 2))
    level = np.where(violated_h > 0, len(LEVELS) - 1, level).astype(int)
    columns = ("feeder", "name", "kind", f"{case}worst", f"{case}violated_h", "upstream_bus", "phase")
    keys, values = _keys(rows), list(zip(level.tolist(), *(rows[name].tolist() for name in columns), strict=True))
    ranked: dict[Key, _Element] = {}
    for row in np.lexsort([-stress, -level]).tolist():
        ranked.setdefault(keys[row], _Element(*values[row]))
    return ranked


def _map(title: str, ranked: dict[Key, _Element], layout: _Layout, links: dict[str, str]) -> Map:
    """Give each element its shape. The worst come last, and so lie on top."""
    shapes, grouped = [], defaultdict[tuple[int, str, str], list[Points]](list)
    worst_of: dict[tuple[str, str], Key] = {}  # By feeder and kind of violation. Only these get a label.
    for rank, (key, element) in enumerate(ranked.items()):
        if (points := layout.points.get(key)) is None:
            continue
        network, table, index = key
        symbol = "bus" if table == "bus" else "trafo" if table in _TRANSFORMERS else "line"
        if table == "bus" and (network, "bus", element.upstream_bus) not in ranked:
            symbol = "supply"
        if len(ranked) <= MAX_NAMED or (element.violated_h and rank < MAX_NAMED):
            is_worst = worst_of.setdefault((element.feeder, element.kind), key) == key
            mark = f"{table} {index}" if element.violated_h and is_worst else ""
            tip = _tip(key, element, names_feeder=len(links) > 1)
            shapes.append(Shape(symbol, element.level, [points], tip, links.get(element.feeder, ""), mark))
        else:
            grouped[element.level, symbol, element.feeder].append(points)
    for (level, symbol, feeder), parts in grouped.items():
        shapes.append(Shape(symbol, level, parts, feeder, links.get(feeder, "")))
    shapes.reverse()
    shapes.sort(key=lambda shape: (shape.symbol == "trafo", shape.level, shape.symbol != "line"))
    joints = [Shape("joint", -1, layout.joints)] if layout.joints else []
    return Map(title, joints + shapes, sum(table == "bus" for _, table, _ in ranked))


def _tip(key: Key, element: _Element, *, names_feeder: bool) -> str:
    name = element_name(key[1], key[2], element.name) + f" in {element.feeder}" * names_feeder
    beyond = f", beyond its limit for {hours_text(element.violated_h)}" if element.violated_h else ""
    return f"{name}: {value_text(element.kind, element.worst)}{on_phase(element.phase)}{beyond}"
