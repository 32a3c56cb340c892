"""Pass a charger's calls on to the backend, and decide cards and transaction ids while the backend does not."""

import json
import re
import sqlite3
import ssl
from contextlib import suppress
from hashlib import sha256
from math import inf
from typing import Any

from ocpp.messages import Call

from codispatch.live.backend.cards import INFO_KEY, AuthorisationCache, info_in, tag_in
from codispatch.live.backend.commands import BackendCommands
from codispatch.live.backend.link import BackendLink
from codispatch.live.chargers.configuration import SAMPLE_INTERVAL_S
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.rpc import Fields, RpcError, field_of, objects
from codispatch.live.chargers.stations import ChargingStation
from codispatch.live.clock import parse_time_s
from codispatch.live.safety.alarms import printable
from codispatch.live.storage import outbox, sessions
from codispatch.live.storage.database import Database, Store
from codispatch.live.storage.outbox import Message

_MAX_SESSION_CARDS = 100
_SCHEDULING_CALLS = ("NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
_REPORTS = (  # A backend may wait for these before it accepts a boot.
    "NotifyCustomerInformation",
    "NotifyDisplayMessages",
    "NotifyMonitoringReport",
    "NotifyReport",
    "ReportChargingProfiles",
)
_IDENTIFYING_FIELDS = {  # Those that a charger keeps when it repeats a transaction's message.
    "StartTransaction": ("connectorId", "timestamp", "meterStart"),
    "StopTransaction": ("transactionId", "timestamp", "meterStop"),
    "MeterValues": ("connectorId", "evseId", "transactionId", "meterValue"),
    "TransactionEvent": ("transactionInfo", "eventType", "seqNo", "timestamp"),
}


def _digest(call: Call) -> str | None:
    """Return what a repeat of a transaction's message is recognised by, or None for any other message."""
    if not (keys := _IDENTIFYING_FIELDS.get(call.action)):
        return None
    return sha256(json.dumps([call.action, *map(call.payload.get, keys)], sort_keys=True).encode()).hexdigest()


class Relay:
    """Stands between one charger and the backend."""

    def __init__(
        self,
        central_system: CentralSystem,
        station: ChargingStation,
        store: Store,
        cards: AuthorisationCache,
        tls: ssl.SSLContext | None,
    ) -> None:
        self._central_system = central_system
        self._station = station
        self._store = store
        self._cards = cards
        commands = BackendCommands(central_system, station, store, cards)
        self.link = BackendLink(
            central_system, station, store, tls, answer_command=commands.answer, store_reply=self._store_reply
        )

    async def forward(self, call: Call, version: str) -> Fields | None:
        """Pass a call on. Return the reply if the backend decides it, or the cache of cards in its place.

        Questions and requested reports go ahead of the queue. All else is on the disk before this returns.
        """
        if call.action in ("BootNotification", "Heartbeat"):  # The link sends these itself.
            self.link.is_heartbeat_due |= call.action == "Heartbeat"
            self.link.wake()
        elif call.action == "Authorize":
            return await self._authorise(call, version)
        elif call.action == "DataTransfer":
            if (reply := await self.link.ask(call)) is None:
                raise RpcError("InternalError", "The backend does not answer.")
            return reply
        elif call.action in _SCHEDULING_CALLS:  # The profiles are ours, unless the site is only watched.
            return await self.link.ask(call) if self._central_system.site.live.watch_only else None
        elif call.action in _REPORTS:
            return await self.link.ask(call)
        elif not self._is_extra_sample(call, version):
            return await self._forward_in_order(call, version)
        return None

    async def forward_unread(self, call: Call, version: str) -> Any:
        """Pass on a call that the site cannot use, and return the reply, or None if there is none."""
        if call.action in _IDENTIFYING_FIELDS and isinstance(call.payload, dict):
            return await self._forward_in_order(call, version) or {}
        return await self.link.ask(call)

    async def _authorise(self, call: Call, version: str) -> Fields:
        tag = tag_in(call.payload) or ""
        with suppress(RpcError):
            if info := info_in(reply := await self.link.ask(call), version):
                self._cards.remember(tag, info, start_follows=True)
                return reply
        return {INFO_KEY[version]: {"status": self._cards.offline_status(tag, is_start=False)}}

    async def _forward_in_order(self, call: Call, version: str) -> Fields | None:
        """Queue a call. If it needs a decision on a card, or the final cost, wait for the backend while that is up."""
        message = Message(self._station.spec.id, version, call.action, call.payload)
        event = call.payload.get("eventType") if call.action == "TransactionEvent" else None
        tag = tag_in(call.payload) if event else None
        needs_decision = call.action == "StartTransaction" or (
            tag is not None and event != "Ended" and not self._has_accepted_card(message.reference)
        )
        is_start_or_stop = call.action == "StopTransaction" or event in ("Started", "Ended")
        message = await self._queue(message, _digest(call), with_receipt=needs_decision or is_start_or_stop)
        is_other_card = tag is not None and not self._is_own_card(message, tag)
        reply = await self.link.reply_to(message) if needs_decision or is_other_card or event == "Ended" else None
        reply = reply if isinstance(reply, dict) else {}
        if needs_decision:
            return await self._decide(message, reply)
        if tag is not None:
            status = self._cards.offline_status(tag, is_start=False) if is_other_card else "Accepted"
            return {INFO_KEY[version]: {"status": status}} | reply
        return reply or None

    def _is_own_card(self, message: Message, tag: str) -> bool:
        """Return whether a card is the one that was accepted for an event's transaction."""
        return self._station.record.session_cards.get(printable(message.reference)) == self._cards.digest(tag)

    def _has_accepted_card(self, reference: str | None) -> bool:
        running = [connector.session for connector in self._station.connectors if connector.session]
        return any(item.reference == printable(reference) and item.has_card and item.authorised for item in running)

    async def _queue(self, message: Message, digest: str | None, *, with_receipt: bool) -> Message:
        """Store a message. If that fails, only a transaction's message is refused, since the charger repeats those."""
        try:
            now_s = self._central_system.clock()
            message = await self._store.write(outbox.add, message, digest, now_s, with_receipt=with_receipt)
        except sqlite3.Error:
            if digest:
                raise
        self.link.wake()
        return message

    async def _decide(self, message: Message, reply: Fields) -> Fields:
        """Complete the backend's reply, or its absence, with the decision on the card and with a transaction id."""
        is_start = message.action == "StartTransaction"

        tag = tag_in(message.payload) or ""
        offline_status = self._cards.offline_status(tag, is_start=True)
        transaction_id, status = await self._store.write(outbox.decide, message, offline_status)
        if status == "Accepted" and message.reference:
            record = self._station.record
            latest = [*record.session_cards.items(), (printable(message.reference), self._cards.digest(tag))]
            record.session_cards = dict(latest[-_MAX_SESSION_CARDS:])
            self._station.save_record()
        info = info_in(reply, message.version) or {"status": status}
        return reply | {INFO_KEY[message.version]: info} | ({"transactionId": transaction_id} if is_start else {})

    def _is_extra_sample(self, call: Call, version: str) -> bool:
        """Return whether a call holds only periodic samples beyond those that the backend has asked for.

        In OCPP 2.0.1 none is left out, since a gap in the events' numbers would look like a loss.
        """
        interval_s = self._station.record.sample_interval_s
        if (version, call.action) != ("1.6", "MeterValues") or interval_s is None:
            return False
        entries = objects(call.payload["meterValue"])
        samples = [sample for entry in entries for sample in objects(entry.get("sampledValue"))]
        is_periodic = all(sample.get("context", "Sample.Periodic") == "Sample.Periodic" for sample in samples)
        time_s = parse_time_s(str(field_of(entries, "timestamp")))
        connector = self._central_system.connector(self._station.spec.id, call.payload["connectorId"])
        if time_s is None or not is_periodic or not connector:
            return False
        if 0 < abs(time_s - connector.relayed_sample_s) < (interval_s or inf) - SAMPLE_INTERVAL_S / 2:
            return True
        connector.relayed_sample_s = time_s
        return False

    async def _store_reply(self, message: Message, reply: Any) -> None:
        """Mark a message as delivered, and apply the backend's decision on a card to a session that runs already."""
        info = info_in(reply, message.version)
        is_accepted = not info or info["status"] == "Accepted"
        backend_id = _transaction_id_in_reply(reply, is_accepted) if message.action == "StartTransaction" else None
        tag = tag_in(message.payload)
        is_stop = message.action == "StopTransaction" or message.payload.get("eventType") == "Ended"
        # A later event may end the session's credit, but the refusal of a stranger's card does not.
        is_revoked = not is_accepted and (tag is None or self._is_own_card(message, tag))
        decides = not is_stop and (message.receipt is not None or is_revoked)

        def store(db: Database) -> int | str | None:
            outbox.mark_delivered(db, message, backend_id, info["status"] if info else "Accepted")
            given_id = outbox.outcome(db, message.receipt)[0]
            transaction = printable(message.reference) if message.reference else given_id
            if not decides or transaction is None or (tag is None and not info):
                return None
            sessions.authorise(db, message.charger, transaction, is_accepted)
            return transaction

        transaction = await self._store.write(store)
        if info and tag is not None and not (is_stop and is_accepted):
            self._cards.remember(tag, info)
        if transaction is not None:  # This also reaches a session that has been stored only since.
            await self._central_system.authorise(message.charger, transaction, authorised=is_accepted)


def _transaction_id_in_reply(reply: Any, is_accepted: bool) -> int:
    """Return the id in the reply to a start. A refusal may lack it, and then gets OCPP's id for an unknown one."""
    given = str(field_of(reply, "transactionId"))
    if re.fullmatch(r"-?[0-9]{1,18}", given):
        return int(given)
    if is_accepted:
        raise RpcError("no transaction id")
    return -1
