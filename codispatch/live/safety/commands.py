"""Send limits and set-points, and enter the answers in the ledgers. Nothing here waits for a device."""

import asyncio
from collections.abc import Coroutine
from math import inf
from typing import Any

from codispatch.live.chargers.connectors import Answer, ChargerLink, ChargingStation, Connector
from codispatch.live.chargers.ocpp_events import default_current_key
from codispatch.live.clock import Clock
from codispatch.live.modbus.plant import LiveBattery
from codispatch.live.safety.current_limits import ceil_tenths, floor_tenths
from codispatch.live.safety.limit_ledger import Lease, LimitLedger
from codispatch.live.storage.database import Store, log_command, put_setting
from codispatch.live.storage.sessions import Session

_RETRY_S = 30
_MIN_RAISE_A = 0.5
_DEAD_BAND_KW = 0.05


class Commands:
    """Sends each command in a task of its own. `underway` holds these tasks, and `answers` counts their outcomes."""

    def __init__(self, store: Store, clock: Clock, validity_s: float) -> None:
        self._store = store
        self._clock = clock
        self._validity_s = validity_s
        self.underway = set[asyncio.Task[None]]()
        self.answers = dict.fromkeys(("accepted", "refused", "unanswered"), 0)

    def send_safe_current(self, station: ChargingStation, now_s: float) -> None:
        """Send a charger its safe current as the default profile, if that is due."""
        if station.link and station.link.ready and now_s >= station.default_due_s:
            station.default_due_s = inf
            self._start(self._set_default(station, station.link))

    def send_limit(self, connector: Connector, current_a: float, now_s: float) -> None:
        """Send a session's limit if it is lower, higher by at least 0.5 A, or due for renewal."""
        link = connector.station.link
        if not link or not link.ready or not connector.session:
            return
        changes = not 0 <= current_a - connector.ledger.limit_a(now_s) < _MIN_RAISE_A
        if self._is_due(connector.ledger, current_a, now_s, changes=changes):
            lease = connector.ledger.send(current_a, now_s, int(now_s + self._validity_s))
            self._start(self._set_limit(connector, link, connector.session, lease, now_s))

    def send_set_point(self, battery: LiveBattery, power_kw: float, now_s: float) -> None:
        """Send a battery's set-point if it leaves the dead band, lowers the charging current or is due for renewal."""
        current_a = float(ceil_tenths(max(power_kw, 0) * battery.a_per_kw.max())) / 10
        changes = battery.set_kw is None or abs(power_kw - battery.set_kw) >= _DEAD_BAND_KW
        if self._is_due(battery.ledger, current_a, now_s, changes=changes or current_a < battery.ledger.limit_a(now_s)):
            lease = battery.ledger.send(current_a, now_s, now_s + self._validity_s)
            self._start(self._set_power(battery, power_kw, lease))

    def _is_due(self, ledger: LimitLedger, current_a: float, now_s: float, *, changes: bool) -> bool:
        """Return whether to send now: for a change, after a failure, or when half the lease's validity is over.

        One command is underway at a time. After a refusal there is a pause, except for a lower limit.
        """
        paused = ledger.failure == "refused" and now_s < ledger.sent_s + _RETRY_S and current_a >= ledger.sent_a
        if ledger.pending or paused:
            return False
        remaining_s = ledger.accepted.expires_s - now_s if ledger.accepted else 0
        return changes or bool(ledger.failure) or remaining_s <= self._validity_s / 2

    def _start(self, command: Coroutine[Any, Any, None]) -> None:
        self.underway.add(task := asyncio.create_task(command))
        task.add_done_callback(self.underway.discard)

    async def _set_default(self, station: ChargingStation, link: ChargerLink) -> None:
        safe_a = float(floor_tenths(station.spec.safe_a)) / 10
        answer = await link.set_default(safe_a)
        self._log(station.spec.id, "safe_a", safe_a, answer)
        if answer != "accepted":
            station.default_failure = answer
            station.default_due_s = min(station.default_due_s, self._clock() + _RETRY_S)
            return
        station.default_failure = None
        self._store.post(put_setting, default_current_key(station.spec.id), safe_a)
        for connector in station.connectors:
            connector.ledger.lower_default(safe_a, self._clock())
        await link.ask_for_samples()

    async def _set_limit(
        self, connector: Connector, link: ChargerLink, session: Session, lease: Lease, now_s: float
    ) -> None:
        answer = await link.set_limit(session, lease.current_a, now_s, lease.expires_s)
        self._enter_answer(connector.ledger, lease, answer)
        self._log(connector.name, "limit_a", lease.current_a, answer)

    async def _set_power(self, battery: LiveBattery, power_kw: float, lease: Lease) -> None:
        """Write a set-point. A write that fails may have been applied in part, so it counts as unanswered."""
        answer: Answer = "accepted" if await battery.device.set_power(power_kw, self._validity_s) else "unanswered"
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
