"""Read users' series of power, energy, prices and weather. docs/data-files.md gives the rules."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Table
from codispatch.files.table.day_rows import unstack_days
from codispatch.files.table.opening import open_table
from codispatch.files.time.clock import Quantity, Readings, in_utc
from codispatch.files.time.end_stamps import require_stamp_side
from codispatch.files.time.intervals import hold_through_gaps, intervals_s, snap_to_step, sort_and_merge, zero_in_gaps
from codispatch.files.time.on_change import is_logged_on_change, on_common_stamps, with_repeats
from codispatch.files.time.series_stamps import read_times, time_columns
from codispatch.files.time.solar import check_noon
from codispatch.files.time.stamps import Stamps
from codispatch.files.values.amounts import read_amounts
from codispatch.files.values.channels import Channel, choose_channels, has_repeated_stamps, number_columns
from codispatch.files.values.outliers import PRICE_CAP_PER_KWH, without_codes, without_outliers
from codispatch.files.values.registers import looks_cumulative, running_total
from codispatch.files.values.sums import net_sum
from codispatch.files.values.units import unit_of
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.schema.inputs import PowerFile, PriceFile, RecordedFile, SeriesFile, WeatherFile
from codispatch.model.series import Series
from codispatch.model.timeline import HOUR_S

Result = TypeVar("Result")

_TIME_SETTINGS = ("time_column", "time_format", "date_order", "timezone", "stamp")
_NONE_USED = r"(?i)no (?:consumption|usage)|geen verbruik|kein verbrauch|pas de consommation"


@dataclass(frozen=True, eq=False)
class SeriesRead:
    """A series, and the intervals and values of its file before any gap was filled."""

    series: Series
    starts_s: IntArray
    length_s: IntArray
    values: FloatArray
    findings: Findings


def read_power(spec: PowerFile, zone: str) -> tuple[Series, list[str]]:
    """Return mean power in kW, and notes on what was assumed, filled or merged. `zone` is the study's."""
    return _with_notes(read_series(spec, zone))


def read_pv(spec: PowerFile, zone: str, *, surely_pv: bool = True) -> tuple[Series, list[str]]:
    """Read power as `read_power` does, and check a solar shape against the sun unless the study sets its zone."""
    read = read_series(spec, zone)
    check_pv(read, spec, zone, surely_pv=surely_pv)
    return _with_notes(read)


def check_pv(read: SeriesRead, spec: SeriesFile, zone: str, *, surely_pv: bool = True) -> None:
    """Check a solar shape against the sun. Unless it is `surely_pv`, it must show on more than one day."""
    if not spec.timezone:
        check_noon(read.starts_s, read.length_s, read.values, zone, read.findings, fewest_days=1 if surely_pv else 2)


def read_prices(spec: PriceFile, zone: str) -> tuple[Series, list[str]]:
    """Return prices per kWh, and notes on what was assumed, filled or merged. `zone` is the study's."""
    return _with_notes(read_series(spec, zone))


def read_weather(spec: WeatherFile, zone: str) -> tuple[Series, list[str]]:
    """Return values in the file's unit, and notes on what was assumed, filled or merged. `zone` is the study's."""
    return _with_notes(read_series(spec, zone))


def _with_notes(read: SeriesRead) -> tuple[Series, list[str]]:
    return read.series, read.findings.notes


def series_table(spec: SeriesFile) -> tuple[Table, Findings]:
    """Open a series' file as a table with a row for each interval."""
    table, findings = open_table(spec, spec.column or ())
    if not len(table.lines):
        raise findings.error("has a header but no rows. Export it again with its data.")
    return _once(table, "reshaped", findings, partial(unstack_days, table)) or table, findings


def _once(table: Table, key: Hashable, findings: Findings, work: Callable[[Findings], Result]) -> Result:
    """Do the work for the first series that is read from a table, and repeat its findings to the others."""
    new_findings = findings.empty_copy()
    result, work_findings = table.cached(key, lambda: (work(new_findings), new_findings))
    findings.merge(work_findings)
    return result


def read_series(spec: RecordedFile, zone: str) -> SeriesRead:
    """Read a series of any kind from its file."""
    return series_in(*series_table(spec), spec, zone)


@np.errstate(over="ignore", invalid="ignore")  # What overflows is reported.
def series_in(table: Table, findings: Findings, spec: RecordedFile, zone: str) -> SeriesRead:
    """Read a series from a table: parse stamps and values, place them in UTC, add up the channels, and fill gaps."""
    stamps = None
    with findings.collecting_faults():
        key = zone, isinstance(spec, PriceFile), *(getattr(spec, name) for name in _TIME_SETTINGS)
        stamps, zone, at_end = _once(table, key, findings, partial(read_times, table, spec, zone))
    with findings.collecting_faults():
        channels = choose_channels(table, spec, stamps, findings)
        values, factors, quantity = _read_values(channels, table, spec, findings)
    findings.raise_faults()
    assert stamps is not None

    if isinstance(spec, PowerFile) and _is_cumulative(channels, values, factors, quantity, stamps, spec, findings):
        quantity = "register"
        at_end = False
        findings.settings.pop("stamp", None)
    values = [
        _converted(channel, numbers, factor, quantity, stamps, spec, findings)
        for channel, numbers, factor in zip(channels, values, factors, strict=True)
    ]
    findings.raise_faults()
    at_end = require_stamp_side(at_end, findings)

    # Kinds of row that take turns, as day and night rates do, share all the stamps.
    has_kinds = any(channel.rows is not None for channel in channels)
    split_rows = has_kinds and (len(channels) == 1 or has_repeated_stamps(stamps))
    placed = []
    for channel, numbers in zip(channels, values, strict=True):
        rows = channel.rows if split_rows and channel.rows is not None else np.ones(len(numbers), dtype=bool)
        readings = in_utc(stamps.take(rows), numbers[rows], zone, findings, at_end=at_end, quantity=quantity)
        placed.append(snap_to_step(sort_and_merge(readings, findings, spec.duplicates), findings))

    if quantity == "register":
        readings, length_s = _between_readings(channels, placed, findings)
        starts_s = readings.utc_s.astype(np.int64)
    else:
        stamp_name = time_columns(table, spec, findings.empty_copy())[0].name
        if is_logged_on_change(placed[0], stamp_name, quantity, spec, findings):
            changes = net_sum(channels, on_common_stamps(placed), spec, findings)
            readings = with_repeats(changes, quantity, findings, at_end=at_end)
        else:
            readings = net_sum(channels, placed, spec, findings)
        starts_s, length_s = intervals_s(readings, findings, at_end=at_end, samples=quantity != "energy")
    means = readings.values * spec.scale / (length_s / HOUR_S if quantity in ("energy", "register") else 1)
    _check_size_of_values(means, readings.lines, spec, findings)
    return _fill_gaps(starts_s, length_s, means, readings.lines, spec, findings)


def _check_size_of_values(means: FloatArray, lines: IntArray, spec: SeriesFile, findings: Findings) -> None:
    """Stop on values that have overflowed, and warn of prices per kWh that look like prices per MWh."""
    findings.fault("the value is too large. Correct it, or check `scale`.", lines[np.isinf(means)])
    findings.raise_faults()
    if isinstance(spec, PriceFile) and not spec.unit and 2 * (means > PRICE_CAP_PER_KWH).sum() > len(means):
        findings.warn(
            f"most prices are above {PRICE_CAP_PER_KWH} per kWh. If they are per MWh, set `scale` to 0.001. "
            "If they are right, as in yen, set `unit`."
        )


def _fill_gaps(
    starts_s: IntArray, length_s: IntArray, means: FloatArray, lines: IntArray, spec: SeriesFile, findings: Findings
) -> SeriesRead:
    """Fill the gaps as `gaps` says. Without it, stop if much of the energy would come from held values."""
    if isinstance(spec, PowerFile) and spec.gaps == "zero":
        series = zero_in_gaps(starts_s, length_s, means)
        return SeriesRead(series, starts_s=starts_s, length_s=length_s, values=np.nan_to_num(means), findings=findings)
    series = hold_through_gaps(starts_s, length_s, means, lines, findings)
    measured = ~np.isnan(means)
    if isinstance(spec, PowerFile) and not spec.gaps and series.held is not None:
        held_energy = np.abs(series.values[series.held]) @ np.diff(series.edges_s)[series.held]
        share = held_energy / (held_energy + np.abs(means[measured]) @ length_s[measured]) if held_energy else 0
        findings.settings.setdefault("gaps", "hold")
        if share > 0.2 and (np.diff(series.held.astype(int)) > 0).sum() > 2:
            raise findings.error(
                f"{share:.0%} of the energy would come from holding values over gaps. Set `gaps` to zero if no value "
                "means none, to unchanged if values are logged only on change, or to hold if data is missing."
            )
    return SeriesRead(series, starts_s=starts_s, length_s=length_s, values=means, findings=findings)


def _read_values(
    channels: list[Channel], table: Table, spec: SeriesFile, findings: Findings
) -> tuple[list[FloatArray], list[float | None], Quantity]:
    """Read each channel's numbers without error codes, and its factor to kW, kWh or a price per kWh, if it has one."""
    values: list[FloatArray] = []
    factors: list[float | None] = []
    quantities: set[Quantity] = set()
    has_unit: set[bool] = set()
    zeroed = np.zeros(len(table.lines), dtype=bool)
    for channel in channels:
        column = channel.column if channel.rows is None else channel.column.where(channel.rows)
        numbers, name = read_amounts(column, table, spec.decimal, findings)
        numbers = without_codes(numbers, table.lines, channel.name, spec, findings)
        factor: float | None = 1.0
        if not column.blank.all():
            in_kind = headers.units_in(channel.kind) and not headers.units_in(name)
            quantity, factor = unit_of(column, channel.kind if in_kind else name, table, spec, findings)
            quantities.add(quantity)
            has_unit.add(factor is not None)
        if isinstance(spec, PowerFile) and channel.column.blank.any():
            unused = channel.column.blank & _rows_without_use(table) & (True if channel.rows is None else channel.rows)
            numbers = np.where(unused, 0, numbers)
            zeroed |= unused
        values.append(numbers)
        factors.append(factor)
    findings.note("blank, and read as zero, as the row says that nothing was used.", table.lines[zeroed])
    if not quantities:
        raise findings.error(f"column {channels[0].column.name!r} has no values. Check `column`.")
    if len(has_unit) > 1:
        raise findings.error("only some of the summed columns state a unit. Set `unit`.")
    if len(quantities) > 1:
        raise findings.error("power and energy cannot be summed. Check `column`.")
    return values, factors, quantities.pop()


def _converted(
    channel: Channel,
    numbers: FloatArray,
    factor: float | None,
    quantity: Quantity,
    stamps: Stamps,
    spec: SeriesFile,
    findings: Findings,
) -> FloatArray:
    """Return a channel's values in kW, kWh or per kWh, without outliers. Those of a running total are found later."""
    if quantity != "register":
        numbers = without_outliers(numbers, factor, quantity, stamps, channel.name, spec, findings)
    if channel.sign < 0 and (numbers < 0).any() and not (numbers > 0).any():
        findings.note(f"the export in {channel.name!r} is negative already, and is added as it is.")
        numbers = -numbers
    return numbers * (factor or 1)


def _rows_without_use(table: Table) -> BoolArray:
    """Mark the rows with a remark such as "no consumption"."""
    numbers = set(number_columns(table))
    remarks = (column.matches(_NONE_USED) for column in table.columns if column not in numbers)
    return table.cached("none used", lambda: reduce(np.logical_or, remarks, np.zeros(len(table.lines), dtype=bool)))


def _is_cumulative(
    channels: list[Channel],
    values: list[FloatArray],
    factors: list[float | None],
    quantity: Quantity,
    stamps: Stamps,
    spec: PowerFile,
    findings: Findings,
) -> bool:
    """Tell whether the values are a meter's running total, by the study's setting or else by how they rise."""
    cumulative = spec.cumulative
    name = channels[0].name
    may_be_energy = quantity == "energy" or None in factors  # A shape needs no unit.
    if cumulative is None and may_be_energy:
        order = np.argsort(stamps.sortable_s, kind="stable")
        # A register that never moves, such as that of an unused rate, goes with the others.
        verdicts = {
            looks_cumulative(numbers[order], f"{channel.column.name} {channel.kind}")
            for channel, numbers in zip(channels, values, strict=True)
            if len(np.unique(numbers[np.isfinite(numbers)])) > 1
        }
        if quantity == "energy" and (None in verdicts or len(verdicts) > 1) and verdicts != {True, None}:
            raise findings.error(f"{name!r} may be a meter's running total. Set `cumulative` to true or false.")
        cumulative = True in verdicts
        if cumulative:
            text = f"{name!r} keeps rising, and is read as a meter's running total. Set `cumulative` if it is not."
            findings.note(text, cumulative=True)
    if cumulative and not may_be_energy:
        raise findings.error(f"{name!r} is read as power, so it is no running total. Check `unit` and `cumulative`.")
    return bool(cumulative)


def _between_readings(channels: list[Channel], placed: list[Readings], findings: Findings) -> tuple[Readings, IntArray]:
    """Return the energy from each reading of a running total to the next, and the time between them.

    Where readings are missing, the interval is longer. So no energy is lost, and none is known before it was read.
    """
    totals = [running_total(readings, findings) for readings in placed]
    times_s = reduce(np.intersect1d, (total.utc_s for total, _ in totals))
    if len(times_s) < 2:
        raise findings.error("a running total needs at least two readings. Check `column` and `cumulative`.")
    energy = np.zeros(len(times_s) - 1)
    length_s = np.diff(times_s).astype(np.int64)
    for channel, (total, breaks) in zip(channels, totals, strict=True):
        rows = np.searchsorted(total.utc_s, times_s)
        energy += np.where(np.diff(breaks[rows]) > 0, np.nan, channel.sign * np.diff(total.values[rows]))
    readings = replace(total.take(rows[:-1]), values=energy)
    findings.note(
        "readings are missing after this row; the energy up to the next is spread evenly, and is known only then.",
        readings.lines[length_s > 1.5 * np.median(length_s)],
    )
    return readings, length_s
