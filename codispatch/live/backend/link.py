"""One charger's connection to the backend, over which its queued messages are delivered in order."""

import asyncio
import logging
import random
import sqlite3
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from typing import Any
from urllib.parse import quote, urlsplit

from ocpp.messages import Call
from websockets import InvalidStatus, Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, connect
from websockets.headers import build_authorization_basic

from codispatch.live.backend.cards import info_in
from codispatch.live.chargers.configuration import seconds_in
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.rpc import NO_REPLY, SILENT_LOGGER, RpcConnection, RpcError, field_of
from codispatch.live.chargers.stations import HEARTBEAT_S, ChargingStation
from codispatch.live.safety.alarms import printable
from codispatch.live.storage import outbox
from codispatch.live.storage.database import Store
from codispatch.live.storage.outbox import Message
from codispatch.model.timeline import HOUR_S

_FIRST_RETRY_S = 1.0
_LAST_RETRY_S = 60.0
_REPLY_TIMEOUT_S = 30
_CHARGER_WAITS_S = 8  # A charger's own timeout may be as short as 10 s.
_STOP_WAITS_S = 2
_MAX_FAILURES = {True: 6, False: 2}  # By whether a message has a receipt, which the starts and stops have.
_LOG = logging.getLogger("codispatch.live")


class _Connect(connect):
    """A client that follows no redirect, so that a charger's password goes to the configured address alone."""

    def process_redirect(self, exc: Exception) -> Exception | str:
        """Treat a redirect as a refusal."""
        return exc


class _BackendConnection(RpcConnection):
    """Our end of a connection to the backend, at which we stand for the charger."""

    def __init__(self, socket: ClientConnection, version: str, link: "BackendLink") -> None:
        super().__init__(socket, version)
        self.is_open = True
        self._link = link

    async def answer(self, call: Call) -> Any:
        """Answer a command of the backend."""
        return await self._link.answer_command(call, self.version)

    def handle_close(self) -> None:
        """Let the delivery notice the end."""
        super().handle_close()
        self.is_open = False
        self._link.wake()


class BackendLink:
    """Stays connected while the charger is, or while its messages wait. `fault` says why the backend is not reached."""

    def __init__(
        self,
        central_system: CentralSystem,
        station: ChargingStation,
        store: Store,
        tls: ssl.SSLContext | None,
        *,
        answer_command: Callable[[Call, str], Awaitable[Any]],
        handle_reply: Callable[[Message, Any, int | None], Awaitable[None]],
    ) -> None:
        """`handle_reply` takes a delivered message, its reply, and the transaction id that the charger was given."""
        self._central_system = central_system
        self._station = station
        self._store = store
        self._tls = tls
        self.answer_command = answer_command
        self._handle_reply = handle_reply
        self.fault = ""
        self.fault_since_s = inf
        self.set_aside = 0
        self.is_heartbeat_due = False
        self._heartbeat_s: float = HEARTBEAT_S
        self._connection: _BackendConnection | None = None
        self._chargers_login: list[str] = []
        self._retry_s = _FIRST_RETRY_S
        self._is_stopping = False
        self._has_work = asyncio.Event()
        self._has_tried = asyncio.Event()  # whether the attempt to connect has ended, either way
        self._replies = dict[int, asyncio.Future[Any]]()
        self._task = asyncio.create_task(self._run())

    @property
    def is_connected(self) -> bool:
        """Whether the backend is reached, and takes this charger's messages."""
        return self._connection is not None and not self.fault

    def wake(self) -> None:
        """Have the link look whether there is something to do."""
        self._has_work.set()

    def handle_login(self, headers: list[str]) -> None:
        """Connect for a charger that has just logged in. Its login goes on in the form in which it came."""
        self._chargers_login = headers
        self.wake()

    async def ask(self, call: Call) -> Any:
        """Send a call ahead of the queue. Return the reply, or None if none comes in time, or raise its error."""
        with suppress(*NO_REPLY):
            async with asyncio.timeout(_CHARGER_WAITS_S):
                await self._has_tried.wait()
                if self._connection and not self.fault:
                    return await self._connection.call(call.action, call.payload, timeout_s=_CHARGER_WAITS_S)
        return None

    async def reply_to(self, message: Message) -> Any:
        """Return the reply to a message that has just been queued, or None if none comes while a charger can wait."""
        self._replies[message.id] = reply = asyncio.Future[Any]()
        try:
            with suppress(TimeoutError):
                return None if self.fault else await asyncio.wait_for(reply, _CHARGER_WAITS_S)
            return None
        finally:
            del self._replies[message.id]

    async def close(self) -> None:
        """Stop. A message that is underway may finish first, so that an orderly restart repeats none."""
        self._is_stopping = True
        self.wake()
        await asyncio.wait([self._task], timeout=_STOP_WAITS_S if self.is_connected else 0)
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _run(self) -> None:
        while not self._is_stopping:
            try:
                await self._connect_if_needed()
            except Exception as error:
                if not isinstance(error, OSError | WebSocketException | sqlite3.Error):
                    _LOG.exception("The link to the backend failed, and is tried again.")
                self._set_fault(_cause_of(error))
                await self._pause()

    async def _connect_if_needed(self) -> None:
        """Connect in the version of the oldest message, or else of the charger. With neither, wait for one."""
        self._has_work.clear()
        message = await self._store.write(outbox.first, self._station.spec.id)
        self.set_aside = await self._store.write(outbox.count_set_aside, self._station.spec.id)
        if not (source := message or self._station.link):
            self._set_fault("")
            self._has_tried.clear()
            await self._has_work.wait()
            return
        async with self._dial(source.version) as socket:
            self._connection = connection = _BackendConnection(socket, source.version, self)
            receiving = asyncio.create_task(connection.receive())
            try:
                if self.fault:  # A backend that accepts the connection may still be unable to answer.
                    await self._require_answers(connection)
                self._set_fault("")
                await self._deliver_all(connection)
            finally:
                self._connection = None
                receiving.cancel()

    def _dial(self, version: str) -> connect:
        spec, backend = self._station.spec, self._central_system.site.live.ocpp.backend
        assert backend is not None
        has_own = "backend_password" in spec.model_fields_set
        password = spec.backend_password if has_own else spec.password
        login = [build_authorization_basic(spec.id, password.get_secret_value())] if password else []
        url = urlsplit(backend.url)
        return _Connect(
            url._replace(path=f"{url.path.rstrip('/')}/{quote(spec.id, safe='')}").geturl(),
            subprotocols=[Subprotocol(f"ocpp{version}")],
            additional_headers=[("Authorization", value) for value in (not has_own and self._chargers_login) or login],
            ssl=self._tls,
            proxy=None,
            compression=None,
            close_timeout=1,
            user_agent_header=None,
            logger=SILENT_LOGGER,
        )

    async def _deliver_all(self, connection: _BackendConnection) -> None:
        """Deliver messages as they come, and heartbeats between them, until the connection is no longer needed.

        The messages that were set aside are tried again at first, and then every hour.
        """
        charger, loop = self._station.spec.id, asyncio.get_running_loop()
        taken_up_s = -inf
        while not self._is_stopping:
            self._has_work.clear()
            if not connection.is_open:
                raise ConnectionError
            if self.set_aside and loop.time() - taken_up_s >= HOUR_S:
                taken_up_s = loop.time()
                await self._store.write(outbox.take_up_again, charger)
            message = await self._store.write(outbox.first, charger)
            if self.set_aside and not message:
                self.set_aside = await self._store.write(outbox.count_set_aside, charger)
            if not (source := message or self._station.link) or source.version != connection.version:
                return
            if message:
                if not await self._deliver(connection, message):
                    taken_up_s = loop.time()
            elif self.is_heartbeat_due:
                self.is_heartbeat_due = False
                await self._require_answers(connection)
            else:
                try:
                    await asyncio.wait_for(self._has_work.wait(), self._heartbeat_s)
                except TimeoutError:
                    self.is_heartbeat_due = True

    async def _deliver(self, connection: _BackendConnection, message: Message) -> bool:
        """Send one message, store the outcome, and return whether the backend has taken it."""
        try:
            reply = await connection.call(
                message.action, message.payload, timeout_s=_REPLY_TIMEOUT_S, message_id=message.message_id
            )
            backend_id = field_of(reply, "transactionId") if message.action == "StartTransaction" else None
            if message.action == "StartTransaction" and not (isinstance(backend_id, int) and abs(backend_id) < 2**63):
                raise RpcError("no transaction id")
        except (RpcError, TimeoutError) as error:
            await self._handle_failure(connection, message, error.code if isinstance(error, RpcError) else "no reply")
            return False
        if message.action == "BootNotification" and not self._is_registered_by(reply):
            await self._pause()
            return False
        self._set_fault("")
        self._retry_s = _FIRST_RETRY_S
        status = field_of(info_in(reply, message.version), "status")
        given_id = await self._store.write(outbox.mark_delivered, message, backend_id, status)
        await self._handle_reply(message, reply, given_id)
        self._pass_on(message.id, reply)
        return True

    async def _handle_failure(self, connection: _BackendConnection, message: Message, cause: str) -> None:
        """Count a failure against a message only if the backend answers others. After the last, let the queue go on.

        A start or a stop is then kept aside, and any other message is dropped.
        """
        self._pass_on(message.id, None)
        if cause == "SecurityError" and not message.failures:
            await self._boot_again(connection)
        await self._require_answers(connection)
        if message.failures + 1 < _MAX_FAILURES[message.receipt is not None]:
            await self._store.write(outbox.mark_failed, message, set_aside=False)
            await asyncio.sleep(_FIRST_RETRY_S * 2**message.failures)
            return
        if message.receipt is None:
            await self._store.write(outbox.remove, message)
        else:
            await self._store.write(outbox.mark_failed, message, set_aside=True)
            self.set_aside += 1
        if (message.action, False) not in self._station.nonconforming or message.receipt:
            self._station.nonconforming.add((message.action, False))
            text = f"The backend does not take its {message.action}: {printable(cause, 50)}."
            self._central_system.alarms.note("backend_error", self._station.spec.id, text, logging.WARNING)

    async def _require_answers(self, connection: _BackendConnection) -> None:
        """Send a heartbeat, and raise `ConnectionError` unless the backend answers it, or else a boot."""
        try:
            await connection.call("Heartbeat", {}, timeout_s=_REPLY_TIMEOUT_S)
        except RpcError:
            if not await self._boot_again(connection):
                raise ConnectionError("it answers with errors") from None
        self._retry_s = _FIRST_RETRY_S

    async def _boot_again(self, connection: _BackendConnection) -> bool:
        """Repeat the charger's last boot, for a backend that wants one on each connection. Return whether it answers.

        It is not repeated unasked, since some backends take a boot for a power cut, and end open transactions.
        """
        with suppress(RpcError):
            if boot := self._station.record.boot:
                self._is_registered_by(await connection.call("BootNotification", boot, timeout_s=_REPLY_TIMEOUT_S))
                return True
        return False

    def _is_registered_by(self, reply: Any) -> bool:
        """Take up the reply to a boot, and return whether it accepts the charger. Until then, all else must wait."""
        if (status := field_of(reply, "status")) == "Accepted":
            self._heartbeat_s = seconds_in(field_of(reply, "interval")) or HEARTBEAT_S
        else:
            self._set_fault(f"it answers the boot with {printable(status, 20)}. Register the charger there")
        return status == "Accepted"

    def _pass_on(self, message_id: int, reply: Any) -> None:
        if (awaited := self._replies.get(message_id)) and not awaited.done():
            awaited.set_result(reply)

    def _set_fault(self, fault: str) -> None:
        self.fault = fault
        self.fault_since_s = min(self.fault_since_s, self._central_system.clock()) if fault else inf
        self._has_tried.set()
        for message_id in self._replies if fault else ():
            self._pass_on(message_id, None)

    async def _pause(self) -> None:
        """Wait before the next attempt, longer each time, and at random so that not all chargers try at once."""
        await asyncio.sleep(self._retry_s * random.uniform(0.5, 1))
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)


def _cause_of(error: Exception) -> str:
    """Say why the backend is not reached, without any secret."""
    if isinstance(error, InvalidStatus):
        cure = "Check its id and `backend_password` there" if error.response.status_code < 500 else "It may be down"
        return f"it answers HTTP {error.response.status_code}. {cure}"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}). Check `url` and `ca_file`"
    if isinstance(error, sqlite3.Error):
        return f"the database has failed ({error})"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    return printable(getattr(error, "strerror", None) or str(error) or "it has closed the connection", 100)
