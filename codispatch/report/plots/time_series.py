"""Time series as SVG geometry, which data/chart.html turns into markup.

    Chart("Fleet power", "kW", axis, [Band("Bounds", low_kw, high_kw), Line("Actual", power_kw)])

Paths live in a box of WIDTH by HEIGHT, with y pointing down. The page stretches that box to any size and places the
labels by percentages, so that text and strokes keep their size on a phone. A `style` is a class in data/page.css.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.report import text
from codispatch.report.plots.axes import AxisTick, TimeAxis, ValueAxis

WIDTH, HEIGHT = 10_000, 1000
MAX_STEPS = 1000
"""A chart with more steps shows the range of each bucket of steps."""
_MAX_BUCKETS = 400
_BUCKETS_S = (300, 900, 1800, 3600, 2 * 3600, 3 * 3600, 6 * 3600, 12 * 3600)


@dataclass(frozen=True, eq=False)
class Line:
    """A line with a value for each step, and a gap at NaN. With `up_to`, each step has a range.

    Lines that share a label share an entry in the legend, and `which` tells them apart in the read-out.
    """

    label: str
    values: FloatArray
    style: str = "actual"
    which: str = ""
    up_to: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class FilledBand:
    """A filled area between two series."""

    label: str
    low: FloatArray
    high: FloatArray
    style: str = "band"


@dataclass(frozen=True)
class LimitLine:
    """A horizontal line at a limit."""

    label: str
    value: float
    style: str = "limit"


@dataclass(frozen=True, eq=False)
class Shade:
    """A background that marks some steps over the chart's whole height."""

    label: str
    steps: BoolArray
    style: str = "broken"


Layer = Line | FilledBand | LimitLine | Shade


@dataclass(frozen=True, eq=False)
class Chart:
    """A chart over time, whose later layers lie on top.

    A value holds for its step. With `at_end`, it stands at the step's end, as energies do.
    """

    title: str
    unit: str
    time: TimeAxis
    layers: Sequence[Layer]
    note: str = ""
    at_end: bool = False
    from_zero: bool = False
    wide: bool = False


@dataclass(frozen=True)
class Shape:
    """The SVG path of one layer. `kind` is "line", "area", or "range" for a thinned line."""

    label: str
    style: str
    kind: str
    path: str


@dataclass(frozen=True, eq=False)
class Drawing:
    """A chart as its template needs it."""

    chart: Chart
    unit: str
    note: str
    shapes: list[Shape]
    legend: list[Shape]
    value_ticks: list[AxisTick]
    readout: str
    """JSON for data/readout.js."""


def bucket_steps(time: TimeAxis) -> int:
    """Return how many steps are drawn as one.

    A bucket divides the day or is whole days long, so that it does not beat with the daily cycle.
    """
    if time.steps <= MAX_STEPS:
        return 1
    least_s = time.steps * time.step_s / _MAX_BUCKETS
    fitting_s = (size_s for size_s in _BUCKETS_S if size_s >= least_s and size_s % time.step_s == 0)
    return math.ceil(next(fitting_s, 86400 * math.ceil(least_s / 86400)) / time.step_s)


def draw(chart: Chart) -> Drawing:
    """Scale a chart into the box, and trace its layers."""
    series = [values for layer in chart.layers if not isinstance(layer, Shade) for values in _bounds(layer)]
    axis = ValueAxis.of_series(series, chart.unit, from_zero=chart.from_zero)
    bucket = bucket_steps(chart.time)
    frame = _Frame(chart, axis, bucket)
    shapes = [shape for layer in chart.layers if (shape := frame.shape(layer)).path]
    legend = list({(shape.label, shape.style): shape for shape in reversed(shapes)}.values())
    thinned = f"Drawn as the range over {text.duration(bucket * chart.time.step_s)} at a time."
    note = f"{chart.note} {thinned}".strip() if bucket > 1 else chart.note
    return Drawing(chart, axis.unit, note, shapes, legend, axis.ticks(), frame.readout())


def _bounds(layer: Line | FilledBand | LimitLine) -> tuple[FloatArray, FloatArray]:
    """Return a layer's lowest and highest values."""
    if isinstance(layer, LimitLine):
        return np.array([layer.value]), np.array([layer.value])
    if isinstance(layer, FilledBand):
        return layer.low, layer.high
    return layer.values, layer.values if layer.up_to is None else layer.up_to


def shaded_path(marked: BoolArray, bucket: int) -> str:
    """Trace boxes of the whole height over the buckets in which any step is marked."""
    x, any_marked = _edges(len(marked), bucket), np.logical_or.reduceat(marked, np.arange(0, len(marked), bucket))
    return "".join(f"M{x[start]} 0H{x[stop]}V{HEIGHT}H{x[start]}Z" for start, stop in _runs(any_marked))


def _edges(steps: int, bucket: int) -> IntArray:
    return np.rint(WIDTH * np.append(np.arange(0, steps, bucket), steps) / steps).astype(np.int64)


def _runs(present: BoolArray) -> list[tuple[int, int]]:
    """Return the start and stop of every stretch of True."""
    changes = np.flatnonzero(np.diff(present, prepend=False, append=False)).tolist()
    return list(zip(changes[::2], changes[1::2], strict=True))


def _trace(points: list[tuple[int, int]]) -> str:
    """Trace a path through the points, without those in the middle of a level stretch."""
    (x, y), *rest = points
    commands, rightward = [f"M{x} {y}"], True
    for next_x, next_y in rest:
        if next_y != y:
            commands.append(f"V{next_y}" if next_x == x else f"L{next_x} {next_y}")
        elif next_x != x:
            if commands[-1].startswith("H") and rightward == (next_x > x):
                commands.pop()
            commands.append(f"H{next_x}")
            rightward = next_x > x
        x, y = next_x, next_y
    return "".join(commands) + ("h0" if len(commands) == 1 else "")  # A lone point shows as its round cap.


@dataclass(frozen=True, eq=False)
class _Frame:
    """Maps a chart's steps and values into the box."""

    chart: Chart
    axis: ValueAxis
    bucket: int

    def shape(self, layer: Layer) -> Shape:
        if isinstance(layer, LimitLine):
            value = layer.value / self.axis.divisor
            label = f"{layer.label} {value:zg} {self.axis.unit}".replace(" -", " −")
            return Shape(label, layer.style, "line", f"M0 {self._y(np.array([value]))[0]}H{WIDTH}")
        if isinstance(layer, Shade):
            return Shape(layer.label, layer.style, "area", shaded_path(layer.steps, self.bucket))
        low, high = self._thinned(layer)
        runs = _runs(np.isfinite(low) & np.isfinite(high))
        if isinstance(layer, Line) and not self._ranged(layer):
            return Shape(layer.label, layer.style, "line", "".join(_trace(self._points(low, *run)) for run in runs))
        path = "".join(_trace(self._points(high, *run) + self._points(low, *run)[::-1]) + "Z" for run in runs)
        return Shape(layer.label, layer.style, "range" if isinstance(layer, Line) else "area", path)

    def readout(self) -> str:
        """Return the JSON from which the page shows values under the pointer: each line's values, or lows and highs."""
        time, decimals = self.chart.time, self.axis.decimals + 2
        lines = [
            [
                f"{layer.label}, {layer.which}" if layer.which else layer.label,
                *(_listed(values, decimals) for values in self._thinned(layer)[: 1 + self._ranged(layer)]),
            ]
            for layer in reversed(self.chart.layers)
            if isinstance(layer, Line)
        ]
        clock = {"start_s": time.start_s, "step_s": time.step_s, "steps": time.steps, "zone": time.timezone}
        form = {"bucket": self.bucket, "at_end": self.chart.at_end, "unit": self.axis.unit, "decimals": decimals}
        return json.dumps(clock | form | {"lines": lines}, separators=(",", ":"))

    def _ranged(self, line: Line) -> bool:
        return self.bucket > 1 or line.up_to is not None

    def _y(self, values: FloatArray) -> IntArray:
        return np.rint(HEIGHT * (self.axis.high - values) / (self.axis.high - self.axis.low)).astype(np.int64)

    def _thinned(self, layer: Line | FilledBand) -> tuple[FloatArray, FloatArray]:
        """Return the lowest and highest value of each bucket, in the chart's unit. It is NaN only if all steps are."""
        low, high = (values / self.axis.divisor for values in _bounds(layer))
        starts = np.arange(0, self.chart.time.steps, self.bucket)
        return np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)

    def _points(self, values: FloatArray, start: int, stop: int) -> list[tuple[int, int]]:
        x, y = _edges(self.chart.time.steps, self.bucket)[start : stop + 1], self._y(values[start:stop])
        x, y = (x[1:], y) if self.chart.at_end and self.bucket == 1 else (x.repeat(2)[1:-1], y.repeat(2))
        return list(zip(x.tolist(), y.tolist(), strict=True))


def _listed(values: FloatArray, decimals: int) -> list[float | None]:
    return [round(value, decimals) + 0.0 if math.isfinite(value) else None for value in values.tolist()]
