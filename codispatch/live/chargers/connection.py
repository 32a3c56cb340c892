"""One charger's connection: what both OCPP versions share of its calls and our commands, and a rate limit."""

import asyncio
import logging
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from ocpp.messages import Call
from websockets import CloseCode, ConnectionClosed
from websockets.asyncio.server import ServerConnection

from codispatch.live.chargers.conformance import departures_from_schema
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.profiles import Profile
from codispatch.live.chargers.rpc import MAX_MESSAGE_BYTES, NO_REPLY, Fields, RpcConnection, RpcError, field_of, objects
from codispatch.live.chargers.stations import HEARTBEAT_S, ChargingStation
from codispatch.live.clock import stamp

if TYPE_CHECKING:
    from codispatch.live.backend.relay import Relay

Answer = Literal["accepted", "refused", "unanswered"]
Handler = Callable[[Fields, Fields | None], Awaitable[Fields]]
"""Takes a call's payload, and the backend's reply if one decides the call. Returns our own reply."""

ANSWER_TIMEOUT_S = 10
_BOOT_WAIT_S = 5
_MAX_TOKENS = 100.0
_TOKENS_PER_S = 5.0
_BYTES_PER_TOKEN = 2048
_DELAY_PER_TOKEN_S = 0.02
_MAX_DELAY_S = 2
_PING_INTERVAL_S = 20
_REFUSALS = ("Rejected", "NotSupported", "NotImplemented")
_STAMPED_CALLS = ("StatusNotification", "StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")


def constant(reply: Fields) -> Handler:
    """Return the handler of a call that changes nothing here."""

    async def handler(payload: Fields, decided: Fields | None) -> Fields:
        return reply

    return handler


class OcppConnection(RpcConnection):
    """The part of a charger's connection that both OCPP versions share. `handlers` answers the calls, by action."""

    VERSION: ClassVar[str]
    ACTIONS: ClassVar[frozenset[str]]  # all that the version defines

    def __init__(
        self, central_system: CentralSystem, station: ChargingStation, socket: ServerConnection, relay: "Relay | None"
    ) -> None:
        super().__init__(socket, self.VERSION)
        self.central_system = central_system
        self.station = station
        self.relay = relay
        self.password = station.spec.password  # with which it has logged in
        self.rate_units: list[str] = []  # those that it allows, once it has been asked
        self.is_sampling_set = False
        self.offers_schedule = True  # until it has answered `GetCompositeSchedule` with an error, or not at all
        self.handlers: dict[str, Handler] = {
            "Heartbeat": self.on_heartbeat,
            "DataTransfer": constant({"status": "UnknownVendorId"}),
            "FirmwareStatusNotification": constant({}),
            "LogStatusNotification": constant({}),
            "SecurityEventNotification": self.on_security_event,
        } | self.own_handlers()
        self._opened_s = self._refilled_s = central_system.clock()
        self._tokens = _MAX_TOKENS
        self._has_sent_call = False

    @abstractmethod
    def own_handlers(self) -> dict[str, Handler]:
        """Return the handlers that are particular to the version."""

    @abstractmethod
    async def set_profile(self, profile: Profile) -> Answer:
        """Send a charging profile."""

    @abstractmethod
    async def clear_profiles(self, *, profile_id: int | None = None, purpose: str | None = None) -> Answer:
        """Clear the profile with an id, or all of a purpose. That there is none counts as accepted."""

    @abstractmethod
    async def composite_schedule(self, connector: int, unit: str) -> Any:
        """Return the schedule that the charger makes of all its profiles for a connector, or None if it gives none."""

    @abstractmethod
    async def read_setting(self, name: str) -> str | None:
        """Return the value of a setting, or None if the charger does not tell it."""

    @abstractmethod
    async def write_setting(self, name: str, value: str) -> Any:
        """Change a setting, and return the answer's status, or None if there is none."""

    @abstractmethod
    async def ask_for_report(self, connector: int) -> None:
        """Ask for a message that names the transaction at a connector."""

    @property
    def ready(self) -> bool:
        """Whether the charger may be sent commands: it has made a call, or has had the time to boot."""
        return self._has_sent_call or self.central_system.clock() >= self._opened_s + _BOOT_WAIT_S

    async def command(self, action: str, payload: Fields) -> Answer:
        """Send a call to the charger, and classify its answer. After one that cannot be read, either limit may hold."""
        try:
            reply = await self.call(action, payload, timeout_s=ANSWER_TIMEOUT_S)
        except RpcError:
            return "refused"
        except NO_REPLY:
            return "unanswered"
        status = field_of(reply, "status")
        if status == "Accepted" or (action, status) == ("ClearChargingProfile", "Unknown"):
            return "accepted"
        return "refused" if status in _REFUSALS else "unanswered"

    async def query(self, action: str, payload: Fields) -> Any:
        """Send a call to the charger, and return its reply, or None after an error or without an answer."""
        with suppress(RpcError, *NO_REPLY):
            return await self.call(action, payload, timeout_s=ANSWER_TIMEOUT_S)
        return None

    async def listen(self) -> None:
        """Handle the charger's messages until the connection closes."""
        watching = asyncio.create_task(self._watch_for_silence())
        try:
            await self.receive()
        finally:
            watching.cancel()

    def handle_close(self) -> None:
        """Mark the charger as offline, unless it has a newer connection."""
        super().handle_close()
        if (closing := self.socket.protocol.close_sent) and closing.code == CloseCode.MESSAGE_TOO_BIG:
            text = f"It has sent a message above {MAX_MESSAGE_BYTES // 2**20} MiB, so its connection is closed."
            self.central_system.alarms.note("nonconforming", self.station.spec.id, text, logging.WARNING)
        if self.station.link is self:
            self.station.link = None
            self.station.offline_since_s = self.central_system.clock()
            if self.relay:
                self.relay.link.wake()

    async def answer(self, call: Call) -> Any:
        """Answer a charger's call. A backend is passed it first, and may decide the reply."""
        if error := self._error_in(call):
            if not self.relay or (reply := await self.relay.forward_unread(call, self.version)) is None:
                raise error
            return reply
        self._observe_clock(call)
        decided = await self.relay.forward(call, self.version) if self.relay else None
        reply = await self.handlers[call.action](call.payload, decided)
        self._has_sent_call = True
        return reply if decided is None else decided

    async def on_heartbeat(self, payload: Fields, decided: Fields | None) -> Fields:
        """Tell the time."""
        return {"currentTime": stamp(self.central_system.clock())}

    async def on_security_event(self, payload: Fields, decided: Fields | None) -> Fields:
        """Log the event's type."""
        self.central_system.alarms.note("security_event", self.station.spec.id, payload["type"])
        return {}

    def accept_boot(self, payload: Fields, vendor: str, model: str) -> Fields:
        """Accept a boot, whatever a backend says, since only an accepted charger takes limits."""
        self.rate_units = []
        self.is_sampling_set = False
        self.central_system.boot(self.station, payload, f"{vendor} {model}")
        return {"currentTime": stamp(self.central_system.clock()), "interval": HEARTBEAT_S, "status": "Accepted"}

    def card_info(self, tag: str) -> Fields:
        """Return the site's own answer to a driver's card, which has the same form in both versions."""
        return {"status": "Accepted" if self.central_system.authorises(tag) else "Invalid"}

    async def admit(self, size_bytes: int) -> None:
        """Charge a message to a token bucket. If the tokens do not suffice, delay the charger."""
        now_s = self.central_system.clock()
        cost = 1 + size_bytes // _BYTES_PER_TOKEN
        self._tokens = min(self._tokens + _TOKENS_PER_S * max(now_s - self._refilled_s, 0), _MAX_TOKENS)
        self._refilled_s = now_s
        if self._tokens >= cost:
            self._tokens -= cost
        else:
            await asyncio.sleep(min(_DELAY_PER_TOKEN_S * cost, _MAX_DELAY_S))

    def count(self, result: str) -> None:
        """Count a message for the metrics."""
        self.central_system.messages[result] += 1

    def _error_in(self, call: Call) -> RpcError | None:
        """Return the protocol's error for a call that cannot be used here. Log one that bends the schema, once."""
        if call.action not in self.handlers:
            code = "NotSupported" if call.action in self.ACTIONS else "NotImplemented"
            return RpcError(code, "This server does not take this action.")
        places, error = departures_from_schema(call, self.version)
        if places and (call.action, error is None) not in self.station.nonconforming:
            self.station.nonconforming.add((call.action, error is None))
            outcome = "It cannot be used" if error else "The rest is used"
            text = f"Its {call.action} breaks OCPP's schema at {', '.join(places[:5])}. {outcome}."
            self.central_system.alarms.note("nonconforming", self.station.spec.id, text, logging.WARNING)
        return error

    def _observe_clock(self, call: Call) -> None:
        if call.action in _STAMPED_CALLS:
            last_entry = objects(call.payload.get("meterValue"))[-1:]
            time = call.payload.get("timestamp") or field_of(last_entry, "timestamp")
            may_be_old = call.action == "StatusNotification" or call.payload.get("offline") is True
            self.central_system.observe_clock(self.station, str(time), may_be_old=may_be_old)

    async def _watch_for_silence(self) -> None:
        """Close the connection when neither a message nor a pong shows life. Some chargers never answer a ping."""
        loop = asyncio.get_running_loop()
        patience_s = inf
        with suppress(ConnectionClosed):
            pong = asyncio.ensure_future(await self.socket.ping())
            while loop.time() - self.heard_s <= min(patience_s, 2.5 * self.station.record.heartbeat_s):
                await asyncio.sleep(_PING_INTERVAL_S)
                if pong.done() and not pong.cancelled() and not pong.exception():
                    self.heard_s, patience_s = loop.time(), 1.5 * _PING_INTERVAL_S
                    pong = asyncio.ensure_future(await self.socket.ping())
            self.socket.transport.abort()
