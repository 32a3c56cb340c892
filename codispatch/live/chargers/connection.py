"""One charger's connection: OCPP-J framing and errors, charging profiles, and a rate limit on its messages."""

import asyncio
import json
import logging
import sys
from abc import abstractmethod
from contextlib import suppress
from typing import Any, ClassVar, NoReturn
from uuid import uuid4

import ocpp.messages
from ocpp.charge_point import ChargePoint
from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, MessageType, validate_payload
from ocpp.routing import on
from websockets import ConnectionClosed
from websockets.asyncio.server import ServerConnection

from codispatch.live.chargers.conformance import departures_from_schema
from codispatch.live.chargers.connectors import Answer, ChargingStation
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.samples import Fields
from codispatch.live.clock import stamp
from codispatch.live.safety.alarms import printable
from codispatch.live.storage.sessions import Session

HEARTBEAT_S = 120
_DEFAULT_PROFILE_ID = 1
_LIMIT_PROFILE_ID = 100  # The connector's number is added.
_BACKDATE_S = 300  # A limit starts this long ago, so that it applies at a charger whose clock is slow.
_YEAR_2000_S = 946_684_800  # The safe current starts then, so that it applies even after a charger's clock is reset.
_ANSWER_TIMEOUT_S = 10
_BOOT_WAIT_S = 5
_MAX_TOKENS = 100.0
_TOKENS_PER_S = 5.0
_BYTES_PER_TOKEN = 2048
_DELAY_PER_TOKEN_S = 0.02
_PROFILE: Fields = {"stack_level": 0, "charging_profile_kind": "Absolute"}
_PING_INTERVAL_S = 20
_REFUSALS = ("Rejected", "NotSupported")
_LOG = logging.getLogger("codispatch.live")

ocpp.messages.ASYNC_VALIDATION = False  # Threads gain nothing here, and a reply must go out before the next command.


class _RedactingLogger(logging.Logger):
    """A logger that reports only failed handlers, since the `ocpp` library logs whole messages with drivers' tags."""

    def handle(self, record: logging.LogRecord) -> None:
        """Log the exception of a record that has one, and drop all else."""
        if record.exc_info:
            _LOG.error("A charger's message could not be handled: %s", printable(repr(sys.exception())))


def _reject_constant(name: str) -> NoReturn:
    raise ValueError(name)


def _parse_frame(raw: str | bytes) -> list[Any]:
    """Parse an OCPP-J frame. An unreadable one gets no message type, and the id that OCPP 2.0.1 reserves for that."""
    with suppress(ValueError, RecursionError):
        frame = json.loads(raw, parse_constant=_reject_constant) if isinstance(raw, str) else None
        if isinstance(frame, list) and len(frame) >= 3 and isinstance(frame[1], str) and len(frame[1]) <= 36:
            return frame
    return [None, "-1"]


def _schedule(current_a: float, start_s: float) -> Fields:
    """Return a charging schedule of one constant current, in the fields that both OCPP versions share."""
    period = {"start_period": 0, "limit": current_a}
    return {"start_schedule": stamp(start_s), "charging_rate_unit": "A", "charging_schedule_period": [period]}


class OcppConnection(ChargePoint):  # type: ignore[misc]
    """The part of a charger's connection that both OCPP versions share. It implements `ChargerLink`.

    Each `on_*` method answers the call that its decorator names. `_call_result` is the version's module of answers.
    """

    version: str
    error_codes: ClassVar[dict[str, str]] = {}
    """The version's error codes, where they differ from those of OCPP 2.0.1."""

    def __init__(self, central_system: CentralSystem, station: ChargingStation, socket: ServerConnection) -> None:
        super().__init__(station.spec.id, socket, _ANSWER_TIMEOUT_S, _RedactingLogger("ocpp", logging.ERROR))
        self.central_system = central_system
        self.station = station
        self.socket = socket
        self._opened_s = self._refilled_s = central_system.clock()
        self._heard_s = asyncio.get_running_loop().time()
        for handlers in self.route_map.values():
            handlers["_skip_schema_validation"] = True  # `_require_usable` takes its place.
        self._tokens = _MAX_TOKENS
        self._has_sent_call = False
        self._awaited_ids = set[str]()
        self._calls = set[asyncio.Task[Any]]()

    @property
    def ready(self) -> bool:
        """Whether the charger may be sent commands: it has made a call, or has had the time to boot."""
        return self._has_sent_call or self.central_system.clock() >= self._opened_s + _BOOT_WAIT_S

    async def set_default(self, current_a: float) -> Answer:
        """Send a `TxDefaultProfile` that never ends. It applies to every session without a limit of its own."""
        profile = _PROFILE | {"charging_profile_purpose": "TxDefaultProfile"}
        return await self.send_profile(_DEFAULT_PROFILE_ID, profile, _schedule(current_a, _YEAR_2000_S), None)

    async def set_limit(self, session: Session, current_a: float, now_s: float, expires_s: float) -> Answer:
        """Send a `TxProfile` that limits one session until `expires_s`."""
        start_s = int(now_s) - _BACKDATE_S
        profile = _PROFILE | {"charging_profile_purpose": "TxProfile", "valid_to": stamp(expires_s)}
        schedule = _schedule(current_a, start_s) | {"duration": int(expires_s) - start_s}
        return await self.send_profile(_LIMIT_PROFILE_ID + session.connector, profile, schedule, session)

    @abstractmethod
    async def send_profile(self, profile_id: int, profile: Fields, schedule: Fields, session: Session | None) -> Answer:
        """Send `SetChargingProfile` in the version's format, for one session or, without one, for the whole charger."""

    @abstractmethod
    async def ask_for_samples(self) -> None:
        """Configure the charger to report its energy, currents and power at regular intervals."""

    def authorisation(self, tag: str) -> Fields:
        """Return the answer to a driver's tag, which has the same form in both versions."""
        return {"status": "Accepted" if self.central_system.authorises(tag) else "Invalid"}

    @on("Heartbeat")
    def on_heartbeat(self, **_: Any) -> Any:
        return self._call_result.Heartbeat(stamp(self.central_system.clock()))

    @on("DataTransfer")
    def on_data(self, **_: Any) -> Any:
        return self._call_result.DataTransfer("UnknownVendorId")

    @on("FirmwareStatusNotification")
    def on_firmware(self, **_: Any) -> Any:
        return self._call_result.FirmwareStatusNotification()

    @on("SecurityEventNotification")
    def on_security(self, type: str, **_: Any) -> Any:
        self.central_system.alarms.note("security_event", self.id, type)
        return self._call_result.SecurityEventNotification()

    async def listen(self) -> None:
        """Handle the charger's messages until the connection closes."""
        self._calls.add(asyncio.create_task(self._watch_for_silence()))
        try:
            async for raw in self.socket:
                self._heard_s = asyncio.get_running_loop().time()
                await self._route(raw)
                await asyncio.sleep(0)  # Otherwise a backlog of frames would block the other chargers.
        finally:
            for task in self._calls:
                task.cancel()

    async def command(self, payload: Any) -> Answer:
        """Send a call to the charger, and classify its answer.

        The payload is not validated against OCPP's schemas, since that would delay a reduction for all chargers.
        The tests validate it with a strict peer.
        """
        unique_id = str(uuid4())
        self._awaited_ids.add(unique_id)
        task = asyncio.create_task(self.call(payload, unique_id=unique_id, skip_schema_validation=True))
        self._calls.add(task)
        try:
            await asyncio.wait([task])
        finally:
            task.cancel()
            self._awaited_ids.discard(unique_id)
            self._calls.discard(task)
        if task.cancelled() or task.exception():  # No answer, or one that cannot be read: either limit may hold.
            return "unanswered"
        status = getattr(task.result(), "status", "Rejected")  # A CALLERROR has none.
        return "accepted" if status == "Accepted" else "refused" if status in _REFUSALS else "unanswered"

    async def _route(self, raw: str | bytes) -> None:
        """Pass a reply to the command that awaits it, or a call to its handler, or else answer with an error."""
        kind, unique_id, *rest = _parse_frame(raw)
        if kind in (MessageType.CallResult, MessageType.CallError) and unique_id in self._awaited_ids:
            self._awaited_ids.discard(unique_id)
            reply = CallResult(unique_id, rest[0]) if kind == MessageType.CallResult else None
            return self._response_queue.put_nowait(reply or CallError(unique_id, "GenericError", "", {}))
        await self._keep_to_rate_limit(len(raw))
        if kind in (MessageType.CallResult, MessageType.CallError):
            return None
        if kind != MessageType.Call or len(rest) != 2 or not isinstance(rest[0], str):
            return await self._send_error(unique_id, "RpcFrameworkError", "This is no OCPP-J call.")
        try:
            await self._require_usable(call := Call(unique_id, *rest))
            await self._handle_call(call)
        except OCPPError as error:
            return await self._send_error(unique_id, error.code, error.description)
        except RecursionError:
            return await self._send_error(unique_id, "FormatViolation", "The payload is nested too deeply.")
        self._has_sent_call = True
        self.central_system.messages["answered"] += 1

    async def _require_usable(self, call: Call) -> None:
        """Raise the protocol's error for a call that cannot be used. Log one that only bends the schema, once."""
        if call.action not in self.route_map:
            return
        places, is_usable = departures_from_schema(call, self.version)
        if places and (call.action, is_usable) not in self.station.nonconforming:
            self.station.nonconforming.add((call.action, is_usable))
            outcome = "The rest is used" if is_usable else "It is refused"
            text = f"Its {call.action} breaks OCPP's schema at {', '.join(places[:5])}. {outcome}."
            self.central_system.alarms.note("nonconforming", self.id, text, logging.WARNING)
        if not is_usable:
            await validate_payload(call, self.version)

    async def _watch_for_silence(self) -> None:
        """Close the connection when neither a message nor a pong shows life. Some chargers never answer a ping."""
        loop = asyncio.get_running_loop()
        patience_s = 2.5 * HEARTBEAT_S
        with suppress(ConnectionClosed):
            pong = asyncio.ensure_future(await self.socket.ping())
            while loop.time() - self._heard_s <= patience_s:
                await asyncio.sleep(_PING_INTERVAL_S)
                if pong.done() and not pong.cancelled() and not pong.exception():
                    self._heard_s, patience_s = loop.time(), 1.5 * _PING_INTERVAL_S
                    pong = asyncio.ensure_future(await self.socket.ping())
            self.socket.transport.abort()

    async def _keep_to_rate_limit(self, size_bytes: int) -> None:
        """Charge a message to a token bucket. If the tokens do not suffice, delay the charger."""
        now_s = self.central_system.clock()
        cost = 1 + size_bytes // _BYTES_PER_TOKEN
        self._tokens = min(self._tokens + _TOKENS_PER_S * max(now_s - self._refilled_s, 0), _MAX_TOKENS)
        self._refilled_s = now_s
        if self._tokens >= cost:
            self._tokens -= cost
        else:
            await asyncio.sleep(_DELAY_PER_TOKEN_S * cost)

    async def _send_error(self, unique_id: str, code: str, text: str) -> None:
        self.central_system.messages["error"] += 1
        await self.socket.send(CallError(unique_id, self.error_codes.get(code, code), text[:200], {}).to_json())
