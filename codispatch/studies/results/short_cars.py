"""Explain why cars left without the energy that they wanted."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.coordinator.dispersion.rules import PRIORITY_RULES
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.group_members import selects
from codispatch.model.results import Results
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.study import Study
from codispatch.model.timeline import HOUR_S
from codispatch.report import text
from codispatch.report.metrics import SHORT_KWH, seconds
from codispatch.studies.build.limits import groups_of, less_reserve
from codispatch.studies.build.prepare import Prepared

_NEAR_LOADING = 0.97
"""A power or a loading counts as at its limit from this share of it."""
_NEAR_VOLTAGE_PU = 0.002
_CAUSES = (
    "would have been short even at full power from arrival",
    "had too little power under a limit",
    "waited for the plan, a lower price or a lower peak, and then left sooner or needed more than expected",
    "got less than the limits allowed, by the control's own choice",
)


def short_car_warnings(results: Results, prepared: Prepared) -> Iterator[str]:
    """Yield one warning, which counts the short cars under each cause. Each car gets the first cause that fits."""
    cars, sessions = results.summary["cars"], results.sessions
    if not cars["short"]:
        return
    short = sessions[sessions.ended & (sessions.wanted_kwh - sessions.delivered_kwh > SHORT_KWH)]
    too_brief = short.uncontrolled_kwh - short.delivered_kwh <= SHORT_KWH
    limited = _unconstrained_kwh(results, short, prepared) < short.uncontrolled_kwh - SHORT_KWH
    as_stated = (short.stated_departure <= short.departure) & (short.stated_kwh >= short.wanted_kwh - SHORT_KWH)
    unexpected = ~as_stated & (prepared.study.forecast.method != "perfect")
    counts = np.bincount(np.select([too_brief, limited, unexpected], [0, 1, 2], 3), minlength=len(_CAUSES))
    explained = "; ".join(f"{count:,} {cause}" for cause, count in zip(_CAUSES, counts, strict=True) if count)
    short_kwh = cars["wanted_kwh"] - cars["delivered_kwh"]
    sentence = f"{cars['short']} of {cars['count']} cars left short, by {short_kwh:,.2f} kWh in all: {explained}."
    yield " ".join([sentence, *_cures(prepared.study, surprised=bool(counts[2]), held_back=bool(counts[3]))])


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


def _unconstrained_kwh(results: Results, stays: pd.DataFrame, prepared: Prepared) -> FloatArray:
    """Return what each car could have taken at full power in the steps of its stay in which no limit on it was near."""
    study, step_s = prepared.study, prepared.config.timeline.step_s
    # Discrete pilots can leave unused as much as a car's least current, on three phases.
    pilots = [entry.pilot for entry in study.devices if isinstance(entry, ChargersEntry) and entry.pilot]
    unused_kw = max((3 * pilot.min_a * study.voltage_v / 1000 for pilot in pilots), default=0)
    members = {name: group.devices for name, group in groups_of(study).items()}
    under_same_limits = defaultdict[tuple[str, tuple[str, ...]], list[int]](list)
    for (name, entry, charger), positions in stays.groupby(["feeder", "device", "charger"]).indices.items():
        groups = tuple(group for group in members if any(selects(item, entry, charger) for item in members[group]))
        under_same_limits[name, groups].extend(positions)
    feeders = {feeder.name: feeder for feeder in prepared.feeders}
    rows_of = results.feeders.groupby("feeder").indices
    energy_kwh = np.zeros(len(stays))
    for (name, groups), positions in under_same_limits.items():
        cars, rows = stays.iloc[positions], results.feeders.iloc[rows_of[name]]
        free = ~_near_a_limit(results, feeders[name], groups, rows, unused_kw)
        edges_s = seconds(rows.time)[0] + step_s * np.arange(len(rows) + 1)
        free_s = np.append(0, np.cumsum(free * step_s))
        arrival_s, departure_s = (np.interp(seconds(cars[end]), edges_s, free_s) for end in ("arrival", "departure"))
        energy_kwh[positions] = cars.max_power_kw * (departure_s - arrival_s) / HOUR_S
    return energy_kwh


def _near_a_limit(
    results: Results, feeder: Feeder, groups: tuple[str, ...], rows: pd.DataFrame, unused_kw: float
) -> BoolArray:
    """Mark the steps within `unused_kw` of a limit: the feeder's, one that it shares, or that of one of `groups`."""
    limits = pd.Series(results.summary["feeders"][feeder.name]["limits"], dtype=float)
    near = (
        (rows.actual_kw + unused_kw >= _NEAR_LOADING * limits.import_kw)
        | (rows.max_loading_percent >= _NEAR_LOADING * limits.max_loading_percent)
        | (rows.min_voltage_pu <= limits.min_voltage_pu + _NEAR_VOLTAGE_PU)
        | rows.actual_kw.isna()
    )
    if (table := results.groups) is not None:
        full = table.power_kw + unused_kw >= _NEAR_LOADING * table.import_limit_kw
        near |= rows.time.isin(table.time[full & table.group.isin([*groups, *map(less_reserve, groups)])])
    if (table := results.shared) is not None:
        names = [shared.name for shared in (*feeder.shared, feeder.trunk) if shared]
        full = (
            table.actual_kw + unused_kw >= _NEAR_LOADING * table.import_limit_kw
        ) | ~table.uncontrolled_within_limits
        near |= rows.time.isin(table.time[full & table.name.isin(names)])
    return near.to_numpy()
