"""Read series that have a row only where their value changes."""

from dataclasses import replace

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.time.clock import Quantity, Readings
from codispatch.files.time.intervals import HOLD_S, MAX_INTERVALS
from codispatch.model.schema.inputs import PriceFile, RecordedFile
from codispatch.model.timeline import HOUR_S

_PIECE_S = 900


def is_logged_on_change(
    readings: Readings, stamp_name: str, quantity: Quantity, spec: RecordedFile, findings: Findings
) -> bool:
    """Tell whether the study or the file says that only changes are logged. Stop if only the rows suggest it.

    Such rows never repeat a value. A meter's are also spaced unevenly, which a single outage does not make them.
    A market has no outages, so one long distance between prices is enough.
    """
    if spec.gaps:
        return spec.gaps == "unchanged"
    if len(readings) < 2 or (readings.length_s > 0).any():
        return False
    if quantity != "energy" and headers.says(stamp_name, "last changed|changed at|change time"):
        text = f"each value holds until the next row, as the name {stamp_name!r} says. Set `gaps` if it does not."
        findings.note(text, gaps="unchanged")
        return True
    distance_s = np.diff(readings.utc_s)
    usual_s = np.quantile(distance_s, 0.25, method="lower")
    uneven = distance_s > 1.9 * usual_s
    long = uneven & (distance_s > HOLD_S + usual_s) & np.isfinite(readings.values[:-1])
    repeats = np.diff(readings.values) == 0
    like_a_logger = repeats.mean() < 0.02 and uneven.mean() > 0.2 and uneven.sum() > 2
    if long.any() and (like_a_logger or (isinstance(spec, PriceFile) and not repeats.any())):
        zero = "" if quantity == "level" else ", to zero if no row means none"
        raise findings.error(
            f"no row follows for {distance_s[long][0] / HOUR_S:.3g} h, and values do not repeat, as in a log of "
            f"changes. Set `gaps` to unchanged if each value holds until the next row{zero}, or to hold if data is "
            "missing.",
            readings.lines[:-1][long],
        )
    return False


def on_common_stamps(channels: list[Readings]) -> list[Readings]:
    """Give each channel a row wherever another one changes, from its own first row on."""
    all_rows = Readings.join(channels)
    common = all_rows.take(np.unique(all_rows.utc_s, return_index=True)[1])
    filled = []
    for channel in channels:
        last_row = np.searchsorted(channel.utc_s, common.utc_s, side="right") - 1
        filled.append(replace(common, values=channel.values[last_row]).take(last_row >= 0))
    return filled


def with_repeats(readings: Readings, quantity: Quantity, findings: Findings, *, at_end: bool) -> Readings:
    """Put back the rows that would repeat a value, each with its start and its length.

    Stamps on a common step get a row for each step. Others get one at each quarter-hour, so that a value which holds
    for long becomes known meanwhile. The last value holds for the shortest distance in the file, or one such step.
    """
    if len(readings) < 2:
        raise findings.error("has only one stamp, which does not show the interval. Give at least two rows.")
    utc_s = readings.utc_s.astype(np.int64)
    distance_s = np.diff(utc_s)
    step_s = int(np.gcd.reduce(distance_s))
    on_a_step = step_s == distance_s.min() and step_s >= 60 and (step_s <= HOUR_S or quantity == "energy")
    if not on_a_step and (quantity == "energy" or at_end):
        raise findings.error(
            "the stamps are on no common step, so each must be the moment from which a power or a price holds. "
            "Check `unit` and `stamp`, or leave `gaps` out."
        )
    piece_s = step_s if on_a_step else _PIECE_S
    end_s = utc_s[-1] + min(distance_s.min(), piece_s)
    if (end_s - utc_s[0]) // piece_s > MAX_INTERVALS:
        raise findings.error(f"has more than {MAX_INTERVALS:,} intervals with its repeats. Check its last stamp.")
    first_piece_s = utc_s[0] if on_a_step else utc_s[0] // piece_s * piece_s + piece_s
    starts_s = np.union1d(utc_s, np.arange(first_piece_s, end_s, piece_s))
    rows = readings.take(np.searchsorted(utc_s, starts_s, side="right") - 1)
    length_s = np.diff(starts_s, append=end_s).astype(float)
    shift_s = starts_s - rows.utc_s - step_s * at_end
    return replace(rows, utc_s=rows.utc_s + shift_s, wall_s=rows.wall_s + shift_s, length_s=length_s)
