"""Dynamic load management, and sites whose meter is inverted, knows only power, or is missing."""

from dataclasses import replace

import numpy as np
import pytest

from codispatch.live.clock import stamp
from codispatch.live.modbus.meter_direction import MeterDirection
from codispatch.live.planning.messages import Advice
from tests.live.rig import BATTERY, KW_PER_A
from tests.live.safety.test_fuse import currents_a, plug_in

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(("mode", "each_a"), [("static", 14), ("dynamic", 32)])
async def test_dynamic_load_management_shares_what_the_meter_shows_to_be_free(rig, mode, each_a):
    rig.world.load_kw = 11 * KW_PER_A
    chargers = await rig.ready(3, limit_a=125, live={"reserve_a": 83, "load_management": mode})
    await plug_in(*chargers)
    await rig.run(14, reports=True)
    assert currents_a(chargers) == [each_a] * 3
    rig.world.load_kw = 83 * KW_PER_A
    await rig.run(2, reports=True)
    assert rig.world.currents_a().max() <= 125


async def test_a_dynamic_overload_keeps_its_stated_size_and_length_when_the_server_dies(rig):
    rig.world.load_kw = -30 * KW_PER_A  # PV without a meter.
    chargers = await rig.ready(3, limit_a=63, live={"reserve_a": 20, "load_management": "dynamic"})
    await plug_in(*chargers)
    await rig.run(14, reports=True)
    await rig.stop()
    rig.world.load_kw = 20 * KW_PER_A
    await rig.run(120)
    assert (rig.highest_a, rig.world.currents_a().max()) == pytest.approx((63 + 20, 20))


@pytest.mark.parametrize(("mode", "each_a"), [("static", 10.6), ("dynamic", 32)])
async def test_one_phase_cars_at_rotated_chargers_count_on_their_own_phases(rig, mode, each_a):
    rotations = [["L1", "L3", "L2"], ["L2", "L1", "L3"], ["L3", "L2", "L1"]]
    chargers = await rig.ready(chargers=[{"rotation": item} for item in rotations], live={"load_management": mode})
    rig.world.site_phases = {"CP1": [0, 2, 1], "CP2": [1, 0, 2], "CP3": [2, 1, 0]}
    await plug_in(*chargers, phases=1)
    await rig.run(80, reports=True)
    assert (currents_a(chargers), await rig.alarms()) == ([each_a] * 3, set())
    assert rig.site.charger_entries["garage"].wiring == {"CP1": "L1", "CP2": "L2", "CP3": "L3"}
    await chargers[0].unplug(1)
    await plug_in(chargers[0])
    await rig.run(30, reports=True)
    assert chargers[0].current_a(1) >= 10.6
    assert rig.highest_a <= 32


async def test_a_swap_of_two_phases_is_told_from_other_load(rig):
    (charger,) = await rig.ready(chargers=[{"rotation": ["L1", "L3", "L2"]}])
    rig.world.site_phases = {"CP1": [0, 2, 1]}
    await plug_in(charger, phases=2)
    await rig.run(60, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (32, set())


async def test_an_inverted_meter_is_detected_from_the_cars_and_gives_safe_currents(rig):
    rig.world.load_kw = 7
    meter = {"host": "127.0.0.1", "port": rig.port, "invert": True}
    site = {"chargers": [{"safe_a": 6}], "limit_a": 63, "limits": {"import_kw": 15}}
    (charger,) = await rig.ready(**site, live={"meter": meter, "reserve_a": 11})
    await rig.run(20)
    await plug_in(charger)
    await rig.run(6, reports=True)
    for _ in range(10):
        status = await rig.get("status")
        assert (charger.current_a(1), status["mode"], status["sources_kw"]) == (6, "safe", {})
        assert "`invert`" in status["alarms"][0]["text"]
        await rig.run(20, reports=True)


async def test_a_load_that_falls_as_a_car_takes_less_than_assumed_does_not_make_a_meter_inverted(rig):
    rig.world.load_kw = 15
    (charger,) = await rig.ready(chargers=[{"max_a": 16}], limit_a=63, live={"reserve_a": 25})
    await plug_in(charger, phases=1)
    await rig.run(2)
    rig.world.load_kw = 0.3
    await rig.run(20)
    assert (charger.current_a(1), await rig.alarms()) == (16, set())


def test_cars_that_follow_unmetered_pv_do_not_make_a_meter_inverted():
    rng, direction, pv_kw, cars_kw, alarms = np.random.default_rng(1), MeterDirection(30), 20.0, 0.0, []
    for time_s in range(0, 36_000, 2):
        pv_kw = rng.uniform(5, 40) if rng.random() < 0.01 else pv_kw
        cars_kw = min(pv_kw // 2, 22) if time_s % 60 == 0 else cars_kw
        direction.observe(time_s, cars_kw - pv_kw, cars_kw, -pv_kw)
        alarms.append(direction.is_inverted)
    assert not any(alarms)


@pytest.mark.parametrize(("by_phase", "car_a"), [(False, 40 - 10 / 0.9), (True, 40 - 10 / 3 / 0.9)])
async def test_other_load_counts_at_its_worst_where_a_meter_gives_only_power(rig, by_phase, car_a):
    watts = [{"address": 40088 + index, "scale": 0.01} for index in range(4)]
    meter = {
        "host": "127.0.0.1",
        "port": rig.port,
        "registers": {"power_kw": watts[0], "phase_power_kw": watts[1:] * by_phase},
    }
    rig.world.load_kw = 2.3
    live = {"meter": meter, "reserve_a": 25, "load_management": "dynamic"}
    (charger,) = await rig.ready(chargers=[{"max_a": 63}], limit_a=40, live=live)
    await plug_in(charger, max_a=63)
    await rig.run(60, reports=True)
    status = await rig.get("status")
    assert charger.current_a(1) == pytest.approx(car_a, abs=0.2)
    assert (status["currents_a"], status["alarms"]) == (None, [])


async def test_a_site_without_a_meter_shares_a_fixed_limit_and_shows_only_what_is_measured(rig):
    first, second = await rig.ready(2, limit_a=40, live={"meter": "none", "reserve_a": 10})
    await plug_in(first, second)
    await rig.run(70, reports=True)
    status = await rig.get("status")
    assert (currents_a([first, second]), status["mode"], status["alarms"]) == ([15, 15], "equal_share", [])
    assert (status["power_kw"], status["currents_a"], status["sources_kw"]) == (pytest.approx(30 * KW_PER_A), None, {})
    await rig.cut(first)
    await rig.run(2)
    assert (await rig.get("status"))["power_kw"] is None


async def test_safe_currents_fit_under_the_import_limit_and_under_a_limit_for_later(rig):
    async def defaults_a():
        await rig.run(2)
        return [charger.default_a for charger in chargers]

    chargers = await rig.ready(
        chargers=[{"safe_a": 16}] * 2, limit_a=63, limits={"import_kw": 30 * KW_PER_A}, live={"reserve_a": 6}
    )
    assert await defaults_a() == [12, 12]
    await rig.put(
        "grid-limit", import_kw=16 * KW_PER_A, start=stamp(rig.clock() + 3600), until=stamp(rig.clock() + 7200)
    )
    assert await defaults_a() == [10, 0]
    await rig.http.delete("/api/grid-limit")
    assert await defaults_a() == [12, 12]


@pytest.mark.parametrize(("reserve_a", "car_kw", "battery_kw"), [(10, 11, -15.1), (28, 0, -4.1)])
async def test_under_a_grid_limit_the_batterys_power_reaches_the_car_or_stays_stored(
    rig, reserve_a, car_kw, battery_kw
):
    rig.world.load_kw = 4
    (charger,) = await rig.ready(devices=[BATTERY], live={"reserve_a": reserve_a})
    await plug_in(charger)
    await rig.put("grid-limit", import_kw=0, until=stamp(rig.clock() + 3600))
    advice, imports_kw = Advice(0, 0.0, cars_kw={1: 11}, batteries_kw={"store": -15}), []
    for _ in range(20):
        rig.runtime.safety_loop.advice = replace(advice, time_s=rig.clock())
        await rig.run(2, reports=True)
        imports_kw.append(0.23 * rig.world.currents_a().sum())
    assert (charger.current_a(1) * KW_PER_A, rig.world.battery_kw) == pytest.approx((car_kw, battery_kw), abs=0.1)
    assert -0.2 < min(imports_kw[2:]) <= max(imports_kw) <= 0


async def test_an_idle_battery_is_not_written_to(rig):
    await rig.ready(devices=[BATTERY], live={"period": "10s"})
    await rig.run(600)
    assert await rig.rows("SELECT value FROM commands WHERE device = 'store'") == [(0,)]
