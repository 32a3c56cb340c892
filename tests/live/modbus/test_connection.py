"""Shared connections, against a gateway whose frames are packed by hand."""

import asyncio
import os
import struct
from contextlib import asynccontextmanager

import pytest

from codispatch.live.clock import DrivenClock
from codispatch.live.modbus import connection
from codispatch.live.modbus.device import DeviceClient
from codispatch.model.schema.modbus import ModbusDevice
from tests.live.rig import BATTERY, until

termios = pytest.importorskip("termios")
pytestmark = pytest.mark.anyio

# Two requests of equal length, so that one's answer would pass for the other's.
REGISTERS = {"power_kw": {"address": 10}, "current_a": {"address": 20}}
TRANSPORTS = ["tcp", "rtu", "serial"]


@pytest.fixture(autouse=True)
def short_timeouts(monkeypatch):
    monkeypatch.setattr(connection, "_TCP_TIMEOUT_S", 0.3)
    monkeypatch.setattr(connection, "_RTU_TIMEOUT_S", 0.3)


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return frame + struct.pack("<H", crc)


class Gateway:
    """Each register holds 100 × its unit + its address. A silent unit's answers are kept in `withheld`."""

    def __init__(self, transport):
        self.transport, self.silent, self.asked, self.withheld = transport, set(), [], []
        self.accepted, self.writers, self.sends_withheld = 0, [], False
        self.reported = {}  # The units for which it sends exception 0x0B, with the time that this takes.
        self.clock, self.connections, self.keys = DrivenClock(0), {}, {}

    def device(self, unit, kind="load"):
        spec = ModbusDevice(**self.keys, unit=unit, registers=REGISTERS)
        return DeviceClient(spec, kind, self.clock, 10, self.connections)

    def answer(self, request):
        body = request[6:] if self.transport == "tcp" else request[:-2]
        assert self.transport == "tcp" or request == with_crc(body)
        unit, code, address, count = struct.unpack(">BBHH", body)  # It fails if requests overlap.
        self.asked.append(unit)
        body = struct.pack(">BBBH", unit, code, 2 * count, 100 * unit + address)
        if unit in self.reported:
            self.clock.now_s += self.reported[unit]
            body = bytes([unit, code | 0x80, 0x0B])
        frame = request[:4] + struct.pack(">H", len(body)) + body if self.transport == "tcp" else with_crc(body)
        if unit in self.silent:
            self.withheld.append(frame)
            return b""
        return (self.withheld.pop() if self.sends_withheld and self.withheld else b"") + frame

    async def serve(self, reader, writer):
        self.accepted += 1
        self.writers.append(writer)
        while request := await reader.read(256):
            writer.write(self.answer(request))
        writer.close()


@asynccontextmanager
async def gateway_on(transport, **serial):
    gateway, loop = Gateway(transport), asyncio.get_running_loop()
    if transport == "serial":
        master, gateway.terminal = os.openpty()
        gateway.keys = {"serial": {"port": os.ttyname(gateway.terminal)} | serial}
        loop.add_reader(master, lambda: os.write(master, gateway.answer(os.read(master, 256))))
    else:
        server = await asyncio.start_server(gateway.serve, "127.0.0.1", 0)
        gateway.keys = {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1], "framing": transport}
    try:
        yield gateway
    finally:
        for shared in gateway.connections.values():
            shared.close()
        if transport == "serial":
            loop.remove_reader(master)
            os.close(master)
            os.close(gateway.terminal)
        else:
            server.close()
            await until(lambda: all(writer.is_closing() for writer in gateway.writers))


async def poll(*devices):
    await asyncio.gather(*(device.poll() for device in devices))


def values(device, now_s):
    return (reading := device.reading(now_s)) and (reading.power_kw, *reading.currents_a)


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_units_share_one_connection_and_the_meter_waits_for_one_request_only(transport):
    async with gateway_on(transport) as gateway:
        devices = [gateway.device(2), gateway.device(3), gateway.device(1, "meter")]
        await poll(*devices)
    assert [values(device, 0) for device in devices] == [(210, 220), (310, 320), (110, 120)]
    assert gateway.asked == [2, 1, 1, 2, 3, 3]
    assert gateway.accepted == (transport != "serial")


async def test_a_sites_devices_share_their_connection(rig):
    await rig.ready(0, devices=[BATTERY, {"kind": "pv", "name": "roof"}])
    assert await rig.alarms() == set()
    assert len(rig.world.modbus._server.active_connections) == 1


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_silent_units_are_asked_ever_less_often_and_one_at_a_time_and_come_back(transport):
    async with gateway_on(transport) as gateway:
        gateway.silent = {2, 3}
        devices = [*map(gateway.device, (2, 3, 4)), gateway.device(1, "meter")]
        tries = {}
        for now_s in range(0, 40, 2):
            gateway.clock.now_s, gateway.asked = now_s, []
            await poll(*devices)
            assert [device.reading(now_s).time_s for device in devices[2:]] == [now_s, now_s]
            tries[now_s] = [unit for unit in gateway.asked if unit in gateway.silent]
        assert "unit 2 at" in devices[0].fault
        gateway.silent = set()
        for gateway.clock.now_s in (50, 52):
            await poll(*devices)
    expected = {0: [2, 3], 2: [2], 4: [3], 8: [2], 10: [3], 18: [2], 20: [3], 38: [2]}  # Pauses of 0, 5, 10 and 20 s.
    assert {now_s: units for now_s, units in tries.items() if units} == expected
    assert values(devices[1], 52) == (310, 320)


@pytest.mark.parametrize(("takes_s", "tries"), [(0, 4), (1, 2)])
async def test_a_gateways_report_causes_a_back_off_only_if_it_is_slow(takes_s, tries):
    async with gateway_on("tcp") as gateway:
        gateway.reported = {2: takes_s}
        devices = [gateway.device(1, "meter"), gateway.device(2)]
        for gateway.clock.now_s in (0, 2, 4, 6):
            await poll(*devices)
    assert gateway.asked.count(2) == tries


async def test_a_silent_meter_leaves_the_line_to_the_others_and_is_asked_every_five_seconds():
    async with gateway_on("tcp") as gateway:
        gateway.silent = {1}
        meter, load = gateway.device(1, "meter"), gateway.device(2)
        tries = []
        for now_s in (0, 2, 4, 7, 9, 12, -3600):  # At last the clock jumps back.
            gateway.clock.now_s, gateway.asked = now_s, []
            await poll(meter, load)
            tries.append(gateway.asked.count(1))
            assert load.fault == ""
    assert tries == [1, 1, 0, 1, 0, 1, 1]


@pytest.mark.parametrize(("transport", "next_unit"), [("tcp", 2), ("tcp", 1), ("rtu", 1), ("serial", 1)])
async def test_a_late_answer_is_not_taken_for_the_next_request(transport, next_unit):
    async with gateway_on(transport) as gateway:
        devices = {unit: gateway.device(unit) for unit in (1, 2)}
        gateway.silent = {2}
        await devices[2].poll()
        gateway.withheld = [frame[:-2] + b"\0\7" if transport == "tcp" else frame for frame in gateway.withheld]
        gateway.silent, gateway.sends_withheld = set(), True
        await devices[next_unit].poll()
    assert gateway.withheld == []
    assert values(devices[next_unit], 0) == (100 * next_unit + 10, 100 * next_unit + 20)
    assert gateway.accepted == (transport != "serial")


@pytest.mark.parametrize("transport", ["rtu", "serial"])
async def test_an_rtu_unit_is_not_asked_while_its_late_answer_may_come(transport):
    async with gateway_on(transport) as gateway:
        meter = gateway.device(1, "meter")
        gateway.silent = {1}
        await meter.poll()
        gateway.silent = set()
        await meter.poll()
        assert gateway.asked == [1]
        gateway.clock.now_s = 2
        await meter.poll()
    assert values(meter, 2) == (110, 120)


async def test_a_connection_on_which_nothing_answers_is_opened_anew():
    async with gateway_on("tcp") as gateway:
        devices = [gateway.device(1, "meter"), gateway.device(2)]
        gateway.silent = {1, 2}
        await poll(*devices)
        gateway.silent = set()
        await poll(*devices)
    assert (gateway.accepted, [device.fault for device in devices]) == (2, ["", ""])


async def test_a_serial_port_gets_its_settings_and_is_shared_under_any_name(tmp_path):
    async with gateway_on("serial", baud_rate=19200, stop_bits=2) as gateway:
        meter = gateway.device(1, "meter")
        (tmp_path / "by-id").symlink_to(gateway.keys["serial"]["port"])
        gateway.keys["serial"]["port"] = str(tmp_path / "by-id")
        await poll(meter, load := gateway.device(2))
        _, _, flags, _, _, speed, _ = termios.tcgetattr(gateway.terminal)
    assert (meter.fault, load.fault, speed, bool(flags & termios.CSTOPB)) == ("", "", termios.B19200, True)


async def fault_of(port, **settings):
    spec = ModbusDevice(serial={"port": str(port)} | settings, registers=REGISTERS)
    device = DeviceClient(spec, "meter", lambda: 0, 10)
    await device.poll()
    device.close()
    return device.fault


@pytest.mark.parametrize(("parity", "letter"), [("even", "E"), ("odd", "O")])
async def test_a_driver_that_refuses_the_parity_is_named(tmp_path, monkeypatch, parity, letter):
    seen = []

    def refuse(port, **settings):  # A pseudo-terminal has no parity, so pyserial is replaced.
        seen.append(settings["parity"])
        raise termios.error(22, "Invalid argument")

    monkeypatch.setattr("serial.serial_for_url", refuse)
    assert "refuses its settings" in await fault_of(tmp_path / "ttyUSB0", parity=parity)
    assert seen == [letter]


async def test_a_serial_port_that_is_missing_or_in_use_says_so(tmp_path):
    assert "there is no serial port" in await fault_of(tmp_path / "ttyUSB0")
    async with gateway_on("serial") as gateway:
        await gateway.device(1).poll()
        assert "is in use" in await fault_of(gateway.keys["serial"]["port"])


async def test_a_serial_port_without_permission_says_so():
    async with gateway_on("serial") as gateway:
        os.fchmod(gateway.terminal, 0)
        if is_root := os.getuid() == 0:  # Root may open anything.
            os.setresuid(65534, 65534, 0)
        try:
            fault = await fault_of(gateway.keys["serial"]["port"])
        finally:
            if is_root:
                os.setresuid(0, 0, 0)
    assert "no permission" in fault
