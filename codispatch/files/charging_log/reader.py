"""Read users' charging logs. docs/data-files.md gives the rules."""

import numpy as np
import pandas as pd

from codispatch.files.charging_log import values as log_values
from codispatch.files.charging_log.chargers import charger_names, overlapping, require_connector, with_spare_chargers
from codispatch.files.charging_log.columns import TIMES, LogColumns, find_columns
from codispatch.files.findings import Findings
from codispatch.files.table.cells import Table
from codispatch.files.table.opening import open_table
from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.schema.inputs import SessionsFile
from codispatch.model.sessions import ENERGY_TOLERANCE_KWH, ChargingLog
from codispatch.model.timeline import DAY_S, HOUR_S

_LONG_STAY_S = 7 * DAY_S
_FASTEST_KW = 350
_METERING_TOLERANCE = 0.01  # The share of a log's energy that its meters and clocks may be off by.


def read_sessions(spec: SessionsFile, zone: str, *, ongoing: bool = False) -> tuple[ChargingLog, list[str]]:
    """Return the stays in order of arrival, and notes on what was assumed. `zone` is the study's.

    With `ongoing`, a stay may lack its departure. Its energy is then that so far, and may be blank too.
    """
    log, findings = read_stays(spec, zone, ongoing=ongoing)
    return log, findings.notes


@np.errstate(over="ignore", invalid="ignore")  # What overflows is reported.
def read_stays(
    spec: SessionsFile, zone: str, *, ongoing: bool = False, needs_power: bool = True
) -> tuple[ChargingLog, Findings]:
    """Read a log as `read_sessions` does, and return all its findings.

    Without `needs_power`, which a study has, the log may leave `max_power_kw` unknown.
    """
    wanted = [name for names in spec.columns.model_dump(exclude_none=True).values() for name in names]
    table, findings = open_table(spec, wanted)
    columns = find_columns(table, spec.columns, findings)
    times_s = {role: np.full(len(table.lines), np.nan) for role in TIMES}
    with findings.collecting_faults():
        times_s = log_values.times_s(columns, table, spec, zone, findings)
    log = ChargingLog(
        arrival_s=times_s["arrival"],
        departure_s=times_s["departure"],
        charger=charger_names(columns, len(table.lines), findings),
        stated_departure_s=times_s["stated_departure"],
        **log_values.amounts(columns, table, spec, findings),
    )
    _blank_error_codes(log, spec, table.lines, findings)
    kept = _usable_rows(log, table, findings, ongoing=ongoing)
    _blank_unusable_requests(log, columns, kept, table.lines, findings)
    for values, default in ((log.max_power_kw, spec.max_power_kw), (log.max_energy_kwh, spec.max_energy_kwh)):
        values[np.isnan(values)] = default or np.nan
    _check_rows(log, columns, kept, findings, needs_power=needs_power)
    if len(log) and not kept.any() and not findings.faults:
        reasons = ", ".join(
            f"{reason.replace('_', ' ')}: {findings.dropped[reason]}" for reason in findings.dropped_kwh
        )
        findings.fault(f"none of its rows is a stay ({reasons}). Correct them, or check `columns`.")
    findings.raise_faults()
    order = np.flatnonzero(kept)[np.argsort(log.arrival_s[kept], kind="stable")]
    log = log.take(order)
    lines = table.lines[order]
    if spec.columns.charger is None and columns.charger:
        require_connector(log, table, order, columns, findings)
    _warn_of_the_implausible(log, lines, findings)
    _limit_energy(log, lines, findings, may_cut=needs_power)
    return with_spare_chargers(log, lines, findings), findings


def _blank_error_codes(log: ChargingLog, spec: SessionsFile, lines: IntArray, findings: Findings) -> None:
    """Blank, in place, the energies and powers that are a charger's error codes."""
    for role in ("energy_kwh", "stated_kwh", "max_energy_kwh", "max_power_kw"):
        values = getattr(log, role)
        if not (codes := log_values.implausibly_large(values)).any():
            continue
        cause = f"{values[codes][0]:,.10g} as {role} is far outside the rest of the log, and is not used."
        values[codes] = np.nan
        if role == "max_power_kw":
            values[codes] = spec.max_power_kw or np.nanmedian(values)
            cause += f" {values[codes][0]:g} kW stands in."
        findings.warn(cause, lines[codes])


def _usable_rows(log: ChargingLog, table: Table, findings: Findings, *, ongoing: bool) -> BoolArray:
    """Mark the rows that are stays. Each other row is counted under the first reason that fits it, with its energy."""
    still_there = ongoing & np.isnan(log.departure_s) & np.isfinite(log.arrival_s) & ~(log.energy_kwh < 0)
    incomplete = np.isnan(log.arrival_s + log.departure_s + log.energy_kwh)
    kept = np.ones(len(log), dtype=bool)
    for reason, text, wrong in (
        ("missing_field", "lack their arrival, departure or energy", incomplete & ~still_there),
        ("departure_not_after_arrival", "end no later than they begin", log.departure_s <= log.arrival_s),
        ("energy_not_positive", "have no energy above zero", (log.energy_kwh <= 0) & ~still_there),
        ("repeated", "repeat an earlier stay at the same charger in every cell", _repeated_rows(log, table)),
    ):
        if (rows := wrong & kept).any():
            findings.dropped_kwh[reason] = float(np.nansum(log.energy_kwh[rows]))
            findings.dropped[reason] += int(rows.sum())
            findings.warn(f"dropped, as rows that {text}: {_count_and_energy(log, rows)}.", table.lines[rows])
            kept &= ~rows
    return kept


def _repeated_rows(log: ChargingLog, table: Table) -> BoolArray:
    """Mark the rows that were exported twice. Equal rows without a charger may be two vehicles of a fleet."""
    alike = pd.Series(log.arrival_s).duplicated(keep=False).to_numpy() & (log.charger != "")
    repeated = np.zeros(len(log), dtype=bool)
    cells = [column.cells.filter(alike).to_pylist() for column in table.columns]
    repeated[alike] = pd.Series(list(zip(*cells, strict=True)), dtype=object).duplicated().to_numpy()
    return repeated


def _count_and_energy(log: ChargingLog, rows: BoolArray) -> str:
    """Say how many stays the rows are, and how much energy they hold."""
    return f"{rows.sum():,} in all, with {np.nansum(log.energy_kwh[rows]):,.1f} kWh"


def _blank_unusable_requests(
    log: ChargingLog, columns: LogColumns, kept: BoolArray, lines: IntArray, findings: Findings
) -> None:
    """Blank, in place, what drivers stated for stays that are not claimed, and departures stated too early."""
    if "claimed" in columns:
        silent = log_values.unclaimed(columns.others["claimed"], findings)
        log.stated_departure_s[silent] = log.stated_kwh[silent] = np.nan
        text = "the stay is not claimed, so its stated values count as blank: they would give away its outcome."
        findings.note(text, lines[silent & kept])
    too_early = log.stated_departure_s <= log.arrival_s
    findings.note("the stated departure is not after the arrival, and counts as blank.", lines[too_early & kept])
    log.stated_departure_s[too_early] = np.nan


def _check_rows(
    log: ChargingLog, columns: LogColumns, kept: BoolArray, findings: Findings, *, needs_power: bool
) -> None:
    """Report the cells of the kept rows whose values are impossible or missing."""
    cure = "Correct it, or delete the row."
    for role, wrong, cause in (
        ("stated_kwh", log.stated_kwh < 0, f"is negative. {cure}"),
        ("max_energy_kwh", log.max_energy_kwh < 0, f"is negative. {cure}"),
        ("phases", (log.phases != 1) & (log.phases != 3) & ~np.isnan(log.phases), f"is neither 1 nor 3. {cure}"),
        ("max_power_kw", log.max_power_kw <= 0, f"is not above zero. {cure}"),
        *(
            (role, np.isinf(getattr(log, role)), f"is too large. {cure}")
            for role in ("energy_kwh", "max_power_kw", "stated_kwh", "max_energy_kwh")
        ),
    ):
        if role in columns:
            columns.others[role].fault(findings, wrong & kept, cause)
    unknown = np.isnan(log.max_power_kw) & kept & needs_power
    if power := columns.others.get("max_power_kw"):
        power.fault(findings, unknown & power.blank, "must be filled in. Or set `max_power_kw` in the study.")
    elif unknown.any():
        findings.fault(
            "no column gives the most power that a car can draw. Name it in `columns.max_power_kw`, "
            "or set `max_power_kw` in the study."
        )


def _warn_of_the_implausible(log: ChargingLog, lines: IntArray, findings: Findings) -> None:
    """Warn of stays that overlap, last very long or charge too fast. They are kept."""
    stay_s = log.departure_s - log.arrival_s
    too_fast = np.isnan(log.max_power_kw) & (log.energy_kwh > _FASTEST_KW * stay_s / HOUR_S)
    for text, rows in (
        ("the car arrives while an earlier one is still at the same charger", overlapping(log, log.charger)),
        (f"the stay lasts more than {_LONG_STAY_S // DAY_S} days", stay_s > _LONG_STAY_S),
        (f"the energy needs more than {_FASTEST_KW} kW throughout the stay", too_fast),
    ):
        if rows.any():
            findings.warn(f"{text}. Such stays are kept: {_count_and_energy(log, rows)}.", np.sort(lines[rows]))


def _limit_energy(log: ChargingLog, lines: IntArray, findings: Findings, *, may_cut: bool) -> None:
    """Deal with the energy that cannot flow at `max_power_kw` within its stay.

    A trace of it is an error of the meters and clocks, which must not count as cars left short, and so it is cut in
    place. More shows that the chargers are too slow for these stays, which is for the study to report.
    """
    stay_h = (log.departure_s - log.arrival_s) / HOUR_S
    excess_kwh = log.energy_kwh - log.max_power_kw * stay_h
    if not (rows := excess_kwh > ENERGY_TOLERANCE_KWH).any():
        return
    total_kwh = float(excess_kwh[rows].sum())
    cause = f"the energy needs more than `max_power_kw` throughout the stay, by {total_kwh:,.2f} kWh in all."
    if total_kwh > _METERING_TOLERANCE * np.nansum(log.energy_kwh):
        needed_kw = np.max(log.energy_kwh[rows] / stay_h[rows])
        text = f"No control can serve such stays: {_count_and_energy(log, rows)}. They need up to {needed_kw:,.1f} kW."
        findings.warn(f"{cause} {text}", np.sort(lines[rows]))
        return
    findings.note(f"{cause} A study leaves that much out, as an error of measurement.", np.sort(lines[rows]))
    if may_cut:
        log.energy_kwh[rows] -= excess_kwh[rows]
