"""Read the cells of a charging log as instants, energies and powers."""

import re

import numpy as np

from codispatch.files.charging_log.columns import TIMES, LogColumns
from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table
from codispatch.files.table.numbers import read_numbers
from codispatch.files.time.clock import FIXED_CLOCK_CURE, instants_s
from codispatch.files.time.stamps import read_stamps
from codispatch.files.time.zone_statements import names_clock
from codispatch.files.time.zones import stamp_zone, with_row_zones
from codispatch.files.values.amounts import read_amounts
from codispatch.files.values.outliers import looks_like_code
from codispatch.files.values.units import IN_LEGEND, IN_NAME, agreed_unit, unit_statements
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.schema.inputs import SessionsFile
from codispatch.model.timeline import DAY_S, HOUR_S

_DURATION = re.compile(r"(?:(\d+)(?: ?d(?:ays?)?,? ?|\.))?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.IGNORECASE)
_DURATION_IN_WORDS = re.compile(
    r"(?i)P?(?:(\d+) ?d(?:ays?)? ?)?T?(?:(\d+) ?h(?:ours?|rs?)? ?)?(?:(\d+) ?m(?:in\w*)? ?)?(?:(\d+) ?s(?:ec\w*)?)?"
)
_SECONDS = {
    r"ms|millis\w*": 1e-3,
    r"s|secs?|seconds?|sekunden": 1,
    r"min|mins|minutes?|minuten": 60,
    r"h|hrs?|hours?|stunden|uur": HOUR_S,
    r"d|days?|tage": DAY_S,
}
_FIELDS_S = {"d": DAY_S, "h": HOUR_S, "m": 60, "s": 1}
_TAKEN_ENERGY = ("energy_kwh", "meter_start", "meter_stop")
_PLACEHOLDER_YEAR = r"(?:1[0-8]\d\d|19[0-7]\d|209\d|2[1-9]\d\d|[3-9]\d{3})"
_PLACEHOLDER = (
    rf"{_PLACEHOLDER_YEAR}[-/.]\d\d?[-/.]\d.*|\d\d?[-/. ]\w{{1,9}}[-/. ]{_PLACEHOLDER_YEAR}(?:[ T,].*)?"
    rf"|[A-Za-z]{{3,9}},? \d\d?,?(?: [A-Za-z]{{3,9}})? {_PLACEHOLDER_YEAR}(?:[ ,].*)?|2534\d{{8}}(?:\d{{3}})?|-1"
)
"""A date in a year in which no car was charged, or the Unix time of the year 9999 or of -1."""
_LONGEST_STAY_S = 365 * DAY_S
_LONGEST_AFTER_LOG_S = 90 * DAY_S
_LARGEST_REAL = 2000  # In kWh or kW. Below it, a rare large value may be a lorry among cars.
_LEAST_TYPICAL_WH = 1000


def times_s(
    log_columns: LogColumns, table: Table, spec: SessionsFile, zone: str, findings: Findings
) -> dict[str, FloatArray]:
    """Read the log's instants in UTC. They are NaN where a cell is blank or holds a placeholder.

    In a repeated hour each is the earlier one, unless a car would leave before it came.
    """
    written = {role: log_columns.times[role].column(findings) for role in TIMES if role in log_columns}
    placeholders = {role: column.matches(_PLACEHOLDER) for role, column in written.items()}
    columns = {role: column.where(~placeholders[role]) for role, column in written.items()}
    all_stamps = {
        role: with_row_zones(stamps, columns[role], table, spec.timezone, zone, findings)
        for role, stamps in zip(columns, read_stamps(list(columns.values()), spec, findings), strict=True)
    }
    times = {role: np.full(len(table.lines), np.nan) for role in TIMES}
    for role, stamps in all_stamps.items():
        column = columns[role]
        read = np.isfinite(stamps.wall_s)
        column_zone = zone
        if (read & np.isnan(stamps.offset_s)).any():
            # A zone that only one header names holds for the other columns too.
            named = next((other for other in (column, *columns.values()) if names_clock(other.name, zone)), column)
            column_zone = stamp_zone(named, stamps, table, spec.timezone, zone, findings, is_series=False)
        if not spec.time_format and not np.nansum(stamps.wall_s % DAY_S) and not _shows_time(column):
            column.fault(findings, read, f"has no time of day. Name the date and the time column in `columns.{role}`.")
        if log_columns.times[role].borrowed:
            stamps.wall_s[stamps.wall_s < all_stamps["arrival"].wall_s] += DAY_S
            findings.note(f"{column.name!r} has no date, and is taken within 24 hours after the arrival.")
        first_s, second_s = instants_s(stamps, column_zone)
        skipped = read & np.isnan(first_s)
        column.fault(findings, skipped, f"is in the hour that clocks skip in {column_zone}. {FIXED_CLOCK_CURE}")
        findings.note(
            f"{role} is in the hour that clocks repeat; the earliest time that fits the stay is taken.",
            stamps.lines[first_s < second_s],
        )
        times[role] = np.where(first_s < times["arrival"], second_s, first_s)
    if "departure" not in log_columns:
        times["departure"] = times["arrival"] + np.round(
            _duration_s(log_columns.others["duration"], table, spec, findings)
        )
    for role in TIMES:
        unreal = placeholders.get(role, False) | _far_from_stay(times[role], times["arrival"])
        text = f"the {role.replace('_', ' ')} is a placeholder and no real time, so it counts as blank."
        findings.warn(text, table.lines[unreal])
        times[role][unreal] = np.nan
    return times


def _far_from_stay(time_s: FloatArray, arrival_s: FloatArray) -> BoolArray:
    """Mark the times that are over a year from their arrival, or months after the last car of the log came."""
    last_arrival_s = np.fmax.reduce(arrival_s, initial=-np.inf)
    after_log = np.isfinite(arrival_s) & (time_s > last_arrival_s + _LONGEST_AFTER_LOG_S)
    return after_log | (np.abs(time_s - arrival_s) > _LONGEST_STAY_S)


def implausibly_large(values: FloatArray) -> BoolArray:
    """Mark the energies or powers that are ten times or more the largest of the log's ordinary ones.

    The larger half of the values is searched for such a jump. Its upper end must be too large for any vehicle, or be
    written as error codes are, such as 655.35. For such a code, five times is enough.
    """
    sizes = np.abs(values)
    ranked = np.sort(sizes[np.isfinite(sizes) & (sizes > 0)])
    ranked = ranked[(len(ranked) - 1) // 2 :]
    unreal = (ranked > _LARGEST_REAL) | ((ranked >= 999) & (ranked < 1000))
    ratios = ranked[1:] / ranked[:-1]
    jumps = (unreal[1:] & (ratios >= 10)) | (looks_like_code(ranked[1:]) & (ratios >= 5))
    return np.isfinite(sizes) & (sizes >= ranked[1:][jumps].min(initial=np.inf))


def _shows_time(column: Column) -> bool:
    """Tell whether any stamp is written with a time of day, even if that is midnight."""
    return bool(column.matches(r".*(?::|\d[T ]\d{4}).*|\d{9,}").any())


def _duration_s(column: Column, table: Table, spec: SessionsFile, findings: Findings) -> FloatArray:
    """Read the stays' lengths: numbers in the unit that the header names, or texts such as 2:30:00."""
    if column.mostly(re.compile(r"[-+]?[\d.,]+").fullmatch) or not column.sample:
        factors = [factor for unit, factor in _SECONDS.items() if headers.says(column.name, unit)]
        if len(factors) != 1:
            raise findings.error(
                f"column {column.name!r} gives the length of a stay in no stated unit. Put s, min or h in its name, "
                "or name another column in `columns.departure`."
            )
        seconds = read_numbers(column, table, spec.decimal, findings) * factors[0]
    else:
        texts, text_of_row = column.distinct
        form = re.search(r"\b(?:dd? hh?(?: mm(?: ss)?)?|(?<!h )mm? ss)\b", headers.terms(column.name))
        fields_s = [_FIELDS_S[field[0]] for field in form[0].split()] if form else []
        seconds = np.array([_parse_duration_s(text[:60], fields_s) for text in texts])[text_of_row]
        column.fault(findings, np.isnan(seconds) & ~column.blank, "is no length of time. Write it like 2:30:00.")
    return seconds


def _parse_duration_s(text: str, fields_s: list[int]) -> float:
    """Parse a duration. Its first field is hours, unless the header gives others, as in mm:ss or dd:hh:mm."""
    if re.fullmatch(r"[0-9]+(?::[0-9]+)+", text) and text.count(":") + 1 == len(fields_s):
        return sum(float(part) * unit_s for part, unit_s in zip(text.split(":"), fields_s, strict=True))
    match = _DURATION.fullmatch(text) or _DURATION_IN_WORDS.fullmatch(text)
    if not match or not any(match.groups()):
        return np.nan
    return sum(float(part or 0) * unit_s for part, unit_s in zip(match.groups(), (DAY_S, HOUR_S, 60, 1), strict=True))


def amounts(log_columns: LogColumns, table: Table, spec: SessionsFile, findings: Findings) -> dict[str, FloatArray]:
    """Return the log's energies in kWh, its power in kW and its phases, with NaN where it says nothing."""
    values = {}
    for role in (*_TAKEN_ENERGY, "max_power_kw", "stated_kwh", "max_energy_kwh", "capacity_kwh"):
        values[role] = np.full(len(table.lines), np.nan)
        if role in log_columns:
            with findings.collecting_faults():
                values[role] = _in_kilo(role, log_columns, table, spec, findings)
    metered_kwh = values.pop("meter_stop") - values.pop("meter_start")
    capacity_kwh = values.pop("capacity_kwh")
    if "energy_kwh" not in log_columns:
        values["energy_kwh"] = np.round(metered_kwh, 9)
    if "target_soc" in log_columns:
        arrival, target = (
            _state_of_charge(log_columns.others[role], table, spec, findings) for role in ("arrival_soc", "target_soc")
        )
        capacity = log_columns.others["capacity_kwh"]
        capacity.fault(findings, capacity_kwh <= 0, "is not above zero. Correct it or leave it blank.")
        wanted_kwh = np.maximum(target - arrival, 0) * capacity_kwh
        values["stated_kwh"] = np.where(np.isnan(values["stated_kwh"]), wanted_kwh, values["stated_kwh"])
    phases = log_columns.others.get("phases")
    values["phases"] = (
        read_numbers(phases, table, spec.decimal, findings) if phases else np.full_like(metered_kwh, np.nan)
    )
    return values


def _in_kilo(role: str, log_columns: LogColumns, table: Table, spec: SessionsFile, findings: Findings) -> FloatArray:
    """Read one column in kWh or kW. Its unit must be stated by the study or by the file."""
    column = log_columns.others[role]
    is_taken = role in _TAKEN_ENERGY
    is_power = role == "max_power_kw"
    values, name = read_amounts(column, table, spec.decimal, findings, use_unit_column=is_taken)
    if not np.isfinite(values).any():
        return values
    # What a column of units or the title says is about the energy taken.
    statements = [
        statement
        for statement in unit_statements(column, name, table, is_price=False)
        if statement.place in (IN_NAME, IN_LEGEND) or (is_taken and (statement.unit or "").endswith("h"))
    ]
    stated = agreed_unit(statements)
    setting = spec.unit if is_taken else getattr(spec.units, role)
    key = "unit" if is_taken else f"units.{role}"
    if setting and stated and setting not in (stated, f"{stated}h"):  # Exports often label an energy kW.
        cure = f"Leave `{key}` out, or correct the file if it is wrong."
        raise findings.error(f"`{key}` is {setting}, but for column {name!r} {statements[0]}. {cure}")
    unit = setting or stated
    if not unit and not statements and role.startswith("meter") and _follows_ocpp(log_columns, table, spec):
        unit = "Wh"
        findings.note("the meter's readings are read as Wh, as OCPP defines meterStart and meterStop.", unit=unit)
    if not unit:
        cause = f"has no single known unit: {', and '.join(map(str, statements))}" if statements else "names no unit"
        raise findings.error(f"column {name!r} {cause}. Set `{key}` to {'W or kW' if is_power else 'Wh or kWh'}.")
    if unit.endswith("h") == is_power:
        raise findings.error(f"column {name!r} is in {unit}, which cannot be the {role}. Check `columns.{role}`.")
    return values * headers.KILO[unit]


def _follows_ocpp(log_columns: LogColumns, table: Table, spec: SessionsFile) -> bool:
    """Tell whether the readings have OCPP's names, and are whole numbers that rise as Wh would during a stay."""
    readings = []
    for role in ("meter_start", "meter_stop"):
        column = log_columns.others.get(role)
        if not column or not headers.terms(column.name).endswith(role.replace("_", " ")):
            return False
        readings.append(read_numbers(column, table, spec.decimal, Findings("")))
    rises = readings[1] - readings[0]
    rises = rises[rises > 0]
    return not np.nansum(np.mod(readings, 1)) and (not len(rises) or float(np.median(rises)) >= _LEAST_TYPICAL_WH)


def _state_of_charge(column: Column, table: Table, spec: SessionsFile, findings: Findings) -> FloatArray:
    """Read a state of charge as a share from 0 to 1."""
    has_percent_sign = column.matches(r".*%")
    values = read_numbers(column.replaced("[ \u00a0]?%$", ""), table, spec.decimal, findings)
    header_says_percent = "%" in column.name or headers.says(column.name, "pct|per ?cent|prozent")
    values = values / np.where(has_percent_sign | header_says_percent, 100, 1)
    cure = "Give 0 to 1, or mark per cent by a % in the header or the cell."
    column.fault(findings, (values < 0) | (values > 1), f"is no state of charge. {cure}")
    return values


def unclaimed(column: Column, findings: Findings) -> BoolArray:
    """Mark the stays whose driver stated nothing."""
    yes = column.matches(r"(?i)true|yes|y|t|1(?:\.0)?|wahr|ja")
    no = column.matches(r"(?i)false|no|n|f|0(?:\.0)?|falsch|nein")
    column.fault(findings, ~(yes | no | column.blank), "is neither true nor false. Check `columns.claimed`.")
    return ~yes
