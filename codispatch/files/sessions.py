"""Users' charging logs. docs/data-files.md gives the rules."""

import heapq
import unicodedata
from dataclasses import replace

import numpy as np

from codispatch.files import log_values
from codispatch.files.cells import joined
from codispatch.files.findings import Findings
from codispatch.files.log_columns import TIMES, LogColumns, find_columns
from codispatch.files.table import open_table
from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.schema.inputs import SessionsFile
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, HOUR_S

_LONG_STAY_S = 7 * DAY_S
_FASTEST_KW = 350
_SLACK_S = 60  # Many logs give their stamps to the minute.
_LONGEST_NAME = 100


def read_sessions(spec: SessionsFile, zone: str, *, ongoing: bool = False) -> tuple[ChargingLog, list[str]]:
    """The stays in order of arrival, and sentences on what was assumed. `zone` is the study's.

    With `ongoing`, a stay may lack its departure. Its energy is then that so far, and may be blank too.
    """
    log, findings = read_stays(spec, zone, ongoing=ongoing)
    return log, findings.notes


@np.errstate(over="ignore", invalid="ignore")  # What overflows is reported.
def read_stays(
    spec: SessionsFile, zone: str, *, ongoing: bool = False, needs_power: bool = True
) -> tuple[ChargingLog, Findings]:
    """Unless it `needs_power`, as a study does, the log may leave `max_power_kw` unknown."""
    wanted = [name for names in spec.columns.model_dump(exclude_none=True).values() for name in names]
    table, findings = open_table(spec, wanted)
    found = find_columns(table, spec.columns, findings)
    times_s = {role: np.full(len(table.lines), np.nan) for role in TIMES}
    with findings.carrying_on():
        times_s = log_values.times_s(found, table, spec, zone, findings)
    log = ChargingLog(
        arrival_s=times_s["arrival"],
        departure_s=times_s["departure"],
        charger=_charger_names(found, len(table.lines), findings),
        stated_departure_s=times_s["stated_departure"],
        **log_values.amounts(found, table, spec, findings),
    )
    kept = _usable(log, table.lines, findings, ongoing=ongoing)
    _settle_statements(log, found, kept, table.lines, findings)
    for values, default in ((log.max_power_kw, spec.max_power_kw), (log.max_energy_kwh, spec.max_energy_kwh)):
        values[np.isnan(values)] = default or np.nan
    _check_rows(log, found, kept, findings, needs_power=needs_power)
    if len(log) and not kept.any() and not findings.faults:
        reasons = ", ".join(
            f"{reason.replace('_', ' ')}: {findings.dropped[reason]}" for reason in findings.dropped_kwh
        )
        findings.fault(f"none of its rows is a stay ({reasons}). Correct them, or check `columns`.")
    findings.raise_faults()
    order = np.flatnonzero(kept)[np.argsort(log.arrival_s[kept], kind="stable")]
    log, lines = log.take(order), table.lines[order]
    _warn_of_the_implausible(log, lines, findings)
    return _with_chargers(log, lines, findings), findings


def _charger_names(found: LogColumns, rows: int, findings: Findings) -> np.ndarray[tuple[int], np.dtype[np.str_]]:
    """Where the log names none, that of the driver, who then has a charger of their own. Else empty."""
    driver = found.others.get("driver")
    if not (parts := found.charger or ([driver] if driver else [])):
        return np.full(rows, "")
    own = driver.where(~driver.blank).cells if driver else ""
    names = joined([column.where(~column.blank) for column in parts], "/").where(~parts[0].blank, own)
    texts, which = names.distinct
    long = np.array([len(text) > _LONGEST_NAME for text in texts], dtype=bool)
    names.fault(findings, long[which], f"has more than {_LONGEST_NAME} characters. Check `columns.charger`.")
    tidy = [unicodedata.normalize("NFC", text[:_LONGEST_NAME]).replace("\u00a0", " ") for text in texts]
    return np.array(tidy, dtype=str)[which]


def _usable(log: ChargingLog, lines: IntArray, findings: Findings, *, ongoing: bool) -> BoolArray:
    """Each of the other rows is counted under the first reason that fits it, with its energy."""
    still_there = ongoing & np.isnan(log.departure_s) & np.isfinite(log.arrival_s) & ~(log.energy_kwh < 0)
    kept = np.ones(len(log), dtype=bool)
    for reason, text, wrong in (
        (
            "missing_field",
            "lack their arrival, departure or energy",
            np.isnan(log.arrival_s + log.departure_s + log.energy_kwh),
        ),
        ("departure_not_after_arrival", "end no later than they begin", log.departure_s <= log.arrival_s),
        ("energy_not_positive", "have no energy above zero", log.energy_kwh <= 0),
    ):
        if (rows := wrong & kept & ~still_there).any():
            findings.dropped_kwh[reason] = float(np.nansum(log.energy_kwh[rows]))
            findings.dropped[reason] = int(rows.sum())
            findings.warn(f"dropped, as rows that {text}: {_amount(log, rows)}.", lines[rows])
            kept &= ~rows
    return kept


def _amount(log: ChargingLog, rows: BoolArray) -> str:
    return f"{rows.sum():,} in all, with {np.nansum(log.energy_kwh[rows]):,.1f} kWh"


def _settle_statements(
    log: ChargingLog, found: LogColumns, kept: BoolArray, lines: IntArray, findings: Findings
) -> None:
    if "claimed" in found:
        silent = log_values.unclaimed(found.others["claimed"], findings)
        log.stated_departure_s[silent] = log.stated_kwh[silent] = np.nan
        text = "the stay is not claimed, so its stated values count as blank: they would give away its outcome."
        findings.note(text, lines[silent & kept])
    too_early = log.stated_departure_s <= log.arrival_s
    findings.note("the stated departure is not after the arrival, and counts as blank.", lines[too_early & kept])
    log.stated_departure_s[too_early] = np.nan


def _check_rows(log: ChargingLog, found: LogColumns, kept: BoolArray, findings: Findings, *, needs_power: bool) -> None:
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
        if role in found:
            found.others[role].fault(findings, wrong & kept, cause)
    unknown = np.isnan(log.max_power_kw) & kept & needs_power
    if power := found.others.get("max_power_kw"):
        power.fault(findings, unknown & power.blank, "must be filled in. Or set `max_power_kw` in the study.")
    elif unknown.any():
        findings.fault(
            "no column gives the most power that a car can draw. Name it in `columns.max_power_kw`, "
            "or set `max_power_kw` in the study."
        )


def _warn_of_the_implausible(log: ChargingLog, lines: IntArray, findings: Findings) -> None:
    order = np.argsort(log.charger, kind="stable")
    # Each charger's times are shifted past all earlier chargers', so that one running maximum serves them all.
    shift_s = 2.0**34 * np.cumsum(np.append(False, log.charger[order][1:] != log.charger[order][:-1])[: len(log)])
    taken_until_s = np.fmax.accumulate(np.append(-np.inf, log.departure_s[order] + shift_s))[:-1]
    overlaps = np.zeros(len(log), dtype=bool)
    overlaps[order] = log.arrival_s[order] + shift_s < taken_until_s
    stay_s = log.departure_s - log.arrival_s
    rating_kw = np.where(np.isnan(log.max_power_kw), _FASTEST_KW, log.max_power_kw)
    too_fast = log.energy_kwh > 1.05 * rating_kw * (stay_s + _SLACK_S) / HOUR_S
    limit = f"{_FASTEST_KW} kW" if np.isnan(log.max_power_kw[too_fast]).all() else "`max_power_kw`"
    for text, rows in (
        ("the car arrives while an earlier one is still at the same charger", overlaps & (log.charger != "")),
        (f"the stay lasts more than {_LONG_STAY_S // DAY_S} days", stay_s > _LONG_STAY_S),
        (f"the energy needs more than {limit} throughout the stay", too_fast),
    ):
        if rows.any():
            findings.warn(f"{text}. Such stays are kept: {_amount(log, rows)}.", np.sort(lines[rows]))


def _with_chargers(log: ChargingLog, lines: IntArray, findings: Findings) -> ChargingLog:
    """A stay without a charger takes the lowest spare one that is free when the car comes."""
    if not len(rows := np.flatnonzero(log.charger == "")):
        return log
    names, taken, free, count = log.charger.tolist(), list[tuple[float, int]](), list[int](), 0
    for row in rows:
        while taken and taken[0][0] <= log.arrival_s[row]:
            heapq.heappush(free, heapq.heappop(taken)[1])
        number = heapq.heappop(free) if free else (count := count + 1)
        heapq.heappush(taken, (float(np.nan_to_num(log.departure_s[row], nan=np.inf)), number))
        names[row] = f"unnamed {number}"
    findings.note(
        f"no charger is named, so the stay takes the first free one of {count}. Set `columns.charger` if there is one.",
        np.sort(lines[rows]),
    )
    return replace(log, charger=np.array(names))
