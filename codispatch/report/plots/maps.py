"""A network's elements as SVG geometry, which data/map.html turns into markup."""

from dataclasses import dataclass

import numpy as np

_SIZE, _MARGIN = 2000, 40  # Of the longer side. Whole numbers on this scale are finer than a screen.
_MARK_WIDTH, _MARK_HEIGHT, _MOST_MARKS = 300, 90, 6

Points = list[tuple[float, float]]


@dataclass(frozen=True)
class Shape:
    """One element or several of the same look. Each part is a line, or a single point. y points up."""

    symbol: str  # line, bus, trafo, supply or joint
    level: int  # of stress; −1 if it is not known
    parts: list[Points]
    tip: str = ""
    link: str = ""
    mark: str = ""  # It is written beside the shape, if there is room.


@dataclass(frozen=True)
class Map:
    """One map, whose later shapes lie on top."""

    title: str
    shapes: list[Shape]
    buses: int


@dataclass(frozen=True)
class Drawing:
    """A map as its template needs it."""

    map: Map
    box: str
    paths: list[str]  # of each shape
    marks: list[tuple[int, int, str]]


def draw(map_: Map) -> Drawing:
    """Scale a map into a box, in which y points down."""
    points = np.array([point for shape in map_.shapes for part in shape.parts for point in part]) * [1, -1]
    points -= points.min(axis=0)
    points = np.rint(points / (points.max() or 1) * _SIZE).astype(np.int64)
    scaled, paths, candidates = iter(points.tolist()), [], []
    for shape in map_.shapes:
        parts = [[next(scaled) for _ in part] for part in shape.parts]
        # A lone point shows as the cap of a line without length.
        paths.append("".join(f"M{' '.join(f'{x} {y}' for x, y in part)}h0" for part in parts))
        if shape.mark:
            (x, y), (last_x, last_y) = parts[0][(len(parts[0]) - 1) // 2], parts[0][len(parts[0]) // 2]
            candidates.append(((x + last_x) // 2, (y + last_y) // 2, shape.mark))
    marks: list[tuple[int, int, str]] = []
    for x, y, mark in reversed(candidates):
        if all(abs(x - other_x) > _MARK_WIDTH or abs(y - other_y) > _MARK_HEIGHT for other_x, other_y, _ in marks):
            marks.append((x, y, mark))
    width, height = (points.max(axis=0) + 2 * _MARGIN).tolist()
    return Drawing(map_, f"{-_MARGIN} {-_MARGIN} {width} {height}", paths, marks[:_MOST_MARKS])
