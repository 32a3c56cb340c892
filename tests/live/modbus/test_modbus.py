import struct
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from sunspec2.device import Model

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


@pytest.mark.parametrize(("model", "unset"), [(203, "W"), (203, "AphB"), (203, "A_SF"), (213, "W")])
async def test_not_implemented_means_missing(model, unset):
    image = image_with([model], **{name: 10 for name in ("W", "AphA", "AphB", "AphC") if name != unset})
    if unset == "A_SF":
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
