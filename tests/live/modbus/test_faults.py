import re
from dataclasses import replace

import pytest

from codispatch.live.modbus.faults import modbus_faults
from codispatch.live.site_file import load_site
from codispatch.model.errors import InputError
from tests.live.rig import BATTERY, site_file

HOST = {"host": "127.0.0.1"}
SERIAL = {"serial": {"port": "/dev/ttyUSB0"}}
AT = {"address": 1}
PV = HOST | {"registers": {"power_kw": AT}}
STORE = HOST | {"registers": dict.fromkeys(("power_kw", "soc", "set_power_kw", "revert_s"), AT)}


def load(folder, meter=HOST, **modbus):
    devices = [BATTERY if name == "store" else {"kind": "pv", "name": name} for name in modbus]
    return load_site(site_file(folder, devices=devices, live={"meter": meter, "modbus": modbus}))


def meter_with(**registers):
    return {"meter": HOST | {"registers": registers}}


@pytest.mark.parametrize(
    ("devices", "fault"),
    [
        ({"meter": {"unit": 1}}, "live.meter: say how it is connected"),
        ({"meter": HOST | SERIAL}, "live.meter: has both `host` and `serial`"),
        ({"meter": SERIAL | {"port": 502}}, "`port` is the TCP port"),
        ({"meter": SERIAL | {"framing": "tcp"}}, "always carries RTU"),
        ({"meter": SERIAL | {"unit": 0}}, "unit 0 is the broadcast"),
        ({"meter": {"serial": {"port": "ttyUSB0"}}}, "live.meter.serial.port: is no serial port"),
        ({"meter": {"serial": SERIAL["serial"] | {"parity": "evn"}}}, "Did you mean 'even'?"),
        (
            {"meter": SERIAL, "roof": {"serial": SERIAL["serial"] | {"baud_rate": 19200}, "unit": 2}},
            "live.modbus.roof.serial.baud_rate: 'meter' uses this serial port with baud_rate 9600",
        ),
        ({"roof": HOST | {"framing": "rtu"}}, "roof.framing: 'meter' uses this host and port with framing tcp"),
        (meter_with(current_a=AT), "registers.power_kw: this device needs a power"),
        (meter_with(import_power_kw=AT), "registers.export_power_kw: the power is import minus export"),
        (meter_with(phase_export_power_kw=AT), "registers.phase_import_power_kw: the power is import minus export"),
        (meter_with(power_kw=AT, export_power_kw=AT), "registers.power_kw: export_power_kw gives this power too"),
        (meter_with(phase_power_kw=[AT] * 2), "one, or three"),
        (meter_with(phase_import_power_kw=[AT] * 3, phase_export_power_kw=AT), "each of phase_import_power_kw"),
        ({"roof": HOST | {"registers": {}}}, "roof.registers.power_kw: this device needs a power"),
        ({"roof": HOST | {"battery_only": True}}, "this device is no battery"),
        ({"roof": HOST, "store": HOST}, "live.modbus.store: it is the same unit as 'roof'"),
        ({"roof": HOST, "store": STORE}, "hybrid inverter"),
        ({"roof": PV, "store": HOST}, "hybrid inverter"),
    ],
)
def test_a_fault_names_its_line_cause_and_cure(tmp_path, devices, fault):
    with pytest.raises(InputError) as raised:
        load(tmp_path, **devices)
    (message,) = raised.value.faults
    assert fault in message
    assert re.search(r"site\.yaml:\d+: ", message)


@pytest.mark.parametrize(
    "devices",
    [
        meter_with(power_kw=AT),
        meter_with(phase_power_kw=[AT] * 3),
        meter_with(import_power_kw=AT, export_power_kw=AT, phase_import_power_kw=AT, phase_export_power_kw=AT),
        {"roof": PV, "store": STORE},
        {"meter": SERIAL, "roof": SERIAL | {"unit": 2}, "store": HOST | {"framing": "rtu", "battery_only": True}},
    ],
)
def test_these_devices_fit_with_a_meter_and_without(tmp_path, devices):
    site = load(tmp_path, **devices)
    assert list(modbus_faults(replace(site, live=site.live.model_copy(update={"meter": None})))) == []
