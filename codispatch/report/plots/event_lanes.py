"""Lanes that mark when things happened along a time axis, which data/strip.html turns into markup."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import BoolArray
from codispatch.report.plots.axes import TimeAxis
from codispatch.report.plots.time_series import shaded_path

_MAX_BUCKETS = 1000


@dataclass(frozen=True, eq=False)
class Lane:
    """One kind of event. `marked` divides the whole time axis evenly, so that steps and ticks can share a strip."""

    label: str
    detail: str
    marked: BoolArray
    style: str = "actual"

    @property
    def path(self) -> str:
        """The SVG path of the marks. A bucket is marked if any of its steps is."""
        return shaded_path(self.marked, int(np.ceil(len(self.marked) / _MAX_BUCKETS)))


@dataclass(frozen=True, eq=False)
class Strip:
    """Several lanes over one time axis."""

    title: str
    time: TimeAxis
    lanes: Sequence[Lane]
    note: str = ""
