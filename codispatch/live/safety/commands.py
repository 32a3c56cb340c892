"""Send limits and set-points, and enter the answers in the ledgers. Nothing here waits for a device."""

import asyncio
from collections.abc import Coroutine
from math import inf
from typing import Any

from codispatch.live.chargers.configuration import configure_sampling
from codispatch.live.chargers.connection import Answer, OcppConnection
from codispatch.live.chargers.connectors import Connector
from codispatch.live.chargers.ocpp_events import default_current_key, long_lease_key
from codispatch.live.chargers.stations import ChargingStation
from codispatch.live.clock import Clock
from codispatch.live.modbus.battery import LiveBattery
from codispatch.live.safety.current_limits import ceil_tenths, floor_tenths
from codispatch.live.safety.limit_ledger import Lease, LimitLedger
from codispatch.live.safety.profile_commands import clear_other_limits, install_safe_current, set_limit, verify_limit
from codispatch.live.storage.database import Store, log_command, put_setting
from codispatch.live.storage.sessions import Session

_RETRY_S = 30
_MIN_RAISE_A = 0.5
_DEAD_BAND_KW = 0.05
_STEP_SHARE = 0.05  # A smaller change of a set-point needs no time to settle.
_IDLE_BELOW_KW = 0.3
_LONG_VALIDITY_S = 1800


class Commands:
    """Sends each command in a task of its own. `underway` holds these tasks, and `answers` counts their outcomes."""

    def __init__(self, store: Store, clock: Clock, validity_s: float) -> None:
        self._store = store
        self._clock = clock
        self._validity_s = validity_s
        self.underway = set[asyncio.Task[None]]()
        self.answers = dict.fromkeys(("accepted", "refused", "unanswered"), 0)

    def prepare_charger(self, station: ChargingStation, now_s: float) -> None:
        """Send a charger its safe current and its settings if they are due, and ask for the sessions that it lacks."""
        if not (link := station.link) or not link.ready:
            return
        is_due = now_s >= station.default_due_s or station.has_other_limits or not link.is_sampling_set
        if is_due and not station.is_being_prepared:
            station.is_being_prepared = True
            self._start(self._prepare(link, now_s))
        for connector in station.connectors:
            # In OCPP 2.0.1 a car may wait long without a session, so the charger is asked only once.
            again_s = inf if connector.status == "Occupied" else 2 * _RETRY_S
            has_asked = connector.report_asked_s >= max(connector.sessionless_since_s, now_s - again_s)
            if connector.lacks_session(now_s) and not has_asked:
                connector.report_asked_s = now_s
                self._start(link.ask_for_report(connector.number))

    def send_limit(self, connector: Connector, current_a: float, now_s: float, *, is_lasting: bool) -> None:
        """Send a session's limit if it is lower, higher by at least 0.5 A, or due for renewal.

        Some chargers write each profile to their flash. So a limit lasts for half an hour if it `is_lasting`, or if it
        equals the safe current, to which the charger would fall back anyway.
        """
        station, ledger = connector.station, connector.ledger
        link = station.link
        if not link or not link.ready or not connector.session or not (station.record.form or link.rate_units):
            return
        if connector.excess_a(now_s):
            self._answer_excess(connector, now_s)
        is_long = is_lasting or current_a == station.accepted_safe_a
        validity_s = max(self._validity_s, _LONG_VALIDITY_S) if is_long else self._validity_s
        changes = not 0 <= current_a - ledger.limit_a(now_s) < _MIN_RAISE_A
        if self._is_due(ledger, current_a, now_s, validity_s, changes=changes or ledger.needs_renewal):
            lease = ledger.send(current_a, now_s, int(now_s + validity_s))
            if is_long and current_a:
                self._store.post(put_setting, long_lease_key(connector.name), [current_a, lease.expires_s])
            self._start(self._set_limit(connector, link, connector.session, lease, now_s))

    def send_set_point(self, battery: LiveBattery, power_kw: float, now_s: float) -> None:
        """Send a battery's set-point if it leaves the dead band, lowers the charging current or is due for renewal.

        A set-point of 0 is not renewed while the battery idles, if it is known to revert to that.
        """
        ledger = battery.ledger
        current_a = float(ceil_tenths(max(power_kw, 0) * battery.a_per_kw.max())) / 10
        changes = battery.set_kw is None or abs(power_kw - battery.set_kw) >= _DEAD_BAND_KW
        is_idle = battery.set_kw == 0 and not changes and abs(battery.power_kw(now_s)) < _IDLE_BELOW_KW
        if is_idle and battery.device.reverts_to_zero:
            return
        if self._is_due(
            ledger, current_a, now_s, self._validity_s, changes=changes or current_a < ledger.limit_a(now_s)
        ):
            lease = ledger.send(current_a, now_s, now_s + self._validity_s)
            self._start(self._set_power(battery, power_kw, lease))

    def _answer_excess(self, connector: Connector, now_s: float) -> None:
        """Remove the likely cause of a car's excess: watts put onto its one phase, or another backend's profile."""
        station = connector.station
        if station.limit_form and station.limit_form.unit == "W" and connector.phases < station.spec.phases:
            connector.ledger.needs_renewal |= not connector.needs_single_phase_watts
            connector.needs_single_phase_watts = True
        elif connector.excessive_samples > 1:
            station.suspect_other_limits(now_s)

    def _is_due(self, ledger: LimitLedger, current_a: float, now_s: float, validity_s: float, *, changes: bool) -> bool:
        """Return whether to send now: for a change, after a failure, or to keep half to all of `validity_s` ahead.

        One command is underway at a time. After a refusal there is a pause, except for a lower limit.
        """
        paused = ledger.failure == "refused" and now_s < ledger.sent_s + _RETRY_S and current_a >= ledger.sent_a
        if ledger.pending or paused:
            return False
        remaining_s = ledger.accepted.expires_s - now_s if ledger.accepted else 0
        return changes or bool(ledger.failure) or not self._validity_s / 2 < remaining_s <= validity_s

    def _start(self, command: Coroutine[Any, Any, None]) -> None:
        self.underway.add(task := asyncio.create_task(command))
        task.add_done_callback(self.underway.discard)

    async def _prepare(self, link: OcppConnection, now_s: float) -> None:
        station = link.station
        try:
            if now_s >= station.default_due_s:
                await self._set_default(link)
            if station.has_other_limits:
                await clear_other_limits(link)
            if not link.is_sampling_set:
                link.is_sampling_set = True
                await configure_sampling(link)
        finally:
            station.is_being_prepared = False

    async def _set_default(self, link: OcppConnection) -> None:
        station = link.station
        station.default_due_s = inf
        station.record.is_released = False
        safe_a = float(floor_tenths(station.safe_a)) / 10
        for connector in station.connectors:
            connector.ledger.raise_default(safe_a)
        answer = await install_safe_current(link, safe_a, self._store)
        station.save_record()
        self._log(station.spec.id, "safe_a", safe_a, answer)
        station.accepted_safe_a, station.default_failure = (safe_a, None) if answer == "accepted" else (None, answer)
        if answer != "accepted":
            station.default_due_s = min(station.default_due_s, self._clock() + _RETRY_S)
            return
        self._store.post(put_setting, default_current_key(station.spec.id), safe_a)
        station.lacks_default = False
        for connector in station.connectors:
            connector.ledger.lower_default(safe_a, self._clock(), is_vacant=connector.is_vacant)

    async def _set_limit(
        self, connector: Connector, link: OcppConnection, session: Session, lease: Lease, now_s: float
    ) -> None:
        """Send a limit. If it is dated for a clock that is ahead, it lasts longer once that clock is set right."""
        ahead_s = link.station.clock.limit_offset_s
        answer = await set_limit(link, connector, session, lease, now_s)
        self._enter_answer(connector.ledger, lease, answer)
        if ahead_s > 0 and answer != "refused" and connector.session:
            connector.ledger.assume_lease(lease.current_a, lease.expires_s + ahead_s)
        self._log(connector.name, "limit_a", lease.current_a, answer)
        if answer == "accepted":
            await verify_limit(link, connector, lease.current_a, now_s)

    async def _set_power(self, battery: LiveBattery, power_kw: float, lease: Lease) -> None:
        """Write a set-point. A write that fails may have been applied in part, so it counts as unanswered."""
        answer: Answer = "accepted" if await battery.device.set_power(power_kw, self._validity_s) else "unanswered"
        if battery.set_kw is None or abs(power_kw - battery.set_kw) > _STEP_SHARE * abs(power_kw):
            battery.set_s = self._clock()
        battery.set_kw = power_kw if answer == "accepted" else None
        self._enter_answer(battery.ledger, lease, answer)
        self._log(battery.entry.name, "power_kw", power_kw, answer)

    def _enter_answer(self, ledger: LimitLedger, lease: Lease, answer: Answer) -> None:
        if answer == "accepted":
            ledger.accept(lease, self._clock())
        elif answer == "refused":
            ledger.refuse(lease, self._clock())
        else:
            ledger.mark_unanswered(lease)

    def _log(self, device: str, kind: str, value: float, answer: Answer) -> None:
        self.answers[answer] += 1
        self._store.post(log_command, self._clock(), device, kind, value, answer)
