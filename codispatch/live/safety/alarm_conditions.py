"""The conditions that raise alarms. docs/live-safety.md lists them."""

from collections.abc import Iterator

from codispatch.live.chargers.connectors import ChargingStation
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.modbus.plant import Plant, PowerBalance
from codispatch.live.site import LiveSite
from codispatch.live.wiring import circuit_limits
from codispatch.model.ports import PHASES

Conditions = Iterator[tuple[str, str, str]]
"""The kind, subject and text of each alarm whose condition holds now."""

_OFFLINE_S = 30
_METER_TOLERANCE_A = 0.5
_METER_TOLERANCE_KW = 0.5


def meter_alarms(site: LiveSite, plant: Plant, balance: PowerBalance | None, import_limit_kw: float) -> Conditions:
    """Yield the alarms of the grid connection: a silent meter, an unmeasured phase, or a limit that is exceeded."""
    if balance is None:
        action = "" if site.live.watch_only else " Chargers are held at their safe currents, and batteries idle."
        yield "meter_silent", "", f"The meter gives no reading: {plant.meter.fault or 'it is too slow'}.{action}"
        return
    for phase, current_a, other_a in zip(PHASES, abs(balance.currents_a), plant.peak_other_load()[0], strict=True):
        if current_a > site.fuse_a + 0.05:
            yield "overload", phase, f"{current_a:.1f} A flow, and the limit is {site.fuse_a:.4g} A."
        if other_a > site.live.reserve_a + _METER_TOLERANCE_A:
            text = f"Other load takes {other_a:.1f} A, and the reserve is {site.live.reserve_a:g} A."
            yield "reserve_exceeded", phase, text
    for index in range(len(balance.meter.currents_a), 3):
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
        if station.link is None and now_s - station.offline_since_s >= _OFFLINE_S:
            reserved_a = sum(connector.ledger.reserved_a(now_s) for connector in station.connectors)
            yield "charger_offline", name, f"It is not connected. {reserved_a:g} A stay reserved for it."
        if station.is_faulted:
            yield "charger_fault", name, "It reports a fault of the whole charger."
        if number := station.unknown_connector:
            yield "unknown_connector", name, f"It has a connector {number}. Raise its `connectors`."
        if not central_system.site.live.watch_only:
            yield from _limit_alarms(station, now_s)
        elif (default_a := station.connectors[0].ledger.default_a) < station.spec.max_a:
            yield "safe_current_left", name, f"An earlier run has limited it to {default_a:g} A, and nothing raises it."
        for connector in station.connectors:
            if connector.status == "Faulted":
                yield "charger_fault", connector.name, "It reports a fault."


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
