"""The WebSocket server at which chargers log in, each with its own password."""

import hmac
import logging
import socket
import ssl
from base64 import b64decode
from contextlib import suppress
from http import HTTPStatus
from math import inf
from urllib.parse import unquote

from pydantic import SecretStr
from websockets import Request, Response, Subprotocol
from websockets.asyncio.server import Server, ServerConnection, serve

from codispatch.live.backend.proxy import Proxy
from codispatch.live.chargers.connection import OcppConnection
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.rpc import MAX_MESSAGE_BYTES, SILENT_LOGGER
from codispatch.live.chargers.v16 import Ocpp16Connection
from codispatch.live.chargers.v201 import Ocpp201Connection

_VERSIONS: dict[str, type[OcppConnection]] = {"ocpp2.0.1": Ocpp201Connection, "ocpp1.6": Ocpp16Connection}
_REFUSAL_LOG_INTERVAL_S = 60


def _logs_in(request: Request, name: str, secret: SecretStr | None) -> bool:
    """Return whether a request has this HTTP Basic login. Some chargers send a hexadecimal password as its bytes."""
    if secret is None:
        return True
    password = secret.get_secret_value()
    forms = [password.encode()]
    with suppress(ValueError):
        forms.append(bytes.fromhex(password))
    with suppress(LookupError, ValueError):
        scheme, _, encoded = request.headers["Authorization"].partition(" ")
        login = b64decode(encoded, validate=True)
        matches = [hmac.compare_digest(login, b"%b:%b" % (name.encode(), form)) for form in forms if form]
        return scheme.lower() == "basic" and any(matches)
    return False


class OcppServer:
    """Authenticates chargers, and gives each an `OcppConnection` of the version that it speaks."""

    def __init__(self, central_system: CentralSystem, proxy: Proxy) -> None:
        self._proxy = proxy
        self._central_system = central_system
        self._refusal_logged_s = dict[str, float]()

    def listen(self, listener: socket.socket, tls: ssl.SSLContext | None) -> Server:
        """Return the WebSocket server for a socket. It serves while it is entered as a context."""
        return serve(
            self._serve_charger,
            sock=listener,
            ssl=tls,
            subprotocols=[Subprotocol(name) for name in _VERSIONS],
            process_request=self._authenticate,
            compression=None,
            max_size=MAX_MESSAGE_BYTES,
            max_queue=4,
            ping_interval=None,  # Each connection watches for silence itself.
            close_timeout=2,
            server_header=None,
            logger=SILENT_LOGGER,
            backlog=1024,
        )

    def _authenticate(self, connection: ServerConnection, request: Request) -> Response | None:
        """Check a charger's HTTP Basic login. Return None to accept it, or else the response that refuses it."""
        name = unquote(request.path.partition("?")[0].rpartition("/")[2])
        station = self._central_system.stations.get(name)
        if station and _logs_in(request, name, station.spec.password):
            connection.username = name
            offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol"))
            if _VERSIONS.keys().isdisjoint(map(str.strip, offered.split(","))):  # The handshake will refuse it.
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
        """Log a refused login, at most once a minute for each charger."""
        if abs(self._central_system.clock() - self._refusal_logged_s.get(subject, -inf)) >= _REFUSAL_LOG_INTERVAL_S:
            self._refusal_logged_s[subject] = self._central_system.clock()
            self._central_system.alarms.note("login_refused", subject, cause, logging.WARNING)

    async def _serve_charger(self, connection: ServerConnection) -> None:
        """Handle a charger's messages until it disconnects. A new connection replaces its earlier one."""
        if not (station := self._central_system.stations.get(connection.username)):
            return  # It was removed during the handshake.
        if station.link:  # The charger has abandoned it.
            station.link.socket.transport.abort()
        relay = self._proxy.relays.get(station.spec.id)
        station.link = link = _VERSIONS[str(connection.subprotocol)](self._central_system, station, connection, relay)
        self._central_system.connect(station)
        if relay and connection.request:
            relay.link.handle_login(connection.request.headers.get_all("Authorization"))
        await link.listen()
