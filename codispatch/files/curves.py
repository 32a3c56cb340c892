"""Place columns that share their stamps, as in a forecast or a schedule, on the time axis. No gap is filled."""

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.time.clock import in_utc
from codispatch.files.time.intervals import intervals_s, sort_and_merge
from codispatch.files.time.stamps import Stamps
from codispatch.model.arrays import FloatArray
from codispatch.model.given_forecast import Curves


def place_curves(stamps: Stamps, values: FloatArray, zone: str, findings: Findings, *, at_end: bool) -> Curves:
    """Return the values, of shape (K, rows), on their intervals in UTC. Each row is complete or all NaN."""
    # One number stands for each distinct row, so that the rules for a single series apply. They need zeros and blanks.
    filled = np.nan_to_num(values)
    row_ids = (1.0 + np.unique(filled, axis=1, return_inverse=True)[1].ravel()) * filled.any(axis=0)
    row_ids[np.isnan(values[0])] = np.nan
    readings = in_utc(stamps, row_ids, zone, findings, at_end=at_end, quantity="level")
    readings = sort_and_merge(readings, findings, cure="Keep one row for each time.")
    starts_s, length_s = intervals_s(readings, findings, at_end=at_end)
    edges_s = np.union1d(starts_s, starts_s + length_s)
    placed = np.full((len(values), len(edges_s) - 1), np.nan)
    placed[:, np.searchsorted(edges_s, starts_s)] = values[:, np.searchsorted(stamps.lines, readings.lines)]
    return Curves(edges_s, placed)
