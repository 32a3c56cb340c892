"""Estimate a battery's loss resistance and efficiency from the round trips in a log of power."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from codispatch.coordinator.identification.records import held_after_sample, rows_between_gaps
from codispatch.coordinator.identification.round_trips import RoundTrip, round_trips
from codispatch.files.battery_logs import BatteryLog
from codispatch.model.errors import InputError
from codispatch.report import text

_IDLE = 0.02  # of the largest power in the log
_LARGEST_PU = 0.25  # that a study takes
_COLUMNS = ("start_s", "end_s", "power_kw", "charged_kwh", "discharged_kwh", "stored_kwh", "lost_kwh", "efficiency")
_SIGN = "Check the sign of the power, and --positive."


def losses_of(log: BatteryLog, max_power_kw: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table of trips and a summary with their medians, which Stai et al. (2020) found to do best."""
    power_kw, known = log.values["power"], np.isfinite(log.soc)
    soc = np.interp(log.time_s, log.time_s[known], log.soc[known]) if known.any() else None
    parts = rows_between_gaps(log.time_s, power_kw)
    idle_kw = _IDLE * np.abs(power_kw).max()
    trips = []
    for rows in parts:
        held_kw = held_after_sample(power_kw[rows], at_end=log.at_end)
        trips += round_trips(log.time_s[rows], held_kw, None if soc is None else soc[rows], idle_kw=idle_kw)
    if not trips:
        back = "gives back 60 to 100 % of its charge" if soc is None else "ends at the state of charge of its start"
        raise InputError(
            f"{log.name}: has no round trip that {back}, without a gap in the log. "
            f"Discharge, charge back, and rest. {_SIGN}"
        )
    if np.median([trip.capacity_kwh for trip in trips]) < 0:
        raise InputError(f"{log.name}: the state of charge falls while the battery charges. {_SIGN}")
    table = pd.DataFrame({name: [getattr(trip, name) for trip in trips] for name in _COLUMNS})
    table["resistance_pu"] = [trip.resistance_per_kw * max_power_kw for trip in trips]
    resistance_pu, efficiency = float(table.resistance_pu.median()), float(table.efficiency.median())
    if resistance_pu <= 0 or efficiency > 1:
        raise InputError(f"{log.name}: the trips lose no energy. Log the measured power, and make the trips deeper.")
    warnings = list(_trip_warnings(log, table, trips, max_power_kw))
    if len(parts) > 1:
        warnings.append(f"The log has {text.count(len(parts) - 1, 'gap')}. A trip with a gap in it is left out.")
    summary = {"resistance_pu": resistance_pu, "efficiency": efficiency, "max_power_kw": max_power_kw}
    return table, summary | {"trips": len(trips), "assumptions": log.notes, "warnings": [*log.warnings, *warnings]}


def _trip_warnings(log: BatteryLog, table: pd.DataFrame, trips: list[RoundTrip], max_power_kw: float) -> Iterator[str]:
    """Yield each reason why the estimate may be unreliable."""
    levels = np.unique(log.soc[np.isfinite(log.soc)])
    if len(levels) < 2:
        yield "Without a state of charge, nothing shows that the trips are round. Any difference counts as loss."
    elif (step := np.diff(levels).min()) * trips[0].capacity_kwh > table.lost_kwh.median() / 2:
        yield (
            f"The state of charge moves in steps of {100 * step:.2g} %, or {step * trips[0].capacity_kwh:.2g} kWh, "
            f"and a trip loses about {table.lost_kwh.median():.2g} kWh. Make the trips deeper, or cycle without rests."
        )
    if table.efficiency.median() > 0.998:
        yield "The trips lose almost nothing. Check that the log holds the measured power, not the set-points."
    if table.power_kw.max() > 1.05 * max_power_kw:
        yield f"A trip runs at {table.power_kw.max():,.4g} kW, above the rating. Check --max-power-kw and the unit."
    if table.resistance_pu.median() > _LARGEST_PU:
        yield f"A study takes no resistance_pu above {_LARGEST_PU}. Use the efficiency, or test nearer to the rating."
    if table.resistance_pu.max() > 2 * table.resistance_pu.min():
        yield (
            f"The trips give {table.resistance_pu.min():.3g} to {table.resistance_pu.max():.3g}, so one resistance "
            "describes them poorly. Go by those at the power that the battery will mostly run at."
        )
