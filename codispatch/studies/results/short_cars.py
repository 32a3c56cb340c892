"""Explain why cars left without the energy that they wanted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from codispatch.coordinator.dispersion.rules import PRIORITY_RULES
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.results import Results
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.study import Study
from codispatch.model.timeline import HOUR_S
from codispatch.report import text
from codispatch.report.metrics import SHORT_KWH, seconds

_NEAR_LOADING = 0.97
"""A power or a loading counts as at its limit from this share of it."""
_NEAR_VOLTAGE_PU = 0.002


def short_car_warnings(results: Results, study: Study) -> Iterator[str]:
    """Yield one warning, which counts the short cars under each cause. Each car gets the first cause that fits."""
    cars, sessions = results.summary["cars"], results.sessions
    if not cars["short"]:
        return
    short = sessions[sessions.ended & (sessions.wanted_kwh - sessions.delivered_kwh > SHORT_KWH)]
    as_stated = (short.stated_departure <= short.departure) & (short.stated_kwh >= short.wanted_kwh - SHORT_KWH)
    causes = {
        "would have been short even at full power from arrival": short.uncontrolled_kwh - short.delivered_kwh
        <= SHORT_KWH,
        "had too little power under a limit": _unconstrained_kwh(results, short, study)
        < short.uncontrolled_kwh - SHORT_KWH,
        "waited for the plan, a lower price or a lower peak, and then left sooner or needed more than expected": (
            ~as_stated & (study.forecast.method != "perfect")
        ),
        "got less than the limits allowed, by the control's own choice": pd.Series(True, index=short.index),
    }
    cause = np.argmax(np.array(list(causes.values())), axis=0)
    counts = np.bincount(cause, minlength=len(causes))
    explained = [f"{count:,} {words}" for words, count in zip(causes, counts, strict=True) if count]
    short_kwh = cars["wanted_kwh"] - cars["delivered_kwh"]
    sentences = [
        f"{cars['short']} of {cars['count']} cars left short, by {short_kwh:,.2f} kWh in all: {'; '.join(explained)}."
    ]
    surprised, held_back = counts[2:]
    sentences += _cures(study, surprised=bool(surprised), held_back=bool(held_back))
    yield " ".join(sentences)


def _cures(study: Study, *, surprised: bool, held_back: bool) -> list[str]:
    """Name the settings that let waiting cars charge sooner."""
    by_priority = study.disperse.method in PRIORITY_RULES
    shaves_peak = bool(study.tariff.demand_per_kw) and by_priority and (surprised or held_back)
    applies = {
        "a lower drivers.risk": surprised and by_priority,
        "a lower drivers.peak_risk": shaves_peak,
        "a higher tariff.peak_so_far_kw": shaves_peak,
    }
    settings = [setting for setting, helps in applies.items() if helps]
    return [f"They charge sooner with {text.listing(settings)}."] if settings else []


def _unconstrained_kwh(results: Results, stays: pd.DataFrame, study: Study) -> FloatArray:
    """Return what each car could have taken at full power in those steps of its stay in which no limit was near."""
    energy_kwh, rows_of = np.zeros(len(stays)), results.feeders.groupby("feeder").indices
    # Discrete pilots can leave unused as much as a car's least current, on three phases.
    pilots = [entry.pilot for entry in study.devices if isinstance(entry, ChargersEntry) and entry.pilot]
    unused_kw = max((3 * pilot.min_a * study.voltage_v / 1000 for pilot in pilots), default=0)
    for name, at in stays.groupby("feeder").indices.items():
        cars, rows = stays.iloc[at], results.feeders.iloc[rows_of[name]]
        free = ~_near_a_limit(results, str(name), rows, unused_kw)
        step_s = results.summary["study"]["step_s"]
        edges_s = seconds(rows.time)[0] + step_s * np.arange(len(rows) + 1)
        free_s = np.append(0, np.cumsum(free * step_s))
        arrival_s, departure_s = (np.interp(seconds(cars[end]), edges_s, free_s) for end in ("arrival", "departure"))
        energy_kwh[at] = cars.max_power_kw * (departure_s - arrival_s) / HOUR_S
    return energy_kwh


def _near_a_limit(results: Results, feeder: str, rows: pd.DataFrame, unused_kw: float) -> BoolArray:
    """Mark a feeder's steps in which its own limit, a group's or a shared one was reached to within `unused_kw`."""
    limits = {
        key: np.nan if limit is None else limit for key, limit in results.summary["feeders"][feeder]["limits"].items()
    }
    near = (
        (rows.actual_kw + unused_kw >= _NEAR_LOADING * limits["import_kw"])
        | (rows.max_loading_percent >= _NEAR_LOADING * limits["max_loading_percent"])
        | (rows.min_voltage_pu <= limits["min_voltage_pu"] + _NEAR_VOLTAGE_PU)
        | rows.actual_kw.isna()
    )
    if (groups := results.groups) is not None:
        full = (groups.feeder == feeder) & (groups.power_kw + unused_kw >= _NEAR_LOADING * groups.import_limit_kw)
        near |= rows.time.isin(groups.time[full])
    if (shared := results.shared) is not None:
        full = (
            shared.actual_kw + unused_kw >= _NEAR_LOADING * shared.import_limit_kw
        ) | ~shared.uncontrolled_within_limits
        near |= rows.time.isin(shared.time[full])
    return near.to_numpy()
