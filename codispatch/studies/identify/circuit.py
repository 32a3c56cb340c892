"""From logs of current and voltage to a circuit for each range of the state of charge, with what speaks against it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from codispatch.coordinator.identification.circuit_fit import CircuitFit, best_fit, fit_circuits
from codispatch.coordinator.identification.records import (
    LogSegment,
    capacity_ah,
    counted_soc,
    held_after_sample,
    rows_between_gaps,
    split_by_soc_range,
)
from codispatch.files.battery_logs import BatteryLog
from codispatch.model.errors import InputError
from codispatch.model.schema.circuits import MOST_BRANCHES, Branch, CircuitRange
from codispatch.report import text
from codispatch.report.identification import range_name

_USUAL_RANGES = (0.2, 0.4, 0.6, 0.8)
_LEAST_SAMPLES = 50  # of a stay
_LONG_ENOUGH_S = 5400  # three of the longest time constants that the test signal is made for
_LEAST_SWITCHES = 10
_LOOSE = 0.05
"""A relative standard error beyond which a parameter may well be 10 % off."""
_RETEST = "Run the signal of `codispatch identify signal` there"


def circuit_of(
    logs: Sequence[BatteryLog], ranges: Sequence[float] | None, branches: int | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The samples that were fitted, and the summary."""
    edges = _edges(logs, ranges)
    notes = [note for log in logs for note in log.notes]
    records = [record for index, log in enumerate(logs) for record in _records(log, index, notes)]
    capacity = capacity_ah(records)
    if capacity is not None and capacity < 0:
        raise InputError("The state of charge falls while the current charges. Check its column, and --positive.")
    counted = [replace(record, soc=counted_soc(record, capacity)) for record in records]
    warnings = list(_soc_doubts(records, counted, capacity))
    by_range = [
        [stay for stay in own if len(stay) >= _LEAST_SAMPLES]
        for own in split_by_soc_range(counted, np.array(edges[1:]))
    ]
    longest_s = max((stay.span_s for own in by_range for stay in own), default=0)
    entries, tables = [], []
    for low, high, own in zip(edges, edges[1:], by_range, strict=False):
        entry: dict[str, Any] = {"from_soc": low, "up_to_soc": high, "fitted": False, "reason": "no data"}
        entries.append(entry)
        if own and max(stay.span_s for stay in own) < min(longest_s, _LONG_ENOUGH_S) / 3:
            entry["reason"] = "only short visits"
        elif own:
            anchored = capacity is not None and all(np.isfinite(stay.soc).all() for stay in own)
            fits = fit_circuits(own, (low + high) / 2 if anchored else None, branches or MOST_BRANCHES)
            fits = fits[-1:] if branches else fits
            if fit := best_fit(fits):
                entry |= _described(fit, fits, own)
                warnings += [f"{range_name(entry)}: {doubt}" for doubt in _doubts(entry, own, anchored=anchored)]
                tables.append(_samples(own, fit, high))
            else:
                entry["reason"] = "; ".join(dict.fromkeys(fit.failure for fit in fits))
    if not tables:
        raise InputError(*_failures(entries, branches))
    if unused := sum(len(log.time_s) for log in logs) - sum(map(len, tables)):
        notes.append(f"{text.count(unused, 'sample')} left out: in short stretches, or in ranges without a fit.")
    return pd.concat(tables, ignore_index=True), {
        "logs": [log.name for log in logs],
        "capacity_ah": capacity,
        "ranges": entries,
        "assumptions": notes,
        "warnings": [*(warning for log in logs for warning in log.warnings), *_unfitted(entries), *warnings],
    }


def circuit_ranges(summary: dict[str, Any]) -> list[CircuitRange]:
    """A range without a fit takes the nearest one's resistances, and the rest voltage that the fitted ones imply."""

    def middle(entry: dict[str, Any]) -> float:
        return (entry["from_soc"] + entry["up_to_soc"]) / 2

    def short(value: float) -> float:
        return float(f"{value:.6g}")

    fitted, ranges = [entry for entry in summary["ranges"] if entry["fitted"]], []
    middles = np.array([middle(entry) for entry in fitted])
    for entry in summary["ranges"]:
        source = fitted[np.abs(middles - middle(entry)).argmin()]
        ranges.append(
            CircuitRange(
                up_to_soc=entry["up_to_soc"],
                voltage_v=short(np.interp(middle(entry), middles, [own["voltage_v"] for own in fitted])),
                series_ohm=short(source["series_ohm"]),
                branches=tuple(Branch(ohm=short(own["ohm"]), farad=short(own["farad"])) for own in source["branches"]),
            )
        )
    return ranges


def _edges(logs: Sequence[BatteryLog], ranges: Sequence[float] | None) -> list[float]:
    without = [log.name for log in logs if np.isnan(log.soc).all()]
    if ranges is None:
        ranges = () if len(without) == len(logs) else _USUAL_RANGES
    edges = [0.0, *(edge for edge in ranges if edge < 1), 1.0]
    if without and len(edges) > 2:
        cure = "Add it, name it with --column soc=NAME, or fit one circuit with --ranges 1."
        raise InputError(*(f"{name}: has no state of charge to choose a range by. {cure}" for name in without))
    return edges


def _records(log: BatteryLog, index: int, notes: list[str]) -> list[LogSegment]:
    current_a, voltage_v = log.values["current"], log.values["voltage"]
    if not np.ptp(current_a) or not np.ptp(voltage_v):
        still = "voltage" if np.ptp(current_a) else "current"
        raise InputError(f"{log.name}: the {still} never changes. Log the signal of `codispatch identify signal`.")
    step_a, step_v = np.diff(current_a), np.diff(voltage_v)
    if step_a @ step_v < -min(0.5, 5 / np.sqrt(len(step_a))) * np.linalg.norm(step_a) * np.linalg.norm(step_v):
        raise InputError(
            f"{log.name}: the voltage falls when the charging current rises, so the current's sign looks reversed. "
            "Say what a positive current does, with --positive charge or --positive discharge."
        )
    parts = rows_between_gaps(log.time_s, current_a)
    if len(parts) > 1:
        notes.append(f"{log.name}: {text.count(len(parts) - 1, 'gap')}, after which the branch voltages are unknown.")
    whole = LogSegment(
        log.time_s, current_a, held_after_sample(current_a, at_end=log.at_end), voltage_v, log.soc, index
    )
    return [whole.take(rows) for rows in parts]


def _soc_doubts(records: Sequence[LogSegment], counted: Sequence[LogSegment], capacity: float | None) -> Iterator[str]:
    off = np.abs(LogSegment.join(records).soc - LogSegment.join(counted).soc)
    if np.isnan(off).all():
        yield "Without a state of charge, the circuit and the rest voltage of the test stand for all states."
    elif capacity is None:
        yield "The state of charge does not follow the current, so each rest voltage is that at the test's mean charge."
    elif (worst := np.nanmax(off)) > 0.03:
        yield (
            f"The state of charge is up to {100 * worst:.0f} % off the counted charge. "
            "Check the current's offset, or split the log."
        )


def _described(fit: CircuitFit, fits: Sequence[CircuitFit], own: Sequence[LogSegment]) -> dict[str, Any]:
    values, errors, count = fit.values.tolist(), fit.errors.tolist(), fit.branches
    return {
        "fitted": True,
        "reason": None,
        "samples": len(fit.residual_v),
        "voltage_v": values[0],
        "voltage_error_v": errors[0],
        "series_ohm": values[1],
        "series_error_ohm": errors[1],
        "branches": [
            {
                "ohm": values[at],
                "error_ohm": errors[at],
                "time_constant_s": values[at + count],
                "time_constant_error_s": errors[at + count],
                "farad": values[at + count] / values[at],
            }
            for at in range(2, 2 + count)
        ],
        "rmse_v": float(np.sqrt(np.mean(fit.residual_v**2))),
        "white": fit.test.white,
        "ljung_box_p": fit.test.p_value,
        "band": fit.test.band,
        "lags_outside": fit.test.outside,
        "autocorrelation": fit.test.autocorrelation.round(5).tolist(),
        "tried": [
            {"branches": one.branches, "failure": one.failure or None, "bic": float(one.bic), "white": one.test.white}
            for one in fits
        ],
    }


def _doubts(entry: dict[str, Any], own: Sequence[LogSegment], *, anchored: bool) -> Iterator[str]:
    joined, span_s = LogSegment.join(own), max(stay.span_s for stay in own)
    interval_s = np.median(np.concatenate([np.diff(stay.time_s) for stay in own]))
    jumps = np.abs(np.diff(joined.current_a)) > 0.1 * np.ptp(joined.current_a)
    switches = int(jumps.sum())
    if switches < _LEAST_SWITCHES or entry["series_error_ohm"] > _LOOSE * entry["series_ohm"]:
        yield (
            f"the current excites too little, with {text.count(switches, 'jump')} within "
            f"{np.ptp(joined.current_a):.3g} A. {_RETEST}, or raise its power."
        )
    if span_s < _LONG_ENOUGH_S:
        yield (
            f"the longest stretch lasts {span_s / 60:.3g} min, so a time constant above {span_s / 180:.2g} min "
            "may pass for a change of the rest voltage. Test for longer."
        )
    for branch in entry["branches"]:
        tau_s = branch["time_constant_s"]
        error = max(branch["error_ohm"] / branch["ohm"], branch["time_constant_error_s"] / tau_s)
        named = f"the branch of {text.number(tau_s)} s is not well identified by this log"
        if tau_s > span_s / 3:
            yield f"{named}, whose longest stretch is under three times that. Test for longer."
        elif tau_s < 2 * interval_s:
            yield f"{named}, which has a sample every {interval_s:.3g} s. Sample faster."
        elif error > _LOOSE:
            yield f"{named}: its standard error is {100 * error:.0f} %. Test for longer, or at more power."
    middle = (entry["from_soc"] + entry["up_to_soc"]) / 2
    if anchored and not joined.soc.min() - 0.05 <= middle <= joined.soc.max() + 0.05:
        yield "the log stays far from the range's middle, so the rest voltage there is extrapolated."
    if not entry["white"]:
        yield (
            "the residuals are not white, so the circuit misses something, and its standard errors may be too small. "
            "Check that current and voltage were sampled together, or try narrower --ranges."
        )


def _samples(own: Sequence[LogSegment], fit: CircuitFit, up_to_soc: float) -> pd.DataFrame:
    joined, lengths = LogSegment.join(own), [len(stay) for stay in own]
    return pd.DataFrame(
        {
            "up_to_soc": up_to_soc,
            "log": np.repeat([stay.log for stay in own], lengths),
            "stretch": np.repeat(np.arange(len(own)), lengths),
            "time_s": joined.time_s,
            "current_a": joined.current_a,
            "voltage_v": joined.voltage_v,
            "modelled_v": joined.voltage_v - fit.residual_v,
        }
    )


def _unfitted(entries: Sequence[dict[str, Any]]) -> Iterator[str]:
    if missing := [f"{range_name(entry)} ({entry['reason']})" for entry in entries if not entry["fitted"]]:
        yield (
            f"There is no fit for {', '.join(missing)}. For these, circuit.yaml repeats the nearest fitted range, "
            f"with the rest voltage interpolated or held. {_RETEST}."
        )


def _failures(entries: Sequence[dict[str, Any]], branches: int | None) -> list[str]:
    fewer = ", or ask for fewer --branches" if branches and branches > 1 else ""
    failed = [entry for entry in entries if entry["reason"] != "no data"]
    return [f"{range_name(entry)}: no circuit fits: {entry['reason']}. {_RETEST}{fewer}." for entry in failed] or [
        f"No log has {_LEAST_SAMPLES} samples in a row within one range and without a gap. Log for longer."
    ]
