"""Dynamic load management, and sites whose meter is inverted, knows only power, or is missing."""

import numpy as np
import pytest

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from codispatch.live.demo.world import PV_UNIT, World
from codispatch.live.modbus.meter_direction import MeterDirection, Powers
from codispatch.live.planning.messages import Advice
from tests.live.rig import BATTERY, KW_PER_A
from tests.live.safety.test_fuse import currents_a, plug_in

pytestmark = pytest.mark.anyio


async def seconds_above(rig, limit_a, seconds):
    above_s = 0
    for _ in range(seconds // 2):
        await rig.run(2, reports=True)
        above_s += 2 * (rig.world.currents_a().max() > limit_a + 1e-6)
    return above_s


def advise(rig, car_kw, battery_kw=0):
    rig.runtime.safety_loop.advice = Advice(rig.clock(), 0.0, cars_kw={1: car_kw}, batteries_kw={"store": battery_kw})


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
    await rig.run(50, reports=True)
    assert currents_a(chargers) == [10.6] * 3
    await rig.run(30, reports=True)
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
    assert await seconds_above(rig, 15 / KW_PER_A, 200) <= 20  # It is tried once more, for a second step.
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
    rng, direction, pv_kw, cars_kw, alarms = np.random.default_rng(1), MeterDirection(), 20.0, 0.0, []
    for time_s in range(0, 36_000, 2):
        pv_kw = rng.uniform(5, 40) if rng.random() < 0.01 else pv_kw
        cars_kw = min(pv_kw // 2, 22) if time_s % 60 == 0 else cars_kw
        direction.observe(Powers(time_s, cars_kw - pv_kw, cars_kw, 0), -pv_kw)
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
    imports_kw = []
    for _ in range(20):
        advise(rig, 11, -15)
        await rig.run(2, reports=True)
        imports_kw.append(0.23 * rig.world.currents_a().sum())
    assert (charger.current_a(1) * KW_PER_A, rig.world.battery_kw) == pytest.approx((car_kw, battery_kw), abs=0.1)
    assert -0.2 < min(imports_kw[2:]) <= max(imports_kw) <= 0


async def test_an_idle_battery_is_not_written_to(rig):
    await rig.ready(devices=[BATTERY], live={"period": "10s"})
    await rig.run(600)
    assert await rig.rows("SELECT value FROM commands WHERE device = 'store'") == [(0,)]


@pytest.mark.parametrize(("delivered", "charges"), [(lambda kw: 0.97 * kw, True), (lambda kw: max(kw, -7), False)])
async def test_a_battery_that_falls_short_is_made_up_for_or_does_not_export(rig, monkeypatch, delivered, charges):
    ideal = World.battery_kw.fget
    monkeypatch.setattr(World, "battery_kw", property(lambda world: delivered(ideal(world))))
    rig.world.load_kw = 4
    (charger,) = await rig.ready(devices=[BATTERY], live={"reserve_a": 10})
    await plug_in(charger)
    await rig.put("grid-limit", import_kw=0, until=stamp(rig.clock() + 3600))
    for _ in range(20):
        advise(rig, 4.14, -8.14)
        await rig.run(2, reports=True)
    assert (charger.current_a(1) >= 6, 0.23 * rig.world.currents_a().sum()) == (charges, pytest.approx(0, abs=0.2))


async def test_a_car_at_the_edge_of_a_batterys_power_does_not_stop_and_start(rig):
    (charger,) = await rig.ready(devices=[BATTERY | {"max_power_kw": 11}], live={"reserve_a": 11})
    await plug_in(charger)
    await rig.put("grid-limit", import_kw=0, until=stamp(rig.clock() + 3600))
    is_charging = []
    for step in range(140):
        rig.world.load_kw = 7.5 if step % 30 == 25 else 5
        advise(rig, 4.14, -9.14)
        await rig.run(2, reports=True)
        is_charging.append(charger.current_a(1) > 0)
    assert np.count_nonzero(np.diff(is_charging)) == 2


async def test_without_a_meter_a_battery_does_not_discharge_to_cover_the_reserve(rig):
    await rig.ready(devices=[BATTERY], limit_a=63, live={"meter": "none", "reserve_a": 20})
    await rig.put("grid-limit", import_kw=0, until=stamp(rig.clock() + 3600))
    advise(rig, 0, -1)
    await rig.run(10)
    assert rig.world.battery_kw == pytest.approx(-1, abs=0.02)


async def test_cars_that_tell_no_currents_hide_no_load_from_a_meter_that_tells_none(rig):
    rig.world.load_kw = 20 * KW_PER_A
    meter = {"host": "127.0.0.1", "port": rig.port, "registers": {"power_kw": {"address": 40088, "scale": 0.01}}}
    await rig.start(chargers=[{}] * 2, limit_a=63, live={"meter": meter, "reserve_a": 20, "load_management": "dynamic"})
    chargers = [await rig.quirky(name, "1.6", "energy only") for name in ("CP1", "CP2")]
    await rig.run(4)
    await plug_in(*chargers, phases=1)
    assert await seconds_above(rig, 63, 200) == 0


async def test_a_one_phase_car_whose_charger_tells_only_energy_keeps_its_current_and_is_never_guessed(rig):
    rig.world.load_kw = 3
    await rig.start(limit_a=40, live={"reserve_a": 8, "period": "10s"})
    charger = await rig.quirky("CP1", "1.6", "energy only")
    await rig.run(10)
    await plug_in(charger, phases=1)
    for _ in range(20):
        await rig.run(10, reports=True)
        assert (charger.current_a(1), await rig.alarms()) == (32, set())
    charger.cars[1].max_a = 16
    await rig.run(130, reports=True)
    changed_s = rig.clock()
    for current_a in (20, 21, 22, 23):
        advise(rig, current_a * KW_PER_A)
        await rig.run(60, reports=True)
    rows = await rig.rows(f"SELECT device, value FROM measurements WHERE start_s > {changed_s} AND device != ''")
    assert len(rows) >= 3
    assert [value for _, value in rows] == pytest.approx([3.68 if name == "garage" else 3 for name, _ in rows], abs=0.1)


@pytest.mark.parametrize(("pv_kw", "shown"), [(12, {}), (0, {"roof": 0, "building": 5})])
async def test_a_silent_pv_plant_counts_as_none_only_if_it_fell_silent_at_dusk(rig, pv_kw, shown):
    rig.world.load_kw, rig.world.pv_kw = 5, pv_kw
    await rig.ready(devices=[{"kind": "pv", "name": "roof"}], live={"reserve_a": 10})
    rig.world.modbus.dead.add(PV_UNIT)
    await rig.run(14)
    assert (await rig.get("status"))["sources_kw"] == pytest.approx(shown)
    rig.world.pv_kw = 12
    await rig.run(2)
    assert (await rig.get("status"))["sources_kw"] == {}


async def test_an_offline_charger_counts_under_a_grid_limit_at_the_safe_current_that_it_has(rig):
    present, away = await rig.ready(chargers=[{"safe_a": 16}] * 2, limit_a=63, live={"reserve_a": 6})
    await rig.put("grid-limit", import_kw=16 * KW_PER_A, until=stamp(rig.clock() + 7200))
    await rig.run(4)
    await rig.cut(away)
    await plug_in(present)
    await rig.run(14, reports=True)
    assert (present.current_a(1), away.default_a) == (16, 0)


async def test_a_one_phase_car_leaves_the_safe_current_on_its_chargers_other_phases(rig):
    chargers = [{"safe_a": 10}, {"rotation": ["L2", "L3", "L1"]}]
    first, second = await rig.ready(chargers=chargers, live={"load_management": "dynamic"})
    rig.world.site_phases = {"CP2": [1, 2, 0]}
    await plug_in(first, second, phases=1)
    await rig.run(90, reports=True)
    assert currents_a([first, second]) == [32, 22]


@pytest.mark.parametrize(("mode", "limit_a"), [("static", 6), ("dynamic", 0)])
async def test_a_full_cars_limit_outlasts_the_validity_only_beside_a_fixed_reserve(rig, mode, limit_a):
    (charger,) = await rig.ready(live={"load_management": mode, "period": "10s"})
    await charger.plug_in(1, Car(0))
    await rig.run(200, reports=True)
    await rig.stop()
    await rig.run(130)
    assert charger.limit_a(1) == limit_a


async def sharing_with_a_building(rig, load_a, **live):
    site = {
        "chargers": [{"safe_a": 6}] * 2,
        "limit_a": 63,
        "live": {"reserve_a": 35, "load_management": "dynamic"} | live,
    }
    rig.world.load_kw = load_a * KW_PER_A
    chargers = await rig.ready(**site)
    await plug_in(*chargers)
    await rig.run(50, reports=True)
    return site, chargers


@pytest.mark.parametrize("orderly", [True, False])
@pytest.mark.parametrize(("mode", "each_a"), [("static", 14), ("dynamic", 16.5)])
async def test_a_restart_overloads_nothing_and_an_orderly_one_lowers_no_car(rig, orderly, mode, each_a):
    site, chargers = await sharing_with_a_building(rig, 30, load_management=mode)
    await rig.stop(orderly=orderly)
    await rig.start(**site)
    lowest_a = each_a
    for charger in chargers:
        await rig.connect(charger.id, boot=False)
        for _ in range(3):
            await rig.run(2)
            lowest_a = min(lowest_a, *currents_a(chargers))
    await rig.run(60, reports=True)
    assert (currents_a(chargers), lowest_a == each_a) == (pytest.approx([each_a] * 2, abs=0.5), orderly)
    assert rig.highest_a <= 63 + 1e-6


async def test_cars_that_are_slow_to_follow_a_reduction_are_not_cut_again(rig):
    _, chargers = await sharing_with_a_building(rig, 5)
    rig.world.load_kw, stepped_s = 30 * KW_PER_A, rig.clock()
    for charger in chargers:
        charger.current_a = lambda number, charger=charger: (
            29 if rig.clock() < stepped_s + 7 else charger.limit_a(number)
        )
    for _ in range(20):
        await rig.run(2, reports=True)
        assert [charger.limit_a(1) for charger in chargers] == pytest.approx([16.5] * 2)
    assert await rig.rows("SELECT * FROM events WHERE kind = 'reserve_exceeded'") == []


@pytest.mark.parametrize("pause_s", [6, 66])
async def test_a_pause_between_two_distant_samples_is_not_taken_for_free_current(rig, pause_s):
    _, (seldom, other) = await sharing_with_a_building(rig, 30)
    for second in range(0, 180, 2):
        seldom.cars[1].max_a = 0 if pause_s <= second < pause_s + 46 else 32
        for charger in (seldom, other) if second % 60 == 58 else (other,):
            await charger.report(1)
        await rig.run(2)
    assert rig.highest_a <= 63 + 1e-6


async def test_a_step_of_our_clock_during_an_orderly_restart_frees_no_lease(rig):
    site = {"chargers": [{}, {}], "live": {"meter": "none"}}
    away, other = await rig.ready(**site)
    await plug_in(away)
    await rig.run(14, reports=True)
    await rig.stop(orderly=True)
    away._clock, rig.clock.now_s = lambda: rig.clock() - 600, rig.clock() + 600
    await rig.start(**site)
    await rig.connect(other.id, boot=False)
    await plug_in(other)
    await rig.run(130)
    assert (other.current_a(1), rig.highest_a) == (32, 32)


@pytest.mark.parametrize("loss_kw", [0, 0.3])
async def test_a_battery_that_lags_or_loses_a_little_is_not_derated(rig, monkeypatch, loss_kw):
    ideal, past_kw = World.battery_kw.fget, [0, 0]
    monkeypatch.setattr(World, "battery_kw", property(lambda world: min(past_kw[-2] + loss_kw, 0)))
    await rig.ready(devices=[BATTERY], live={"reserve_a": 16})
    await rig.put("grid-limit", import_kw=0, until=stamp(rig.clock() + 3600))
    for rig.world.load_kw in [2] * 15 + [2.8] * 15 + [10] * 20:
        advise(rig, 0, -rig.world.load_kw)
        await rig.run(2)
        past_kw.append(ideal(rig.world))
    assert 0.23 * rig.world.currents_a().sum() == pytest.approx(0, abs=0.3)


async def test_a_rise_of_load_just_after_a_reduction_is_answered_in_full_at_once(rig):
    _, chargers = await sharing_with_a_building(rig, 5)
    for name in ("CP1", "CP2"):
        await rig.put(f"connectors/{name}/override", current_a=20)
    await rig.run(2)
    rig.world.load_kw = 35 * KW_PER_A
    await rig.run(2)
    assert currents_a(chargers) == pytest.approx([14, 14])
