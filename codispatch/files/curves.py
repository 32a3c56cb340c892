"""Several columns of numbers that share their stamps, as in a forecast or a schedule. No gap in them is filled."""

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.time.clock import in_utc
from codispatch.files.time.intervals import in_order, intervals_s
from codispatch.files.time.stamps import Stamps
from codispatch.model.arrays import FloatArray
from codispatch.model.given_forecast import Curves


def place_curves(stamps: Stamps, values: FloatArray, zone: str, findings: Findings, *, at_end: bool) -> Curves:
    """`values` has shape (K, rows), and each of the file's rows is complete or all NaN."""
    # One number stands for each distinct row, so that the rules for a single series apply. They need zeros and blanks.
    filled = np.nan_to_num(values)
    token = (1.0 + np.unique(filled, axis=1, return_inverse=True)[1].ravel()) * filled.any(axis=0)
    token[np.isnan(values[0])] = np.nan
    readings = in_utc(stamps, token, zone, findings, at_end=at_end, quantity="level")
    readings = in_order(readings, findings, cure="Keep one row for each time.")
    starts_s, length_s = intervals_s(readings, findings, at_end=at_end)
    edges_s = np.union1d(starts_s, starts_s + length_s)
    placed = np.full((len(values), len(edges_s) - 1), np.nan)
    placed[:, np.searchsorted(edges_s, starts_s)] = values[:, np.searchsorted(stamps.lines, readings.lines)]
    return Curves(edges_s, placed)
