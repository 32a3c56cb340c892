"""The feeders' lines as SVG geometry, which data/map.html turns into markup. y points down."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from codispatch.report.city.rankings import RankedFeeder, by_stress

MAX_MAPS = 6
_SIZE, _MARGIN = 2000, 30  # Of the longer side. Whole numbers on this scale are finer than a screen.
_MOST_DEGREES = 3.0


@dataclass(frozen=True)
class MapTrace:
    """The lines of one feeder or trunk, or a slack. `style` is a class in data/page.css."""

    label: str
    style: str
    path: str
    link: str = ""


@dataclass(frozen=True)
class Map:
    """One map, whose later traces lie on top."""

    title: str
    box: str
    traces: list[MapTrace]


def maps_of(geometry: pd.DataFrame | None, rankings: Mapping[str, RankedFeeder]) -> tuple[list[Map], str]:
    """Return the maps and a note on them.

    Networks share a map if all lie apart on the globe. A schematic's coordinates hold only for itself.
    """
    if geometry is None:
        return [], ""
    place = {feeder.name: number for number, feeder in enumerate(by_stress(rankings))}
    rows = geometry.assign(place=geometry.name.map(place).where(geometry.kind == "feeder"))
    networks = rows.groupby("network", sort=False)
    boxes = networks[["x", "y"]].agg(["min", "max"])
    if len(boxes) == 1 or (_in_degrees(rows) and not boxes.duplicated().any()):
        drawn, maps = rows, [_map("", rows, rankings)]
    else:
        worst = networks.place.min().sort_values(kind="stable").index[:MAX_MAPS]
        drawn = rows[rows.network.isin(worst)]
        maps = [_map(str(name), drawn[drawn.network == name], rankings) for name in worst]
    notes = [f"These are the {len(maps)} most stressed of {len(boxes):,} networks."] * (len(drawn) < len(rows))
    if missing := len(rankings) - rows.place.nunique():
        notes.append(f"{missing:,} of the {len(rankings):,} feeders have no line with coordinates.")
    return maps, " ".join(notes)


def _in_degrees(rows: pd.DataFrame) -> bool:
    """Whether coordinates are longitude and latitude: a small area that is not around the origin, as a schematic is."""
    low, high = rows[["x", "y"]].min().to_numpy(), rows[["x", "y"]].max().to_numpy()
    on_globe = (np.maximum(-low, high) <= [180, 85]).all()
    return bool(on_globe and (high - low).max() < _MOST_DEGREES and np.abs(low).max() > _MOST_DEGREES)


def _map(title: str, rows: pd.DataFrame, rankings: Mapping[str, RankedFeeder]) -> Map:
    squeeze = math.cos(math.radians(rows.y.mean())) if _in_degrees(rows) else 1.0
    points = np.column_stack([squeeze * (rows.x - rows.x.min()), rows.y.max() - rows.y])
    points = np.rint(points / (points.max() or 1) * _SIZE).astype(np.int64)
    elements, places, traces = rows.element.to_numpy(), rows.place.to_numpy(), []
    for (kind, name), at in rows.groupby(["kind", "name"], sort=False).indices.items():
        path = _path(points[at].tolist(), elements[at].tolist())
        if kind == "feeder":
            traces.append((-places[at[0]], _feeder_trace(rankings[name], path)))
        else:
            traces.append((math.inf if kind == "slack" else -math.inf, MapTrace(f"{kind.title()} {name}", kind, path)))
    width, height = (points.max(axis=0) + 2 * _MARGIN).tolist()
    box = f"{-_MARGIN} {-_MARGIN} {width} {height}"
    return Map(title, box, [trace for _, trace in sorted(traces, key=lambda pair: pair[0])])


def _feeder_trace(feeder: RankedFeeder, path: str) -> MapTrace:
    facts = [f"stress {feeder.stress_text} ({feeder.cause})" * (feeder.stress is not None), feeder.trouble]
    label = f"{feeder.name}: {', '.join(filter(None, facts)) or 'no limits'}"
    return MapTrace(label, "unknown" if feeder.level is None else f"stress{feeder.level}", path, feeder.link)


def _path(points: list[list[int]], elements: list[str]) -> str:
    """Trace lines by relative moves, which are short. A lone point shows as its round cap."""
    (x, y), commands = points[0], []
    for (next_x, next_y), element, before in zip(points[1:], elements[1:], elements, strict=False):
        if (next_x, next_y) != (x, y):
            commands.append(f"{'l' if element == before else 'm'}{next_x - x} {next_y - y}")
        x, y = next_x, next_y
    return f"M{points[0][0]} {points[0][1]}h0{''.join(commands)}"
