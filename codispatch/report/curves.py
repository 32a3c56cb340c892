"""Points joined by lines over a numeric axis, as SVG geometry, which data/curves.html turns into markup."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.report import text
from codispatch.report.axes import Tick, ValueAxis
from codispatch.report.charts import HEIGHT, WIDTH


@dataclass(frozen=True, eq=False)
class Curve:
    """It has a gap at NaN. The point at x = `ringed` is singled out. A `guide` has no dots."""

    label: str
    x: FloatArray
    y: FloatArray
    style: str
    ringed: float | None = None
    guide: bool = False


@dataclass(frozen=True, eq=False)
class Plot:
    """Later curves lie on top."""

    title: str
    unit: str
    x_name: str
    x_unit: str
    curves: Sequence[Curve]
    note: str = ""
    from_zero: bool = True
    wide: bool = False


@dataclass(frozen=True)
class Dot:
    """`right` and `down` are percentages of the box."""

    right: float
    down: float
    tip: str
    ringed: bool


@dataclass(frozen=True, eq=False)
class Trace:
    curve: Curve
    path: str
    dots: list[Dot]


@dataclass(frozen=True, eq=False)
class Sketch:
    plot: Plot
    unit: str
    x_unit: str
    traces: list[Trace]
    x_ticks: list[Tick]
    y_ticks: list[Tick]


@dataclass(frozen=True)
class _Scale:
    axis: ValueAxis
    unit: str
    divisor: float

    @classmethod
    def covering(cls, parts: list[FloatArray], unit: str, *, from_zero: bool) -> "_Scale":
        values = np.concatenate([np.zeros(int(from_zero)), *parts])
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        unit, divisor = text.unit_for(max(-low, high), unit)
        return cls(ValueAxis.covering(low / divisor, high / divisor), unit, divisor)

    def share(self, value: float) -> float:
        return (value / self.divisor - self.axis.low) / (self.axis.high - self.axis.low)


def sketch(plot: Plot) -> Sketch:
    across = _Scale.covering([curve.x for curve in plot.curves], plot.x_unit, from_zero=True)
    up = _Scale.covering([curve.y for curve in plot.curves], plot.unit, from_zero=plot.from_zero)
    traces = [_trace(plot, curve, across, up) for curve in plot.curves]
    return Sketch(plot, up.unit, across.unit, traces, across.axis.ticks(), up.axis.ticks())


def _trace(plot: Plot, curve: Curve, across: _Scale, up: _Scale) -> Trace:
    path, dots, pen = "", [], "M"
    for x, y in zip(curve.x.tolist(), curve.y.tolist(), strict=True):
        if np.isnan(y):
            pen = "M"
            continue
        right, down = across.share(x), 1 - up.share(y)
        path, pen = f"{path}{pen}{round(WIDTH * right)} {round(HEIGHT * down)}", "L"
        tip = f"{curve.label}, {text.amount(x, plot.x_unit)}: {text.amount(y, plot.unit)}"
        dots.append(Dot(round(100 * right, 2), round(100 * down, 2), tip, x == curve.ringed))
    return Trace(curve, path, [] if curve.guide else dots)
