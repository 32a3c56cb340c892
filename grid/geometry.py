"""Where a network's lines and slacks lie, from pandapower's GeoJSON columns. Coordinates are optional, so broken ones
count as none."""

import json
import math
from typing import Any

Points = list[tuple[float, float]]
_FURTHEST = 1e12  # Beyond any map projection; NaN fails this test too.


def geometry_of(net: Any) -> dict[str, Points]:
    """By an element's name, such as "line 3". A line without a course of its own runs straight between its buses."""
    buses = {bus: _points(geo)[:1] for bus, geo in _geo(net.bus).items()}
    found, courses = {}, _geo(net.line)
    for line, one, other in zip(net.line.index, net.line.from_bus, net.line.to_bus, strict=True):
        points = _points(courses.get(line))
        if len(points := points if len(points) > 1 else buses.get(one, []) + buses.get(other, [])) > 1:
            found[f"line {line}"] = points
    return found | {f"ext_grid {slack}": buses[bus] for slack, bus in net.ext_grid.bus.items() if buses.get(bus)}


def _geo(table: Any) -> dict[int, Any]:
    return dict(table.geo.dropna().items()) if "geo" in table else {}


def _points(geo: Any) -> Points:
    try:
        shape = json.loads(geo) if isinstance(geo, str) else geo
        listed = [shape["coordinates"]] if shape["type"] == "Point" else shape["coordinates"]
        points = [(float(point[0]), float(point[1])) for point in listed]
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return []
    return points if all(math.hypot(*point) < _FURTHEST for point in points) else []
