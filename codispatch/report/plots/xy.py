"""Points joined by lines over a numeric axis, as SVG geometry, which data/curves.html turns into markup."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.report import text
from codispatch.report.plots.axes import ValueAxis
from codispatch.report.plots.time_series import HEIGHT, WIDTH

_PENS = 6
"""How many styles of curve data/page.css has."""
_LETTER_WIDTH, _LINE_HEIGHT = 2.0, 5.0
"""Of a dot's mark, as percentages of the smallest box."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A series of points, with a gap at NaN. The point at x = `ringed` is singled out, and a `guide` has no dots.

    `names` are the points' own, for their tips. `marks` are written beside them, where there is room. Points of any
    other `shape` than a circle are not joined.
    """

    label: str
    x: FloatArray
    y: FloatArray
    style: str
    ringed: float | None = None
    guide: bool = False
    names: Sequence[str] = ()
    marks: Sequence[str] = ()
    chosen: Sequence[str] = ()  # names of further points to ring
    shape: str = "circle"


@dataclass(frozen=True, eq=False)
class Plot:
    """A plot over a numeric axis, whose later curves lie on top."""

    title: str
    unit: str
    x_name: str
    x_unit: str
    curves: Sequence[Curve]
    note: str = ""
    from_zero: bool = True
    wide: bool = False
    x_from_zero: bool = True
    y_covers: Sequence[float] = ()  # further values on the axis, by which several plots get the same scale


@dataclass(frozen=True)
class Dot:
    """One point as it is drawn. `right` and `down` are percentages of the box."""

    right: float
    down: float
    tip: str
    ringed: bool
    mark: str = ""
    below: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve as it is drawn."""

    curve: Curve
    path: str
    dots: list[Dot]


@dataclass(frozen=True, eq=False)
class Sketch:
    """A plot as its template needs it."""

    plot: Plot
    x_axis: ValueAxis
    y_axis: ValueAxis
    traces: list[Trace]

    @property
    def legend(self) -> list[Trace]:
        """One trace for each label, which shows a line if any curve with that label has one."""
        drawn = [trace for trace in self.traces if trace.path or trace.dots]
        entries = dict.fromkeys(trace.curve.label for trace in drawn)
        return [max((t for t in drawn if t.curve.label == label), key=lambda t: "L" in t.path) for label in entries]


def pen(index: int) -> str:
    """Return the style of the curve with this number."""
    return f"pen pen{index % _PENS}"


def sketch(plot: Plot) -> Sketch:
    """Scale a plot into the box, and trace its curves."""
    across = ValueAxis.of_series([curve.x for curve in plot.curves], plot.x_unit, from_zero=plot.x_from_zero)
    values = [np.array(plot.y_covers, dtype=float), *(curve.y for curve in plot.curves)]
    up = ValueAxis.of_series(values, plot.unit, from_zero=plot.from_zero)
    traces = [_trace(plot, curve, across, up) for curve in plot.curves]
    return Sketch(plot, across, up, _uncrowded(traces))


def _trace(plot: Plot, curve: Curve, across: ValueAxis, up: ValueAxis) -> Trace:
    path, dots, move = "", [], "M"
    for index, (x, y) in enumerate(zip(curve.x.tolist(), curve.y.tolist(), strict=True)):
        if np.isnan(x + y):
            move = "M"
            continue
        right, down = across.share(x), 1 - up.share(y)
        path, move = f"{path}{move}{round(WIDTH * right)} {round(HEIGHT * down)}", "L"
        if curve.guide:
            continue
        name, mark = curve.names[index] if curve.names else curve.label, curve.marks[index] if curve.marks else ""
        tip = f"{name}, {text.amount(x, plot.x_unit)}: {text.amount(y, plot.unit)}"
        dots.append(
            Dot(round(100 * right, 2), round(100 * down, 2), tip, x == curve.ringed or name in curve.chosen, mark)
        )
    return Trace(curve, path if curve.shape == "circle" else "", dots)


def _uncrowded(traces: list[Trace]) -> list[Trace]:
    """Place each mark above its dot, or else below it, or else leave it out. Ringed dots choose first."""
    dots = [dot for trace in traces for dot in trace.dots]
    taken, placed = [(dot.right, dot.down, 0) for dot in dots], {}

    def free(dot: Dot, down: float) -> bool:
        return not any(
            abs(dot.right - right) < _LETTER_WIDTH * (len(dot.mark) + letters + 1) / 2
            and abs(down - other_down) < _LINE_HEIGHT * (0.9 if letters else 0.6)
            for right, other_down, letters in taken
        )

    for dot in sorted(dots, key=lambda dot: not dot.ringed):
        sides = [side for side in (-1, 1) if dot.mark and free(dot, dot.down + side * _LINE_HEIGHT)]
        if dot.mark and (sides := sides or [-1] * dot.ringed):
            taken.append((dot.right, dot.down + sides[0] * _LINE_HEIGHT, len(dot.mark)))
            placed[dot] = replace(dot, below=sides[0] > 0)
    return [replace(trace, dots=[placed.get(dot, replace(dot, mark="")) for dot in trace.dots]) for trace in traces]
