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
_TURN_S = 3  # A slower reply is still awaited, but no longer holds up a driver's card.
_REPLY_TIMEOUT_S = 30
_CHARGER_WAITS_S = 8  # A charger's own timeout may be as short as 10 s.
_STOP_WAITS_S = 2
_ATTEMPTS_FOR_START_OR_STOP = 6
_ATTEMPTS_FOR_OTHERS = 2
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
        self.has_booted = False
        self._link = link

    async def answer(self, call: Call) -> Any:
        """Answer a command of the backend."""
        if call.action == "TriggerMessage" and self._link.boots_on_request(call.payload):
            return {"status": "Accepted"}
        return await self._link.answer_command(call, self.version)

    async def request(self, action: str, payload: Any, message_id: str | None = None) -> Any:
        """Make a call for which no charger has to wait."""
        return await self.call(action, payload, timeout_s=_TURN_S, grace_s=_REPLY_TIMEOUT_S, message_id=message_id)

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
        store_reply: Callable[[Message, Any], Awaitable[None]],
    ) -> None:
        """`store_reply` takes a delivered message and its reply, and raises `RpcError` if that is of no use."""
        self._central_system = central_system
        self._station = station
        self._store = store
        self._tls = tls
        self.answer_command = answer_command
        self._store_reply = store_reply
        self.fault = ""
        self.fault_since_s = inf
        self.set_aside = 0
        self.is_heartbeat_due = False
        self._heartbeat_s: float = HEARTBEAT_S
        self._connection: _BackendConnection | None = None
        self._chargers_login: list[str] = []
        self._retry_s = _FIRST_RETRY_S
        self._is_stopping = False
        self._boot_again_s = -inf  # This and the next are by the event loop's time.
        self._requeued_s = -inf
        self._requeue_interval_s = _LAST_RETRY_S
        self._in_flight: Message | None = None  # the message that was underway when the connection ended
        self._logged_actions = set[str]()
        self._has_work = asyncio.Event()
        self._has_tried = asyncio.Event()  # whether the attempt to connect has ended, either way
        self._replies = dict[int | None, asyncio.Future[Any]]()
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
        self._requeued_s = -inf
        self.wake()

    def boots_on_request(self, trigger: Any) -> bool:
        """Send a boot at once if it is still due and the backend asks for it, and return whether that is so."""
        if is_asked := field_of(trigger, "requestedMessage") == "BootNotification" and self._station.record.is_boot_due:
            self._boot_again_s = -inf
            self.wake()
        return is_asked

    async def ask(self, call: Call) -> Any:
        """Send a call ahead of the queue. Return the reply, or None if none comes in time, or raise its error."""
        with suppress(*NO_REPLY):
            async with asyncio.timeout(_CHARGER_WAITS_S):
                await self._has_tried.wait()
                is_listening = not self.fault or self._station.record.is_boot_due
                if (connection := self._connection) and is_listening and self._has_chargers_version(connection):
                    return await connection.call(call.action, call.payload, timeout_s=_CHARGER_WAITS_S)
        return None

    async def reply_to(self, message: Message) -> Any:
        """Return the reply to a message that has just been queued, or None if none comes while a charger can wait."""
        if message.id is None or self.fault:
            return None
        self._replies[message.id] = reply = asyncio.Future[Any]()
        try:
            with suppress(TimeoutError):
                return await asyncio.wait_for(reply, _CHARGER_WAITS_S)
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
        message = await self._store.write(outbox.next_to_send, self._station.spec.id)
        self.set_aside = await self._store.write(outbox.count_set_aside, self._station.spec.id)
        if not (source := message or self._station.link):
            self._set_fault("")
            self._has_tried.clear()
            await self._has_work.wait()
            return
        async with self._dial(source.version) as socket:
            self._connection = connection = _BackendConnection(socket, source.version, self)
            self._boot_again_s = -inf
            if self.fault and not self._in_flight:  # A message that ends each connection must not be all that is sent.
                self._requeued_s = -inf
            receiving = asyncio.create_task(connection.receive())
            try:
                await self._deliver_all(connection)
            finally:
                self._connection = None
                self._has_tried.clear()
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
        """Deliver a boot that is due, and then messages as they come, until the connection is no longer needed."""
        if not self.fault:
            self._has_tried.set()
        while not self._is_stopping:
            self._has_work.clear()
            if not connection.is_open:
                raise ConnectionError
            message = await self._next_message()
            if not (source := message or self._station.link) or source.version != connection.version:
                return
            if self._station.record.is_boot_due and self._has_chargers_version(connection):
                await self._boot(connection)
            elif self.fault or (self.is_heartbeat_due and not message):
                await self._check_that_it_answers(connection)
            elif message and self._in_flight and self._in_flight.id == message.id:
                self._in_flight = None
                await self._count_failure(message, "it closes the connection")
            elif message:
                await self._deliver(connection, message)
            else:
                self._retry_s = _FIRST_RETRY_S
                if not await self._wait_for_work(
                    min(self._heartbeat_s, self._requeue_interval_s if self.set_aside else inf)
                ):
                    self.is_heartbeat_due = True

    def _has_chargers_version(self, connection: _BackendConnection) -> bool:
        """Return whether a connection has the charger's present version, and not that of its older messages."""
        return self._station.link is None or self._station.link.version == connection.version

    async def _next_message(self) -> Message | None:
        """Return the message to send. Those set aside are tried again on a new connection, and at intervals."""
        charger, now_s = self._station.spec.id, asyncio.get_running_loop().time()
        if self.set_aside and now_s - self._requeued_s >= self._requeue_interval_s:
            self._requeued_s, self._requeue_interval_s = now_s, min(2 * self._requeue_interval_s, HOUR_S)
            await self._store.write(outbox.queue_again, charger)
        message = await self._store.write(outbox.next_to_send, charger)
        if self.set_aside and not message:
            self.set_aside = await self._store.write(outbox.count_set_aside, charger)
        self._requeue_interval_s = self._requeue_interval_s if self.set_aside else _LAST_RETRY_S
        return message

    async def _wait_for_work(self, timeout_s: float) -> bool:
        with suppress(TimeoutError):
            return await asyncio.wait_for(self._has_work.wait(), timeout_s)
        return False

    async def _boot(self, connection: _BackendConnection) -> None:
        """Send the charger's last boot, once the time has passed that the backend has asked to wait."""
        record, loop = self._station.record, asyncio.get_running_loop()
        if loop.time() < self._boot_again_s:
            await self._wait_for_work(self._boot_again_s - loop.time())
            return
        connection.has_booted, boot = True, record.boot
        try:
            reply = await connection.request("BootNotification", boot)
        except RpcError as error:  # A backend may take the transactions of a charger whose boot it cannot read.
            await self._check_that_it_answers(connection)
            self._log_refusal("BootNotification", error.code)
            reply = {"status": "Accepted"}
        interval_s = seconds_in(field_of(reply, "interval"))
        if (status := field_of(reply, "status")) == "Accepted":
            record.is_boot_due = record.boot is not boot
            self._station.save_record()
            self._heartbeat_s = interval_s or HEARTBEAT_S
            self._set_fault("")
        else:
            self._boot_again_s = loop.time() + (interval_s or _LAST_RETRY_S)
            self._set_fault(f"it answers the boot with {printable(status, 20)}. Register the charger there")

    async def _check_that_it_answers(self, connection: _BackendConnection) -> bool:
        """Send a heartbeat, and return whether it is answered. If not, make a boot due, or raise `ConnectionError`."""
        self.is_heartbeat_due = False
        try:
            await connection.request("Heartbeat", {})
        except RpcError:
            if self._repeats_boot(connection):
                return False
            raise ConnectionError("it answers with errors") from None
        self._set_fault("")
        return True

    def _repeats_boot(self, connection: _BackendConnection) -> bool:
        """Make the last boot due, for a backend that wants one on each connection, and return whether that may help.

        It is not repeated without a cause, since some backends take a boot for a power cut and end open transactions.
        """
        record = self._station.record
        may_help = record.boot is not None and not connection.has_booted and self._has_chargers_version(connection)
        record.is_boot_due |= may_help
        return may_help

    async def _deliver(self, connection: _BackendConnection, message: Message) -> None:
        """Send one message, and store the outcome. A failure counts against it only if the backend answers others."""
        try:
            self._in_flight = message
            reply = await connection.request(message.action, message.payload, message.message_id)
            self._in_flight = None
            await self._store_until_done(message, reply)
        except (RpcError, TimeoutError) as error:
            self._in_flight = None
            self._give_reply(message.id, None)
            cause = error.code if isinstance(error, RpcError) else "no reply"
            wants_boot = cause == "SecurityError" and self._repeats_boot(connection)
            if not wants_boot and await self._check_that_it_answers(connection):
                await self._count_failure(message, cause)
        else:
            self._retry_s = _FIRST_RETRY_S
            self._give_reply(message.id, reply)

    async def _store_until_done(self, message: Message, reply: Any) -> None:
        """Store a reply. While the disk fails, only that is tried again, so that the message is not sent twice."""
        while True:
            with suppress(sqlite3.Error):
                return await self._store_reply(message, reply)
            await self._pause()

    async def _count_failure(self, message: Message, cause: str) -> None:
        """After a message's last attempt, let the queue go on. A start or a stop is set aside, another dropped."""
        if message.failures + 1 < (_ATTEMPTS_FOR_START_OR_STOP if message.receipt else _ATTEMPTS_FOR_OTHERS):
            await self._store.write(outbox.mark_failed, message, set_aside=False)
            await asyncio.sleep(_FIRST_RETRY_S * 2**message.failures)
            return
        if message.receipt:
            await self._store.write(outbox.mark_failed, message, set_aside=True)
            self.set_aside += 1
            self._requeued_s = asyncio.get_running_loop().time()
        else:
            await self._store.write(outbox.remove, message)
        self._log_refusal(message.action, cause)

    def _log_refusal(self, action: str, cause: str) -> None:
        if action not in self._logged_actions:
            self._logged_actions.add(action)
            text = f"The backend does not take its {action}: {printable(cause, 50)}."
            self._central_system.alarms.note("backend_error", self._station.spec.id, text, logging.WARNING)

    def _give_reply(self, message_id: int | None, reply: Any) -> None:
        if (awaited := self._replies.get(message_id)) and not awaited.done():
            awaited.set_result(reply)

    def _set_fault(self, fault: str) -> None:
        self.fault = fault
        self.fault_since_s = min(self.fault_since_s, self._central_system.clock()) if fault else inf
        self._has_tried.set()
        for message_id in self._replies if fault else ():
            self._give_reply(message_id, None)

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
