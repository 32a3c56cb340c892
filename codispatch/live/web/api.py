"""The HTTP API and the dashboard. Handlers are coroutines, so that they share the safety loop's thread."""

import asyncio
import hmac
import sqlite3
from base64 import b64encode
from collections.abc import Mapping
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Path, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import AwareDatetime, BaseModel, Field
from starlette.types import ASGIApp, Receive, Scope, Send

from codispatch.live.clock import stamp
from codispatch.live.runtime import Runtime
from codispatch.live.safety.orders import Order, new_grid_limit_key, override_key
from codispatch.live.storage.sessions import latest_sessions
from codispatch.live.web.metrics import SiteCollector
from codispatch.live.web.views import (
    GridLimitView,
    PlanView,
    SessionView,
    Status,
    grid_limit_view,
    grid_limits_of,
    plan_of,
    status_of,
)
from codispatch.model.errors import InputError
from codispatch.model.schema.base import Number
from codispatch.model.timeline import DAY_S

_MAX_BODY_BYTES = 16 * 1024
_MAX_ID = 2**63 - 1
_MAX_GRID_LIMITS = 500
_MAX_LEAD_S = 366 * DAY_S
_CHALLENGE = {"WWW-Authenticate": "Bearer"}


class Body(BaseModel, extra="forbid", allow_inf_nan=False):
    """A request's JSON body. Unknown keys and numbers that are not finite are refused."""


class DriverRequest(Body):
    """What a driver states about a session."""

    stated_departure: AwareDatetime | None = None
    stated_kwh: Annotated[Number, Field(ge=0, le=2000)] | None = None


class GridLimit(Body):
    """The grid operator's limit on the import, for a period."""

    import_kw: Number = Field(ge=0, le=1e6)
    start: AwareDatetime | None = None
    until: AwareDatetime


class Override(Body):
    """An operator's order that replaces the plan for one device, for some minutes."""

    minutes: Number = Field(default=60, gt=0, le=7 * 24 * 60)


class ConnectorOverride(Override):
    """An order for a connector's current."""

    current_a: Number = Field(ge=0, le=1000)


class BatteryOverride(Override):
    """An order for a battery's power."""

    power_kw: Number = Field(ge=-1e6, le=1e6)


async def _runtime(request: Request) -> Runtime:
    return request.app.state.runtime


SiteRuntime = Annotated[Runtime, Depends(_runtime)]
_public = APIRouter()
_private = APIRouter(dependencies=[Depends(HTTPBearer(auto_error=False))])  # For OpenAPI; see `_TokenCheck`.
ROUTERS = (_public, _private)


@_public.get("/health")
async def health(runtime: SiteRuntime, response: Response) -> dict[str, str]:
    """Answer 200 while the safety loop runs, and otherwise 503."""
    response.status_code = 200 if runtime.healthy() else 503
    return {"status": "ok" if response.status_code == 200 else "stalled"}


@_private.get("/api/status")
async def status(runtime: SiteRuntime) -> Status:
    """Return the present state of the site, its devices and its alarms."""
    return status_of(runtime)


@_private.get("/api/plan")
async def plan(runtime: SiteRuntime) -> PlanView:
    """Return the planned and the measured import of today, and of tomorrow once that is committed."""
    return await asyncio.to_thread(runtime.store.read, plan_of, runtime.site, runtime.clock())


@_private.get("/api/sessions")
async def sessions(
    runtime: SiteRuntime,
    before: Annotated[int, Query(ge=1, le=_MAX_ID)] = _MAX_ID,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[SessionView]:
    """Return charging sessions with an id below `before`, the newest first."""
    page = await asyncio.to_thread(runtime.store.read, latest_sessions, before, limit)
    return [SessionView.of(session) for session in page]


@_private.put("/api/sessions/{session_id}/request")
async def driver_request(
    runtime: SiteRuntime, session_id: Annotated[int, Path(ge=1, le=_MAX_ID)], body: DriverRequest
) -> SessionView:
    """State when the driver will leave, and the energy wanted in the whole session."""
    departure_s = _future_s(runtime, body.stated_departure, "stated_departure") if body.stated_departure else None
    if session := await runtime.central_system.needs.request(session_id, departure_s, body.stated_kwh):
        return SessionView.of(session)
    raise HTTPException(404, f"No open session has the id {session_id}.")


@_private.get("/api/grid-limits")
async def grid_limits(runtime: SiteRuntime) -> list[GridLimitView]:
    """Return the grid operator's limits that are in force or yet to begin."""
    return grid_limits_of(runtime)


@_private.post("/api/grid-limits", status_code=201)
async def add_grid_limit(runtime: SiteRuntime, body: GridLimit) -> GridLimitView:
    """Add a limit on the import. Where several apply, the lowest holds."""
    key, order = new_grid_limit_key(), _grid_limit_order(runtime, body)
    await _put_orders(runtime, {key: order})
    return grid_limit_view(key, order)


@_private.delete("/api/grid-limits/{limit_id}", status_code=204)
async def end_grid_limit(runtime: SiteRuntime, limit_id: str) -> None:
    """Withdraw one of the grid operator's limits."""
    if limit_id not in runtime.orders.grid_limits(runtime.clock()):
        raise HTTPException(404, "No limit has this id. /api/grid-limits lists them.")
    await _put_orders(runtime, {limit_id: None})


@_private.put("/api/grid-limit", status_code=204)
async def set_grid_limit(runtime: SiteRuntime, body: GridLimit) -> None:
    """Set the limit on the import for a period, in place of any for the same period. Those for other periods stay."""
    order, now_s = _grid_limit_order(runtime, body), runtime.clock()
    same_period = [
        key
        for key, other in runtime.orders.grid_limits(now_s).items()
        if (max(other.start_s, now_s), other.end_s) == (max(order.start_s, now_s), order.end_s)
    ]
    await _put_orders(runtime, dict.fromkeys(same_period) | {new_grid_limit_key(): order})


@_private.delete("/api/grid-limit", status_code=204)
async def end_grid_limits(runtime: SiteRuntime) -> None:
    """Withdraw all of the grid operator's limits."""
    await _put_orders(runtime, dict.fromkeys(runtime.orders.grid_limits(runtime.clock())))


@_private.put("/api/connectors/{name:path}/override", status_code=204)
async def override_connector(runtime: SiteRuntime, name: str, body: ConnectorOverride) -> None:
    """Order a connector's current. The order goes before the plan but not the limits, and ends with the session."""
    key = _override_key(runtime, "connector", name)
    max_a = next(item.station.spec.max_a for item in runtime.central_system.connectors if item.name == name)
    if body.current_a > max_a:
        raise HTTPException(422, f"current_a must be at most this connector's {max_a:g} A.")
    await _put_orders(runtime, {key: _from_now(runtime, body.current_a, body)})


@_private.delete("/api/connectors/{name:path}/override", status_code=204)
async def release_connector(runtime: SiteRuntime, name: str) -> None:
    """Return a connector to the plan."""
    await _put_orders(runtime, {_override_key(runtime, "connector", name): None})


@_private.put("/api/batteries/{name:path}/override", status_code=204)
async def override_battery(runtime: SiteRuntime, name: str, body: BatteryOverride) -> None:
    """Order a battery's power, where positive power charges. The site's limits still hold."""
    key = _override_key(runtime, "battery", name)
    if abs(body.power_kw) > (max_kw := runtime.site.batteries[name].max_power_kw):
        raise HTTPException(422, f"power_kw must be within this battery's ±{max_kw:g} kW.")
    await _put_orders(runtime, {key: _from_now(runtime, body.power_kw, body)})


@_private.delete("/api/batteries/{name:path}/override", status_code=204)
async def release_battery(runtime: SiteRuntime, name: str) -> None:
    """Return a battery to the plan."""
    await _put_orders(runtime, {_override_key(runtime, "battery", name): None})


@_private.get("/metrics", response_class=Response)
async def metrics(runtime: SiteRuntime) -> Response:
    """Return the site's metrics in Prometheus's text format."""
    return Response(generate_latest(SiteCollector(runtime)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _future_s(runtime: Runtime, time: AwareDatetime, key: str) -> float:
    """Return a request's time in seconds, after checking that it lies within the coming year."""
    if not 0 < time.timestamp() - runtime.clock() <= _MAX_LEAD_S:
        raise HTTPException(422, f"{key} must be within a year after now, which is {stamp(runtime.clock())}.")
    return time.timestamp()


def _from_now(runtime: Runtime, value: float, body: Override) -> Order:
    return Order(value, runtime.clock(), runtime.clock() + 60 * body.minutes)


def _override_key(runtime: Runtime, kind: str, name: str) -> str:
    """Return the key of a device's override, or answer 404 if there is no such device."""
    connectors = [connector.name for connector in runtime.central_system.connectors]
    if name not in (runtime.site.batteries if kind == "battery" else connectors):
        raise HTTPException(404, f"No {kind} has this name. /api/status lists them.")
    return override_key(kind, name)


def _grid_limit_order(runtime: Runtime, body: GridLimit) -> Order:
    end_s = _future_s(runtime, body.until, "until")
    if (start_s := max(body.start.timestamp() if body.start else 0, runtime.clock())) >= end_s:
        raise HTTPException(422, "start must be before until.")
    if len(runtime.orders.grid_limits(runtime.clock())) >= _MAX_GRID_LIMITS:
        raise HTTPException(409, f"There are {_MAX_GRID_LIMITS} limits already. Withdraw some.")
    return Order(body.import_kw, start_s, end_s)


async def _put_orders(runtime: Runtime, changes: Mapping[str, Order | None]) -> None:
    """Log and store orders by their keys, or their withdrawal."""
    if any(changes.values()) and runtime.site.live.watch_only:
        raise HTTPException(409, "The site is only watched, so nothing can be ordered.")
    for key, order in changes.items():
        runtime.alarms.note("order", key, f"{order.value:g} until {stamp(order.end_s)}." if order else "Withdrawn.")
    await runtime.orders.put(changes, runtime.clock())


def _dashboard(status_code: int) -> HTMLResponse:
    """Return the dashboard as one page without data. Its security policy allows only its own script and style."""
    page, style, script = (
        (files("codispatch.live") / "data" / f"dashboard.{suffix}").read_text("utf-8")
        for suffix in ("html", "css", "js")
    )
    style_hash, script_hash = (b64encode(sha256(text.encode()).digest()).decode() for text in (style, script))
    policy = (
        f"default-src 'none'; style-src 'sha256-{style_hash}'; script-src 'sha256-{script_hash}'; "
        "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri 'none'"
    )
    page = page.replace("<style></style>", f"<style>{style}</style>").replace("<script>", f"<script>{script}")
    return HTMLResponse(page, status_code, {"Content-Security-Policy": policy} | _CHALLENGE)


class _TokenCheck:
    """Middleware that checks the token and the body's size before a request is routed or read.

    Without the token, the dashboard is sent with status 401, and then asks for the token.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()
        self._pages = {True: _dashboard(200), False: _dashboard(401)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        answer = self._app
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        has_token = hmac.compare_digest(token, self._token) and scheme.lower() == b"bearer"
        if scope["path"] == "/" and scope["method"] == "GET":
            answer = self._pages[has_token]
        elif not has_token and scope["path"] != "/health":
            detail = "Send the site's token as `Authorization: Bearer TOKEN`."
            answer = JSONResponse({"detail": detail}, 401, _CHALLENGE)
        elif b"transfer-encoding" in headers or int(headers.get(b"content-length", 0)) > _MAX_BODY_BYTES:
            answer = JSONResponse({"detail": f"Send a Content-Length of at most {_MAX_BODY_BYTES} bytes."}, 413)
        await answer(scope, receive, send)


async def _invalid_request(request: Request, error: Any) -> Response:
    """Answer an invalid request with its faults. The input is not echoed, since JSON cannot hold a NaN from it."""
    if isinstance(error.body, bytes):
        return JSONResponse({"detail": "Send the body as JSON, with `Content-Type: application/json`."}, 422)
    faults = [f"{'.'.join(map(str, fault['loc']))!a}: {fault['msg']}." for fault in error.errors()]
    return JSONResponse({"detail": " ".join(faults)}, 422)


async def _database_failed(request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": f"The database failed: {str(error).rstrip('.')}."}, 503)


def application(runtime: Runtime) -> FastAPI:
    """Build the web application of a running site."""
    handlers: dict[Any, Any] = {
        RequestValidationError: _invalid_request,
        sqlite3.Error: _database_failed,
        InputError: _database_failed,
    }
    app = FastAPI(
        title="codispatch", version=version("codispatch"), docs_url=None, redoc_url=None, exception_handlers=handlers
    )
    app.state.runtime = runtime
    for router in ROUTERS:
        app.include_router(router)
    app.add_middleware(_TokenCheck, token=runtime.site.live.token.get_secret_value())
    return app
