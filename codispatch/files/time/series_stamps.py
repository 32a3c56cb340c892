"""Read the stamps of a series: which columns hold them, in which zone, and at which end of the interval."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, joined
from codispatch.files.table.numbers import read_numbers
from codispatch.files.time.clock import instants_s
from codispatch.files.time.dates import CLOCK_LIKE, DATE_LIKE
from codispatch.files.time.end_stamps import look_like_ends, sign_of_ends
from codispatch.files.time.moments import TIME, Moment, has_clock, moments, named_moment
from codispatch.files.time.stamps import DATE_AND_REST, Stamps, lacks_stamp, read_stamps
from codispatch.files.time.zone_statements import names_clock
from codispatch.files.time.zones import stamp_zone, with_row_zones
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.inputs import PriceFile, SeriesFile
from codispatch.model.timeline import DAY_S, HOUR_S

_BOOKKEEPING = r"created|updated|modified|changed|published|exported|received|revis\w+"
_VALID = r"valid\w*|effective|gültig\w*|geldig\w*"
_ZONE_SUFFIX = r" (?P<zone>\(?[A-Z]{3,4}\)?)$"
_TIGHT_RANGE = r"^(?P<start>.*?\d:\d\d)-(?P<end>.*\d:\d\d.*)$"
_RANGE = r"^(?P<start>.*?\d:\d\d.*?)(?: - | ?[–—] ?| to | bis | tot |/)(?P<end>.*\d:\d\d.*)$"


def read_times(table: Table, spec: SeriesFile, zone: str, findings: Findings) -> tuple[Stamps, str, bool | None]:
    """Return the rows' stamps, the zone of those without an offset, and whether they end their interval.

    The last is None if they look like ends, but nothing says so. A meter's running total does not depend on it.
    """
    moment, end_moment = time_columns(table, spec, findings)
    column = moment.column(findings)
    end = end_moment.column(findings) if end_moment else None
    if not end_moment and not spec.time_format:
        column, end = _split_range(column)
    if moment.period:  # The zone may stand in the header of either column.
        column = replace(column, name=moment.name)
    stamps, stamps_zone = zoned_stamps(column, table, spec, zone, findings, end=end)
    if isinstance(spec, PriceFile):
        stamps = _with_open_ends(stamps, moment, end, table)

    at_end = spec.stamp == "end" if spec.stamp else None
    if moment.period:
        stamps, counts_from_zero = _place_periods(stamps, moment.period, table, spec, stamps_zone, findings)
        if not counts_from_zero:  # Such periods have been placed at their start.
            at_end = False
    elif end:
        if at_end:
            raise findings.error("each row gives both ends of its interval. Leave `stamp` out.")
        at_end = False
    else:
        stamps, closes_at_24 = _with_closing_midnights(stamps, column)
        if at_end is None and (headers.marks_end(moment.name) or headers.marks_start(moment.name)):
            at_end = headers.marks_end(moment.name)
        elif at_end is None:
            reason = "each day runs to 24:00" if closes_at_24 else sign_of_ends(stamps, table.title, stamps_zone)
            if reason:
                text = f"stamps are read as ends of their interval, because {reason}. Set `stamp` if they are not."
                findings.note(text)
                at_end = True
    if at_end is None and not look_like_ends(stamps, stamps_zone, zone):
        at_end = False
    findings.settings["stamp"] = spec.stamp or ("end" if at_end else "start")
    return stamps, stamps_zone, at_end


def zoned_stamps(
    column: Column, table: Table, spec: SeriesFile, zone: str, findings: Findings, *, end: Column | None = None
) -> tuple[Stamps, str]:
    """Return a column's stamps, with their lengths up to `end`, and the zone of those without an offset."""
    column.fault(findings, lacks_stamp(column), "is no stamp. Fill it in, or delete the row.")
    stamps, *ends = read_stamps([column, end] if end else [column], spec, findings, daily=True)
    if ends:
        offset_s = np.where(np.isnan(stamps.offset_s) & (ends[0].offset_s == 0), 0, stamps.offset_s)
        stamps = replace(stamps, offset_s=offset_s, length_s=_lengths_s(stamps, ends[0]))
    stamps = with_row_zones(stamps, column, table, spec.timezone, zone, findings)
    if np.isnan(stamps.offset_s).any():
        named = end if end and names_clock(end.name, zone) and not names_clock(column.name, zone) else column
        is_series = not headers.marks_issue(column.name)
        zone = stamp_zone(named, stamps, table, spec.timezone, zone, findings, is_series=is_series)
    return stamps, zone


def _lengths_s(starts: Stamps, ends: Stamps) -> FloatArray:
    """Return the time by the clock from each start to its end. An end may be the last day, minute or second within."""
    length_s = ends.wall_s - starts.wall_s - np.nan_to_num(ends.offset_s - starts.offset_s)
    if not np.nansum(starts.wall_s % DAY_S) and not np.nansum(ends.wall_s % DAY_S):
        ends_at_next_start = (np.isin(ends.wall_s, starts.wall_s) & (length_s > 0)).any()
        return length_s if ends_at_next_start else length_s + DAY_S
    length_s = np.where(length_s < -HOUR_S, length_s + DAY_S, length_s)  # 23:45 to 00:00 under one date.
    return length_s + np.where(length_s % 60 == 59, 1, 60 * (length_s % 300 == 240))  # 00:00 to 00:14.


def _with_open_ends(stamps: Stamps, start: Moment, end: Column | None, table: Table) -> Stamps:
    """Give an infinite length to each rate whose end is blank, or that only says from when it is valid."""
    if end:
        open_ended = lacks_stamp(end)
    else:
        distance_s = np.diff(np.unique(stamps.wall_s))
        is_tariff = headers.says(start.name, _VALID) and (not len(distance_s) or np.median(distance_s) > DAY_S)
        blank_ends = any(headers.marks_end(column.name) and not column.sample for column in table.columns)
        open_ended = np.full(len(stamps), is_tariff or (blank_ends and headers.marks_start(start.name)))
    return replace(stamps, length_s=np.where(open_ended, np.inf, stamps.length_s))


def _with_closing_midnights(stamps: Stamps, column: Column) -> tuple[Stamps, bool]:
    """Return the stamps, and whether each midnight is written as the close of its day.

    That is as 24:00, or as 00:00 after the same date's 23:45. The latter is moved to the next day.
    """
    midnight = np.flatnonzero(stamps.wall_s % DAY_S == 0)
    if not len(midnight) or len(midnight) == len(stamps):
        return stamps, False
    if column.take(midnight).matches(r"(?:.*[ T_]|\d{8})24[:.]?00.*").all():
        return stamps, bool(np.nanmin(stamps.wall_s) % DAY_S)
    back_s = stamps.wall_s[midnight - 1] - stamps.wall_s[midnight]
    if midnight[0] > 1 and ((back_s >= DAY_S - HOUR_S) & (back_s < DAY_S)).all():
        rising = stamps.wall_s[midnight - 2] < stamps.wall_s[midnight - 1]
        if rising.all() and stamps.wall_s[0] // DAY_S * DAY_S == stamps.wall_s[midnight[0]]:
            return replace(stamps, wall_s=stamps.wall_s + DAY_S * (stamps.wall_s % DAY_S == 0)), True
    return stamps, False


def time_columns(table: Table, spec: SeriesFile, findings: Findings) -> tuple[Moment, Moment | None]:
    """Return the moment that stamps the rows, and the one that ends their intervals if the rows give both ends."""
    candidates = moments(table)
    if spec.time_column:
        chosen = named_moment(table, spec.time_column, findings, "Check `time_column`.")
    else:
        candidates = candidates or [Moment(column) for column in table.columns if headers.says(column.name, TIME)][:1]
        if not candidates:
            raise findings.error("no column holds dates. Name it in `time_column`, and its form in `time_format`.")
        chosen = _likeliest(candidates, spec, findings)
    ends = [
        other
        for other in candidates
        if other is not chosen
        and headers.marks_end(other.name)
        and headers.marks_utc(other.name) == headers.marks_utc(chosen.name)
    ]
    paired = len(ends) == 1 and (headers.marks_start(chosen.name) or ends[0].borrowed) and not chosen.period
    if len(candidates) > 1 + paired and not spec.time_column:
        findings.note(
            f"the stamps are taken from {chosen.name!r}.", time_column=[column.name for column in chosen.sources]
        )
    return chosen, ends[0] if paired else None


def _likeliest(candidates: list[Moment], spec: SeriesFile, findings: Findings) -> Moment:
    """Choose the moment that stamps the rows. Each rule narrows the choice, unless it would leave nothing."""
    for rule in (
        lambda moment: moment.clock or moment.period or len(moment.date.distinct[0]) > 1,
        lambda moment: moment.clock or moment.period or has_clock(moment.date),
        lambda moment: not headers.says(moment.name, _BOOKKEEPING),
        lambda moment: headers.marks_utc(moment.name),
    ):
        if len(candidates) > 1:
            candidates = list(filter(rule, candidates)) or candidates
    ends = [moment for moment in candidates if headers.marks_end(moment.name)]
    starts = [moment for moment in candidates if moment not in ends]
    if len(ends) == len(starts) == 1 and (headers.marks_start(starts[0].name) or ends[0].borrowed):
        return ends[0] if spec.stamp == "end" and not ends[0].borrowed else starts[0]
    if len(candidates) > 1:
        names = listed([moment.sources[0].name for moment in candidates])
        raise findings.error(f"the columns {names} all hold dates. Choose one with `time_column`.")
    return candidates[0]


def _split_range(column: Column) -> tuple[Column, Column | None]:
    """Split cells that give a range into starts and ends. The ends are None if the cells are no ranges.

    `2024-01-31 13:00-14:00` is a range only if what follows the hyphen moves on, as an offset does not.
    """
    hyphenated = [match for cell in column.sample if (match := re.match(_TIGHT_RANGE, cell))]
    ends = {match["end"] for match in hyphenated}
    chained = len(ends) > 1 and hyphenated[1]["start"].endswith(hyphenated[0]["end"])
    if len(hyphenated) == len(column.sample) and (len(ends) > 3 or chained or any(map(DATE_LIKE.match, ends))):
        pattern = _TIGHT_RANGE
    elif column.mostly(re.compile(_RANGE).match):
        pattern = _RANGE
    else:
        return column, None
    start, end = column.groups(pattern)
    if end.mostly(CLOCK_LIKE.match):
        end = replace(joined([start.groups(DATE_AND_REST)[0], end]).where(~end.blank), name=column.name)
    (zone,) = end.groups(_ZONE_SUFFIX)
    if not zone.blank.any() and start.groups(_ZONE_SUFFIX)[0].blank.all():  # 13:00 - 14:00 CET
        start = replace(joined([start, zone]), name=column.name)
    return start.where(~start.blank, column.cells), end


def _place_periods(
    days: Stamps, period: Column, table: Table, spec: SeriesFile, zone: str, findings: Findings
) -> tuple[Stamps, bool]:
    """Place periods that are numbered through the day, and tell whether they count from 0 and not from 1.

    A day with a clock change counts on through it.
    """
    number = read_numbers(period, table, ".", findings)
    wrong = ~((number >= 0) & (number <= 300) & (number % 1 == 0))
    period.fault(findings, wrong, "is not the number of a period in the day. Correct it, or delete the row.")
    findings.raise_faults()
    first_number = min(number.min(), 1)
    hourly = headers.says(period.name, "hours?|hr|he|hora|ora|heure|stunde|uur") and number.max() <= 24 + first_number
    part_of_day = first_number == 1 and number.max() < 24 and len(np.unique(number)) < 23
    if hourly and part_of_day and not headers.says(period.name, "he|ending"):
        if not spec.stamp:
            raise findings.error(
                f"{period.name!r} has neither hour 0 nor hour 24, so hour 8 may start or end at 08:00. "
                "Set `stamp` to start or to end."
            )
        first_number = int(spec.stamp == "end")
    periods_that_day = pd.Series(number - first_number + 1).groupby(days.wall_s).transform("max").to_numpy()
    fitting = [periods for periods in (24, 48, 96, 144, 288) if abs(periods_that_day.max() - periods) <= periods / 24]
    per_day = 24 if hourly else min(fitting, default=0)
    if not per_day:
        raise findings.error(f"{period.name!r} runs to {number.max():g}, which is no whole day. Give times of day.")
    step_s = DAY_S / per_day
    findings.note(
        f"{period.name!r} counts periods of {step_s / 60:g} min, of which number {first_number:g} starts at midnight."
    )
    has_clock_change = np.abs(periods_that_day - per_day) == per_day / 24
    offset_s = np.where(has_clock_change, days.wall_s - instants_s(days, zone)[0], days.offset_s)
    return replace(days, wall_s=days.wall_s + (number - first_number) * step_s, offset_s=offset_s), first_number == 0
