"""Fit an equivalent-circuit model to logs of current and voltage in each range of the state of charge."""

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
_LEAST_SAMPLES = 50  # of a stretch, which is a part of a log within one range and without a gap
_LONG_ENOUGH_S = 5400  # three of the longest time constants that the test signal is made for
_LEAST_SWITCHES = 10
_LARGEST_ERROR = 0.05
"""A relative standard error beyond which a parameter may well be 10 % off."""
_RETEST = "Run the signal of `codispatch identify signal` there"


def fit_ranges(
    logs: Sequence[BatteryLog], ranges: Sequence[float] | None, branches: int | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Fit a model in each range that has data. Return the samples that were fitted, and the summary."""
    edges = _range_edges(logs, ranges)
    notes = [note for log in logs for note in log.notes]
    segments = [segment for index, log in enumerate(logs) for segment in _segments(log, index, notes)]
    capacity = capacity_ah(segments)
    if capacity is not None and capacity < 0:
        raise InputError("The state of charge falls while the current charges. Check its column, and --positive.")
    counted = [replace(segment, soc=counted_soc(segment, capacity)) for segment in segments]
    warnings = list(_soc_warnings(segments, counted, capacity))
    by_range = [
        [stretch for stretch in stretches if len(stretch) >= _LEAST_SAMPLES]
        for stretches in split_by_soc_range(counted, np.array(edges[1:]))
    ]
    longest_s = max((stretch.span_s for stretches in by_range for stretch in stretches), default=0)
    entries, tables = [], []
    for low, high, stretches in zip(edges, edges[1:], by_range, strict=False):
        entry: dict[str, Any] = {"from_soc": low, "up_to_soc": high, "fitted": False, "reason": "no data"}
        entries.append(entry)
        if stretches and max(stretch.span_s for stretch in stretches) < min(longest_s, _LONG_ENOUGH_S) / 3:
            entry["reason"] = "only short visits"
        elif stretches:
            has_soc = capacity is not None and all(np.isfinite(stretch.soc).all() for stretch in stretches)
            fits = fit_circuits(stretches, (low + high) / 2 if has_soc else None, branches or MOST_BRANCHES)
            fits = fits[-1:] if branches else fits
            if fit := best_fit(fits):
                entry |= _fit_summary(fit, fits)
                warnings += [f"{range_name(entry)}: {words}" for words in _fit_warnings(entry, stretches, has_soc)]
                tables.append(_sample_table(stretches, fit, high))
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
        "warnings": [*(warning for log in logs for warning in log.warnings), *_unfitted_warnings(entries), *warnings],
    }


def circuit_ranges(summary: dict[str, Any]) -> list[CircuitRange]:
    """Return the ranges for circuit.yaml.

    A range without a fit takes the nearest one's resistances, and the rest voltage that the fitted ones imply.
    """

    def middle(entry: dict[str, Any]) -> float:
        return (entry["from_soc"] + entry["up_to_soc"]) / 2

    def rounded(value: float) -> float:
        return float(f"{value:.6g}")

    fitted, ranges = [entry for entry in summary["ranges"] if entry["fitted"]], []
    middles = np.array([middle(entry) for entry in fitted])
    for entry in summary["ranges"]:
        nearest = fitted[np.abs(middles - middle(entry)).argmin()]
        ranges.append(
            CircuitRange(
                up_to_soc=entry["up_to_soc"],
                voltage_v=rounded(np.interp(middle(entry), middles, [other["voltage_v"] for other in fitted])),
                series_ohm=rounded(nearest["series_ohm"]),
                branches=tuple(
                    Branch(ohm=rounded(rc["ohm"]), farad=rounded(rc["farad"])) for rc in nearest["branches"]
                ),
            )
        )
    return ranges


def _range_edges(logs: Sequence[BatteryLog], ranges: Sequence[float] | None) -> list[float]:
    """Return the states of charge that bound the ranges, from 0 to 1."""
    without = [log.name for log in logs if np.isnan(log.soc).all()]
    if ranges is None:
        ranges = () if len(without) == len(logs) else _USUAL_RANGES
    edges = [0.0, *(edge for edge in ranges if edge < 1), 1.0]
    if without and len(edges) > 2:
        cure = "Add it, name it with --column soc=NAME, or fit one circuit with --ranges 1."
        raise InputError(*(f"{name}: has no state of charge to choose a range by. {cure}" for name in without))
    return edges


def _segments(log: BatteryLog, index: int, notes: list[str]) -> list[LogSegment]:
    """Check a log's current and voltage, and split it at its gaps. Add to `notes` if it has any."""
    current_a, voltage_v = log.values["current"], log.values["voltage"]
    if not np.ptp(current_a) or not np.ptp(voltage_v):
        constant = "voltage" if np.ptp(current_a) else "current"
        raise InputError(f"{log.name}: the {constant} never changes. Log the signal of `codispatch identify signal`.")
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


def _soc_warnings(
    segments: Sequence[LogSegment], counted: Sequence[LogSegment], capacity: float | None
) -> Iterator[str]:
    """Warn if the logged state of charge is missing, or does not agree with coulomb counting."""
    soc_error = np.abs(LogSegment.join(segments).soc - LogSegment.join(counted).soc)
    if np.isnan(soc_error).all():
        yield "Without a state of charge, the circuit and the rest voltage of the test stand for all states."
    elif capacity is None:
        yield "The state of charge does not follow the current, so each rest voltage is that at the test's mean charge."
    elif (worst := np.nanmax(soc_error)) > 0.03:
        yield (
            f"The state of charge is up to {100 * worst:.0f} % off the counted charge. "
            "Check the current's offset, or split the log."
        )


def _fit_summary(fit: CircuitFit, fits: Sequence[CircuitFit]) -> dict[str, Any]:
    """Return a range's figures for the summary: those of the chosen fit, and a line on each that was tried."""
    values = fit.values.tolist()
    errors = fit.errors.tolist()
    count = fit.branches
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
                "ohm": values[index],
                "error_ohm": errors[index],
                "time_constant_s": values[index + count],
                "time_constant_error_s": errors[index + count],
                "farad": values[index + count] / values[index],
            }
            for index in range(2, 2 + count)
        ],
        "rmse_v": float(np.sqrt(np.mean(fit.residual_v**2))),
        "white": fit.test.white,
        "ljung_box_p": fit.test.p_value,
        "band": fit.test.band,
        "lags_outside": fit.test.outside,
        "autocorrelation": fit.test.autocorrelation.round(5).tolist(),
        "tried": [
            {
                "branches": tried.branches,
                "failure": tried.failure or None,
                "bic": float(tried.bic),
                "white": tried.test.white,
            }
            for tried in fits
        ],
    }


def _fit_warnings(entry: dict[str, Any], stretches: Sequence[LogSegment], has_soc: bool) -> Iterator[str]:
    """Yield each reason why a range's fit may be unreliable."""
    joined, longest_s = LogSegment.join(stretches), max(stretch.span_s for stretch in stretches)
    interval_s = np.median(np.concatenate([np.diff(stretch.time_s) for stretch in stretches]))
    jumps = np.abs(np.diff(joined.current_a)) > 0.1 * np.ptp(joined.current_a)
    switches = int(jumps.sum())
    if switches < _LEAST_SWITCHES or entry["series_error_ohm"] > _LARGEST_ERROR * entry["series_ohm"]:
        yield (
            f"the current excites too little, with {text.count(switches, 'jump')} within "
            f"{np.ptp(joined.current_a):.3g} A. {_RETEST}, or raise its power."
        )
    if longest_s < _LONG_ENOUGH_S:
        yield (
            f"the longest stretch lasts {longest_s / 60:.3g} min, so a time constant above {longest_s / 180:.2g} min "
            "may pass for a change of the rest voltage. Test for longer."
        )
    for branch in entry["branches"]:
        tau_s = branch["time_constant_s"]
        error = max(branch["error_ohm"] / branch["ohm"], branch["time_constant_error_s"] / tau_s)
        named = f"the branch of {text.number(tau_s)} s is not well identified by this log"
        if tau_s > longest_s / 3:
            yield f"{named}, whose longest stretch is under three times that. Test for longer."
        elif tau_s < 2 * interval_s:
            yield f"{named}, which has a sample every {interval_s:.3g} s. Sample faster."
        elif error > _LARGEST_ERROR:
            yield f"{named}: its standard error is {100 * error:.0f} %. Test for longer, or at more power."
    middle = (entry["from_soc"] + entry["up_to_soc"]) / 2
    if has_soc and not joined.soc.min() - 0.05 <= middle <= joined.soc.max() + 0.05:
        yield "the log stays far from the range's middle, so the rest voltage there is extrapolated."
    if not entry["white"]:
        yield (
            "the residuals are not white, so the circuit misses something, and its standard errors may be too small. "
            "Check that current and voltage were sampled together, or try narrower --ranges."
        )


def _sample_table(stretches: Sequence[LogSegment], fit: CircuitFit, up_to_soc: float) -> pd.DataFrame:
    joined, lengths = LogSegment.join(stretches), [len(stretch) for stretch in stretches]
    return pd.DataFrame(
        {
            "up_to_soc": up_to_soc,
            "log": np.repeat([stretch.log for stretch in stretches], lengths),
            "stretch": np.repeat(np.arange(len(stretches)), lengths),
            "time_s": joined.time_s,
            "current_a": joined.current_a,
            "voltage_v": joined.voltage_v,
            "modelled_v": joined.voltage_v - fit.residual_v,
        }
    )


def _unfitted_warnings(entries: Sequence[dict[str, Any]]) -> Iterator[str]:
    if missing := [f"{range_name(entry)} ({entry['reason']})" for entry in entries if not entry["fitted"]]:
        yield (
            f"There is no fit for {', '.join(missing)}. For these, circuit.yaml repeats the nearest fitted range, "
            f"with the rest voltage interpolated or held. {_RETEST}."
        )


def _failures(entries: Sequence[dict[str, Any]], branches: int | None) -> list[str]:
    """Return the faults to report if no range has a fit."""
    fewer = ", or ask for fewer --branches" if branches and branches > 1 else ""
    failed = [entry for entry in entries if entry["reason"] != "no data"]
    return [f"{range_name(entry)}: no circuit fits: {entry['reason']}. {_RETEST}{fewer}." for entry in failed] or [
        f"No log has {_LEAST_SAMPLES} samples in a row within one range and without a gap. Log for longer."
    ]
