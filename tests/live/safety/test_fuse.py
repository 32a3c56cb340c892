"""The whole server against the simulated site's true currents."""

import asyncio

import pytest

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from codispatch.live.demo.world import BATTERY_UNIT, METER_UNIT
from tests.live.peers import ocpp_rpc
from tests.live.rig import BATTERY, KW_PER_A, VERSIONS, until

pytestmark = pytest.mark.anyio


async def plug_in(*chargers, **car):
    await asyncio.gather(*(charger.plug_in(1, Car(100, **car)) for charger in chargers))


def currents_a(chargers):
    return [charger.current_a(1) for charger in chargers]


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("reserve_a", [0, 3.2])
async def test_a_first_limit_leaves_current_for_the_other_load(rig, version, reserve_a):
    rig.world.load_kw = 3.2 * KW_PER_A
    (charger,) = await rig.ready(version=version, limit_a=10, live={"reserve_a": reserve_a})
    await plug_in(charger)
    assert charger.current_a(1) == 0
    await rig.run(2)
    assert 6.7 <= charger.limit_a(1) <= 6.8  # The meter shows hundredths.


@pytest.mark.parametrize("version", VERSIONS)
async def test_limits_go_out_in_tenths_that_a_strict_charger_takes(rig, version):
    async with ocpp_rpc() as peer:
        await rig.start()
        charger = await rig.connect(version=version, dial=peer.dial)
        await plug_in(charger)
        for asked_a, sent in ((7.25, "7.2"), (0.1 * 63, "6.3"), (21.4, "21.4"), (8.1 + 0.2, "8.3")):
            await rig.put("connectors/CP1/override", current_a=asked_a)
            await rig.run(14)
            assert repr(charger.limit_a(1)) == sent
        await rig.stop()
    assert peer.violations == []


async def test_a_silent_meter_gives_safe_currents_and_an_alarm_and_no_old_limit_is_renewed(rig):
    chargers = await rig.ready(chargers=[{"safe_a": 6}, {}], devices=[BATTERY], limit_a=40)
    await plug_in(*chargers, max_a=16)
    await rig.run(16, reports=True)
    await rig.put("batteries/store/override", power_kw=-5)
    await rig.run(2)
    assert (currents_a(chargers), rig.world.battery_kw) == ([16, 16], -5)
    rig.world.modbus.dead.add(METER_UNIT)
    silent_s = rig.clock()
    await rig.run(60)
    assert (currents_a(chargers), rig.world.battery_kw) == ([6, 0], 0)
    assert await rig.alarms() == {("meter_silent", "")}
    assert (await rig.get("status"))["mode"] == "safe"
    await rig.run(130)
    sent = await rig.rows(f"SELECT DISTINCT device, value FROM commands WHERE time_s >= {silent_s + 8}")
    assert set(sent) == {("CP1", 6), ("CP2", 0), ("store", 0)}
    rig.world.modbus.dead.clear()
    await rig.run(4)
    assert (currents_a(chargers), await rig.alarms()) == ([16, 16], set())


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_refused_profile_leaves_the_old_limit_reserved_and_raises_an_alarm(rig, version):
    first, second = await rig.ready(2, version)
    await plug_in(first)
    await rig.run(4)
    first.accepts, first.cars[1].limit = False, (32, float("inf"))
    await plug_in(second)
    await rig.run(160)
    assert currents_a([first, second]) == [32, 0]
    assert await rig.alarms() == {("profile_refused", "CP1")}
    first.accepts = True
    await rig.run(44)
    assert (currents_a([first, second]), await rig.alarms()) == ([16, 16], set())
    assert rig.highest_a == 32


@pytest.mark.parametrize(
    ("version", "reply"), [("1.6", {}), ("2.0.1", {"status": "OK"}), ("1.6", {"status": ["Accepted"]}), ("2.0.1", "x")]
)
async def test_after_an_answer_that_cannot_be_read_the_new_limit_may_hold(rig, version, reply):
    (charger,) = await rig.ready(version=version)
    charger.transport._answer = lambda action, payload: charger.answer(action, payload) and reply
    await plug_in(charger)
    await rig.run(2)
    assert rig.runtime.commands.answers["unanswered"] == 1
    assert (await rig.get("status"))["connectors"][0]["reserved_a"] == charger.current_a(1) == 32


async def test_what_is_taken_from_one_car_reaches_another_only_after_it_has_settled(rig):
    chargers = first, second = await rig.ready(2)
    await plug_in(first)
    await rig.run(2)
    await plug_in(second)
    await rig.run(10)
    assert currents_a(chargers) == [16, 0]
    await rig.run(2)
    assert currents_a(chargers) == [16, 16]


async def test_the_fuse_holds_through_a_burst_a_lost_link_our_death_and_a_restart(rig):
    site = {"chargers": [{"safe_a": 6}] * 2 + [{}] * 4, "limit_a": 63, "live": {"reserve_a": 15}, "devices": [BATTERY]}
    rig.world.load_kw = 15 * KW_PER_A
    chargers = await rig.ready(**site)
    await rig.put("batteries/store/override", power_kw=20)
    await plug_in(chargers[2])
    await rig.run(14)
    assert rig.world.battery_kw == pytest.approx(4 * KW_PER_A, abs=0.01)  # 63 − 15 − 2 × 6 − 32 A.
    await rig.cut(chargers[2])
    await plug_in(*chargers[:2], *chargers[3:])
    await rig.run(40)
    assert currents_a(chargers) == [8, 8, 32, 0, 0, 0]
    assert await rig.alarms() == {("charger_offline", "CP3")}
    await rig.run(100)
    assert currents_a(chargers) == [9.6, 9.6, 0, 9.6, 9.6, 9.6]
    await rig.stop()
    await rig.run(6)
    await rig.start(**site)
    for charger in chargers[:3]:  # The others stay away, with the limits that they have.
        await rig.connect(charger.id, boot=False)
    await rig.run(150)
    assert currents_a(chargers) == [16, 16, 16, 0, 0, 0]
    await rig.stop()
    await rig.run(120)
    assert (currents_a(chargers), rig.world.battery_kw) == ([6, 6, 0, 0, 0, 0], 0)
    assert rig.highest_a == pytest.approx(63)


async def test_a_charger_that_has_never_taken_its_safe_current_counts_at_its_most(rig):
    await rig.start(chargers=[{}, {"max_a": 16}], limit_a=40)
    charger = await rig.connect()
    await plug_in(charger)
    await rig.run(40)
    assert charger.current_a(1) == 24
    assert await rig.alarms() == {("charger_offline", "CP2")}


async def test_load_beyond_the_reserve_brings_an_alarm_and_a_reduction_in_one_period(rig):
    (charger,) = await rig.ready(live={"reserve_a": 8})
    await plug_in(charger)
    await rig.run(14, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (24, set())
    rig.world.load_kw = 20 * KW_PER_A
    await rig.run(2)
    assert charger.current_a(1) == pytest.approx(12, abs=0.1)
    assert {("overload", "L1"), ("reserve_exceeded", "L3")} <= await rig.alarms()
    rig.highest_a = 0
    await rig.run(80, reports=True)
    assert 31.8 < rig.highest_a <= 32 + 1e-9


async def test_a_charger_that_ignores_its_limit_is_named_and_the_others_give_way(rig):
    first, second = await rig.ready(2, limit_a=40)
    await plug_in(first, second)
    first.limit_a = lambda connector: 32
    await rig.run(20, reports=True)
    assert ("limit_ignored", "CP1") in await rig.alarms()
    assert rig.world.currents_a().max() <= 40


async def test_a_car_that_takes_a_little_more_than_its_limit_is_lowered_by_as_much(rig):
    (charger,) = await rig.ready(limit_a=20)
    await plug_in(charger)
    obedient_a = charger.current_a
    charger.current_a = lambda connector: 1.1 * obedient_a(connector)
    await rig.run(4, reports=True)
    rig.highest_a = 0
    await rig.run(80, reports=True)
    assert 19 < rig.highest_a < 20.05  # Its excess shrinks with its limit, so that is approached from both sides.


async def test_a_battery_that_charges_of_its_own_accord_is_named_and_the_cars_give_way(rig, monkeypatch):
    (charger,) = await rig.ready(devices=[BATTERY])
    await plug_in(charger)
    await rig.run(14, reports=True)
    monkeypatch.setattr(type(rig.world), "battery_kw", 10 * KW_PER_A)
    await rig.run(2)
    assert charger.current_a(1) == pytest.approx(22, abs=0.1)
    assert ("set_point_ignored", "store") in await rig.alarms()


async def test_in_an_overload_a_charger_that_has_just_refused_is_told_to_stop_at_once(rig):
    (charger,) = await rig.ready()
    await plug_in(charger)
    await rig.run(14, reports=True)
    charger.accepts = False
    await rig.run(50, reports=True)
    assert await rig.alarms() == {("profile_refused", "CP1")}
    charger.accepts, rig.world.load_kw = True, 10 * KW_PER_A
    await rig.run(2)
    assert rig.world.currents_a().max() <= 32


async def test_a_jump_of_our_clock_does_not_free_the_current_of_a_charger_that_is_away(rig):
    away, other = await rig.ready(2)
    await plug_in(away)
    await rig.run(14)
    await rig.cut(away)
    await plug_in(other)
    away._clock, rig.clock.now_s = lambda: rig.clock() - 3600, rig.clock() + 3600
    away.cars[1].max_a = 0  # It pauses, so that the meter does not give it away.
    await rig.run(40)
    away.cars[1].max_a = 32
    await rig.run(100)
    assert (currents_a([away, other]), rig.highest_a) == ([0, 32], 32)


@pytest.mark.parametrize("version", VERSIONS)
async def test_the_safe_current_holds_at_a_charger_whose_clock_is_a_year_behind(rig, version):
    (charger,) = await rig.ready(version=version, chargers=[{"safe_a": 6}], limit_a=10)
    charger._clock = lambda: rig.clock() - 365 * 86400
    await rig.stop()
    charger.cars[1] = Car(100)
    assert charger.current_a(1) == 6


async def test_sub_circuits_phases_and_connectors_each_keep_their_limit(rig):
    garage = {"kind": "chargers", "name": "garage", "wiring": {"CP2": "L1", "CP3": "L2"}}
    groups = {"wall": {"devices": ["garage/CP1"], "current_a": 20}}
    chargers = [{"connectors": 2}, {"phases": 1}, {"phases": 1, "max_a": 16}]
    double, *singles = await rig.ready(chargers=chargers, devices=[garage], limits={"groups": groups}, limit_a=45)
    rig.world.site_phases = {"CP3": [1, 2, 0]}
    await asyncio.gather(double.plug_in(1, Car(100)), double.plug_in(2, Car(100)), plug_in(*singles, phases=1))
    await rig.run(16, reports=True)
    assert [double.current_a(1), double.current_a(2), *currents_a(singles)] == [10, 10, 25, 16]
    assert (rig.world.currents_a().tolist(), await rig.alarms()) == ([45, 36, 20], set())


async def test_a_slow_or_full_car_leaves_its_current_to_another(rig):
    slow, full, fast = await rig.ready(3, limit_a=45)
    await asyncio.gather(slow.plug_in(1, Car(100, max_a=8)), full.plug_in(1, Car(0.01)), plug_in(fast))
    await rig.run(170, reports=True)
    assert currents_a([slow, full, fast]) == [8, 0, 32]


def report_only(charger, measurand):
    def values(connector):
        power_w = charger.current_a(connector) * charger.cars[connector].phases * 230
        sampled = [{"value": str(int(charger._registers_wh[connector]))}]
        sampled += [{"value": str(power_w), "measurand": measurand}] * (measurand == "Power.Active.Import")
        return [{"timestamp": stamp(charger._clock()), "sampledValue": sampled}]

    charger._values = values


@pytest.mark.parametrize("measurand", ["Power.Active.Import", "Energy.Active.Import.Register"])
async def test_a_charger_that_tells_no_currents_neither_slows_a_one_phase_car_nor_spoils_the_load(rig, measurand):
    rig.world.load_kw = 2
    (charger,) = await rig.ready(limit_a=63, live={"reserve_a": 20, "period": "10s"})
    report_only(charger, measurand)
    await plug_in(charger, phases=1, max_a=16)
    await rig.run(180, reports=True)
    assert charger.current_a(1) == 16
    assert (await rig.get("status"))["sources_kw"]["building"] == pytest.approx(2, abs=0.07)  # 1 Wh in a minute.


async def test_a_device_is_called_silent_only_after_it_has_been_asked(rig):
    await rig.start(devices=[BATTERY])
    rig.world.modbus.dead.add(BATTERY_UNIT)
    await rig.runtime.plant.meter.poll()
    rig.runtime.cycle()
    assert await rig.alarms() == set()
    await rig.run(2)
    assert await rig.alarms() == {("device_silent", "store")}


async def test_a_meter_that_misses_a_phase_in_use_raises_an_alarm(rig):
    registers = {"power_kw": {"address": 40088, "scale": 0.01}, "current_a": {"address": 40073, "scale": 0.01}}
    await rig.ready(live={"meter": {"host": "127.0.0.1", "port": rig.port, "registers": registers}})
    assert await rig.alarms() == {("phase_unmeasured", "L2"), ("phase_unmeasured", "L3")}


async def test_the_grid_operators_limit_holds_from_its_start_to_its_end_and_over_a_restart(rig):
    rig.world.load_kw = 3
    (charger,) = await rig.ready(live={"reserve_a": 5})
    await plug_in(charger)
    await rig.put("grid-limit", import_kw=10, start=stamp(rig.clock() + 10), until=stamp(rig.clock() + 60))
    await rig.run(10)
    assert charger.current_a(1) == 27
    await rig.stop()
    await rig.start(live={"reserve_a": 5})
    await rig.connect(boot=False)
    await rig.run(48, reports=True)
    assert 9.9 < rig.world.currents_a().sum() * 0.23 <= 10
    await rig.run(4)
    assert charger.current_a(1) == 27


async def test_a_battery_discharges_no_more_than_may_be_exported(rig):
    rig.world.load_kw = 4
    await rig.ready(devices=[BATTERY], limits={"export_kw": 3}, live={"reserve_a": 6})
    await rig.put("batteries/store/override", power_kw=-20)
    await rig.run(6)
    assert rig.world.battery_kw == pytest.approx(-7, abs=0.05)  # The registers show tens of watts.


async def test_batteries_in_a_group_share_its_limit_when_they_discharge(rig):
    groups = {"cellar": {"devices": ["store", "spare"], "current_a": 16}}
    await rig.ready(0, devices=[BATTERY, BATTERY | {"name": "spare"}], limits={"groups": groups}, limit_a=100)
    for name in ("store", "spare"):
        await rig.put(f"batteries/{name}/override", power_kw=-7)
    await rig.run(6)
    sent_kw = [battery["set_power_kw"] for battery in (await rig.get("status"))["batteries"]]
    assert sent_kw == pytest.approx([-7, 7 - 16 * KW_PER_A], abs=1e-6)


async def test_limits_are_still_renewed_after_our_clock_has_jumped_back(rig):
    (charger,) = await rig.ready()
    await plug_in(charger)
    await rig.run(14, reports=True)
    before = rig.runtime.commands.answers["accepted"]
    rig.clock.now_s -= 3600
    await rig.run(130)
    assert rig.runtime.commands.answers["accepted"] >= before + 2


@pytest.mark.parametrize("batteries", [0, 1])
async def test_a_site_needs_no_chargers(rig, batteries):
    rig.world.load_kw = 40 * KW_PER_A
    await rig.ready(0, devices=[BATTERY] * batteries, live={"reserve_a": 10})
    assert ("overload", "L1") in await rig.alarms()


async def test_watching_sends_nothing_and_records_all(rig):
    (charger,) = await rig.ready(devices=[BATTERY], live={"watch_only": True}, limit_a=20)
    before = list(rig.world.battery.words)
    await plug_in(charger, max_a=16)
    await rig.run(70, reports=True)
    assert (charger.default_a, charger.limit_a(1), rig.world.battery.words) == (32, 32, before)
    assert (await rig.get("status"))["connectors"][0]["share_a"] == 20
    assert (await rig.get("sessions"))[0]["energy_kwh"] == pytest.approx(16 * KW_PER_A * 68 / 3600, abs=0.001)
    assert (await rig.http.put("/api/connectors/CP1/override", json={"current_a": 6})).status_code == 409
    assert await rig.rows("SELECT * FROM commands") == []


async def test_watching_warns_of_the_safe_current_that_an_earlier_run_has_left(rig):
    await rig.ready()
    await rig.stop()
    await rig.ready(live={"watch_only": True})
    assert await rig.alarms() == {("safe_current_left", "CP1")}


async def test_the_safety_loop_protects_the_fuse_while_the_planner_hangs_and_a_charger_is_mute(rig):
    hanging = ["sh", "-c", "exec sleep 600"]
    await rig.start(hanging, chargers=[{}, {}], live={"period": "1s"}, limit_a=64)
    mute, charger = await rig.connect("CP1"), await rig.connect("CP2")
    mute.answer = mute.transport._answer = lambda action, payload: None
    await plug_in(mute, charger)
    rig.world.update_registers()
    loops = asyncio.create_task(rig.runtime.run())
    await until(lambda: rig.runtime.planner.pid and charger.cars[1].limit[0] == 32)
    rig.world.load_kw, rig.clock.now_s = 20 * KW_PER_A, rig.clock() + 1
    rig.world.update_registers()
    await until(lambda: charger.current_a(1) <= 12)
    assert rig.runtime.safety_loop.advice is None
    loops.cancel()
    await asyncio.wait([loops])
