"""The stamps of a series: which columns hold them, in which zone, and at which end of the interval."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from codispatch.files import headers
from codispatch.files.cells import Column, Table, joined
from codispatch.files.clock import instants_s
from codispatch.files.dates import CLOCK_LIKE, DATE_LIKE
from codispatch.files.findings import Findings, listed
from codispatch.files.moments import TIME, Moment, has_clock, moments, named_moment
from codispatch.files.numbers import read_numbers
from codispatch.files.stamps import SPLIT, Stamps, no_stamp, read_stamps
from codispatch.files.zones import stamp_zone
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.inputs import SeriesFile
from codispatch.model.timeline import DAY_S, HOUR_S

_BOOKKEEPING = r"created|updated|modified|changed|published|exported|received|revis\w+"
_TIGHT_RANGE = r"^(?P<start>.*?\d:\d\d)-(?P<end>.*\d:\d\d.*)$"
_RANGE = r"^(?P<start>.*?\d:\d\d.*?)(?: - | ?[–—] ?| to | bis | tot |/)(?P<end>.*\d:\d\d.*)$"


def read_times(table: Table, spec: SeriesFile, zone: str, findings: Findings) -> tuple[Stamps, str, bool]:
    """The rows' stamps, the zone of those without an offset, and whether they end their interval."""
    moment, until = time_columns(table, spec, findings)
    column, end = moment.column(findings), until.column(findings) if until else None
    if not until and not spec.time_format:
        column, end = _split_range(column)
    stamps, zone = zoned_stamps(column, table, spec, zone, findings, end=end)
    if moment.period:
        stamps, at_end = _numbered(stamps, moment.period, table, zone, findings), spec.stamp == "end"
        if at_end and not moment.period.among(["0", "00"]).any():
            raise findings.error(f"{moment.period.name!r} numbers whole slots from 1. Leave `stamp` out.")
    elif spec.stamp or end:
        at_end = spec.stamp == "end"
        if at_end and end:
            raise findings.error("each row gives both ends of its interval. Leave `stamp` out.")
    elif headers.marks_end(moment.name) or headers.marks_start(moment.name):
        at_end = headers.marks_end(moment.name)
    elif at_end := bool(reason := _sign_of_ends(stamps, column, zone)):
        findings.note(f"stamps are read as ends of their interval, because {reason}. Set `stamp` if they are not.")
    elif _runs_to_midnight(np.unique(stamps.wall_s[np.isfinite(stamps.wall_s)])):
        findings.warn(
            "the stamps begin one step after midnight and end at midnight, as the ends of intervals do. They are read "
            "as starts. Set `stamp` to end or to start."
        )
    findings.settings["stamp"] = "end" if at_end else "start"
    return stamps, zone, at_end


def zoned_stamps(
    column: Column, table: Table, spec: SeriesFile, zone: str, findings: Findings, *, end: Column | None = None
) -> tuple[Stamps, str]:
    column.fault(findings, no_stamp(column), "is no stamp. Fill it in, or delete the row.")
    stamps, *ends = read_stamps([column, end] if end else [column], spec, findings, daily=True)
    if ends and np.nansum(stamps.wall_s % DAY_S):
        length_s = ends[0].wall_s - stamps.wall_s - np.nan_to_num(ends[0].offset_s - stamps.offset_s)
        length_s = np.where(length_s < -HOUR_S, length_s + DAY_S, length_s)  # 23:45 to 00:00 under one date.
        length_s += np.where(length_s % 60 == 59, 1, 60 * (length_s % 300 == 240))  # 00:00 to 00:14.
        offset_s = np.where(np.isnan(stamps.offset_s) & (ends[0].offset_s == 0), 0, stamps.offset_s)
        stamps = replace(stamps, offset_s=offset_s, length_s=length_s)
    if np.isnan(stamps.offset_s).any():
        zone = stamp_zone(column.name, table, spec.timezone, zone, findings)
    return stamps, zone


def time_columns(table: Table, spec: SeriesFile, findings: Findings) -> tuple[Moment, Moment | None]:
    """The stamps and, if they start an interval whose end the rows give too, that end."""
    found = moments(table)
    if spec.time_column:
        chosen = named_moment(table, spec.time_column, findings, "Check `time_column`.")
    else:
        found = found or [Moment(column) for column in table.columns if headers.says(column.name, TIME)][:1]
        if not found:
            raise findings.error("no column holds dates. Name it in `time_column`, and its form in `time_format`.")
        chosen = _likeliest(found, spec, findings)
    ends = [
        other
        for other in found
        if other is not chosen
        and headers.marks_end(other.name)
        and headers.marks_utc(other.name) == headers.marks_utc(chosen.name)
    ]
    paired = len(ends) == 1 and (headers.marks_start(chosen.name) or ends[0].borrowed) and not chosen.period
    if len(found) > 1 + paired and not spec.time_column:
        findings.note(f"the stamps are taken from {chosen.name!r}.", time_column=[own.name for own in chosen.sources])
    return chosen, ends[0] if paired else None


def _likeliest(found: list[Moment], spec: SeriesFile, findings: Findings) -> Moment:
    """Each rule narrows the choice, unless it would leave nothing."""
    for rule in (
        lambda moment: moment.clock or moment.period or len(moment.date.distinct[0]) > 1,
        lambda moment: moment.clock or moment.period or has_clock(moment.date),
        lambda moment: not headers.says(moment.name, _BOOKKEEPING),
        lambda moment: headers.marks_utc(moment.name),
    ):
        found = list(filter(rule, found)) or found if len(found) > 1 else found
    ends = [moment for moment in found if headers.marks_end(moment.name)]
    starts = [moment for moment in found if moment not in ends]
    if len(ends) == len(starts) == 1 and (headers.marks_start(starts[0].name) or ends[0].borrowed):
        return ends[0] if spec.stamp == "end" and not ends[0].borrowed else starts[0]
    if len(found) > 1:
        names = listed([moment.sources[0].name for moment in found])
        raise findings.error(f"the columns {names} all hold dates. Choose one with `time_column`.")
    return found[0]


def _split_range(column: Column) -> tuple[Column, Column | None]:
    """`2024-01-31 13:00-14:00` is a range only if what follows the hyphen moves on, as an offset does not."""
    tight = [found for cell in column.sample if (found := re.match(_TIGHT_RANGE, cell))]
    ends = {found["end"] for found in tight}
    chained = len(ends) > 1 and tight[1]["start"].endswith(tight[0]["end"])
    if len(tight) == len(column.sample) and (len(ends) > 3 or chained or any(map(DATE_LIKE.match, ends))):
        pattern = _TIGHT_RANGE
    elif column.mostly(re.compile(_RANGE).match):
        pattern = _RANGE
    else:
        return column, None
    start, end = column.groups(pattern)
    if end.mostly(CLOCK_LIKE.match):
        end = replace(joined([start.groups(SPLIT)[0], end]).where(~end.blank), name=column.name)
    return start.where(~start.blank, column.cells), end


def _numbered(days: Stamps, period: Column, table: Table, zone: str, findings: Findings) -> Stamps:
    """Slots that are numbered through the day, from 0 or from 1. A day with a clock change counts on through it."""
    number = read_numbers(period, table, ".", findings)
    wrong = ~((number >= 0) & (number <= 300) & (number % 1 == 0))
    period.fault(findings, wrong, "is not the number of a slot in the day. Correct it, or delete the row.")
    findings.raise_faults()
    first = min(number.min(), 1)
    count = pd.Series(number - first + 1).groupby(days.wall_s).transform("max").to_numpy()
    hourly = headers.says(period.name, "hours?|hr|he|hora|ora|heure|stunde|uur") and count.max() <= 25
    per_day = 24 if hourly else next((n for n in (24, 48, 96, 144, 288) if abs(count.max() - n) <= n / 24), 0)
    if not per_day:
        raise findings.error(f"{period.name!r} runs to {number.max():g}, which is no whole day. Give times of day.")
    step_s = DAY_S / per_day
    findings.note(f"{period.name!r} counts slots of {step_s / 60:g} min, of which number {first:g} starts at midnight.")
    by_count = np.abs(count - per_day) == per_day / 24
    offset_s = np.where(by_count, days.wall_s - instants_s(days, zone)[0], days.offset_s)
    return replace(days, wall_s=days.wall_s + (number - first) * step_s, offset_s=offset_s)


def _runs_to_midnight(wall_s: FloatArray) -> bool:
    """Whether sorted stamps would cover whole days if they ended their intervals."""
    return len(wall_s) > 2 and wall_s[0] % DAY_S == np.median(np.diff(wall_s)) and wall_s[-1] % DAY_S == 0


def _sign_of_ends(stamps: Stamps, column: Column, zone: str) -> str:
    """What only stamps at the end of their interval would show, if there is any such thing."""
    wall_s = np.unique(stamps.wall_s[np.isfinite(stamps.wall_s)])
    if len(wall_s) < 3:
        return ""
    step_s = float(np.median(np.diff(wall_s)))
    if step_s >= 60 and (wall_s % 60 == 59).all():
        return "all fall on a minute's last second"
    if _runs_to_midnight(wall_s) and column.matches(r".*[ T]24:00.*").any():
        return "each day runs to 24:00"
    skipped_s = np.unique(stamps.wall_s[np.isnan(instants_s(stamps, zone)[0]) & np.isfinite(stamps.wall_s)])
    alone = np.isin(skipped_s - step_s, wall_s) & np.isin(skipped_s + HOUR_S + step_s, wall_s)
    if len(skipped_s) and step_s <= HOUR_S and alone.all() and not np.isin(skipped_s + HOUR_S, wall_s).any():
        return "the moment at which clocks go forward is stamped with the old time"
    return ""
