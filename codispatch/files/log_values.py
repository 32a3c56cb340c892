"""The cells of a charging log as instants, energies and powers."""

import re

import numpy as np

from codispatch.files import headers
from codispatch.files.amounts import read_amounts, title_unit
from codispatch.files.cells import Column, Table
from codispatch.files.clock import NO_CHANGES, instants_s
from codispatch.files.findings import Findings
from codispatch.files.log_columns import TIMES, LogColumns
from codispatch.files.numbers import read_numbers
from codispatch.files.stamps import read_stamps
from codispatch.files.zones import stamp_zone
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.schema.inputs import SessionsFile
from codispatch.model.timeline import DAY_S, HOUR_S

_SPAN = re.compile(r"(?:(\d+)(?: ?d(?:ays?)?,? ?|\.))?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.IGNORECASE)
_SPAN_IN_WORDS = re.compile(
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
_MOST_KWH = 500  # No fleet's typical stay takes more, so such a column is in Wh.


def times_s(
    found: LogColumns, table: Table, spec: SessionsFile, zone: str, findings: Findings
) -> dict[str, FloatArray]:
    """Instants in UTC. In a repeated hour each is the earlier one, unless a car would leave before it came."""
    columns = {role: found.times[role].column(findings) for role in TIMES if role in found}
    stamps = dict(zip(columns, read_stamps(list(columns.values()), spec, findings), strict=True))
    local = [role for role, own in stamps.items() if (np.isfinite(own.wall_s) & np.isnan(own.offset_s)).any()]
    times = {role: np.full(len(table.lines), np.nan) for role in TIMES}
    for role, own in stamps.items():
        column, read = columns[role], np.isfinite(own.wall_s)
        own_zone = zone
        if role in local:  # A zone that only the arrival's header names holds for the other columns too.
            name = column.name if headers.says(column.name, "utc|gmt|local") else columns["arrival"].name
            own_zone = stamp_zone(name, table, spec.timezone, zone, findings)
        if not spec.time_format and not np.nansum(own.wall_s % DAY_S) and not _shows_time(column):
            column.fault(findings, read, f"has no time of day. Name the date and the time column in `columns.{role}`.")
        if found.times[role].borrowed:
            own.wall_s[own.wall_s < stamps["arrival"].wall_s] += DAY_S
            findings.note(f"{column.name!r} has no date, and is taken within 24 hours after the arrival.")
        first_s, second_s = instants_s(own, own_zone)
        skipped = read & np.isnan(first_s)
        column.fault(findings, skipped, f"is in the hour that clocks skip in {own_zone}. {NO_CHANGES}")
        findings.note(
            f"{role} is in the hour that clocks repeat; the earliest time that fits the stay is taken.",
            own.lines[first_s < second_s],
        )
        times[role] = np.where(first_s < times["arrival"], second_s, first_s)
    if "departure" not in found:
        times["departure"] = times["arrival"] + np.round(_duration_s(found.others["duration"], table, spec, findings))
    return times


def _shows_time(column: Column) -> bool:
    return bool(column.matches(r".*(?::|\d[T ]\d{4}).*|\d{9,}").any())


def _duration_s(column: Column, table: Table, spec: SessionsFile, findings: Findings) -> FloatArray:
    if column.mostly(re.compile(r"[-+]?[\d.,]+").fullmatch) or not column.sample:
        factors = [factor for unit, factor in _SECONDS.items() if headers.says(column.name, unit)]
        if len(factors) != 1:
            raise findings.error(
                f"column {column.name!r} gives the length of a stay in no stated unit. Put s, min or h in its name, "
                "or name another column in `columns.departure`."
            )
        seconds = read_numbers(column, table, spec.decimal, findings) * factors[0]
    else:
        texts, which = column.distinct
        form = re.search(r"\b(?:dd? hh?(?: mm(?: ss)?)?|(?<!h )mm? ss)\b", headers.terms(column.name))
        fields_s = [_FIELDS_S[field[0]] for field in form[0].split()] if form else []
        seconds = np.array([_span_s(text[:60], fields_s) for text in texts])[which]
        column.fault(findings, np.isnan(seconds) & ~column.blank, "is no length of time. Write it like 2:30:00.")
    column.fault(findings, np.abs(seconds) > 3660 * DAY_S, "is longer than ten years. Correct it, or delete the row.")
    return seconds


def _span_s(text: str, fields_s: list[int]) -> float:
    """The first field is hours, unless the header gives others, as in mm:ss or dd:hh:mm."""
    if re.fullmatch(r"[0-9]+(?::[0-9]+)+", text) and text.count(":") + 1 == len(fields_s):
        return sum(float(part) * unit_s for part, unit_s in zip(text.split(":"), fields_s, strict=True))
    found = _SPAN.fullmatch(text) or _SPAN_IN_WORDS.fullmatch(text)
    if not found or not any(found.groups()):
        return np.nan
    return sum(float(part or 0) * unit_s for part, unit_s in zip(found.groups(), (DAY_S, HOUR_S, 60, 1), strict=True))


def amounts(found: LogColumns, table: Table, spec: SessionsFile, findings: Findings) -> dict[str, FloatArray]:
    """In kWh and kW, and NaN where the log says nothing."""
    values = {}
    for role in (
        "energy_kwh",
        "meter_start",
        "meter_stop",
        "max_power_kw",
        "stated_kwh",
        "max_energy_kwh",
        "capacity_kwh",
    ):
        values[role] = np.full(len(table.lines), np.nan)
        if role in found:
            with findings.carrying_on():
                values[role] = _in_kilo(role, found.others[role], table, spec, findings)
    metered_kwh, capacity_kwh = values.pop("meter_stop") - values.pop("meter_start"), values.pop("capacity_kwh")
    if "energy_kwh" not in found:
        values["energy_kwh"] = np.round(metered_kwh, 9)
    if "target_soc" in found:
        arrival, target = (_share(found.others[role], table, spec, findings) for role in ("arrival_soc", "target_soc"))
        found.others["capacity_kwh"].fault(
            findings, capacity_kwh <= 0, "is not above zero. Correct it or leave it blank."
        )
        wanted_kwh = np.maximum(target - arrival, 0) * capacity_kwh
        values["stated_kwh"] = np.where(np.isnan(values["stated_kwh"]), wanted_kwh, values["stated_kwh"])
    phases = found.others.get("phases")
    values["phases"] = read_numbers(phases, table, spec.decimal, findings) if phases else metered_kwh * np.nan
    return values


def _in_kilo(role: str, column: Column, table: Table, spec: SessionsFile, findings: Findings) -> FloatArray:
    taken, default = role in ("energy_kwh", "meter_start", "meter_stop"), "kW" if role == "max_power_kw" else "kWh"
    # A column of units is that of the energy.
    values, name = read_amounts(column, table, spec.decimal, findings, own_cells=not taken)
    unit = headers.power_unit(name, spec.unit if taken else None, findings)
    if not unit and taken and (stated := title_unit(table)):
        unit = headers.power_unit(stated, None, findings)
    if not unit:
        typical = np.median(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
        if role.startswith("meter") or typical > _MOST_KWH:
            cure = "Set `unit`." if taken else f"Put it in the name, or set `columns.{role}` to []."
            raise findings.error(f"column {name!r} names no unit, and may not be in {default}. {cure}")
        text = f"column {name!r} names no unit, and is read as {default}.{' Set `unit` if it is not.' * taken}"
        findings.note(text)
        findings.settings |= {"unit": default} if taken else {}
    elif unit.endswith("h") != default.endswith("h"):
        raise findings.error(f"column {name!r} is in {unit}, which cannot be the {role}. Check `columns.{role}`.")
    return values * headers.KILO[unit or default]


def _share(column: Column, table: Table, spec: SessionsFile, findings: Findings) -> FloatArray:
    signed = column.matches(r".*%")
    values = read_numbers(column.replaced("[ \u00a0]?%$", ""), table, spec.decimal, findings)
    values = values / np.where(
        signed | ("%" in column.name) | headers.says(column.name, "pct|per ?cent|prozent"), 100, 1
    )
    cure = "Give 0 to 1, or mark per cent by a % in the header or the cell."
    column.fault(findings, (values < 0) | (values > 1), f"is no state of charge. {cure}")
    return values


def unclaimed(column: Column, findings: Findings) -> BoolArray:
    """The stays whose driver stated nothing."""
    yes, no = (
        column.matches(r"(?i)true|yes|y|t|1(?:\.0)?|wahr|ja"),
        column.matches(r"(?i)false|no|n|f|0(?:\.0)?|falsch|nein"),
    )
    column.fault(findings, ~(yes | no | column.blank), "is neither true nor false. Check `columns.claimed`.")
    return ~yes
