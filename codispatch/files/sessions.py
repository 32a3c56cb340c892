"""Users' charging logs in the plain layout. docs/data-files.md gives the rules."""

from difflib import get_close_matches

import numpy as np
import pandas as pd

from codispatch.files.clock import NO_CHANGES, instants_s
from codispatch.files.findings import Findings
from codispatch.files.headers import stamp_zone
from codispatch.files.numbers import read_numbers
from codispatch.files.stamps import read_stamps
from codispatch.files.table import Column, Table, read_table
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.schema.inputs import SessionsFile
from codispatch.model.sessions import ChargingLog

_REQUIRED = ("arrival", "departure", "energy_kwh", "charger")
_OUTCOME = ("departure", "energy_kwh")
_TIMES = ("arrival", "departure", "stated_departure")
_AMOUNTS = ("energy_kwh", "max_power_kw", "stated_kwh", "max_energy_kwh", "phases")
_NAMES = (*_TIMES, *_AMOUNTS, "charger")


def read_sessions(spec: SessionsFile, zone: str, *, ongoing: bool = False) -> tuple[ChargingLog, list[str]]:
    """The stays in order of arrival, and sentences on what was assumed. `zone` is the study's.

    With `ongoing`, a stay may lack its departure. Its energy is then that so far, and may be blank too.
    """
    table, findings = read_table(spec.file)
    columns = _columns(table, spec, findings, ongoing=ongoing)
    times_s = {name: np.full(len(table.lines), np.nan) for name in _TIMES}
    with findings.carrying_on():
        times_s = _times_s(columns, spec, zone, findings)
    amounts = {name: read_numbers(columns[name], table, spec.decimal, findings) for name in _AMOUNTS}
    if spec.max_power_kw:
        amounts["max_power_kw"][columns["max_power_kw"].blank()] = spec.max_power_kw

    too_early = times_s["stated_departure"] <= times_s["arrival"]
    findings.note("the stated departure is not after the arrival, and counts as blank.", table.lines[too_early])
    log = ChargingLog(
        arrival_s=times_s["arrival"],
        departure_s=times_s["departure"],
        charger=columns["charger"].cells.str.normalize("NFC").str.replace("\u00a0", " ").to_numpy(object).astype(str),
        stated_departure_s=np.where(too_early, np.nan, times_s["stated_departure"]),
        **amounts,
    )
    _check_rows(log, columns, findings)
    findings.raise_faults()
    order = np.argsort(log.arrival_s, kind="stable")
    log = log.take(order)
    _note_overlaps(log, table.lines[order], findings)
    return log, findings.notes


def _columns(table: Table, spec: SessionsFile, findings: Findings, *, ongoing: bool) -> dict[str, Column]:
    """Every column of the layout. One that the file lacks is all blank, and a fault if it is needed."""
    blanks = pd.Series("", index=range(len(table.lines)), dtype="string[pyarrow]")
    columns = {name: Column(name, blanks, table.lines) for name in _NAMES}
    known = [column for name in _NAMES for column in table.named(name)]
    unknown = [column.name.lower() for column in table.columns if column not in known]
    for name in _NAMES:
        is_power = name == "max_power_kw"
        if table.named(name) or name in _REQUIRED or (is_power and not spec.max_power_kw):
            cure = "Add it, or set `max_power_kw` in the study." if is_power else "Add it, or rename a column."
            with findings.carrying_on():
                columns[name] = table.column(name, findings, cure)
                if name in _REQUIRED:
                    excused = ongoing & (name in _OUTCOME) & columns["departure"].blank()
                    columns[name].fault(
                        findings, columns[name].blank() & ~excused, "must be filled in. Or delete the row."
                    )
                elif is_power and not spec.max_power_kw:
                    cause = "must be filled in. Or set `max_power_kw` in the study."
                    columns[name].fault(findings, columns[name].blank(), cause)
        elif near := get_close_matches(name, unknown, n=1, cutoff=0.7):
            findings.note(f"column {near[0]!r} is not read. Rename it if it means {name!r}.")
    return columns


def _times_s(columns: dict[str, Column], spec: SessionsFile, zone: str, findings: Findings) -> dict[str, FloatArray]:
    """Instants in UTC. In a repeated hour each is the earlier one, unless a car would leave before it came."""
    stamps = {name: read_stamps(columns[name], spec.time_format, findings) for name in _TIMES}
    if any((np.isfinite(each.wall_s) & np.isnan(each.offset_s)).any() for each in stamps.values()):
        zone = stamp_zone("arrival", spec.timezone, zone, findings)
    times_s: dict[str, FloatArray] = {}
    for name, each in stamps.items():
        column, read = columns[name], np.isfinite(each.wall_s)
        if not spec.time_format and not column.matches(r".*(?::|\d[T ]\d{4}).*").any():
            column.fault(findings, read, "has no time of day. Put date and time in one cell.")
        first_s, second_s = instants_s(each, zone)
        column.fault(findings, read & np.isnan(first_s), f"is in the hour that clocks skip in {zone}. {NO_CHANGES}")
        findings.note(
            f"{name} is in the hour that clocks repeat; the earliest time that fits the stay is taken.",
            each.lines[first_s < second_s],
        )
        times_s[name] = np.where(first_s <= times_s.get("arrival", -np.inf), second_s, first_s)
    return times_s


def _check_rows(log: ChargingLog, columns: dict[str, Column], findings: Findings) -> None:
    for name, wrong, cause in (
        ("departure", log.departure_s < log.arrival_s, "is before the arrival"),
        ("energy_kwh", log.energy_kwh < 0, "is negative"),
        ("stated_kwh", log.stated_kwh < 0, "is negative"),
        ("max_energy_kwh", log.max_energy_kwh < 0, "is negative"),
        ("phases", (log.phases != 1) & (log.phases != 3) & ~np.isnan(log.phases), "is neither 1 nor 3"),
        ("max_power_kw", log.max_power_kw <= 0, "is not above zero"),
    ):
        columns[name].fault(findings, wrong, f"{cause}. Correct it, or delete the row.")


def _note_overlaps(log: ChargingLog, lines: IntArray, findings: Findings) -> None:
    taken_until_s = pd.Series(log.departure_s).groupby(log.charger).cummax().groupby(log.charger).shift()
    findings.note(
        "the car arrives while an earlier one is still at the same charger. Both stays are kept.",
        np.sort(lines[log.arrival_s < taken_until_s.to_numpy(float)]),
    )
