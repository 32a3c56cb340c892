"""Check that the site file's Modbus devices fit its loads, PV plants and batteries."""

from itertools import product

from codispatch.live.site import Faults, LiveSite
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.modbus import ModbusDevice, Registers
from codispatch.model.schema.study import Key


def modbus_faults(site: LiveSite) -> Faults:
    """Yield the faults in how `live.modbus` connects the loads, PV plants and batteries."""
    modbus = site.live.modbus
    names = [*site.source_signs, *site.batteries]
    for name in modbus.keys() - set(names):
        cure = suggestion(name, names) if names else "Remove it."
        yield ("live", "modbus", name), f"no load, PV or battery has this name. {cure}"
    unmetered = []
    for index, entry in enumerate(site.study.devices):
        if entry.kind == "load" and entry.name not in modbus:
            unmetered.append(entry.name)
        elif entry.kind in ("pv", "battery") and entry.name not in modbus:
            yield ("devices", index), f"it is not connected. Add {entry.name!r} to live.modbus."
    if len(unmetered) != 1:
        cure = f"Add all but one of {', '.join(unmetered)} to live.modbus." if unmetered else ""
        cure = cure or "Add one, such as {kind: load, name: building}."
        yield ("devices",), f"one load must stand for all that only the site's meter sees. {cure}"
    devices: dict[Key, ModbusDevice] = {("live", "meter"): site.live.meter} if site.live.meter else {}
    devices |= {("live", "modbus", name): device for name, device in modbus.items()}
    yield from _connection_faults(devices)
    yield from _hybrid_faults(site)
    for key, device in devices.items():
        is_battery = key[1] == "modbus" and key[-1] in site.batteries
        if device.battery_only and not is_battery:
            yield (*key, "battery_only"), "this device is no battery. Remove the key."
        if device.registers:
            yield from _power_faults((*key, "registers"), device.registers)
            yield from _phase_faults((*key, "registers"), device.registers, is_meter=key[1] == "meter")
        if device.registers and is_battery:
            yield from _battery_faults((*key, "registers"), device.registers)


def _connection_faults(devices: dict[Key, ModbusDevice]) -> Faults:
    """Yield a fault for each setting in which a device differs from the first one on its connection."""
    first_keys = dict[str, Key]()
    for key, device in devices.items():
        first_key = first_keys.setdefault(device.endpoint, key)
        first = devices[first_key]
        cure = "Devices on one connection need the same."
        if device.serial and first.serial:
            for name in ("baud_rate", "parity", "stop_bits"):
                if getattr(device.serial, name) != (value := getattr(first.serial, name)):
                    yield (*key, "serial", name), f"{first_key[-1]!r} uses this serial port with {name} {value}. {cure}"
        elif device.framing != first.framing:
            yield (*key, "framing"), f"{first_key[-1]!r} uses this host and port with framing {first.framing}. {cure}"


def _hybrid_faults(site: LiveSite) -> Faults:
    """Yield a fault for each PV plant that is one unit with a battery, unless both have their own register maps."""
    modbus = site.live.modbus
    plants = {name: device for name, device in modbus.items() if site.source_signs.get(name) == -1}
    batteries = {name: device for name, device in modbus.items() if name in site.batteries}
    for (pv_name, pv), (name, battery) in product(plants.items(), batteries.items()):
        if (pv.endpoint, pv.unit) == (battery.endpoint, battery.unit) and not (pv.registers and battery.registers):
            cause = (
                f"it is the same unit as {pv_name!r}, and SunSpec covers a hybrid inverter's PV and battery together"
            )
            yield ("live", "modbus", name), f"{cause}. Check `unit`, give both their `registers`, or list only the PV."


def _power_faults(key: Key, registers: Registers) -> Faults:
    """Yield the faults in how a register map gives the power: with a sign, or as import and export."""
    given = {name for name, value in registers if value and name != "set_power_kw" and name.endswith("power_kw")}
    if not given:
        yield (
            (*key, "power_kw"),
            "this device needs a power. Add this key, or import and export, or the phases' powers.",
        )
    for prefix in ("", "phase_"):
        signed = f"{prefix}power_kw"
        pair = {f"{prefix}import_power_kw", f"{prefix}export_power_kw"}
        if signed in given and pair & given:
            yield (*key, signed), f"{min(pair & given)} gives this power too. Remove one of them."
        elif len(pair & given) == 1:
            yield (*key, min(pair - given)), f"the power is import minus export. Add this key, or use {signed}."


def _phase_faults(key: Key, registers: Registers, *, is_meter: bool) -> Faults:
    """Yield a fault for each list of registers that does not have one for each phase."""
    names = ("current_a", "phase_power_kw", "phase_import_power_kw", "phase_export_power_kw")
    counts = {name: count for name in names if (count := len(getattr(registers, name)))}
    for name, count in counts.items():
        if is_meter and count == 2:
            yield (*key, name), "give one register for each phase: one, or three."
        elif count != counts[first := next(iter(counts))]:
            yield (*key, name), f"give one register for each of {first}."


def _battery_faults(key: Key, registers: Registers) -> Faults:
    """Yield the faults of a register map that cannot command a battery."""
    for name in ("soc", "set_power_kw", "revert_s"):
        if not (register := getattr(registers, name)):
            yield (*key, name), "this device needs the key. Add it, or remove `registers` for SunSpec."
        elif name != "soc" and register.table == "input":
            yield (*key, name, "table"), "an input register cannot be written. Use holding."
