"""Find a table's points in time, each of which may be spread over several columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, joined
from codispatch.files.time.dates import CLOCK_LIKE, DATE_LIKE
from codispatch.files.time.stamps import SPLIT, counts_time, no_stamp, spelled_out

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
    date: Column  # it holds the time of day too, unless one of the next two does
    clock: Column | None = None
    period: Column | None = None  # the number of an hour or a shorter slot within the day
    borrowed: bool = False  # whether the date is that of an earlier moment, so that this one may be on the next day
    parts: tuple[Column, ...] = ()  # the table's columns that date and clock were put together from

    @property
    def sources(self) -> tuple[Column, ...]:
        return self.parts or tuple(filter(None, (self.date, self.clock, self.period)))

    @property
    def name(self) -> str:
        """Of a borrowed date, the name would say the wrong thing."""
        return self.clock.name if self.borrowed and self.clock else " ".join(each.name for each in self.sources)

    def column(self, findings: Findings) -> Column:
        """Date and time of day in one cell, which is blank if either is."""
        if not self.clock:
            return self.date
        date = spelled_out(self.date, findings).replaced(_MIDNIGHT, "")
        hours = self.clock.mostly(_HOURS.fullmatch)
        clock = self.clock.replaced(r"^(\d\d?)\D+(\d\d?)$", r"\1:00 - \2:00") if hours else self.clock
        if _is_hhmm(clock):
            clock = clock.replaced(r"^(\d{1,3})$", r"000\1").replaced(r"^0*(\d\d)(\d\d)$", r"\1:\2")
        both = joined([date, clock])
        return replace(both.where(~(no_stamp(self.date) | self.clock.blank)), name=self.name)


def moments(table: Table) -> list[Moment]:
    return table.kept("moments", lambda: _moments(table))


def named_moment(table: Table, names: Sequence[str], findings: Findings, cure: str) -> Moment:
    """Of one column, with the time of day that belongs to it, or of a date column and a time column."""
    columns = [table.column(name, findings, cure) for name in names]
    for moment in moments(table):
        if moment.sources == tuple(columns):
            return moment
    if len(columns) == 1:
        return next((moment for moment in moments(table) if columns[0] in moment.sources), Moment(columns[0]))
    if len(columns) != 2:
        raise findings.error(f"a time is one column, or a date column and a time column. {cure}")
    return Moment(columns[0], period=columns[1]) if _numbers_slots(columns[1]) else Moment(columns[0], columns[1])


def has_clock(column: Column) -> bool:
    """Whether any stamp is at another time than midnight."""
    if column.mostly(counts_time):
        return not column.matches(r"\d{5}(?:[.,]0*)?|\d{8}|\D*").all()
    if any(re.search(r"[1-9]\d?:\d\d(?! ?AM|:00 ?AM)|:[0-5][1-9]", cell) for cell in column.sample):
        return True
    texts = column.distinct[0]
    different = Column(column.name, pa.array(texts, pa.string()), column.lines[: len(texts)])
    return bool(different.replaced(_MIDNIGHT, "").groups(SPLIT)[1].matches(r".*\d.*").any())


def _moments(table: Table) -> list[Moment]:
    dates = [column for column in table.columns if column.mostly(DATE_LIKE.match) or _counts_time(column, table)]
    if not dates:
        return _from_calendar(table)
    clocks = [column for column in table.columns if column not in dates and _is_clock(column)]
    periods = [each for each in table.columns if headers.says(each.name, _PERIOD) and _numbers_slots(each)]
    found = []
    for date in dates:
        bare = bool(clocks or periods) and not has_clock(date)
        if bare and clocks:
            fitting = [clock for clock in clocks if not _opposed(date, clock)] or clocks
            clocks.remove(clock := min(fitting, key=lambda clock: _distance(date, clock, table)))
            found.append(Moment(date, clock))
        elif bare and len(periods) == 1 and len(date.distinct[0]) < len(date.lines):
            found.append(_with_hour(date, periods[0], table, (date,)))
        else:
            found.append(Moment(date))
    ends = [clock for clock in clocks if _side(clock.name) < 0]
    if len(found) == 1 and len(ends) == 1:
        date = found[0].date if found[0].clock else found[0].date.groups(SPLIT)[0]
        found.append(Moment(date, ends[0], borrowed=True, parts=(found[0].date, ends[0])))
    return found


def _side(name: str) -> int:
    if headers.marks_end(name) or headers.says(name, r"depart\w*|out|unplug\w*|disconnect\w*|abfahrt"):
        return -1
    return int(headers.marks_start(name) or headers.says(name, r"arriv\w*|in|connect\w*|ankunft"))


def _opposed(date: Column, clock: Column) -> bool:
    return (_side(date.name) or 1) * _side(clock.name) < 0


def _distance(date: Column, clock: Column, table: Table) -> tuple[bool, bool, float]:
    places = table.columns.index(clock) - table.columns.index(date)
    return _side(date.name) != _side(clock.name), not headers.says(clock.name, TIME), abs(places - 0.25)


def _is_clock(column: Column) -> bool:
    """13.45, 1345 and 13-14 are times only under such a name."""
    if column.mostly(CLOCK_LIKE.match):
        return not headers.says(column.name, r"\w*duration|\w*dauer|\w*duur|zone|offset")
    if not (column.sample and _CLOCK_NAME.fullmatch(headers.terms(column.name))):
        return False
    return _is_hhmm(column) or all(_DOTTED.fullmatch(own) or _HOURS.fullmatch(own) for own in column.sample)


def _is_hhmm(column: Column) -> bool:
    """Times of day without a colon, such as 30 and 1345. No slot's number has four digits."""
    if not column.mostly(str.isdigit):
        return False
    fits = column.matches(r"(?:[01]?\d|2[0-4])?[0-5]\d|\d") | column.blank
    return bool(fits.all() and column.matches(r"\d{4}").any())


def _counts_time(column: Column, table: Table) -> bool:
    """Numbers are stamps only under such a name, since a meter's reading or number may look the same."""
    name = column.name
    if not column.mostly(counts_time) or headers.units_in(name) or headers.says(name, f"{DURATION}|meter|id|soc|value"):
        return False
    unnamed = column is table.columns[0] and name in ("", "column 1") and len(column.sample[0]) != 5
    return unnamed or headers.says(name, f"{TIME}|{_EVENT}") or bool(_side(name))


def _numbers_slots(column: Column) -> bool:
    return column.mostly(re.compile(r"\d{1,3}").fullmatch) and len(column.distinct[0]) > 1


def _called(table: Table, pattern: str) -> Column | None:
    return next((each for each in table.columns if re.fullmatch(pattern, headers.terms(each.name))), None)


def _with_hour(date: Column, hour: Column, table: Table, parts: tuple[Column, ...]) -> Moment:
    if minute := _called(table, "minutes?|min"):
        clock = joined([hour, minute.replaced(r"^(\d)$", r"0\1")], ":")
        return Moment(date, clock, parts=(*parts, hour, minute))
    return Moment(date, period=hour, parts=(*parts, hour))


def _from_calendar(table: Table) -> list[Moment]:
    """From columns for the year, the month and the day."""
    parts = tuple(filter(None, (_called(table, pattern) for pattern in _CALENDAR)))
    if len(parts) < len(_CALENDAR):
        return []
    date = joined(parts, "-")
    if clock := next(filter(_is_clock, table.columns), None):
        return [Moment(date, clock, parts=(*parts, clock))]
    hour = _called(table, _PERIOD)
    return [_with_hour(date, hour, table, parts) if hour else Moment(date, parts=parts)]
