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
from ipaddress import ip_address

import uvicorn

from codispatch.live.chargers.server import Gate
from codispatch.live.clock import Clock
from codispatch.live.planning.planner_client import WORKER
from codispatch.live.runtime import Runtime
from codispatch.live.site import Site
from codispatch.live.storage.database import Store
from codispatch.live.web.api import application
from codispatch.model.errors import InputError
from codispatch.model.schema.live import Listener
from codispatch.model.schema.study import place

_LOG = logging.getLogger("codispatch.live")


@dataclass(frozen=True)
class Serving:
    runtime: Runtime
    http_url: str
    ocpp_url: str


class _Http(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@asynccontextmanager
async def serving(site: Site, clock: Clock, worker: Sequence[str] | None = WORKER) -> AsyncIterator[Serving]:
    """The ports answer. The caller turns the runtime's loops."""
    async with AsyncExitStack() as stack:
        http_tls, ocpp_tls = _tls(site, "http"), _tls(site, "ocpp")
        store = stack.enter_context(closing(Store(site.live.database)))
        http, ocpp = (stack.enter_context(_bound(site, key)) for key in ("http", "ocpp"))
        urls = _url("http", site.live.http, http), _url("ws", site.live.ocpp, ocpp)
        runtime = Runtime(site, store, clock, worker)
        await stack.enter_async_context(Gate(runtime.desk).listen(ocpp, ocpp_tls))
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
        server = _Http(config)
        answering = asyncio.create_task(server.serve([http]))
        while not server.started and not answering.done():
            await asyncio.sleep(0)
        try:
            yield Serving(runtime, *urls)
        finally:
            server.should_exit = True
            await answering


def _tls(site: Site, key: str) -> ssl.SSLContext | None:
    if (files := getattr(site.live, key).tls) is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(files.certificate, files.key, password="")
    except OSError as error:
        cure = "Give a PEM certificate and its own key, readable and without a passphrase."
        raise InputError(f"{place(site.study, 'live', key, 'tls')}: cannot load it: {error.strerror}. {cure}") from None
    return context


def _bound(site: Site, key: str) -> socket.socket:
    listener = getattr(site.live, key)
    try:
        family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
        bound = socket.create_server((listener.host, listener.port), family=family, backlog=1024)
    except (OSError, UnicodeError, TypeError) as error:
        cause = f"cannot listen on {listener.host}:{listener.port}: {str(error).partition(' (while')[0]}."
        cure = "Choose another port, here or with --port." if key == "http" else "Choose another port."
        cure = cure if getattr(error, "errno", None) in (EADDRINUSE, EACCES) else "Give an address of this machine."
        raise InputError(f"{place(site.study, 'live', key)}: {cause} {cure}") from None
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if not listener.tls and not ip_address(bound.getsockname()[0]).is_loopback:
        _LOG.warning("live.%s listens beyond this machine without TLS, so its secrets travel in the clear.", key)
    return bound


def _url(scheme: str, listener: Listener, bound: socket.socket) -> str:
    host = f"[{listener.host}]" if ":" in listener.host else listener.host
    return f"{scheme}{'s' * bool(listener.tls)}://{host}:{bound.getsockname()[1]}"


def until_stopped(work: Callable[[], Awaitable[None]]) -> None:
    """Run with the log on standard error. SIGTERM and Ctrl-C are the ordinary end."""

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


async def serve(site: Site) -> None:
    async with serving(site, time.time) as served:
        print(f"Dashboard and API: {served.http_url}/\nChargers: {served.ocpp_url}/ID", flush=True)
        await served.runtime.run()
