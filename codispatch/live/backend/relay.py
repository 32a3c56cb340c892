"""Pass a charger's calls on to the backend, and decide cards and transaction ids while the backend does not."""

import json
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
from codispatch.live.storage import outbox
from codispatch.live.storage.database import Store
from codispatch.live.storage.outbox import Message

_SCHEDULING_CALLS = ("NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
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
        self._sampled_s = dict[int, float]()  # the time of the last periodic sample that was passed on, by connector
        commands = BackendCommands(central_system, station, store, cards)
        self.link = BackendLink(
            central_system, station, store, tls, answer_command=commands.answer, handle_reply=self._handle_reply
        )

    async def forward(self, call: Call, version: str) -> Fields | None:
        """Pass a call on. Return the reply if the backend decides it, or the cache of cards in its place.

        Questions go ahead of the queue. All else is on the disk before this returns.
        """
        if call.action == "Heartbeat":
            self.link.is_heartbeat_due = True
            self.link.wake()
        elif call.action == "Authorize":
            return await self._authorise(call, version)
        elif call.action == "DataTransfer":
            if (reply := await self.link.ask(call)) is None:
                raise RpcError("InternalError", "The backend does not answer.")
            return reply
        elif call.action in _SCHEDULING_CALLS:  # The profiles are ours, unless the site is only watched.
            return await self.link.ask(call) if self._central_system.site.live.watch_only else None
        elif not self._is_surplus_sample(call, version):
            return await self._queue(call, version)
        return None

    async def _authorise(self, call: Call, version: str) -> Fields:
        tag = tag_in(call.payload) or ""
        with suppress(RpcError):
            if info := info_in(reply := await self.link.ask(call), version):
                self._cards.remember(tag, info)
                return reply
        return {INFO_KEY[version]: {"status": self._cards.offline_status(tag)}}

    async def _queue(self, call: Call, version: str) -> Fields | None:
        """Queue a call. For a card, a transaction id or a final cost, wait for the backend's reply if it is up."""
        payload, digest = call.payload, _digest(call)
        is_start = call.action == "StartTransaction"
        tag = tag_in(payload) if is_start or call.action == "TransactionEvent" else None
        event = payload["eventType"] if call.action == "TransactionEvent" else None
        with_receipt = tag is not None or call.action == "StopTransaction" or event in ("Started", "Ended")
        message = Message(self._station.spec.id, version, call.action, payload)
        try:
            now_s = self._central_system.clock()
            message = await self._store.write(outbox.add, message, digest, now_s, with_receipt=with_receipt)
        except sqlite3.Error:
            if digest:  # The charger repeats a transaction's message. Without its boot, it would take no limit.
                raise
        self.link.wake()
        if message.receipt is None or (tag is None and event != "Ended"):
            return None
        reply = await self.link.reply_to(message) if message.id else None
        reply = reply if isinstance(reply, dict) else {}
        if tag is None:
            return reply
        transaction_id, status = await self._store.write(outbox.decision, message.receipt, needs_id=is_start)
        info = info_in(reply, version) or {"status": status or self._cards.offline_status(tag)}
        return reply | {INFO_KEY[version]: info} | ({"transactionId": transaction_id} if is_start else {})

    def _is_surplus_sample(self, call: Call, version: str) -> bool:
        """Return whether a call holds only periodic samples beyond those that the backend has asked for.

        In OCPP 2.0.1 none is left out, since a gap in the events' numbers would look like a loss.
        """
        interval_s = self._station.record.sample_interval_s
        if (version, call.action) != ("1.6", "MeterValues") or interval_s is None:
            return False
        entries = objects(call.payload["meterValue"])
        samples = [sample for entry in entries for sample in objects(entry.get("sampledValue"))]
        time_s = parse_time_s(str(field_of(entries, "timestamp")))
        if time_s is None or any(sample.get("context", "Sample.Periodic") != "Sample.Periodic" for sample in samples):
            return False
        connector = call.payload["connectorId"]
        elapsed_s = abs(time_s - self._sampled_s.get(connector, -inf))
        if not interval_s or 0 < elapsed_s < interval_s - SAMPLE_INTERVAL_S / 2:
            return True
        self._sampled_s[connector] = time_s
        return False

    async def _handle_reply(self, message: Message, reply: Any, given_id: int | None) -> None:
        """Remember the backend's decision on a card, and apply it to a session that has started without it."""
        if not (info := info_in(reply, message.version)):
            return
        if (tag := tag_in(message.payload)) is not None:
            self._cards.remember(tag, info)
        transaction = field_of(message.payload, "transactionInfo", "transactionId") or given_id
        if transaction is not None and message.payload.get("eventType") != "Ended":
            await self._central_system.authorise(message.charger, transaction, authorised=info["status"] == "Accepted")
