"""Check that the site file's Modbus devices fit its loads, PV plants and batteries."""

from codispatch.live.site import Faults, LiveSite
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.modbus import ModbusDevice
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
    yield from _register_faults(("live", "meter"), site.live.meter, ("current_a",))
    for name in modbus.keys() & site.batteries.keys():
        yield from _register_faults(("live", "modbus", name), modbus[name], ("soc", "set_power_kw", "revert_s"))


def _register_faults(key: Key, device: ModbusDevice, needed: tuple[str, ...]) -> Faults:
    """Yield the faults of a device's own register map, which must have the `needed` keys."""
    if (registers := device.registers) is None:
        return
    for name in needed:
        if not getattr(registers, name):
            yield (*key, "registers", name), "this device needs the key. Add it, or remove `registers` for SunSpec."
    if len(registers.current_a) == 2:
        yield (*key, "registers", "current_a"), "give one register for each phase: one, or three."
    if len(registers.phase_power_kw) not in (0, len(registers.current_a)):
        yield (*key, "registers", "phase_power_kw"), "give one register for each of current_a, or none."
    for name in ("set_power_kw", "revert_s"):
        if (register := getattr(registers, name)) and register.table == "input":
            yield (*key, "registers", name, "table"), "an input register cannot be written. Use holding."
