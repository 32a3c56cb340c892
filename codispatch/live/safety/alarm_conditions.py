"""What is wrong at the site now. docs/live-safety.md lists the alarms."""

from collections.abc import Iterator

from codispatch.live.chargers.connectors import Station
from codispatch.live.chargers.ocpp_events import Desk
from codispatch.live.modbus.plant import Balance, Plant
from codispatch.live.site import Site
from codispatch.live.wiring import circuits_of, fuse_a
from codispatch.model.ports import PHASES

Found = Iterator[tuple[str, str, str]]
"""Kind, subject and sentence."""

_OFFLINE_S = 30
_SLACK_A, _SLACK_KW = 0.5, 0.5  # For the meters' errors.


def of_meter(site: Site, plant: Plant, balance: Balance | None, import_kw: float) -> Found:
    if balance is None:
        action = "" if site.live.watch_only else " Chargers are held at their safe currents, and batteries idle."
        yield "meter_silent", "", f"The meter gives no reading: {plant.meter.fault or 'it is too slow'}.{action}"
    else:
        limit_a, reserve_a = fuse_a(site), site.live.reserve_a
        for phase, current_a, other_a in zip(PHASES, abs(balance.currents_a), plant.highest_other()[0], strict=True):
            if current_a > limit_a + 0.05:
                yield "overload", phase, f"{current_a:.1f} A flow, and the limit is {limit_a:.4g} A."
            if other_a > reserve_a + _SLACK_A:
                text = f"Other load takes {other_a:.1f} A, and the reserve is {reserve_a:g} A."
                yield "reserve_exceeded", phase, text
        for index in range(len(balance.meter.currents_a), 3):
            if circuits_of(site).weight[index].any():
                yield "phase_unmeasured", PHASES[index], "Devices draw on it, but the meter does not measure it."
        if (power_kw := balance.meter.power_kw) > import_kw + _SLACK_KW:
            yield "import_exceeded", "", f"The site draws {power_kw:.1f} kW, and the limit is {import_kw:g} kW."


def of_devices(site: Site, plant: Plant, now_s: float) -> Found:
    for battery in () if site.live.watch_only else plant.batteries:
        if battery.account.passed_by((power_kw := battery.power_kw(now_s)) * battery.a_per_kw.max(), now_s):
            yield "set_point_ignored", battery.entry.name, f"It charges at {power_kw:.1f} kW, above its set-point."
    for name, device in plant.devices.items():
        if device.polled and device.reading(now_s) is None:
            yield "device_silent", name, f"It gives no reading: {device.fault or 'it is too slow'}."
        elif device.write_fault:
            yield "set_point_failed", name, f"It did not take its set-point: {device.write_fault}."


def of_chargers(desk: Desk, now_s: float) -> Found:
    for name, station in desk.stations.items():
        if station.link is None and now_s - station.offline_since_s >= _OFFLINE_S:
            reserved_a = sum(outlet.account.reserved_a(now_s) for outlet in station.outlets)
            yield "charger_offline", name, f"It is not connected. {reserved_a:g} A stay reserved for it."
        if station.stray_connector:
            yield "unknown_connector", name, f"It has a connector {station.stray_connector}. Raise its `connectors`."
        if not desk.site.live.watch_only:
            yield from _of_limits(station, now_s)
        elif (default_a := station.outlets[0].account.default_a) < station.spec.max_a:
            yield "safe_current_left", name, f"An earlier run has limited it to {default_a:g} A, and nothing raises it."
        for outlet in station.outlets:
            if outlet.status == "Faulted":
                yield "charger_fault", outlet.name, "It reports a fault."


def _of_limits(station: Station, now_s: float) -> Found:
    if station.link and (trouble := station.default_trouble):
        default_a = station.outlets[0].account.default_a
        yield "safe_current_refused", station.spec.id, f"Its safe current is {trouble}, so {default_a:g} A are assumed."
    for outlet in station.outlets:
        if station.link and (answer := outlet.account.trouble):
            reserved_a = outlet.account.reserved_a(now_s)
            yield f"profile_{answer}", outlet.name, f"Its new limit is {answer}, so {reserved_a:g} A stay reserved."
        if excess_a := outlet.excess_a(now_s):
            limit_a = outlet.account.limit_a(now_s)
            yield "limit_ignored", outlet.name, f"It draws {excess_a:.1f} A, and its limit is {limit_a:g} A."
