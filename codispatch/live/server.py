"""Open a site's database and ports, and run it until a signal comes."""

import asyncio
import logging
import signal
import socket
import ssl
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from errno import EACCES, EADDRINUSE

import uvicorn

from codispatch.live.chargers.server import OcppServer
from codispatch.live.clock import Clock
from codispatch.live.planning.planner_client import WORKER
from codispatch.live.runtime import Runtime
from codispatch.live.site import LiveSite
from codispatch.live.storage.database import Store
from codispatch.live.web.api import application
from codispatch.model.errors import InputError
from codispatch.model.schema.live import Listener
from codispatch.model.schema.study import place

_LOG = logging.getLogger("codispatch.live")


@dataclass(frozen=True)
class Serving:
    """A running site, with the addresses at which its API and its OCPP server listen."""

    runtime: Runtime
    http_url: str
    ocpp_url: str


class _HttpServer(uvicorn.Server):
    """A uvicorn server that leaves the signals to `run_until_stopped`."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Install no signal handlers."""
        yield


@asynccontextmanager
async def serving(site: LiveSite, clock: Clock, worker: Sequence[str] | None = WORKER) -> AsyncIterator[Serving]:
    """Open the site's database and both ports for the duration of the context. The caller runs the runtime's loops."""
    async with AsyncExitStack() as stack:
        http_tls = _tls_context(site, "http")
        ocpp_tls = _tls_context(site, "ocpp")
        store = stack.enter_context(closing(Store(site.live.database)))
        http_socket = stack.enter_context(_listen(site, "http"))
        ocpp_socket = stack.enter_context(_listen(site, "ocpp"))
        runtime = Runtime(site, store, clock, worker)
        ocpp_server = OcppServer(runtime.central_system, runtime.proxy)
        await stack.enter_async_context(ocpp_server.listen(ocpp_socket, ocpp_tls))
        stack.push_async_callback(runtime.close)
        config = uvicorn.Config(
            application(runtime),
            log_config=None,
            access_log=False,
            server_header=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2,
        )
        config.load()
        config.ssl = http_tls
        server = _HttpServer(config)
        http_task = asyncio.create_task(server.serve([http_socket]))
        while not server.started and not http_task.done():
            await asyncio.sleep(0)
        try:
            yield Serving(runtime, _url("http", site.live.http, http_socket), _url("ws", site.live.ocpp, ocpp_socket))
        finally:
            server.should_exit = True
            await http_task


def _tls_context(site: LiveSite, key: str) -> ssl.SSLContext | None:
    """Load the certificate of the listener `live.http` or `live.ocpp`, or return None if it has no TLS."""
    if (files := getattr(site.live, key).tls) is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(files.certificate, files.key, password="")
    except OSError as error:
        cure = "Give a PEM certificate and its own key, readable and without a passphrase."
        raise InputError(f"{place(site.study, 'live', key, 'tls')}: cannot load it: {error.strerror}. {cure}") from None
    return context


def _listen(site: LiveSite, key: str) -> socket.socket:
    """Open the listening socket of `live.http` or `live.ocpp`."""
    listener = getattr(site.live, key)
    try:
        family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
        listening = socket.create_server((listener.host, listener.port), family=family, backlog=1024)
    except (OSError, UnicodeError, TypeError) as error:
        cause = f"cannot listen on {listener.host}:{listener.port}: {str(error).partition(' (while')[0]}."
        cure = "Choose another port, here or with --port." if key == "http" else "Choose another port."
        if getattr(error, "errno", None) not in (EADDRINUSE, EACCES):
            cure = "Give an address of this machine."
        raise InputError(f"{place(site.study, 'live', key)}: {cause} {cure}") from None
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listening


def _url(scheme: str, listener: Listener, listening: socket.socket) -> str:
    host = f"[{listener.host}]" if ":" in listener.host else listener.host
    return f"{scheme}{'s' if listener.tls else ''}://{host}:{listening.getsockname()[1]}"


def run_until_stopped(work: Callable[[], Awaitable[None]]) -> None:
    """Run a coroutine with the log on standard error, until it ends or SIGTERM or Ctrl-C cancels it."""

    async def stoppable() -> None:
        task = asyncio.ensure_future(work())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", stream=sys.stderr)
    _LOG.setLevel(logging.INFO)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # Its faults become alarms, once each.
    asyncio.run(stoppable())


async def serve(read_site: Callable[[], LiveSite]) -> None:
    """Run a site on the real clock. SIGHUP has its site file read anew."""
    hung_up = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    async with serving(read_site(), time.time) as served:
        print(f"Dashboard and API: {served.http_url}/\nChargers: {served.ocpp_url}/ID", flush=True)

        async def reload_on_signal() -> None:
            await hung_up.wait()
            hung_up.clear()
            await served.runtime.reload(read_site)

        await served.runtime.run(reload_on_signal)
