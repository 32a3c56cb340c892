"""What the API answers. docs/live-api.md describes it."""

from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import BaseModel

from codispatch.live.chargers.connectors import Outlet
from codispatch.live.modbus.plant import Battery
from codispatch.live.runtime import Runtime
from codispatch.live.safety.orders import GRID_LIMIT, Order, override_key
from codispatch.live.site import Site
from codispatch.live.storage.database import Database
from codispatch.live.storage.records import METER, last_word_kva, means_kw, plans_between
from codispatch.live.storage.sessions import Session
from codispatch.live.wiring import fuse_a
from codispatch.model.timeline import local_time, midnight_s


def _time(time_s: float) -> datetime:
    return datetime.fromtimestamp(int(time_s), UTC)


class SessionView(BaseModel):
    id: int
    charger: str
    connector: int
    arrival: datetime
    departure: datetime | None
    energy_kwh: float
    stated_departure: datetime | None
    stated_kwh: float | None
    authorised: bool

    @classmethod
    def of(cls, session: Session) -> "SessionView":
        times = {key.removesuffix("_s"): own and _time(own) for key, own in vars(session).items() if key.endswith("_s")}
        return cls.model_validate(vars(session) | times)


class ConnectorOverrideView(BaseModel):
    current_a: float
    until: datetime


class BatteryOverrideView(BaseModel):
    power_kw: float
    until: datetime


class GridLimitView(BaseModel):
    import_kw: float
    start: datetime
    until: datetime


class ConnectorView(BaseModel):
    name: str
    charger: str
    connector: int
    online: bool
    ocpp: str | None
    model: str
    status: str
    power_kw: float
    limit_a: float | None
    share_a: float
    reserved_a: float
    safe_a: float
    max_a: float
    override: ConnectorOverrideView | None
    session: SessionView | None


class BatteryView(BaseModel):
    name: str
    online: bool
    power_kw: float | None
    set_power_kw: float | None
    soc: float | None
    max_power_kw: float
    override: BatteryOverrideView | None


class AlarmView(BaseModel):
    kind: str
    subject: str
    text: str
    since: datetime


class Status(BaseModel):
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
    import_limit_kw: float
    grid_limit: GridLimitView | None
    sources_kw: dict[str, float]
    connectors: list[ConnectorView]
    batteries: list[BatteryView]
    alarms: list[AlarmView]


class Step(BaseModel):
    time: datetime
    plan_kw: float | None
    day_ahead_kw: float | None
    actual_kw: float | None


class PlanView(BaseModel):
    issued: datetime | None
    step_s: int
    steps: list[Step]


def status_of(runtime: Runtime) -> Status:
    site, now_s, balance, guard = runtime.site, runtime.clock(), runtime.balance, runtime.guard
    advice, order = guard.fresh_advice(now_s), runtime.orders.standing(GRID_LIMIT, now_s)
    return Status(
        name=site.study.name or "Site",
        time=_time(now_s),
        timezone=site.study.timezone,
        mode="safe" if not balance else "plan" if advice else "equal_share",
        watch_only=site.live.watch_only,
        note=guard.advice.note if guard.advice else "The planner is starting." if balance and runtime.adviser else "",
        power_kw=balance.meter.power_kw if balance else None,
        currents_a=list(balance.meter.currents_a) if balance else None,
        reference_kw=advice.reference_kw if advice else None,
        limit_a=fuse_a(site),
        reserve_a=site.live.reserve_a,
        import_limit_kw=min(guard.import_kw(now_s), 3 * fuse_a(site) * site.kw_per_a),
        grid_limit=_grid_limit(order) if order else None,
        sources_kw={name: 0 + site.sources[name] * kw for name, kw in balance.levels_kw.items()} if balance else {},
        connectors=[_connector(runtime, outlet, now_s) for outlet in runtime.desk.outlets],
        batteries=[_battery(runtime, battery, now_s) for battery in runtime.plant.batteries],
        alarms=[AlarmView(**vars(own), since=_time(own.since_s)) for own in runtime.alarms.active.values()],
    )


def _grid_limit(order: Order) -> GridLimitView:
    return GridLimitView(import_kw=order.value, start=_time(order.start_s), until=_time(order.end_s))


def _connector(runtime: Runtime, outlet: Outlet, now_s: float) -> ConnectorView:
    station, order = outlet.station, runtime.orders.standing(override_key("connector", outlet.name), now_s)
    return ConnectorView(
        name=outlet.name,
        charger=station.spec.id,
        connector=outlet.connector,
        online=station.link is not None,
        ocpp=station.link.version if station.link else None,
        model=station.model,
        status=outlet.status,
        power_kw=outlet.draw(now_s)[1],
        limit_a=None if runtime.site.live.watch_only else outlet.account.limit_a(now_s),
        share_a=outlet.share_a,
        reserved_a=outlet.account.reserved_a(now_s),
        safe_a=station.spec.safe_a,
        max_a=station.spec.max_a,
        override=ConnectorOverrideView(current_a=order.value, until=_time(order.end_s)) if order else None,
        session=SessionView.of(outlet.session) if outlet.session else None,
    )


def _battery(runtime: Runtime, battery: Battery, now_s: float) -> BatteryView:
    reading = battery.device.reading(now_s)
    order = runtime.orders.standing(override_key("battery", battery.entry.name), now_s)
    return BatteryView(
        name=battery.entry.name,
        online=reading is not None,
        power_kw=reading.power_kw if reading else None,
        set_power_kw=battery.set_kw if reading else None,
        soc=reading.soc if reading else None,
        max_power_kw=battery.entry.max_power_kw,
        override=BatteryOverrideView(power_kw=order.value, until=_time(order.end_s)) if order else None,
    )


def plan_of(db: Database, site: Site, now_s: float) -> PlanView:
    """Today's steps, and tomorrow's once they are committed."""
    zone, step_s = site.study.timezone, site.step_s
    today = local_time(int(now_s), zone).date()
    start_s, end_s, later_s = (midnight_s(today + timedelta(days=days), zone) for days in range(3))
    plans = plans_between(db, start_s, later_s, step_s)
    last, first, actual = last_word_kva(plans), last_word_kva(plans[::-1]), means_kw(db, METER, start_s, end_s, step_s)
    steps = [
        Step(
            time=_time(time_s),
            plan_kw=last[time_s].real if time_s in last else None,
            day_ahead_kw=first[time_s].real if time_s in first else None,
            actual_kw=actual.get(time_s),
        )
        for time_s in range(start_s, later_s if end_s in last else end_s, step_s)
    ]
    return PlanView(issued=_time(plans[-1].issued_s) if plans else None, step_s=step_s, steps=steps)
