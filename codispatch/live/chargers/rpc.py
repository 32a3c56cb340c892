"""One end of an OCPP-J connection, towards a charger or a backend: frames, calls, replies and errors.

Payloads keep their keys and values, so that they can be relayed. Only a null is read as an absent field, and 5.0 as 5.
"""

import asyncio
import json
import logging
from abc import ABC, abstractmethod
from contextlib import suppress
from math import isfinite
from typing import Any
from uuid import uuid4

from ocpp.messages import Call, MessageType
from websockets import ConnectionClosed
from websockets.asyncio.connection import Connection

from codispatch.live.safety.alarms import printable

Fields = dict[str, Any]

MAX_MESSAGE_BYTES = 8 * 2**20  # The stop of a long session may hold all its samples.
SILENT_LOGGER = logging.Logger("websockets", logging.CRITICAL + 1)  # The library would log headers, with the passwords.
_MAX_WAITING_CALLS = 4
_OCPP_16_CODES = {"FormatViolation": "FormationViolation", "RpcFrameworkError": "FormationViolation"}
_LOG = logging.getLogger("codispatch.live")


class RpcError(Exception):
    """A `CALLERROR`, as received or to be sent."""

    def __init__(self, code: str, description: str = "") -> None:
        super().__init__(code, description)
        self.code = code
        self.description = description


NO_REPLY = (TimeoutError, ConnectionError)
"""The errors of a call that the other side may or may not have acted on."""


def objects(value: Any) -> list[Fields]:
    """Return the objects in a JSON list. Some chargers send a single one without the list."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


def field_of(value: Any, *keys: str) -> Any:
    """Return a field of nested JSON objects, taking the first of any list, or None if it is missing."""
    for key in keys:
        value = next(iter(objects(value)), {}).get(key)
    return value


def _number(text: str) -> float:
    if not isfinite(value := float(text)):
        raise ValueError(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _without_nulls(pairs: list[tuple[str, Any]]) -> Fields:
    return {key: value for key, value in pairs if value is not None}


_DECODER = json.JSONDecoder(object_pairs_hook=_without_nulls, parse_float=_number, parse_constant=_number)


def _parse_frame(raw: str | bytes) -> list[Any]:
    """Parse an OCPP-J frame. An unreadable one gets no message type, and the id that OCPP 2.0.1 reserves for that."""
    with suppress(ValueError, RecursionError):
        frame = _DECODER.decode(raw) if isinstance(raw, str) else None
        if isinstance(frame, list) and len(frame) >= 3 and isinstance(frame[1], str) and len(frame[1]) <= 36:
            return frame
    return [None, "-1", None]


class RpcConnection(ABC):
    """Makes calls one at a time, and answers the other side's calls in their order.

    Replies are read while a call is being answered, so a slow disk or backend delays no limit.
    """

    def __init__(self, socket: Connection, version: str) -> None:
        self.socket = socket
        self.version = version
        self.heard_s = asyncio.get_running_loop().time()
        self._turn = asyncio.Lock()
        self._replies = dict[str, asyncio.Future[list[Any]]]()  # An empty frame stands for the connection's end.

    @abstractmethod
    async def answer(self, call: Call) -> Any:
        """Return the payload that answers a call, or raise `RpcError`."""

    async def admit(self, size_bytes: int) -> None:  # noqa: B027
        """Delay a frame that is no awaited reply. By default, none is delayed."""

    def count(self, result: str) -> None:  # noqa: B027
        """Count a frame as `answered`, or as an `error`. By default, none is counted."""

    async def call(
        self, action: str, payload: Any, *, timeout_s: float, grace_s: float = 0, message_id: str | None = None
    ) -> Any:
        """Send a call, and return its reply's payload. Raise `RpcError`, or one of `NO_REPLY`.

        After `timeout_s` the next call may go out, and this one's reply is awaited for another `grace_s`.
        """
        message_id = message_id or str(uuid4())
        reply = asyncio.Future[list[Any]]()
        try:
            async with self._turn:
                self._replies[message_id] = reply
                with suppress(TimeoutError):
                    async with asyncio.timeout(timeout_s):
                        await self._send([MessageType.Call, message_id, action, payload])
                        await asyncio.shield(reply)
            frame = await asyncio.wait_for(reply, grace_s)
        finally:
            self._replies.pop(message_id, None)
        if not frame:
            raise ConnectionError
        if frame[0] == MessageType.CallError:
            raise RpcError(*map(str, frame[2:4]))
        return frame[2]

    async def receive(self) -> None:
        """Handle frames until the connection closes, and then finish the calls that have come."""
        calls = asyncio.Queue[list[Any] | None](_MAX_WAITING_CALLS)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._answer_in_order(calls))
            try:
                with suppress(ConnectionClosed):
                    async for raw in self.socket:
                        self.heard_s = asyncio.get_running_loop().time()
                        await self._route(raw, calls)
                        await asyncio.sleep(0)  # Otherwise a backlog of frames would block the other connections.
            finally:
                self.handle_close()
            await calls.put(None)

    def handle_close(self) -> None:
        """Fail the calls that await a reply."""
        for reply in self._replies.values():
            if not reply.done():
                reply.set_result([])

    async def _route(self, raw: str | bytes, calls: asyncio.Queue[list[Any] | None]) -> None:
        """Pass a reply to the call that awaits it, and queue any other frame to be answered."""
        frame = _parse_frame(raw)
        is_reply = frame[0] in (MessageType.CallResult, MessageType.CallError)
        if is_reply and (reply := self._replies.get(frame[1])) and not reply.done():
            reply.set_result(frame)
            return
        await self.admit(len(raw))
        if not is_reply:
            await calls.put(frame)

    async def _answer_in_order(self, calls: asyncio.Queue[list[Any] | None]) -> None:
        while frame := await calls.get():
            try:
                reply = [MessageType.CallResult, frame[1], await self._answer_frame(*frame)]
            except RpcError as error:
                code = _OCPP_16_CODES.get(error.code, error.code) if self.version == "1.6" else error.code
                reply = [MessageType.CallError, frame[1], code, error.description[:200], {}]
            self.count("answered" if reply[0] == MessageType.CallResult else "error")
            with suppress(ConnectionError):
                await self._send(reply)

    async def _answer_frame(self, kind: Any, message_id: str, *rest: Any) -> Any:
        if kind != MessageType.Call or len(rest) != 2 or not isinstance(rest[0], str):
            raise RpcError("RpcFrameworkError", "This is no OCPP-J call.")
        try:
            return await self.answer(Call(message_id, *rest))
        except RpcError:
            raise
        except RecursionError:
            raise RpcError("FormatViolation", "The payload is nested too deeply.") from None
        except Exception as error:  # The payload is not logged, since it may hold a driver's card.
            _LOG.error("A call %s could not be handled: %s", printable(rest[0], 50), printable(repr(error)))
            raise RpcError("InternalError", "The call could not be handled.") from None

    async def _send(self, frame: list[Any]) -> None:
        try:
            await self.socket.send(json.dumps(frame, separators=(",", ":")))
        except ConnectionClosed:
            raise ConnectionError from None
