"""Let chargers in, each by its own password."""

import hmac
import logging
import socket
import ssl
from contextlib import suppress
from http import HTTPStatus
from math import inf
from urllib.parse import unquote

from websockets import ConnectionClosed, InvalidHeader, Request, Response, Subprotocol
from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.headers import parse_authorization_basic

from codispatch.live.chargers.connection import Connection
from codispatch.live.chargers.ocpp_events import Desk
from codispatch.live.chargers.v16 import Connection16
from codispatch.live.chargers.v201 import Connection201

MOST_BYTES = 128 * 1024
_VERSIONS: dict[str, type[Connection]] = {"ocpp2.0.1": Connection201, "ocpp1.6": Connection16}
_NOTE_EVERY_S = 60


class Gate:
    def __init__(self, desk: Desk) -> None:
        self._desk, self._noted_s = desk, dict[str, float]()

    def listen(self, listener: socket.socket, tls: ssl.SSLContext | None) -> Server:
        silent = logging.Logger("websockets", logging.CRITICAL + 1)  # It would log headers, with the passwords.
        return serve(
            self._attend,
            sock=listener,
            ssl=tls,
            subprotocols=[Subprotocol(name) for name in _VERSIONS],
            process_request=self._check,
            compression=None,
            max_size=MOST_BYTES,
            max_queue=4,
            close_timeout=2,
            server_header=None,
            logger=silent,
            backlog=1024,
        )

    def _check(self, connection: ServerConnection, request: Request) -> Response | None:
        name = unquote(request.path.partition("?")[0].rpartition("/")[2])
        station, user, password = self._desk.stations.get(name), "", ""
        with suppress(InvalidHeader, LookupError, ValueError):
            user, password = parse_authorization_basic(request.headers["Authorization"])
        expected = station.spec.password.get_secret_value() if station else ""
        if hmac.compare_digest(password.encode(), expected.encode()) and station and user == name:
            connection.username, offered = name, ",".join(request.headers.get_all("Sec-WebSocket-Protocol"))
            if not _VERSIONS.keys() & {own.strip() for own in offered.split(",")}:  # The handshake will refuse it.
                self._note_refusal(name, f"It offers {offered[:48]!r}. Set it to OCPP 1.6J or 2.0.1.")
            return None
        if station:
            self._note_refusal(name, "Its password is wrong or missing, or its user name is not its id.")
        else:
            self._note_refusal("", f"The id {name[:48]!r} is not in live.chargers.")
        response = connection.respond(HTTPStatus.UNAUTHORIZED, "Wrong id or password.\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="codispatch", charset="UTF-8"'
        return response

    def _note_refusal(self, subject: str, cause: str) -> None:
        if abs(self._desk.clock() - self._noted_s.get(subject, -inf)) >= _NOTE_EVERY_S:
            self._noted_s[subject] = self._desk.clock()
            self._desk.alarms.note("login_refused", subject, cause, logging.WARNING)

    async def _attend(self, connection: ServerConnection) -> None:
        station = self._desk.stations[connection.username]
        link, before = _VERSIONS[str(connection.subprotocol)](self._desk, station, connection), station.link
        station.link, station.default_due_s = link, -inf
        if isinstance(before, Connection):  # Its charger has given it up.
            before.socket.transport.abort()
        try:
            with suppress(ConnectionClosed):
                await link.listen()
        finally:
            if station.link is link:
                station.link, station.offline_since_s = None, self._desk.clock()
