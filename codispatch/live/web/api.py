"""The HTTP API and the dashboard. Handlers are coroutines, so that they share the safety loop's thread."""

import asyncio
import hmac
import sqlite3
from base64 import b64encode
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Path, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import AwareDatetime, BaseModel, Field
from starlette.types import ASGIApp, Receive, Scope, Send

from codispatch.live.clock import stamp
from codispatch.live.runtime import Runtime
from codispatch.live.safety.orders import GRID_LIMIT, Order, override_key
from codispatch.live.storage.sessions import latest_sessions
from codispatch.live.web.metrics import exposition
from codispatch.live.web.views import PlanView, SessionView, Status, plan_of, status_of
from codispatch.model.errors import InputError
from codispatch.model.schema.base import Number
from codispatch.model.timeline import DAY_S

_MOST_BYTES = 16 * 1024
_LAST_ID = 2**63 - 1
_FURTHEST_S = 366 * DAY_S
_CHALLENGE = {"WWW-Authenticate": "Bearer"}


class Body(BaseModel, extra="forbid", allow_inf_nan=False):
    pass


class DriverRequest(Body):
    stated_departure: AwareDatetime | None = None
    stated_kwh: Annotated[Number, Field(ge=0, le=2000)] | None = None


class GridLimit(Body):
    import_kw: Number = Field(ge=0, le=1e6)
    start: AwareDatetime | None = None
    until: AwareDatetime


class Override(Body):
    minutes: Number = Field(default=60, gt=0, le=7 * 24 * 60)


class ConnectorOverride(Override):
    current_a: Number = Field(ge=0, le=1000)


class BatteryOverride(Override):
    power_kw: Number = Field(ge=-1e6, le=1e6)


async def _runtime(request: Request) -> Runtime:
    return request.app.state.runtime


Running = Annotated[Runtime, Depends(_runtime)]
_open = APIRouter()
_guarded = APIRouter(dependencies=[Depends(HTTPBearer(auto_error=False))])  # For the schema. `_Door` checks it.
ROUTERS = (_open, _guarded)


@_open.get("/health")
async def health(runtime: Running, response: Response) -> dict[str, str]:
    """200 while the safety loop turns, and otherwise 503."""
    response.status_code = 200 if runtime.healthy() else 503
    return {"status": "ok" if response.status_code == 200 else "stalled"}


@_guarded.get("/api/status")
async def status(runtime: Running) -> Status:
    return status_of(runtime)


@_guarded.get("/api/plan")
async def plan(runtime: Running) -> PlanView:
    return await asyncio.to_thread(runtime.store.read, plan_of, runtime.site, runtime.clock())


@_guarded.get("/api/sessions")
async def sessions(
    runtime: Running,
    before: Annotated[int, Query(ge=1, le=_LAST_ID)] = _LAST_ID,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[SessionView]:
    """The newest first. `before` is an id."""
    return [SessionView.of(own) for own in await asyncio.to_thread(runtime.store.read, latest_sessions, before, limit)]


@_guarded.put("/api/sessions/{session_id}/request")
async def driver_request(
    runtime: Running, session_id: Annotated[int, Path(ge=1, le=_LAST_ID)], body: DriverRequest
) -> SessionView:
    """When the driver will leave, and the energy wanted in the whole session."""
    departure_s = _coming_s(runtime, body.stated_departure, "stated_departure") if body.stated_departure else None
    if session := await runtime.desk.request(session_id, departure_s, body.stated_kwh):
        return SessionView.of(session)
    raise HTTPException(404, f"No open session has the id {session_id}.")


@_guarded.put("/api/grid-limit", status_code=204)
async def set_grid_limit(runtime: Running, body: GridLimit) -> None:
    """In place of any earlier one."""
    end_s = _coming_s(runtime, body.until, "until")
    if (start_s := max(body.start.timestamp() if body.start else 0, runtime.clock())) >= end_s:
        raise HTTPException(422, "start must be before until.")
    await _order(runtime, GRID_LIMIT, Order(body.import_kw, start_s, end_s))


@_guarded.delete("/api/grid-limit", status_code=204)
async def end_grid_limit(runtime: Running) -> None:
    await _order(runtime, GRID_LIMIT, None)


@_guarded.put("/api/connectors/{name:path}/override", status_code=204)
async def override_connector(runtime: Running, name: str, body: ConnectorOverride) -> None:
    """It goes before the plan, and within the limits."""
    key = _key(runtime, "connector", name)
    most_a = next(own.station.spec.max_a for own in runtime.desk.outlets if own.name == name)
    if body.current_a > most_a:
        raise HTTPException(422, f"current_a must be at most this connector's {most_a:g} A.")
    await _order(runtime, key, _from_now(runtime, body.current_a, body))


@_guarded.delete("/api/connectors/{name:path}/override", status_code=204)
async def release_connector(runtime: Running, name: str) -> None:
    await _order(runtime, _key(runtime, "connector", name), None)


@_guarded.put("/api/batteries/{name:path}/override", status_code=204)
async def override_battery(runtime: Running, name: str, body: BatteryOverride) -> None:
    """Positive power charges."""
    key = _key(runtime, "battery", name)
    if abs(body.power_kw) > (most_kw := runtime.site.batteries[name].max_power_kw):
        raise HTTPException(422, f"power_kw must be within this battery's ±{most_kw:g} kW.")
    await _order(runtime, key, _from_now(runtime, body.power_kw, body))


@_guarded.delete("/api/batteries/{name:path}/override", status_code=204)
async def release_battery(runtime: Running, name: str) -> None:
    await _order(runtime, _key(runtime, "battery", name), None)


@_guarded.get("/metrics", response_class=Response)
async def metrics(runtime: Running) -> Response:
    return Response(exposition(runtime), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _coming_s(runtime: Runtime, time: AwareDatetime, key: str) -> float:
    if not 0 < time.timestamp() - runtime.clock() <= _FURTHEST_S:
        raise HTTPException(422, f"{key} must be within a year after now, which is {stamp(runtime.clock())}.")
    return time.timestamp()


def _from_now(runtime: Runtime, value: float, body: Override) -> Order:
    return Order(value, runtime.clock(), runtime.clock() + 60 * body.minutes)


def _key(runtime: Runtime, kind: str, name: str) -> str:
    if name not in (runtime.site.batteries if kind == "battery" else [own.name for own in runtime.desk.outlets]):
        raise HTTPException(404, f"No {kind} has this name. /api/status lists them.")
    return override_key(kind, name)


async def _order(runtime: Runtime, key: str, order: Order | None) -> None:
    if order and runtime.site.live.watch_only:
        raise HTTPException(409, "The site is only watched, so nothing can be ordered.")
    runtime.alarms.note("order", key, f"{order.value:g} until {stamp(order.end_s)}." if order else "Withdrawn.")
    await runtime.orders.put(key, order)


def _dashboard(status_code: int) -> HTMLResponse:
    """One page, without data. Only its own script and style may run."""
    page, style, script = (
        (files("codispatch.live") / "data" / f"dashboard.{end}").read_text("utf-8") for end in ("html", "css", "js")
    )
    style_hash, script_hash = (b64encode(sha256(own.encode()).digest()).decode() for own in (style, script))
    policy = (
        f"default-src 'none'; style-src 'sha256-{style_hash}'; script-src 'sha256-{script_hash}'; "
        "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri 'none'"
    )
    page = page.replace("<style></style>", f"<style>{style}</style>").replace("<script>", f"<script>{script}")
    return HTMLResponse(page, status_code, {"Content-Security-Policy": policy} | _CHALLENGE)


class _Door:
    """Checks the token before anything is routed or read. Without it, the page is sent as the 401, and asks for it."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token, self._pages = app, token.encode(), {True: _dashboard(200), False: _dashboard(401)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, answer = dict(scope["headers"]), self._app
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        known = hmac.compare_digest(token, self._token) and scheme.lower() == b"bearer"
        if scope["path"] == "/" and scope["method"] == "GET":
            answer = self._pages[known]
        elif not known and scope["path"] != "/health":
            answer = JSONResponse(
                {"detail": "Send the site's token as `Authorization: Bearer TOKEN`."}, 401, _CHALLENGE
            )
        elif b"transfer-encoding" in headers or int(headers.get(b"content-length", 0)) > _MOST_BYTES:
            answer = JSONResponse({"detail": f"Send a Content-Length of at most {_MOST_BYTES} bytes."}, 413)
        await answer(scope, receive, send)


async def _invalid(request: Request, error: Any) -> Response:
    """The input is not echoed, since it may be a NaN, which JSON cannot hold."""
    if isinstance(error.body, bytes):
        return JSONResponse({"detail": "Send the body as JSON, with `Content-Type: application/json`."}, 422)
    faults = [f"{'.'.join(map(str, own['loc']))!a}: {own['msg']}." for own in error.errors()]
    return JSONResponse({"detail": " ".join(faults)}, 422)


async def _unstored(request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": f"The database failed: {str(error).rstrip('.')}."}, 503)


def application(runtime: Runtime) -> FastAPI:
    handlers: dict[Any, Any] = {RequestValidationError: _invalid, sqlite3.Error: _unstored, InputError: _unstored}
    app = FastAPI(
        title="codispatch", version=version("codispatch"), docs_url=None, redoc_url=None, exception_handlers=handlers
    )
    app.state.runtime = runtime
    for router in ROUTERS:
        app.include_router(router)
    app.add_middleware(_Door, token=runtime.site.live.token.get_secret_value())
    return app
