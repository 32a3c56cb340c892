"""Send limits and set-points, and keep the ledger by the answers. Nothing here waits for a device."""

import asyncio
from collections.abc import Coroutine
from math import inf
from typing import Any

from codispatch.live.chargers.connectors import Answer, Link, Outlet, Station
from codispatch.live.chargers.ocpp_events import default_key
from codispatch.live.clock import Clock
from codispatch.live.modbus.plant import Battery
from codispatch.live.safety.current_limits import tenths
from codispatch.live.safety.limit_ledger import Account, Claim
from codispatch.live.storage.database import Store, log_command, put_setting
from codispatch.live.storage.sessions import Session

_RETRY_S = 30
_LEAST_RAISE_A = 0.5
_LEAST_CHANGE_KW = 0.05


class Commands:
    def __init__(self, store: Store, clock: Clock, validity_s: float) -> None:
        self._store, self._clock, self._validity_s = store, clock, validity_s
        self.underway = set[asyncio.Task[None]]()
        self.answers = dict.fromkeys(("accepted", "refused", "unanswered"), 0)

    def set_up(self, station: Station, now_s: float) -> None:
        if station.link and station.link.ready and now_s >= station.default_due_s:
            station.default_due_s = inf
            self._start(self._set_default(station, station.link))

    def limit(self, outlet: Outlet, current_a: float, now_s: float) -> None:
        account, link, session = outlet.account, outlet.station.link, outlet.session
        if not link or not link.ready or not session:
            return
        before_a = account.limit_a(now_s)
        if self._is_due(account, current_a, now_s, changes=not 0 <= current_a - before_a < _LEAST_RAISE_A):
            claim = account.send(current_a, now_s, int(now_s + self._validity_s))
            self._start(self._set_limit(outlet, link, session, claim, now_s))

    def set_point(self, battery: Battery, power_kw: float, now_s: float) -> None:
        account, current_a = battery.account, float(-tenths(-max(power_kw, 0) * battery.a_per_kw.max())) / 10
        changes = battery.set_kw is None or abs(power_kw - battery.set_kw) >= _LEAST_CHANGE_KW
        if self._is_due(account, current_a, now_s, changes=changes or current_a < account.limit_a(now_s)):
            self._start(self._set_power(battery, power_kw, account.send(current_a, now_s, now_s + self._validity_s)))

    def _is_due(self, account: Account, current_a: float, now_s: float, *, changes: bool) -> bool:
        """After a refusal there is a pause, but not for a lower limit."""
        pauses = account.trouble == "refused" and now_s < account.sent_s + _RETRY_S and current_a >= account.sent_a
        if account.pending or pauses:
            return False
        left_s = account.granted.expires_s - now_s if account.granted else 0
        return changes or bool(account.trouble) or left_s <= self._validity_s / 2

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self.underway.add(task := asyncio.create_task(work))
        task.add_done_callback(self.underway.discard)

    async def _set_default(self, station: Station, link: Link) -> None:
        safe_a = float(tenths(station.spec.safe_a)) / 10
        answer = await link.set_default(safe_a)
        self._log(station.spec.id, "safe_a", safe_a, answer)
        if answer != "accepted":
            station.default_trouble = answer
            station.default_due_s = min(station.default_due_s, self._clock() + _RETRY_S)
            return
        station.default_trouble = None
        self._store.post(put_setting, default_key(station.spec.id), safe_a)
        for outlet in station.outlets:
            outlet.account.lower_default(safe_a, self._clock())
        await link.ask_for_samples()

    async def _set_limit(self, outlet: Outlet, link: Link, session: Session, claim: Claim, now_s: float) -> None:
        answer = await link.set_limit(session, claim.current_a, now_s, claim.expires_s)
        self._book(outlet.account, claim, answer)
        self._log(outlet.name, "limit_a", claim.current_a, answer)

    async def _set_power(self, battery: Battery, power_kw: float, claim: Claim) -> None:
        """A write that fails may have been taken in part, so it counts as unanswered."""
        answer: Answer = "accepted" if await battery.device.set_power(power_kw, self._validity_s) else "unanswered"
        battery.set_kw = power_kw if answer == "accepted" else None
        self._book(battery.account, claim, answer)
        self._log(battery.entry.name, "power_kw", power_kw, answer)

    def _book(self, account: Account, claim: Claim, answer: Answer) -> None:
        if answer == "accepted":
            account.accept(claim, self._clock())
        elif answer == "refused":
            account.refuse(claim, self._clock())
        else:
            account.give_up(claim)

    def _log(self, device: str, kind: str, value: float, answer: Answer) -> None:
        self.answers[answer] += 1
        self._store.post(log_command, self._clock(), device, kind, value, answer)
