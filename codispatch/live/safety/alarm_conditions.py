"""The conditions that raise alarms. docs/live-safety.md lists them."""

from collections.abc import Iterator

from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.stations import ChargingStation
from codispatch.live.modbus.plant import Plant, PowerBalance
from codispatch.live.site import LiveSite
from codispatch.live.wiring import circuit_limits
from codispatch.model.ports import PHASES
from codispatch.model.timeline import DAY_S

Conditions = Iterator[tuple[str, str, str]]
"""The kind, subject and text of each alarm whose condition holds now."""

_OFFLINE_S = 30
_LASTING_S = 60
_UNMEASURED_S = 600
_CLOCK_TOLERANCE_S = 30
_METER_TOLERANCE_A = 0.5
_METER_TOLERANCE_KW = 0.5


def meter_alarms(site: LiveSite, plant: Plant, balance: PowerBalance | None, import_limit_kw: float) -> Conditions:
    """Yield the alarms of the grid connection: a silent meter, an unmeasured phase, or a limit that is exceeded."""
    if balance is None:
        action = "" if site.live.watch_only else " Chargers are held at their safe currents, and batteries idle."
        if plant.direction.is_inverted:
            text = "The meter falls when cars or batteries draw more, so it counts the export as positive."
            yield "meter_inverted", "", f"{text} Switch `invert` of live.meter, and restart.{action}"
        elif plant.meter:
            yield "meter_silent", "", f"The meter gives no reading: {plant.meter.fault or 'it is too slow'}.{action}"
        return
    if plant.measured_import_kw(balance, balance.meter.time_s) is None:
        return
    for phase, current_a, other_a in zip(PHASES, abs(balance.currents_a), plant.peak_other_load()[0], strict=True):
        if current_a > site.fuse_a + 0.05:
            yield "overload", phase, f"{current_a:.1f} A flow, and the limit is {site.fuse_a:.4g} A."
        if other_a > site.live.reserve_a + _METER_TOLERANCE_A and not plant.has_car_without_session:
            text = f"Other load takes {other_a:.1f} A, and the reserve is {site.live.reserve_a:g} A."
            yield "reserve_exceeded", phase, text
    for index in range(balance.measured_phases or 3, 3):
        if circuit_limits(site).weight[index].any():
            yield "phase_unmeasured", PHASES[index], "Devices draw on it, but the meter does not measure it."
    if (power_kw := balance.meter.power_kw) > import_limit_kw + _METER_TOLERANCE_KW:
        yield "import_exceeded", "", f"The site draws {power_kw:.1f} kW, and the limit is {import_limit_kw:g} kW."


def modbus_alarms(site: LiveSite, plant: Plant, now_s: float) -> Conditions:
    """Yield the alarms of batteries, PV plants and metered loads."""
    for battery in () if site.live.watch_only else plant.batteries:
        power_kw = battery.power_kw(now_s)
        if battery.ledger.is_exceeded_by(power_kw * battery.a_per_kw.max(), now_s):
            yield "set_point_ignored", battery.entry.name, f"It charges at {power_kw:.1f} kW, above its set-point."
    for name, device in plant.devices.items():
        if device.polled and device.reading(now_s) is None:
            yield "device_silent", name, f"It gives no reading: {device.fault or 'it is too slow'}."
        elif device.write_fault:
            yield "set_point_failed", name, f"It did not take its set-point: {device.write_fault}."


def charger_alarms(central_system: CentralSystem, now_s: float) -> Conditions:
    """Yield the alarms of chargers and their connectors."""
    for name, station in central_system.stations.items():
        if station.link is None and station.is_installed and now_s - station.offline_since_s >= _OFFLINE_S:
            reserved_a = sum(max(item.ledger.reserved_a(now_s), item.outranking_a) for item in station.connectors)
            yield "charger_offline", name, f"It is not connected. {reserved_a:g} A stay reserved for it."
        if station.is_faulted:
            yield "charger_fault", name, "It reports a fault of the whole charger."
        if number := station.unknown_connector:
            yield "unknown_connector", name, f"It has a connector {number}. Raise its `connectors`."
        yield from _clock_alarms(station, now_s)
        if not central_system.site.live.watch_only:
            yield from _limit_alarms(station, now_s)
        elif station.is_installed and (default_a := station.connectors[0].ledger.default_a) < station.spec.max_a:
            yield (
                "safe_current_left",
                name,
                f"An earlier run has limited it to {default_a:g} A. Run `codispatch release`.",
            )
        for connector in station.connectors:
            if connector.status == "Faulted":
                yield "charger_fault", connector.name, "It reports a fault."
            if now_s - connector.sessionless_since_s >= _LASTING_S and connector.status != "Occupied":
                yield "session_unknown", connector.name, "It reports a car but no session. Plug the car in anew."
            if now_s - connector.unmeasured_since_s >= _UNMEASURED_S:
                yield "not_measured", connector.name, "It sends no meter values. Turn them on in its settings."


def _clock_alarms(station: ChargingStation, now_s: float) -> Conditions:
    """Yield the alarm of a clock that is proved to be off, or has seemed slow for a while."""
    clock = station.clock
    offset_s = clock.limit_offset_s if now_s - clock.lagging_since_s >= _LASTING_S else clock.offset_s
    if station.link and abs(offset_s) > _CLOCK_TOLERANCE_S:
        amount = f"{abs(offset_s):.0f} s" if abs(offset_s) < 2 * DAY_S else f"{abs(offset_s) / DAY_S:.0f} days"
        text = f"Its clock is {amount} {'ahead' if offset_s > 0 else 'behind'}. Its limits allow for that."
        yield "clock_skew", station.spec.id, f"{text} Check its time zone and its source of time."


def _limit_alarms(station: ChargingStation, now_s: float) -> Conditions:
    """Yield the alarms of a charger that does not accept or does not follow its limits."""
    if station.link and (answer := station.default_failure):
        default_a = station.connectors[0].ledger.default_a
        yield "safe_current_refused", station.spec.id, f"Its safe current is {answer}, so {default_a:g} A are assumed."
    for connector in station.connectors:
        if station.link and (failure := connector.ledger.failure):
            text = f"Its new limit is {failure}, so {connector.ledger.reserved_a(now_s):g} A stay reserved."
            yield f"profile_{failure}", connector.name, text
        if excess_a := connector.excess_a(now_s):
            limit_a = connector.ledger.limit_a(now_s)
            yield "limit_ignored", connector.name, f"It draws {excess_a:.1f} A, and its limit is {limit_a:g} A."
        if connector.outranking_a:
            text = f"Its own schedule allows {connector.outranking_a:.1f} A, above its limit, so that stays reserved."
            yield "limit_outranked", connector.name, f"{text} Remove other profiles, or set `check_schedule: false`."
        if now_s - connector.held_back_since_s >= _LASTING_S:
            text = f"It may give {connector.ledger.limit_a(now_s):g} A, but holds the car back."
            yield "limit_not_applied", connector.name, f"{text} Check its clock, its other profiles and its settings."
