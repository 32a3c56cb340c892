"""Find the signs that a series' stamps mark the ends of their intervals."""

import re

import numpy as np
import pandas as pd

from codispatch.files.findings import PART, Findings
from codispatch.files.time.clock import instants_s, offsets_s
from codispatch.files.time.stamps import Stamps
from codispatch.model.arrays import FloatArray
from codispatch.model.timeline import DAY_S, HOUR_S

_SAYS_END = re.compile(
    r"(?i)\b(?:interval|period|hour)[- ]ending\b(?!\W*\d)"
    r"|\b(?:time\w*|stamps?)\b.*\bend of (?:the |each )?(?:interval|period)\b(?!\W*\d)"
)


def sign_of_ends(stamps: Stamps, title: str, zone: str) -> str:
    """Return a reason that only stamps at the end of their interval would give, or else an empty text."""
    if _SAYS_END.search(title):
        return "the text around the table says so"
    wall_s = np.unique(stamps.wall_s[np.isfinite(stamps.wall_s)])
    if len(wall_s) < 3:
        return ""
    step_s = float(np.median(np.diff(wall_s)))
    if step_s >= 60 and (wall_s % 60 == 59).all():
        return "all fall on a minute's last second"
    skipped_s = np.unique(stamps.wall_s[np.isnan(instants_s(stamps, zone)[0]) & np.isfinite(stamps.wall_s)])
    alone = np.isin(skipped_s - step_s, wall_s) & np.isin(skipped_s + HOUR_S + step_s, wall_s)
    if len(skipped_s) and step_s <= HOUR_S and alone.all() and not np.isin(skipped_s + HOUR_S, wall_s).any():
        return "the moment at which clocks go forward is stamped with the old time"
    return ""


def look_like_ends(stamps: Stamps, zone: str, study_zone: str) -> bool:
    """Tell whether the stamps would cover whole days as ends, and not as starts. Each joined file counts by itself.

    The days may be those of the file's clock, of the study's, or of UTC.
    """
    read = np.flatnonzero(np.isfinite(stamps.wall_s))
    order_s = stamps.sortable_s
    as_ends = False
    for rows in np.split(read, np.flatnonzero(np.diff(stamps.lines[read] // PART)) + 1):
        in_order = rows[np.unique(order_s[rows], return_index=True)[1]]
        if len(in_order) < 3:
            continue
        edges = stamps.take(in_order[[0, 1, 2, -1]])
        written_s = edges.wall_s
        edges_s = instants_s(edges, zone)[0]
        edges_s = np.where(np.isnan(edges_s), written_s - offsets_s(written_s, zone), edges_s)  # In a skipped hour.
        step_s = np.round(np.diff(order_s[in_order[:3]]).min() / 10) * 10
        if not 0 < step_s < DAY_S:
            continue
        clocks_s = [written_s, edges_s + offsets_s(edges_s, study_zone)]
        if not np.isnan(stamps.offset_s).all():  # Without offsets, nothing suggests that the publisher counts in UTC.
            clocks_s.append(edges_s)
        clocks_s = [np.round(clock_s / min(step_s, 60)) * min(step_s, 60) for clock_s in clocks_s]
        if any(clock_s[0] % DAY_S == 0 for clock_s in clocks_s):
            return False
        as_ends |= any(_covers_days_as_ends(clock_s, step_s) for clock_s in clocks_s)
    return as_ends


def _covers_days_as_ends(clock_s: FloatArray, step_s: float) -> bool:
    """Tell whether stamps that begin one step after midnight run for whole days.

    An export that begins with a month, or that has many steps to a day, may also end at the time it was made.
    """
    if clock_s[0] % DAY_S != step_s or clock_s[-1] % DAY_S == DAY_S - step_s:
        return False
    hardly_by_chance = pd.Timestamp(clock_s[0], unit="s").day == 1 or step_s < HOUR_S
    return bool(clock_s[-1] % DAY_S == 0 or (hardly_by_chance and clock_s[-1] - clock_s[0] > DAY_S))


def require_stamp_side(at_end: bool | None, findings: Findings) -> bool:
    """Return `at_end`, and stop if it is not known whether the stamps end their intervals."""
    if at_end is None:
        raise findings.error(
            "the stamps begin one step after midnight, as the ends of intervals do. Set `stamp` to end, or to start."
        )
    return at_end
