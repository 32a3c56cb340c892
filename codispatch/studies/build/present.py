"""A study's data as it is known at one gate, for the plan of a day that is yet to come."""

from dataclasses import dataclass, field, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.rounds import Round
from codispatch.model.series import Series
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, HOUR_S, local_text

_QUIET_DAYS = 4  # A long weekend.
_STALEST_DAYS = 14  # Older measurements tell nothing of the coming day's level.


@dataclass(frozen=True, eq=False)
class Present:
    """The view from the gate of `round`: it drops all later data, and notes what is stale or missing in the rest."""

    round: Round
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    taken_kwh: dict[str, FloatArray] = field(default_factory=dict)  # by entry, of each car that is plugged in

    def measured(self, series: Series, file: str) -> Series:
        """Return the part of a series that is known at the gate, unless it is too old to plan with."""
        gate_s = self.round.issued_s
        known = series.known_at(self.round.issued_s)
        if not len(rows := np.flatnonzero(~np.isnan(known.values))):
            raise InputError(f"{file} has no value before the gate at {self._text(gate_s)}. Plan a later day.")
        start_s, end_s = known.edges_s[rows[-1] : rows[-1] + 2].tolist()
        ends = f"{file} ends at {self._text(end_s)}, {_age(gate_s - end_s)} before the gate"
        if gate_s - end_s > _STALEST_DAYS * DAY_S:
            raise InputError(f"{ends}. Bring it up to date, or name an earlier day with --day.")
        if gate_s - end_s > DAY_S:
            self.warnings.append(f"The data is stale: {ends}. Bring it up to date, or check the day to plan.")
        elif gate_s - end_s >= end_s - start_s:
            self.assumptions.append(f"{ends}. The forecast goes without the time since.")
        return known

    def log(self, log: ChargingLog, file: str) -> tuple[ChargingLog, FloatArray]:
        """Return the stays that have begun by the gate, and the energy that each plugged-in car has taken so far.

        A car that is still plugged in gets no departure and no bound on its energy, since neither is known yet.
        """
        gate_s = self.round.issued_s
        log = log.take(log.arrival_s <= gate_s)
        plugged_in = ~(log.departure_s <= gate_s)
        self._check_log(log, file)
        delivered_kwh = np.where(np.isnan(log.departure_s), log.energy_kwh, np.nan)
        if unknown := int((plugged_in & np.isnan(delivered_kwh)).sum()):
            self.assumptions.append(
                f"{file}: {unknown} of the cars that are plugged in at the gate count as having taken nothing yet. "
                "For such a car, leave the departure blank and give the energy so far."
            )
        delivered_kwh = np.nan_to_num(delivered_kwh)
        # A car that has had what its driver asked for is taken to be full.
        energy_until_full_kwh = np.where(delivered_kwh >= log.stated_kwh, delivered_kwh, np.inf)
        energy_kwh = np.where(plugged_in, energy_until_full_kwh, log.energy_kwh)
        departure_s = np.where(plugged_in, END_OF_TIME_S, log.departure_s)
        return replace(log, departure_s=departure_s, energy_kwh=energy_kwh), delivered_kwh

    def departures_s(self, log: ChargingLog, expected_s: FloatArray) -> FloatArray:
        """Return the stays' departures. A car that is expected to leave before the horizon starts is gone by then."""
        start_s = self.round.horizon.start_s
        gone = (start_s > self.round.issued_s) & (expected_s <= start_s)
        return np.where(gone, np.minimum(log.departure_s, start_s), log.departure_s)

    def _check_log(self, log: ChargingLog, file: str) -> None:
        gate_s = self.round.issued_s
        for row in np.flatnonzero(np.isnan(log.departure_s)):
            stay = f"{file}: the stay from {self._text(log.arrival_s[row])} at charger {str(log.charger[row])!r}"
            if (log.charger[row + 1 :] == log.charger[row]).any():
                raise InputError(
                    f"{stay} has no departure, but a later car has come there. Fill it in, or delete the row."
                )
            if gate_s - log.arrival_s[row] > _QUIET_DAYS * DAY_S:
                self.warnings.append(f"{stay} has no departure, so that car counts as still plugged in.")
        if not len(log):
            self.warnings.append(f"{file} has no stay before the gate, so the plan expects no cars there.")
        elif (quiet_s := gate_s - log.arrival_s[-1]) > _QUIET_DAYS * DAY_S:
            self.warnings.append(
                f"The last car in {file} came {_age(quiet_s)} before the gate. If the log is stale, the plan expects "
                "too few cars."
            )

    def _text(self, time_s: float) -> str:
        return local_text(int(time_s), self.round.horizon.zone)


def _age(seconds: float) -> str:
    return f"{seconds / DAY_S:,.0f} days" if seconds >= 2 * DAY_S else f"{seconds / HOUR_S:.3g} h"
