"""Add up several columns or kinds of row, and decide which of their blanks are a zero."""

from dataclasses import replace

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.time.clock import Readings
from codispatch.files.values.channels import Channel
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.schema.inputs import PowerFile, SeriesFile

_SPARSE_SHARE = 0.2
"""A column that lacks this share of its values may just as well leave out its zeros."""


def net_sum(channels: list[Channel], placed: list[Readings], spec: SeriesFile, findings: Findings) -> Readings:
    """Add the imports and subtract the exports. The sum has a gap where a part has one."""
    if len(placed) == 1:
        return placed[0]
    all_rows = Readings.join(placed)
    merged = all_rows.take(np.unique(all_rows.utc_s, return_index=True)[1])
    values = np.full((len(placed), len(merged)), np.nan)
    for row, readings in zip(values, placed, strict=True):
        row[np.searchsorted(merged.utc_s, readings.utc_s)] = readings.values
    signs = np.array([channel.sign for channel in channels])
    gaps = spec.gaps if isinstance(spec, PowerFile) else "hold"
    blank = np.isnan(values)
    if blank.any() and gaps != "zero":
        idle = _idle(values, signs)
        text = "a blank counts as 0 where another rate, or the other direction, has the value."
        findings.note(text, merged.lines[idle.any(axis=0)])
        values[idle] = 0
        _report_gaps(channels, np.isnan(values) & ~blank.all(axis=0), merged.lines, findings, ask=gaps is None)
    elif gaps == "zero":
        values[blank] = 0
    return replace(merged, values=(signs[:, None] * values).sum(axis=0))


def _idle(values: FloatArray, signs: IntArray) -> BoolArray:
    """Find the blanks that are zeros, in values of shape (channels, rows).

    A meter's rates take turns: one is blank while another has the value. Its directions exclude each other, so a blank
    in one is also a zero while the other flows. Sub-meters do neither, and their blanks stay gaps.
    """
    filled = ~np.isnan(values)
    flowing = filled & (values != 0)
    opposite = signs[:, None] != signs
    together, fewer = _overlaps(filled)
    # Two rates share the interval in which they change over, and two outages can only look like one such change.
    changes = np.count_nonzero(np.diff(filled, axis=1), axis=1)
    changing_over = (together <= np.minimum.outer(changes, changes)) & (2 * together <= fewer)
    take_turns = changing_over & ((fewer > 0) | opposite)
    together, fewer = _overlaps(flowing)
    exclusive = opposite & (2 * together <= fewer)
    return ~filled & ((take_turns.astype(float) @ filled + exclusive.astype(float) @ flowing) > 0)


def _overlaps(marked: BoolArray) -> tuple[FloatArray, FloatArray]:
    """For each pair of channels, count the rows that both have marked, and those of the one with fewer."""
    ones = marked.astype(float)
    counts = ones.sum(axis=1)
    return ones @ ones.T, np.minimum.outer(counts, counts)


def _report_gaps(
    channels: list[Channel], lacking: BoolArray, lines: IntArray, findings: Findings, *, ask: bool
) -> None:
    """Name each channel that is blank in rows in which others have values."""
    for channel, rows in zip(channels, lacking, strict=True):
        text = f"{channel.name!r} has no value, while other parts of the sum have one."
        if ask and rows.sum() > max(_SPARSE_SHARE * len(rows), 2):
            findings.fault(f"{text} Set `gaps` to zero if no value means none, or to hold if it is a gap.", lines[rows])
        else:
            findings.warn(f"{text} The sum has a gap there. If no value means none, set `gaps` to zero.", lines[rows])
    findings.raise_faults()
