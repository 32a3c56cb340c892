import math
import struct
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from sunspec2.device import Model, get_model_def

from codispatch.live.demo.registers import BASE, ModbusServer
from codispatch.live.modbus.device import DeviceClient
from codispatch.live.modbus.sunspec import POINTS
from codispatch.model.schema.modbus import ModbusDevice
from tests.live.peers import SunSpecImage

pytestmark = pytest.mark.anyio


@asynccontextmanager
async def attached(image, kind, on_write=lambda unit: None, **spec):
    bus = ModbusServer({1: image}, on_write)
    device = DeviceClient(ModbusDevice(host="127.0.0.1", port=await bus.start(), **spec), kind, lambda: 0, 10)
    try:
        yield device, bus
    finally:
        device.close()
        await bus.close()


def image_with(models, **values):
    image = SunSpecImage(models)
    for name, value in values.items():
        image.set(next(model for model in models if (model, name) in image.points), name, value)
    return image


@pytest.mark.parametrize("number", POINTS)
def test_every_point_lies_where_the_sunspec_alliance_has_it(number):
    points = Model(number).points
    for name, (offset, kind, factor) in POINTS[number].items():
        point = points[name]
        assert (point.offset - 2, point.pdef["type"].replace("enum", "uint")) == (offset, kind)
        assert (points[point.sf].offset - 2 if point.sf else None) == factor


@pytest.mark.parametrize("model", [203, 213])
@pytest.mark.parametrize("sign", [1, -1])
async def test_a_meters_currents_take_their_sign_from_the_phases_power(model, sign):
    powers = {"W": 2300 * sign, "WphA": 4600 * sign, "WphB": -2300 * sign, "WphC": 0}
    async with attached(image_with([model, 103], AphA=20, AphB=10, AphC=0, **powers), "load", invert=sign < 0) as (
        meter,
        _,
    ):
        await meter.poll()
    assert (meter.reading(0).power_kw, *meter.reading(0).currents_a) == pytest.approx((2.3, 20, -10, 0))


async def test_a_value_and_its_changing_factor_come_in_one_request():
    image = image_with([701], W=12340)
    async with attached(image, "pv") as (inverter, bus):
        await inverter.poll()
        for exponent, power_w in ((0, 12345), (2, 45600), (-1, 1234.5)):
            image.set(701, "W_SF", exponent)
            image.set(701, "W", power_w)
            bus.requests = []
            await inverter.poll()
            assert inverter.reading(0).power_kw == pytest.approx(power_w / 1000)
            ((_, span),) = bus.requests
            assert {BASE + image.points[701, name][1] for name in ("W", "W_SF")} <= set(span)


@pytest.mark.parametrize(("model", "unset"), [(203, "W"), (203, "AphB"), (203, "W_SF"), (213, "W")])
async def test_not_implemented_means_missing(model, unset):
    image = image_with([model], **{name: 10 for name in ("W", "AphA", "AphB", "AphC") if name != unset})
    if unset == "W_SF":
        image.words[image.points[model, unset][1]] = 0x8000
    async with attached(image, "load") as (meter, _):
        await meter.poll()
    assert meter.reading(0) is None
    assert "not implemented" in meter.fault


@pytest.mark.parametrize(("storage", "name"), [(713, "SoC"), (802, "SoC"), (124, "ChaState")])
async def test_a_batterys_revert_timer_is_set_before_its_power(storage, name):
    image, seen = image_with([701, 704, storage], W=3000, **{name: 42.5}), []

    def written(unit):
        seen.append([image.get(704, name) for name in ("WSet", "WSetRvrtTms", "WSetEnaRvrt", "WSetMod", "WSetEna")])

    async with attached(image, "battery", written) as (battery, _):
        await battery.poll()
        assert await battery.set_power(7.509, 120)
    assert (battery.reading(0).power_kw, battery.reading(0).soc) == pytest.approx((-3, 0.425))
    assert seen[-1] == [-7500, 120, 1, 1, 1]  # SunSpec counts generation as positive.
    assert all(state[1] == 120 for state in seen if state[0])
    image.get(704, "WSetRvrt")
    assert image.points[704, "WSetRvrt"][0].value == 0


async def test_a_battery_that_drops_its_revert_timer_gets_no_set_point():
    image = image_with([701, 704, 713], W=0, SoC=50)
    async with attached(image, "battery", lambda unit: image.set(704, "WSetRvrtTms", 0)) as (battery, _):
        assert not await battery.set_power(5, 120)
    assert "revert time" in battery.write_fault
    assert image.get(704, "WSet") == 0


async def test_a_device_without_the_right_model_says_so():
    async with attached(image_with([103, 124], W=0), "battery") as (battery, _):
        await battery.poll()
    assert "no SunSpec model for a set-point that reverts (704)" in battery.fault


async def test_a_plain_register_map():
    high, low = struct.unpack(">2H", struct.pack(">f", -1500))
    image = SimpleNamespace(words=[low, high, 625, 0xFFFF, 0, 0, 0, 0])
    registers = {
        "power_kw": {"address": BASE, "type": "float32", "word_order": "little", "scale": 0.001, "table": "input"},
        "soc": {"address": BASE + 2, "type": "uint16", "scale": 0.01, "scale_address": BASE + 3},
        "set_power_kw": {"address": BASE + 4, "type": "int32", "scale": 0.001},
        "revert_s": {"address": BASE + 6, "type": "uint16"},
        "enable": [{"address": BASE + 7, "value": 802}],
    }
    async with attached(image, "battery", registers=registers) as (battery, _):
        await battery.poll()
        assert await battery.set_power(-70, 90)
    assert (battery.reading(0).power_kw, battery.reading(0).soc) == pytest.approx((-1.5, 0.625))
    assert image.words[4:] == [*struct.unpack(">2H", struct.pack(">i", -70_000)), 90, 802]


def floats(*values):
    return SimpleNamespace(words=list(struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values))))


async def test_a_plain_meter_whose_currents_have_no_sign_takes_it_from_the_phases_power():
    words = [{"address": BASE + 2 * n, "type": "float32"} for n in range(7)]
    registers = {"power_kw": words[0], "current_a": words[1:4], "phase_power_kw": words[4:]}
    async with attached(floats(-4.6, 20, 10, 10, -4.6, 2.3, -2.3), "load", registers=registers) as (meter, _):
        await meter.poll()
    assert meter.reading(0).currents_a == (-20, 10, -10)


async def test_a_value_that_no_site_can_have_is_no_reading():
    registers = {"power_kw": {"address": BASE, "type": "float32", "word_order": "little"}}
    async with attached(floats(1234.56), "load", registers=registers) as (meter, _):
        await meter.poll()
    assert meter.reading(0) is None
    assert "word_order" in meter.fault


@pytest.mark.parametrize("model", [203, 213])
@pytest.mark.parametrize("sign", [1, -1])
async def test_without_the_phases_powers_the_total_gives_the_direction(model, sign):
    async with attached(image_with([model], AphA=20, AphB=10, AphC=30, W=13800 * sign), "load") as (meter, _):
        await meter.poll()
    assert meter.reading(0).currents_a == pytest.approx((20 * sign, 10 * sign, 30 * sign))


async def test_a_gateway_says_that_the_device_behind_it_is_silent():
    async with attached(image_with([203]), "load") as (meter, bus):
        bus.dead.add(1)
        await meter.poll()
    assert "unit 1 behind it does not" in meter.fault


def words_of(code, value, word_order="big"):
    content = struct.pack(f">{code}", value)
    words = list(struct.unpack(f">{len(content) // 2}H", content))
    return words if word_order == "big" else words[::-1]


@pytest.mark.parametrize("word_order", ["big", "little"])
@pytest.mark.parametrize(
    ("kind", "code", "content", "marker"),
    [
        ("int64", "q", -0x0001_0203_0405_0607, -(2**63)),
        ("uint64", "Q", 0x8001_0203_0405_0607, 2**64 - 1),
        ("float64", "d", -1.234567890123e15, math.nan),
    ],
)
async def test_a_64_bit_register_and_its_marker(kind, code, content, marker, word_order):
    image = SimpleNamespace(words=words_of(code, content, word_order))
    registers = {"power_kw": {"address": BASE, "type": kind, "word_order": word_order, "scale": 1e-15}}
    async with attached(image, "meter", registers=registers) as (meter, _):
        await meter.poll()
        assert meter.reading(0).power_kw == content * 1e-15
        image.words = words_of(code, marker, word_order)
        await meter.poll()
    assert "not implemented" in meter.fault


def plain_battery(set_point=None, **keys):
    names = ("power_kw", "soc", "revert_s")
    registers = {name: {"address": BASE + n} for n, name in enumerate(names)}
    return registers | {"set_power_kw": {"address": BASE + 4} | (set_point or {})} | keys


@pytest.mark.parametrize("word_order", ["big", "little"])
@pytest.mark.parametrize(("kind", "code", "content"), [("int64", "q", -2), ("float64", "d", -2.7)])
async def test_a_64_bit_set_point(kind, code, content, word_order):
    image = SimpleNamespace(words=[0] * 8)
    registers = plain_battery({"type": kind, "word_order": word_order})
    async with attached(image, "battery", registers=registers) as (battery, _):
        assert await battery.set_power(-2.7, 60)
    assert image.words[4:] == words_of(code, content, word_order)


async def read_meter(invert=False, **values):
    """Lay out each key's values as floats, and return the reading or else the fault."""
    addresses = iter(range(BASE, BASE + 100, 2))
    registers = {key: [{"address": next(addresses), "type": "float32"} for _ in row] for key, row in values.items()}
    registers = {key: row if key.startswith(("phase", "current")) else row[0] for key, row in registers.items()}
    image = floats(*(value for row in values.values() for value in row))
    async with attached(image, "meter", registers=registers, invert=invert) as (meter, _):
        await meter.poll()
    reading = meter.reading(0)
    return (reading.power_kw, reading.phase_power_kw, reading.currents_a) if reading else meter.fault


PHASE_PAIRS = {"phase_import_power_kw": [4, 0, 0], "phase_export_power_kw": [0, 2, 5]}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"power_kw": [7]}, (7, (), ())),
        ({"import_power_kw": [1], "export_power_kw": [7], "current_a": [9, 8, 7]}, (-6, (), (-9, -8, -7))),
        ({"import_power_kw": [1], "export_power_kw": [7], "invert": True}, (6, (), ())),
        (PHASE_PAIRS, (-3, (4, -2, -5), ())),
        (PHASE_PAIRS | {"current_a": [17, 9, 22], "invert": True}, (3, (-4, 2, 5), (-17, 9, 22))),
        ({"phase_power_kw": [3]}, (3, (3,), ())),
        ({"phase_power_kw": [3, -1, 2], "invert": True}, (-4, (-3, 1, -2), ())),
        ({"power_kw": [4.5], "phase_power_kw": [3, -1, 2]}, (4.5, (3, -1, 2), ())),
        ({"power_kw": [4], "phase_power_kw": [3, math.nan, 2]}, (4, (), ())),
        ({"power_kw": [4], "current_a": [20, -5, 2]}, (4, (), (20, -5, 2))),
        ({"power_kw": [-200], "current_a": [870], "phase_power_kw": [-2e5]}, (-200, (-2e5,), (-870,))),
    ],
)
async def test_the_ways_in_which_a_meter_gives_its_power(values, expected):
    assert await read_meter(**values) == expected


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        ({"phase_power_kw": [3, math.nan, 2]}, "40002 reads as not implemented"),
        ({"import_power_kw": [3], "export_power_kw": [math.nan]}, "40002 reads as not implemented"),
        ({"power_kw": [3], "current_a": [math.nan]}, "40002 reads as not implemented"),
        ({"power_kw": [3], "phase_power_kw": [1e9]}, "40002 reads 1e+09"),
    ],
)
async def test_a_meter_that_lacks_what_its_register_map_promises_gives_no_reading(values, fault):
    assert fault in await read_meter(**values)


@pytest.mark.parametrize("model", [203, 213])
@pytest.mark.parametrize(
    ("phases", "expected_kw"), [({}, ()), ({"WphA": 5000}, ()), ({"WphA": 5000, "WphB": -2000, "WphC": 0}, (5, -2, 0))]
)
async def test_a_sunspec_meter_without_currents_gives_its_power(model, phases, expected_kw):
    async with attached(image_with([model], W=3000, **phases), "meter") as (meter, _):
        await meter.poll()
    reading = meter.reading(0)
    assert (reading.power_kw, reading.phase_power_kw, reading.currents_a) == (3, expected_kw, ())


def inverter(*, trackers=False, ports=()):
    """A battery's inverter, with model 160 and with the DC ports of model 714 as pysunspec2 lays them out."""
    image = image_with([701, 704, 713, *[160] * trackers], W=5000, SoC=50)
    if ports:
        model = Model(714, data={"NPrt": len(ports), "Prt": [{"PrtTyp": PORT_TYPES.get(name)} for name in ports]})
        model.ID.value, model.L.value = 714, 0
        content = model.get_mb()[4:]
        image.words[-2:-2] = [714, len(content) // 2, *struct.unpack(f">{len(content) // 2}H", content)]
    return image


PORT_TYPES = {
    symbol["name"]: symbol["value"] for symbol in get_model_def(714)["group"]["groups"][0]["points"][0]["symbols"]
}


@pytest.mark.parametrize(
    "layout", [{"trackers": True}, {"ports": ["ESS", "ESS", "PV"]}, {"trackers": True, "ports": ["ESS", "unknown"]}]
)
async def test_a_hybrid_inverter_is_neither_read_nor_commanded_as_a_battery_but_can_be_released(layout):
    image, writes = inverter(**layout), []
    image.set(704, "WSetEna", 1)
    async with attached(image, "battery", writes.append) as (battery, _):
        await battery.poll()
        assert not await battery.set_power(0, 120)
        assert (battery.reading(0), writes) == (None, [])
        assert "hybrid inverter" in battery.fault
        assert battery.write_fault == battery.fault
        assert await battery.release()
    assert image.get(704, "WSetEna") == 0


@pytest.mark.parametrize(
    ("layout", "kind", "spec", "power_kw"),
    [
        ({"trackers": True, "ports": ["ESS", "ESS"]}, "battery", {}, -5),
        ({"ports": ["ESS", "PV"]}, "battery", {"battery_only": True}, -5),
        ({"ports": ["ESS", "PV"]}, "pv", {}, 5),
    ],
)
async def test_an_inverter_that_is_only_one_thing_to_the_site_is_read(layout, kind, spec, power_kw):
    async with attached(inverter(**layout), kind, **spec) as (device, _):
        await device.poll()
    assert device.reading(0).power_kw == power_kw


class TimedBattery:
    """Model 704 with a revert timer that only a write to the point `restarts_on` restarts."""

    def __init__(self, restarts_on, *, shows_timer=True):
        self.image, self.written, self.remaining_s = inverter(), [], 0
        self._restarts_on, self._shows_timer = restarts_on, shows_timer
        self._names = {at: name for (_, name), (_, at) in self.image.points.items()}
        battery = self

        class Words(list):
            def __setitem__(self, where, words):
                super().__setitem__(where, words)
                battery._take(where.start)

        self.image.words = Words(self.image.words)

    def _take(self, at):
        if (name := self._names[at]) != "WSetRvrtRem":
            self.written.append(name)
        if name == self._restarts_on:
            self.remaining_s = self.image.get(704, "WSetRvrtTms")
            self.wait(0)

    def wait(self, seconds):
        self.remaining_s = max(self.remaining_s - seconds, 0)
        if self._shows_timer:
            self.image.set(704, "WSetRvrtRem", self.remaining_s)


ALL_THREE = ["WSetRvrtTms", "WSet", "WSetEna"]


@pytest.mark.parametrize(
    ("restarts_on", "shows_timer", "waited_s", "power_kw", "written"),
    [
        ("WSetRvrtTms", True, 60, 5, ["WSetRvrtTms"]),
        ("WSetRvrtTms", True, 60, 0, ["WSetRvrtTms", "WSet"]),
        ("WSetRvrtTms", True, 200, 5, ALL_THREE),  # It has reverted, whatever WSet still shows.
        ("WSetRvrtTms", False, 60, 5, ALL_THREE),
        ("WSet", True, 60, 5, ALL_THREE),
        ("WSetEna", True, 60, 5, ALL_THREE),
    ],
)
async def test_a_renewal_restarts_the_timer_and_spares_the_other_registers(
    restarts_on, shows_timer, waited_s, power_kw, written
):
    peer = TimedBattery(restarts_on, shows_timer=shows_timer)
    async with attached(peer.image, "battery") as (battery, _):
        assert await battery.set_power(5, 120)
        peer.wait(waited_s)
        peer.written.clear()
        assert await battery.set_power(power_kw, 120)
    assert (peer.written, peer.remaining_s, peer.image.get(704, "WSet")) == (written, 120, -1000 * power_kw)


async def test_a_setting_that_the_battery_has_lost_is_written_again():
    peer = TimedBattery("WSetRvrtTms")
    async with attached(peer.image, "battery") as (battery, _):
        await battery.set_power(5, 120)
        peer.image.set(704, "WSetRvrt", 9000)
        peer.image.set(704, "WSetEna", 0)
        peer.wait(60)
        peer.written.clear()
        await battery.set_power(5, 120)
    assert peer.written == ["WSetRvrt", "WSetRvrtTms", "WSetEna"]


async def test_a_battery_is_known_to_idle_from_its_set_point_until_a_fault_or_its_release():
    async with attached(inverter(), "battery") as (battery, bus):
        known = [battery.reverts_to_zero]
        await battery.set_power(0, 120)
        known.append(battery.reverts_to_zero)
        bus.dead.add(1)
        await battery.poll()
        known.append(battery.reverts_to_zero)
        bus.dead.clear()
        await battery.set_power(0, 120)
        known.append(battery.reverts_to_zero)
        await battery.release()
    assert [*known, battery.reverts_to_zero] == [False, True, False, True, False]


async def test_a_battery_that_drops_what_it_should_revert_to_is_not_known_to_idle():
    image = inverter()
    async with attached(image, "battery", lambda unit: image.set(704, "WSetEnaRvrt", 0)) as (battery, _):
        assert await battery.set_power(0, 120)
    assert not battery.reverts_to_zero


async def test_a_sunspec_battery_is_released_also_after_its_reversion():
    image = inverter()
    async with attached(image, "battery") as (battery, bus):
        await battery.set_power(5, 120)
        bus.dead.add(1)
        assert not await battery.release()
        assert "unit 1 behind it does not" in battery.write_fault
        bus.dead.clear()
        assert await battery.release()
    assert [image.get(704, name) for name in ("WSet", "WSetEna", "WSetEnaRvrt")] == [0, 0, 0]
    assert battery.write_fault == ""


async def test_a_plain_battery_is_released_by_its_constants():
    image = SimpleNamespace(words=[0] * 5)
    modes = {"enable": [{"address": BASE + 3, "value": 802}], "release": [{"address": BASE + 3, "value": 803}]}
    async with attached(image, "battery", registers=plain_battery(**modes)) as (battery, _):
        await battery.set_power(5, 120)
        assert (image.words[3:], battery.reverts_to_zero) == ([802, 5], False)
        assert await battery.release()
    assert image.words[3:] == [803, 0]
