"""Find a table's points in time, each of which may be spread over several columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, joined
from codispatch.files.time.dates import CLOCK_LIKE, DATE_LIKE
from codispatch.files.time.stamps import DATE_AND_REST, is_numeric_stamp, lacks_stamp, numbers_as_dates

TIME = (
    r"\w*time\w*|\w*date\w*|ts|t|dt|epoch|unix\w*|utc|\w*zeit\w*|\w*datum|\w*tijd\w*|fecha|day|tag|mtu|index(?! level)"
)
DURATION = r"\w*duration|\w*dauer|\w*duur|durée|stay|dwell|elapsed|hh mm(?: ss)?"
_EVENT = r"arriv\w*|depart\w*|plug\w*|unplug\w*|connect(?:ed)?|disconnect\w*|created|ankunft|abfahrt"
_PERIOD = r"hours?|hr|he|hora|ora|heure|stunde|uur|godzina|period[eo]?|ptu|isp|slot|interval|quarter|sp"
_MIDNIGHT = r"(?:[T ]00:00(?::00(?:\.0+)?)?Z?| 12:00(?::00)? ?AM)$"
_HOURS = re.compile(r"[0-2]?\d\s?[-–]\s?[0-2]?\d")
_DOTTED = re.compile(r"[0-2]?\d\.[0-5]\d(?:\.[0-5]\d)?")
_CLOCK_NAME = re.compile(
    r"(?:start |end )?(?:time|hours?|uhrzeit|zeit|stunde|tid|klo|aika|ora|hora|heure|tijd|hhmm)(?: ending| hhmm)?"
)
_CALENDAR = ("year|jahr|jaar|yyyy", "month|monat|maand|mo", "day|tag|dag|dy")


@dataclass(frozen=True, eq=False)
class Moment:
    """The columns that together give one point in time for each row, such as a date and a time of day."""

    date: Column  # It holds the time of day too, unless `clock` or `period` does.
    clock: Column | None = None
    period: Column | None = None  # the number of an hour or a shorter interval within the day
    borrowed: bool = False  # whether the date is that of an earlier moment, so that this one may be on the next day
    parts: tuple[Column, ...] = ()  # the table's columns that date and clock were put together from

    @property
    def sources(self) -> tuple[Column, ...]:
        """The table's columns that the moment is read from."""
        return self.parts or tuple(filter(None, (self.date, self.clock, self.period)))

    @property
    def name(self) -> str:
        """The names of its columns, without that of a borrowed date, which would mislead."""
        return self.clock.name if self.borrowed and self.clock else " ".join(column.name for column in self.sources)

    def column(self, findings: Findings) -> Column:
        """Return the date and the time of day in one column, which is blank where either is."""
        if not self.clock:
            return self.date
        date = numbers_as_dates(self.date, findings).replaced(_MIDNIGHT, "")
        is_hour_range = self.clock.mostly(_HOURS.fullmatch)
        clock = self.clock.replaced(r"^(\d\d?)\D+(\d\d?)$", r"\1:00 - \2:00") if is_hour_range else self.clock
        if _is_hhmm(clock):
            clock = clock.replaced(r"^(\d{1,3})$", r"000\1").replaced(r"^0*(\d\d)(\d\d)$", r"\1:\2")
        both = joined([date, clock])
        return replace(both.where(~(lacks_stamp(self.date) | self.clock.blank)), name=self.name)


def moments(table: Table) -> list[Moment]:
    """Return the points in time that each row of the table gives, such as a start and an end."""
    return table.cached("moments", lambda: _find_moments(table))


def untimed_columns(table: Table) -> list[Column]:
    """Return the columns that are part of no point in time."""
    timed = {column for moment in moments(table) for column in moment.sources}
    return [column for column in table.columns if column not in timed]


def named_moment(table: Table, names: Sequence[str], findings: Findings, cure: str) -> Moment:
    """Return the moment that a setting names: one column with its time of day, or a date and a time column."""
    columns = [table.column(name, findings, cure) for name in names]
    for moment in moments(table):
        if moment.sources == tuple(columns):
            return moment
    if len(columns) == 1:
        return next((moment for moment in moments(table) if columns[0] in moment.sources), Moment(columns[0]))
    if len(columns) != 2:
        raise findings.error(f"a time is one column, or a date column and a time column. {cure}")
    return Moment(columns[0], period=columns[1]) if _numbers_periods(columns[1]) else Moment(columns[0], columns[1])


def has_clock(column: Column) -> bool:
    """Tell whether any stamp is at another time than midnight."""
    if column.mostly(is_numeric_stamp):
        return not column.matches(r"\d{5}(?:[.,]0*)?|\d{8}|\D*").all()
    if any(re.search(r"[1-9]\d?:\d\d(?! ?AM|:00 ?AM)|:[0-5][1-9]", cell) for cell in column.sample):
        return True
    texts = column.distinct[0]
    distinct = Column(column.name, pa.array(texts, pa.string()), column.lines[: len(texts)])
    return bool(distinct.replaced(_MIDNIGHT, "").groups(DATE_AND_REST)[1].matches(r".*\d.*").any())


def _find_moments(table: Table) -> list[Moment]:
    """Find the columns of dates, and pair each that lacks a time of day with a column of times or of periods."""
    dates = [
        column for column in table.columns if column.mostly(DATE_LIKE.match) or _holds_numeric_stamps(column, table)
    ]
    if not dates:
        return _from_calendar(table)
    clocks = [column for column in table.columns if column not in dates and _is_clock(column)]
    periods = [column for column in table.columns if headers.says(column.name, _PERIOD) and _numbers_periods(column)]
    paired = []
    for date in dates:
        lacks_time = bool(clocks or periods) and not has_clock(date)
        if lacks_time and clocks:
            fitting = [clock for clock in clocks if not _opposed(date, clock)] or clocks
            clock = min(fitting, key=lambda clock: _pairing_rank(date, clock, table))
            clocks.remove(clock)
            paired.append(Moment(date, clock))
        elif lacks_time and len(periods) == 1 and len(date.distinct[0]) < len(date.lines):
            paired.append(_with_hour(date, periods[0], table, (date,)))
        else:
            paired.append(Moment(date))
    ends = [clock for clock in clocks if start_or_end(clock.name) < 0]
    if len(paired) == 1 and len(ends) == 1:
        date = paired[0].date if paired[0].clock else paired[0].date.groups(DATE_AND_REST)[0]
        paired.append(Moment(date, ends[0], borrowed=True, parts=(paired[0].date, ends[0])))
    return paired


def start_or_end(name: str) -> int:
    """Return 1 if the name speaks of a start or an arrival, -1 for an end or a departure, and else 0."""
    if headers.marks_end(name) or headers.says(name, r"depart\w*|out|unplug\w*|disconnect\w*|abfahrt"):
        return -1
    return int(headers.marks_start(name) or headers.says(name, r"arriv\w*|in|connect\w*|ankunft"))


def _opposed(date: Column, clock: Column) -> bool:
    """Tell whether one column belongs to a start and the other to an end. A date that says neither is a start."""
    return (start_or_end(date.name) or 1) * start_or_end(clock.name) < 0


def _pairing_rank(date: Column, clock: Column, table: Table) -> tuple[bool, bool, float]:
    """Rank a time column for a date, lowest first: by its name, then by its distance, with the right side preferred."""
    places = table.columns.index(clock) - table.columns.index(date)
    return start_or_end(date.name) != start_or_end(clock.name), not headers.says(clock.name, TIME), abs(places - 0.25)


def _is_clock(column: Column) -> bool:
    """Tell whether the column holds times of day. 13.45, 1345 and 13-14 count only under a name such as `time`."""
    if column.mostly(CLOCK_LIKE.match):
        return not headers.says(column.name, r"\w*duration|\w*dauer|\w*duur|zone|offset")
    if not (column.sample and _CLOCK_NAME.fullmatch(headers.terms(column.name))):
        return False
    return _is_hhmm(column) or all(_DOTTED.fullmatch(cell) or _HOURS.fullmatch(cell) for cell in column.sample)


def _is_hhmm(column: Column) -> bool:
    """Tell whether the column holds times without a colon, such as 30 and 1345. No period's number has four digits."""
    if not column.mostly(str.isdigit):
        return False
    fits = column.matches(r"(?:[01]?\d|2[0-4])?[0-5]\d|\d") | column.blank
    return bool(fits.all() and column.matches(r"\d{4}").any())


def _holds_numeric_stamps(column: Column, table: Table) -> bool:
    """Tell whether a column of numbers holds stamps. Its name must say so, since a meter's reading looks the same."""
    name = column.name
    names_other_quantity = headers.units_in(name) or headers.says(name, f"{DURATION}|meter|id|soc|value")
    if names_other_quantity or column is table.values or not column.mostly(is_numeric_stamp):
        return False
    unnamed = column is table.columns[0] and name in ("", "column 1") and len(column.sample[0]) != 5
    return unnamed or headers.says(name, f"{TIME}|{_EVENT}") or bool(start_or_end(name))


def _numbers_periods(column: Column) -> bool:
    """Tell whether the column could number the hours or shorter periods of a day."""
    return column.mostly(re.compile(r"\d{1,3}").fullmatch) and len(column.distinct[0]) > 1


def _column_named(table: Table, pattern: str) -> Column | None:
    return next((column for column in table.columns if re.fullmatch(pattern, headers.terms(column.name))), None)


def _with_hour(date: Column, hour: Column, table: Table, parts: tuple[Column, ...]) -> Moment:
    """Combine a date with a column of hours, and with one of minutes if the table has that."""
    if minute := _column_named(table, "minutes?|min"):
        clock = joined([hour, minute.replaced(r"^(\d)$", r"0\1")], ":")
        return Moment(date, clock, parts=(*parts, hour, minute))
    return Moment(date, period=hour, parts=(*parts, hour))


def _from_calendar(table: Table) -> list[Moment]:
    """Return the moment that separate columns for the year, the month and the day give, if there are such."""
    parts = tuple(filter(None, (_column_named(table, pattern) for pattern in _CALENDAR)))
    if len(parts) < len(_CALENDAR):
        return []
    date = joined(parts, "-")
    if clock := next(filter(_is_clock, table.columns), None):
        return [Moment(date, clock, parts=(*parts, clock))]
    hour = _column_named(table, _PERIOD)
    return [_with_hour(date, hour, table, parts) if hour else Moment(date, parts=parts)]
