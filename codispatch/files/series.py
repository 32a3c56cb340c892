"""Users' series of power, energy and prices. docs/data-files.md gives the rules."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from codispatch.files import headers
from codispatch.files.amounts import read_amounts, unit_of, without_sentinels
from codispatch.files.cells import Table
from codispatch.files.channels import Channel, choose_channels, number_columns, repeats
from codispatch.files.clock import Quantity, Readings, in_utc
from codispatch.files.findings import Findings
from codispatch.files.intervals import in_order, intervals_s, on_the_step, with_zeros, without_holes
from codispatch.files.registers import looks_cumulative, running_total
from codispatch.files.slots import by_slot
from codispatch.files.stamps import Stamps
from codispatch.files.table import open_table
from codispatch.files.times import read_times
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.schema.inputs import PowerFile, PriceFile, SeriesFile, WeatherFile
from codispatch.model.series import Series
from codispatch.model.timeline import HOUR_S

Result = TypeVar("Result")

_TIME_SETTINGS = ("time_column", "time_format", "date_order", "timezone", "stamp")
_NONE_USED = r"(?i)no (?:consumption|usage)|geen verbruik|kein verbrauch|pas de consommation"


@dataclass(frozen=True, eq=False)
class SeriesRead:
    """A series, and the file's own intervals behind it, before any gap was filled."""

    series: Series
    starts_s: IntArray
    length_s: IntArray
    values: FloatArray
    findings: Findings


def read_power(spec: PowerFile, zone: str) -> tuple[Series, list[str]]:
    """Mean power in kW, and sentences on what was assumed, filled or merged. `zone` is the study's."""
    return _with_notes(read_series(spec, zone))


def read_prices(spec: PriceFile, zone: str) -> tuple[Series, list[str]]:
    """Prices per kWh, and sentences on what was assumed, filled or merged. `zone` is the study's."""
    return _with_notes(read_series(spec, zone))


def read_weather(spec: WeatherFile, zone: str) -> tuple[Series, list[str]]:
    """Values in the file's own unit, and sentences on what was assumed, filled or merged. `zone` is the study's."""
    return _with_notes(read_series(spec, zone))


def _with_notes(read: SeriesRead) -> tuple[Series, list[str]]:
    return read.series, read.findings.notes


def series_table(spec: SeriesFile) -> tuple[Table, Findings]:
    """With a row for each interval."""
    table, findings = open_table(spec, spec.column or ())
    if not len(table.lines):
        raise findings.error("has a header but no rows. Export it again with its data.")
    return _once(table, "slots", findings, lambda own: _other(by_slot(table, own), table)) or table, findings


def _other(found: Table, table: Table) -> Table | None:
    """A table that kept itself would not be freed when it leaves the cache."""
    return None if found is table else found


def _once(table: Table, key: Hashable, findings: Findings, work: Callable[[Findings], Result]) -> Result:
    """Do the work for the first series that is read from a table, and repeat its findings to the others."""
    result, found = table.kept(key, lambda: (work(own := findings.fresh()), own))
    findings.adopt(found)
    return result


@np.errstate(over="ignore", invalid="ignore")  # What overflows is reported.
def read_series(spec: SeriesFile, zone: str) -> SeriesRead:
    table, findings = series_table(spec)
    stamps = None
    with findings.carrying_on():
        key = zone, *(getattr(spec, name) for name in _TIME_SETTINGS)
        stamps, zone, at_end = _once(table, key, findings, lambda own: read_times(table, spec, zone, own))
    with findings.carrying_on():
        channels = choose_channels(table, spec, stamps, findings)
        values, quantity = _values(channels, table, spec, findings)
    findings.raise_faults()
    assert stamps is not None

    if isinstance(spec, PowerFile) and _is_cumulative(channels, values, quantity, stamps, spec, findings):
        quantity, at_end = "register", False
        findings.settings.pop("stamp", None)
    apart = any(channel.rows is not None for channel in channels) and (len(channels) == 1 or repeats(stamps))
    placed = []
    for channel, own in zip(channels, values, strict=True):
        rows = channel.rows if apart and channel.rows is not None else np.ones(len(own), dtype=bool)
        in_place = in_utc(stamps.take(rows), own[rows], zone, findings, at_end=at_end, quantity=quantity)
        placed.append(on_the_step(in_order(in_place, findings), findings))
    if quantity == "register":
        readings, length_s = _between_readings(channels, placed, findings)
        starts_s = readings.utc_s.astype(np.int64)
    else:
        readings = _net(channels, placed, findings)
        starts_s, length_s = intervals_s(readings, findings, at_end=at_end, samples=quantity != "energy")
    means = readings.values * spec.scale / (length_s / HOUR_S if quantity in ("energy", "register") else 1)
    findings.fault("the value is too large. Correct it, or check `scale`.", readings.lines[np.isinf(means)])
    findings.raise_faults()
    return _filled(starts_s, length_s, means, readings.lines, spec, findings)


def _filled(
    starts_s: IntArray, length_s: IntArray, means: FloatArray, lines: IntArray, spec: SeriesFile, findings: Findings
) -> SeriesRead:
    if isinstance(spec, PowerFile) and spec.gaps == "zero":
        return SeriesRead(with_zeros(starts_s, length_s, means), starts_s, length_s, np.nan_to_num(means), findings)
    series, measured = without_holes(starts_s, length_s, means, lines, findings), ~np.isnan(means)
    if isinstance(spec, PowerFile) and not spec.gaps and series.held is not None:
        held_s = np.diff(series.edges_s)[series.held & (series.values != 0)].sum()
        findings.settings.setdefault("gaps", "hold")
        if 4 * held_s > length_s[measured].sum():
            share = held_s / (held_s + length_s[measured].sum())
            findings.warn(f"{share:.0%} of the series is held over gaps. If no value means none, set `gaps` to zero.")
    return SeriesRead(series, starts_s, length_s, means, findings)


def _values(
    channels: list[Channel], table: Table, spec: SeriesFile, findings: Findings
) -> tuple[list[FloatArray], Quantity]:
    """In kW, kWh or per kWh, for each of the table's rows."""
    values, quantities, zeroed = [], set[Quantity](), np.zeros(len(table.lines), dtype=bool)
    for channel in channels:
        column = channel.column if channel.rows is None else channel.column.where(channel.rows)
        own, name = read_amounts(column, table, spec.decimal, findings)
        own = without_sentinels(own, column, findings)
        if not column.blank.all():
            in_kind = headers.units_in(channel.kind) and not headers.units_in(name)
            quantity, factor = unit_of(channel.kind if in_kind else name, own, table, spec, findings)
            own = own * factor
            quantities.add(quantity)
        if isinstance(spec, PowerFile) and not spec.gaps and channel.column.blank.any():
            none = channel.column.blank & _none_used(table) & (True if channel.rows is None else channel.rows)
            own, zeroed = np.where(none, 0, own), zeroed | none
        if channel.sign < 0 and (own < 0).any() and not (own > 0).any():
            findings.note(f"the export in {channel.kind or column.name!r} is negative already, and is added as it is.")
            own = -own
        values.append(own)
    findings.note("blank, and read as zero, as the row says that nothing was used.", table.lines[zeroed])
    if not quantities:
        raise findings.error(f"column {channels[0].column.name!r} has no values. Check `column`.")
    if len(quantities) > 1:
        raise findings.error("power and energy cannot be summed. Check `column`, or set `unit`.")
    return values, quantities.pop()


def _none_used(table: Table) -> BoolArray:
    def find() -> BoolArray:
        remarks = (column.matches(_NONE_USED) for column in table.columns if column not in numbers)
        return reduce(np.logical_or, remarks, np.zeros(len(table.lines), dtype=bool))

    numbers = set(number_columns(table))
    return table.kept("none used", find)


def _is_cumulative(
    channels: list[Channel],
    values: list[FloatArray],
    quantity: Quantity,
    stamps: Stamps,
    spec: PowerFile,
    findings: Findings,
) -> bool:
    cumulative, name = spec.cumulative, channels[0].kind or channels[0].column.name
    if cumulative is None and (quantity == "energy" or findings.unit_guessed):
        order = np.argsort(stamps.wall_s - np.nan_to_num(stamps.offset_s), kind="stable")
        # A register that never moves, such as that of an unused rate, goes with the others.
        verdicts = {
            looks_cumulative(own[order], f"{channel.column.name} {channel.kind}")
            for channel, own in zip(channels, values, strict=True)
            if len(np.unique(own[np.isfinite(own)])) > 1
        }
        if quantity == "energy" and (None in verdicts or len(verdicts) > 1) and verdicts != {True, None}:
            raise findings.error(f"{name!r} may be a meter's running total. Set `cumulative` to true or false.")
        if cumulative := True in verdicts:
            text = f"{name!r} keeps rising, and is read as a meter's running total. Set `cumulative` if it is not."
            findings.note(text, cumulative=True)
    if cumulative and quantity != "energy":
        raise findings.error(
            f"{name!r} is taken for a meter's running total, but is not in Wh, kWh or MWh. Set `unit`, or `cumulative`."
        )
    return bool(cumulative)


def _net(channels: list[Channel], placed: list[Readings], findings: Findings) -> Readings:
    """Import less export. A sum lacks what any of its names lacks, but a meter may leave one direction blank."""
    if len(placed) == 1:
        return placed[0]
    every = Readings.join(placed)
    merged = every.take(np.unique(every.utc_s, return_index=True)[1])
    by_name: dict[tuple[int, str], FloatArray] = {}
    for channel, own in zip(channels, placed, strict=True):
        total = by_name.setdefault((channel.sign, channel.name), np.full(len(merged), np.nan))
        at = np.searchsorted(merged.utc_s, own.utc_s)
        total[at] = np.where(np.isnan(own.values), total[at], np.nan_to_num(total[at]) + own.values)
    drawn, fed = ([own for (sign, _), own in by_name.items() if sign == side] for side in (1, -1))
    if not fed:
        return replace(merged, values=np.sum(drawn, axis=0))
    both = np.array([np.sum(drawn, axis=0), -np.sum(fed, axis=0)])
    blank = np.array([np.isnan(drawn).all(axis=0), np.isnan(fed).all(axis=0)])
    alone = blank & ~blank[::-1]
    findings.note(
        "only one of import and export has a value, and the other counts as 0.", merged.lines[alone.any(axis=0)]
    )
    return replace(merged, values=np.where(alone, 0, both).sum(axis=0))


def _between_readings(channels: list[Channel], placed: list[Readings], findings: Findings) -> tuple[Readings, IntArray]:
    """The energy from each reading to the next, and the time between them.

    Where readings are missing, the interval is longer. So no energy is lost, and none is known before it was read.
    """
    totals = [running_total(own, findings) for own in placed]
    times_s = reduce(np.intersect1d, (own.utc_s for own, _ in totals))
    if len(times_s) < 2:
        raise findings.error("a running total needs at least two readings. Check `column` and `cumulative`.")
    energy, length_s = np.zeros(len(times_s) - 1), np.diff(times_s).astype(np.int64)
    for channel, (own, breaks) in zip(channels, totals, strict=True):
        at = np.searchsorted(own.utc_s, times_s)
        energy += np.where(np.diff(breaks[at]) > 0, np.nan, channel.sign * np.diff(own.values[at]))
    readings = replace(own.take(at[:-1]), values=energy)
    findings.note(
        "readings are missing after this row; the energy up to the next is spread evenly, and is known only then.",
        readings.lines[length_s > 1.5 * np.median(length_s)],
    )
    return readings, length_s
