"""Where a network's elements lie: their coordinates, from pandapower's GeoJSON columns, and their way to the slack.

Invalid coordinates count as absent.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from codispatch.grid.network import Network

Points = list[tuple[float, float]]
_FURTHEST = 1e12  # Beyond any map projection; NaN fails this test too.


def geometry_of(net: Any) -> dict[str, Points]:
    """Return each element's points by name, such as "line 3". A line without any runs straight between its buses."""
    buses = {bus: _points(geo)[:1] for bus, geo in _geo(net.bus).items()}
    courses = _geo(net.line)
    lines = {}
    for line, from_bus, to_bus in zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True):
        points = _points(courses.get(line))
        if len(points) < 2:
            points = buses.get(from_bus, []) + buses.get(to_bus, [])
        if len(points) > 1:
            lines[f"line {line}"] = points
    return lines | {f"ext_grid {slack}": buses[bus] for slack, bus in net.ext_grid.bus.items() if buses.get(bus)}


def element_places(net: Any, islands: Sequence[Network]) -> pd.DataFrame:
    """Return a row for each bus and branch of a network's islands, with its name and where it lies.

    `upstream_bus` is the next bus towards the slack, and `downstream_bus` the one that a branch feeds. `distance_km`
    is the length of the lines from the slack to a bus, or to the far end of a branch. Only buses have `x` and `y`.
    """
    lengths_km = pd.to_numeric(net.line.length_km, errors="coerce").fillna(0.0)
    length_km = {f"line {line}": float(km) for line, km in lengths_km.items()}
    rows = [row for island in islands for row in _ways_to_slack(island, length_km)]
    places = pd.DataFrame(rows, columns=["table", "index", "upstream_bus", "downstream_bus", "distance_km"])
    names = {table: _names(net[table]) for table in places.table.unique()}
    points = {bus: found[0] for bus, geo in _geo(net.bus).items() if (found := _points(geo))}
    nowhere = math.nan, math.nan
    x, y = zip(*(points.get(index, nowhere) if table == "bus" else nowhere for table, index, *_ in rows), strict=True)
    places = places.assign(name=[names[table].get(index, "") for table, index, *_ in rows], x=x, y=y)
    return places.astype({"upstream_bus": "Int64", "downstream_bus": "Int64"})


def _ways_to_slack(island: Network, length_km: Mapping[str, float]) -> Iterator[tuple[Any, ...]]:
    """Yield each element's table, index, upstream bus, downstream bus and distance.

    Of the buses that closed switches join, the one with the lowest index stands for all, and the others hang on it.
    """
    parent = island.parent.tolist()
    bus_at = {node: bus for bus, node in sorted(island.node_of_bus.items(), reverse=True)}
    branches = list(zip(island.elements.name.tolist(), island.elements.ends.tolist(), strict=True))
    distance_km = [0.0] * len(parent)
    for name, (upper, node) in branches:
        if upper == parent[node]:
            distance_km[node] = max(distance_km[node], length_km.get(name, 0.0))
    bus_above = dict(bus_at)  # The star point of a three-winding transformer is no bus, so the one above stands for it.
    for node, up in enumerate(parent):
        distance_km[node] += distance_km[up]
        bus_above.setdefault(node, bus_above[up])
    for bus, node in island.node_of_bus.items():
        above = bus_above[parent[node]] if parent[node] != node else None
        yield "bus", bus, above if bus == bus_at[node] else bus_at[node], None, distance_km[node]
    for name, (upper, node) in dict(branches).items():
        table, index = name.split()
        yield table, int(index), bus_above[upper], bus_at.get(node), distance_km[node]


def _names(table: Any) -> dict[int, str]:
    return {index: str(name) for index, name in table["name"].dropna().items()} if "name" in table else {}


def _geo(table: Any) -> dict[int, Any]:
    return dict(table.geo.dropna().items()) if "geo" in table else {}


def _points(geo: Any) -> Points:
    """Return the coordinates of a GeoJSON point or line, or none if they are invalid."""
    try:
        shape = json.loads(geo) if isinstance(geo, str) else geo
        listed = [shape["coordinates"]] if shape["type"] == "Point" else shape["coordinates"]
        points = [(float(point[0]), float(point[1])) for point in listed]
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return []
    return points if all(math.hypot(*point) < _FURTHEST for point in points) else []
