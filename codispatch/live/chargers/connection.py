"""One charger's connection: the framing of OCPP-J, its errors, and a bound on what the charger can cost us."""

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
from ocpp.messages import Call, CallError, CallResult, MessageType
from websockets.asyncio.server import ServerConnection

from codispatch.live.chargers.connectors import Answer, Station
from codispatch.live.chargers.ocpp_events import Desk
from codispatch.live.safety.alarms import printable
from codispatch.live.storage.sessions import Session

HEARTBEAT_S = 120
DEFAULT_PROFILE_ID, FIRST_LIMIT_ID = 1, 100
EARLY_S = 300
"""A limit starts this long ago, so that it is in force at a charger whose clock is slow."""
LONG_AGO_S = 946_684_800
"""The start of 2000, and of the safe current, which has to hold even if the charger's clock has been reset."""

_ANSWER_S = 10
_BOOT_S = 5
_BURST, _PER_S, _UNIT_BYTES = 100.0, 5.0, 2048
_PAUSE_S = 0.02  # For each unit above the allowance.
_NEVER_DROPPED = ("StartTransaction", "StopTransaction", "TransactionEvent")
_REFUSALS = ("Rejected", "NotSupported")
_LOG = logging.getLogger("codispatch.live")

ocpp.messages.ASYNC_VALIDATION = False  # Threads gain nothing here, and a reply must go out before the next command.


class _Discreet(logging.Logger):
    """The library logs whole messages, with drivers' tags. This passes on only that a handler failed."""

    def handle(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            _LOG.error("A charger's message could not be handled: %s", printable(repr(sys.exception())))


def _no_constant(name: str) -> NoReturn:
    raise ValueError(name)


def _frame(raw: str | bytes) -> list[Any]:
    """One that cannot be read has no kind, and the id that OCPP 2.0.1 sets aside for that."""
    with suppress(ValueError, RecursionError):
        frame = json.loads(raw, parse_constant=_no_constant) if isinstance(raw, str) else None
        if isinstance(frame, list) and len(frame) >= 3 and isinstance(frame[1], str) and len(frame[1]) <= 36:
            return frame
    return [None, "-1"]


class Connection(ChargePoint):  # type: ignore[misc]
    version: str
    error_codes: ClassVar[dict[str, str]]
    """Where the version has another name than OCPP 2.0.1."""

    def __init__(self, desk: Desk, station: Station, socket: ServerConnection) -> None:
        super().__init__(station.spec.id, socket, _ANSWER_S, _Discreet("ocpp", logging.ERROR))
        self.desk, self.station, self.socket = desk, station, socket
        self._opened_s = self._filled_s = desk.clock()
        self._allowance, self._spoke, self._awaited = _BURST, False, set[str]()
        self._calls = set[asyncio.Task[Any]]()

    @property
    def ready(self) -> bool:
        return self._spoke or self.desk.clock() >= self._opened_s + _BOOT_S

    @abstractmethod
    async def set_default(self, current_a: float) -> Answer:
        """For every session that has no limit of its own, and for ever."""

    @abstractmethod
    async def set_limit(self, session: Session, current_a: float, now_s: float, expires_s: float) -> Answer: ...

    @abstractmethod
    async def ask_for_samples(self) -> None: ...

    async def listen(self) -> None:
        try:
            async for raw in self.socket:
                await self._route(raw)
                await asyncio.sleep(0)  # Frames that are waiting would else keep the other chargers out.
        finally:
            for task in self._calls:
                task.cancel()

    async def command(self, payload: Any) -> Answer:
        """Checking it by the schemas would slow a reduction for all, so that is left to the tests' strict peer."""
        unique_id = str(uuid4())
        self._awaited.add(unique_id)
        task = asyncio.create_task(self.call(payload, unique_id=unique_id, skip_schema_validation=True))
        self._calls.add(task)
        try:
            await asyncio.wait([task])
        finally:
            task.cancel()
            self._awaited.discard(unique_id)
            self._calls.discard(task)
        if task.cancelled() or task.exception():  # No answer, or one that cannot be read: either limit may hold.
            return "unanswered"
        status = getattr(task.result(), "status", "Rejected")  # A CALLERROR has none.
        return "accepted" if status == "Accepted" else "refused" if status in _REFUSALS else "unanswered"

    async def _route(self, raw: str | bytes) -> None:
        kind, unique_id, *rest = _frame(raw)
        if kind in (MessageType.CallResult, MessageType.CallError) and unique_id in self._awaited:
            self._awaited.discard(unique_id)
            reply = CallResult(unique_id, rest[0]) if kind == MessageType.CallResult else None
            return self._response_queue.put_nowait(reply or CallError(unique_id, "GenericError", "", {}))
        allowed = await self._within_allowance(len(raw))
        if kind in (MessageType.CallResult, MessageType.CallError):
            return None
        if kind != MessageType.Call or len(rest) != 2 or not isinstance(rest[0], str):
            return await self._error(unique_id, "RpcFrameworkError", "This is no OCPP-J call.")
        if not allowed and rest[0] not in _NEVER_DROPPED:
            return await self._error(unique_id, "GenericError", "Too many messages. Slow down.")
        try:
            await self._handle_call(Call(unique_id, *rest))
        except OCPPError as error:
            return await self._error(unique_id, error.code, error.description)
        except RecursionError:
            return await self._error(unique_id, "FormatViolation", "The payload is nested too deeply.")
        self._spoke = True
        self.desk.messages["answered"] += 1

    async def _within_allowance(self, size: int) -> bool:
        """A token bucket. Beyond it, the charger is also made to wait."""
        now_s, cost = self.desk.clock(), 1 + size // _UNIT_BYTES
        self._allowance = min(self._allowance + _PER_S * max(now_s - self._filled_s, 0), _BURST)
        self._filled_s = now_s
        if self._allowance >= cost:
            self._allowance -= cost
            return True
        await asyncio.sleep(_PAUSE_S * cost)
        return False

    async def _error(self, unique_id: str, code: str, text: str) -> None:
        self.desk.messages["error"] += 1
        await self.socket.send(CallError(unique_id, self.error_codes.get(code, code), text[:200], {}).to_json())
