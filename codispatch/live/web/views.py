"""The API's answers. docs/live-api.md describes their fields."""

from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import BaseModel

from codispatch.live.chargers.connectors import Connector
from codispatch.live.modbus.battery import LiveBattery
from codispatch.live.runtime import Runtime
from codispatch.live.safety.orders import Order, override_key
from codispatch.live.site import LiveSite
from codispatch.live.storage.database import Database
from codispatch.live.storage.records import METER, committed_kva, means_kw, plans_between
from codispatch.live.storage.sessions import Session
from codispatch.model.timeline import local_time, midnight_s


def _time(time_s: float) -> datetime:
    return datetime.fromtimestamp(int(time_s), UTC)


def _optional_time(time_s: float | None) -> datetime | None:
    return None if time_s is None else _time(time_s)


class SessionView(BaseModel):
    """A charging session."""

    id: int
    charger: str
    connector: int
    arrival: datetime
    departure: datetime | None
    energy_kwh: float
    stated_departure: datetime | None
    stated_kwh: float | None
    estimated_kwh: float | None
    authorised: bool

    @classmethod
    def of(cls, session: Session) -> "SessionView":
        """Return the view of a stored session, with its times in seconds converted to timestamps."""
        times = {
            key: _optional_time(getattr(session, f"{key}_s")) for key in ("arrival", "departure", "stated_departure")
        }
        return cls.model_validate(vars(session) | times)


class ConnectorOverrideView(BaseModel):
    """A current that an operator has ordered for a connector."""

    current_a: float
    until: datetime


class BatteryOverrideView(BaseModel):
    """A power that an operator has ordered for a battery."""

    power_kw: float
    until: datetime


class GridLimitView(BaseModel):
    """The grid operator's limit on the import."""

    id: str
    import_kw: float
    start: datetime
    until: datetime


class ConnectorView(BaseModel):
    """The state of one connector of a charger."""

    name: str
    charger: str
    connector: int
    online: bool
    ocpp: str | None
    model: str
    status: str
    power_kw: float | None
    limit_a: float | None
    share_a: float
    reserved_a: float
    safe_a: float
    max_a: float
    max_kw: float | None
    installed: bool
    backend_online: bool | None
    backend_limit_a: float | None
    override: ConnectorOverrideView | None
    session: SessionView | None


class BatteryView(BaseModel):
    """The state of a battery."""

    name: str
    online: bool
    power_kw: float | None
    set_power_kw: float | None
    soc: float | None
    max_power_kw: float
    override: BatteryOverrideView | None


class AlarmView(BaseModel):
    """An active alarm."""

    kind: str
    subject: str
    text: str
    since: datetime


class Status(BaseModel):
    """The present state of the site."""

    name: str
    time: datetime
    timezone: str
    mode: Literal["plan", "equal_share", "safe"]
    watch_only: bool
    note: str
    power_kw: float | None
    currents_a: list[float] | None
    reference_kw: float | None
    limit_a: float
    reserve_a: float
    has_meter: bool
    load_management: Literal["static", "dynamic"]
    import_limit_kw: float
    grid_limit: GridLimitView | None
    grid_limits: list[GridLimitView]
    sources_kw: dict[str, float]
    connectors: list[ConnectorView]
    batteries: list[BatteryView]
    alarms: list[AlarmView]


class PlanStep(BaseModel):
    """The planned and the measured import of one step."""

    time: datetime
    plan_kw: float | None
    day_ahead_kw: float | None
    actual_kw: float | None


class PlanView(BaseModel):
    """The dispatch plan beside the measured import."""

    issued: datetime | None
    step_s: int
    steps: list[PlanStep]


def status_of(runtime: Runtime) -> Status:
    """Return the answer to `GET /api/status`."""
    site = runtime.site
    now_s = runtime.clock()
    balance = runtime.balance
    safety_loop = runtime.safety_loop
    advice = safety_loop.fresh_advice(now_s)
    limits = grid_limits_of(runtime)
    in_force = [limit for limit in limits if limit.start <= _time(now_s)]
    sources_kw = runtime.plant.measured_sources_kw(balance, now_s) if balance else {}
    if not site.live.meter:
        sources_kw = {name: power_kw for name, power_kw in sources_kw.items() if name != site.residual_load}
    starting = "The planner is starting." if balance and runtime.planner else ""
    return Status(
        name=site.study.name or "Site",
        time=_time(now_s),
        timezone=site.study.timezone,
        mode="safe" if not balance else "plan" if advice else "equal_share",
        watch_only=site.live.watch_only,
        note=safety_loop.advice.note if safety_loop.advice else starting,
        power_kw=runtime.plant.measured_import_kw(balance, now_s) if balance else None,
        currents_a=list(balance.meter.currents_a) if balance and balance.meter.currents_a else None,
        reference_kw=advice.reference_kw if advice else None,
        limit_a=site.fuse_a,
        reserve_a=site.live.reserve_a,
        has_meter=site.live.meter is not None,
        load_management=site.live.load_management,
        import_limit_kw=min(safety_loop.import_limit_kw(now_s), 3 * site.fuse_a * site.kw_per_a),
        grid_limit=min(in_force, key=lambda limit: limit.import_kw) if in_force else next(iter(limits), None),
        grid_limits=limits,
        sources_kw={name: 0 + site.source_signs[name] * kw for name, kw in sources_kw.items()},  # 0 + -0.0 is 0.0
        connectors=[_connector_view(runtime, connector, now_s) for connector in runtime.central_system.connectors],
        batteries=[_battery_view(runtime, battery, now_s) for battery in runtime.plant.batteries],
        alarms=[AlarmView(**vars(alarm), since=_time(alarm.since_s)) for alarm in runtime.alarms.active.values()],
    )


def grid_limits_of(runtime: Runtime) -> list[GridLimitView]:
    """Return the answer to `GET /api/grid-limits`."""
    return [grid_limit_view(key, order) for key, order in runtime.orders.grid_limits(runtime.clock()).items()]


def grid_limit_view(key: str, order: Order) -> GridLimitView:
    """Describe one of the grid operator's limits."""
    return GridLimitView(id=key, import_kw=order.value, start=_time(order.start_s), until=_time(order.end_s))


def _connector_view(runtime: Runtime, connector: Connector, now_s: float) -> ConnectorView:
    station = connector.station
    order = runtime.orders.unexpired(override_key("connector", connector.name), now_s)
    relay = runtime.proxy.relays.get(station.spec.id)
    allowed_a = connector.max_a(now_s)
    return ConnectorView(
        name=connector.name,
        charger=station.spec.id,
        connector=connector.number,
        online=station.link is not None,
        ocpp=station.link.version if station.link else None,
        model=station.model,
        status=connector.status,
        power_kw=connector.measured_kw(now_s),
        limit_a=None if runtime.site.live.watch_only else connector.ledger.limit_a(now_s),
        share_a=connector.share_a,
        reserved_a=connector.ledger.reserved_a(now_s),
        safe_a=station.safe_a,
        max_a=station.spec.max_a,
        max_kw=station.spec.max_kw,
        installed=station.is_installed,
        backend_online=relay.link.is_connected if relay else None,
        backend_limit_a=allowed_a if allowed_a < station.spec.max_a else None,
        override=ConnectorOverrideView(current_a=order.value, until=_time(order.end_s)) if order else None,
        session=SessionView.of(connector.session) if connector.session else None,
    )


def _battery_view(runtime: Runtime, battery: LiveBattery, now_s: float) -> BatteryView:
    reading = battery.device.reading(now_s)
    order = runtime.orders.unexpired(override_key("battery", battery.entry.name), now_s)
    return BatteryView(
        name=battery.entry.name,
        online=reading is not None,
        power_kw=reading.power_kw if reading else None,
        set_power_kw=battery.set_kw if reading else None,
        soc=reading.soc if reading else None,
        max_power_kw=battery.entry.max_power_kw,
        override=BatteryOverrideView(power_kw=order.value, until=_time(order.end_s)) if order else None,
    )


def plan_of(db: Database, site: LiveSite, now_s: float) -> PlanView:
    """Return the answer to `GET /api/plan`: today's steps, and tomorrow's once they are committed."""
    zone = site.study.timezone
    step_s = site.step_s
    today = local_time(int(now_s), zone).date()
    today_s, tomorrow_s, day_after_s = (midnight_s(today + timedelta(days=days), zone) for days in range(3))
    plans = plans_between(db, today_s, day_after_s, step_s)
    latest_kva = committed_kva(plans)
    day_ahead_kva = committed_kva(plans[::-1])
    actual_kw = means_kw(db, METER, today_s, tomorrow_s, step_s)
    steps = [
        PlanStep(
            time=_time(time_s),
            plan_kw=latest_kva[time_s].real if time_s in latest_kva else None,
            day_ahead_kw=day_ahead_kva[time_s].real if time_s in day_ahead_kva else None,
            actual_kw=actual_kw.get(time_s),
        )
        for time_s in range(today_s, day_after_s if tomorrow_s in latest_kva else tomorrow_s, step_s)
    ]
    return PlanView(issued=_time(plans[-1].issued_s) if plans else None, step_s=step_s, steps=steps)
