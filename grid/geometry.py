"""The coordinates of a network's lines and slacks, from pandapower's GeoJSON columns. Invalid ones count as absent."""

import json
import math
from typing import Any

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
