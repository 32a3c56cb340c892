"""Chargers that take limits only in some forms, keep the wrong time, or come from another backend."""

import pytest

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from tests.live.peers import ocpp_rpc
from tests.live.rig import KW_PER_A, VERSIONS

pytestmark = pytest.mark.anyio
both_versions = pytest.mark.parametrize("version", VERSIONS)


def sent(charger, action):
    return [payload for name, payload in charger.commands if name == action]


async def charging(rig, version, *quirks, spec=None, car=None, limit_a=20, **options):
    await rig.start(chargers=[{"safe_a": 6} if spec is None else spec], limit_a=limit_a)
    charger = await rig.quirky("CP1", version, *quirks, **options)
    await rig.run(14)
    await charger.plug_in(1, car or Car(100))
    await rig.run(16, reports=True)
    return charger


async def current_without_server_a(rig, charger):
    await rig.stop()
    await rig.run(122)
    return charger.current_a(1)


@both_versions
async def test_each_form_of_profile_is_found_and_passes_a_strict_charger(rig, version):
    forms = [
        ("watts only",),
        ("watts only", "tells no settings"),
        ("no default on connector 0", "foreign profile"),
        ("relative only", "watts only", "no default on connector 0"),
    ]
    async with ocpp_rpc() as peer:
        await rig.start(chargers=[{"safe_a": 6, "connectors": 2}] * 4, limit_a=104)
        chargers = [await rig.quirky(f"CP{n + 1}", version, *form, dial=peer.dial) for n, form in enumerate(forms)]
        await rig.run(14)
        for charger in chargers:
            await charger.plug_in(2, Car(100))
        await rig.run(16, reports=True)
        assert ([charger.current_a(2) for charger in chargers], await rig.alarms()) == ([20] * 4, set())
        await rig.stop()
    await rig.run(122)
    assert [charger.limit_a(number) for charger in chargers for number in (1, 2)] == [6] * 8
    assert (rig.highest_a, peer.violations) == (80, [])


async def test_a_limit_in_watts_that_lands_on_one_phase_is_sent_for_that_phase(rig):
    charger = await charging(rig, "1.6", "watts only", "spreads watts over the car's phases", car=Car(100, phases=1))
    await rig.run(30, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (20, set())


@both_versions
@pytest.mark.parametrize("skew_s", [130, -130, 3600, -3600])
@pytest.mark.parametrize("quirks", [(), ("relative only",)])
async def test_a_wrong_clock_is_measured_allowed_for_and_named(rig, version, skew_s, quirks):
    began_s = rig.clock() + 14
    charger = await charging(rig, version, *quirks, skew_s=skew_s)
    assert (charger.current_a(1), await rig.alarms()) == (20, {("clock_skew", "CP1")})
    assert (await rig.get("sessions"))[0]["arrival"] == stamp(began_s)
    assert await current_without_server_a(rig, charger) == 6


@both_versions
async def test_a_clock_that_is_reset_to_1970_keeps_the_safe_current_and_then_gets_its_limit(rig, version):
    charger = await charging(rig, version)
    charger.skew_s = -rig.clock()
    assert charger.current_a(1) == 6
    await rig.run(60, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (20, {("clock_skew", "CP1")})
    charger.skew_s = 0
    await rig.run(4, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (20, set())


async def test_a_relative_limit_holds_for_a_session_whose_start_came_late_and_without_a_usable_time(rig):
    charger = await charging(rig, "2.0.1", "relative only")
    await charger.unplug(1)
    await charger.go_offline()
    charger.skew_s = -rig.clock()
    await rig.run(2)
    await charger.plug_in(1, Car(100))
    await rig.run(140)
    await rig.rejoin(charger)
    await rig.run(60, reports=True)
    assert charger.current_a(1) == 20


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_limit_for_a_fast_clock_stays_reserved_in_case_that_is_set_right(rig, restarts):
    await rig.start(chargers=[{}, {}])
    fast, other = await rig.quirky("CP1", skew_s=200), await rig.quirky("CP2")
    await rig.run(14)
    await fast.plug_in(1, Car(100))
    await rig.run(14, reports=True)
    await fast.go_offline()
    if restarts:
        await rig.stop()
        await rig.start(chargers=[{}, {}])
        await rig.rejoin(other)
    fast.skew_s, fast.cars[1].max_a = 0, 0  # It pauses, so that the meter does not give it away.
    await other.plug_in(1, Car(100))
    await rig.run(160, reports=True)
    fast.cars[1].max_a = 32
    await rig.run(200, reports=True)
    assert (fast.current_a(1), other.current_a(1), rig.highest_a) == (0, 32, 32)


@both_versions
async def test_replayed_messages_keep_their_times_and_are_not_taken_for_a_slow_clock(rig, version):
    charger = await charging(rig, version)
    await charger.go_offline()
    await charger.unplug(1)
    left_s = rig.clock()
    await rig.run(20)
    await charger.plug_in(1, Car(100))
    await rig.run(100, reports=True)
    await rig.rejoin(charger)
    await rig.run(4, reports=True)
    later, earlier = await rig.get("sessions")
    assert (earlier["departure"], later["arrival"]) == (stamp(left_s), stamp(left_s + 20))
    assert (charger.current_a(1), await rig.alarms()) == (20, set())


@both_versions
@pytest.mark.parametrize("quirks", [(), ("no composite schedule",)])
async def test_another_backends_profile_is_noticed_and_cleared(rig, version, quirks):
    await rig.start(chargers=[{"safe_a": 6}], limit_a=20)
    charger = await rig.quirky("CP1", version, *quirks)
    await rig.run(14)
    await charger.plug_in(1, Car(100))
    charger.hold_foreign_profile("TxProfile")
    await rig.run(60, reports=bool(quirks))
    assert (charger.current_a(1), await rig.alarms()) == (20, set())


@both_versions
async def test_a_foreign_default_is_cleared_after_a_boot_and_ours_alone_is_not(rig, version):
    await rig.start(chargers=[{"safe_a": 6}])
    charger = await rig.quirky("CP1", version)
    for is_foreign, clearings in ((False, 2), (False, 2), (True, 4)):
        await charger.go_offline()
        if is_foreign:
            charger.hold_foreign_profile("TxDefaultProfile")
        await rig.rejoin(charger, boot=True)
        await rig.run(2)
        assert (charger.limit_a(1), len(sent(charger, "ClearChargingProfile"))) == (6, clearings)


async def test_a_profile_that_cannot_be_cleared_stays_reserved_and_raises_an_alarm(rig):
    await rig.start(chargers=[{}, {}], limit_a=40)
    stubborn, other = await rig.quirky("CP1", "1.6", "keeps its profiles"), await rig.quirky("CP2")
    await rig.run(14)
    await stubborn.plug_in(1, Car(100, max_a=0))
    stubborn.hold_foreign_profile("TxProfile")
    await other.plug_in(1, Car(100))
    await rig.run(30)
    assert (other.current_a(1), await rig.alarms()) == (8, {("limit_outranked", "CP1")})
    await rig.cut(stubborn)
    await rig.run(140)
    assert other.current_a(1) == 8


async def test_a_charger_that_holds_its_car_back_or_hides_it_is_named(rig):
    await rig.start(chargers=[{}, {}], live={"period": "20s"})
    holding, hiding = await rig.quirky("CP1"), await rig.quirky("CP2")
    await rig.run(40)
    await holding.plug_in(1, Car(100))
    await holding.send_status(1, "SuspendedEVSE")
    await hiding.send_status(1, "SuspendedEVSE")
    await rig.run(100)
    assert await rig.alarms() == {("limit_not_applied", "CP1"), ("session_unknown", "CP2")}
    assert sent(hiding, "TriggerMessage")[0] == {"requestedMessage": "MeterValues", "connectorId": 1}
    await holding.send_status(1, "Charging")
    await rig.run(600)
    assert await rig.alarms() == {("not_measured", "CP1"), ("session_unknown", "CP2")}


@pytest.mark.parametrize(
    ("version", "transaction", "quirks"),
    [("1.6", 4711, ()), ("1.6", 4711, ("names no transaction",)), ("1.6", 1, ()), ("2.0.1", "x", ("relative only",))],
)
async def test_a_session_of_another_backend_is_adopted(rig, version, transaction, quirks):
    await rig.start(limit_a=20, live={"ocpp": {"port": 0, "id_tags": ["KNOWN"]}})
    charger = await rig.quirky("CP1", version, *quirks)
    await charger.plug_in(1, Car(100), "KNOWN")  # Our own first session has the id 1.
    await charger.unplug(1)
    await charger.go_offline()
    await charger.plug_in(1, Car(100), elsewhere=transaction)
    await rig.run(600)
    await rig.rejoin(charger)
    await rig.run(60, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (20, set())
    await charger.unplug(1)
    assert (await rig.get("sessions"))[0]["departure"] == stamp(rig.clock())


async def test_a_refused_card_is_not_powered_by_an_adoption(rig):
    await rig.start(live={"ocpp": {"port": 0, "id_tags": ["KNOWN"]}})
    charger = await rig.quirky()
    await charger.plug_in(1, Car(100), "STRANGE")
    for charger.cars[1].transaction in (1, 0, 99):
        await rig.run(14, reports=True)
        assert charger.current_a(1) == 0


@both_versions
async def test_measurands_are_added_to_those_in_use_and_written_once(rig, version):
    await rig.start()
    charger = await rig.quirky("CP1", version)
    charger.measurands.remove("Current.Import")
    await rig.run(2)
    assert charger.settings["MeterValuesSampledData"] == "Energy.Active.Import.Register,Voltage,Power.Active.Import"
    charger.measurands.add("Current.Import")
    for writes in (1, 0):
        charger.commands.clear()
        await rig.rejoin(charger, boot=True)
        await rig.run(2)
        assert len(sent(charger, "ChangeConfiguration") + sent(charger, "SetVariables")) == writes


async def test_a_full_car_is_sent_few_profiles_and_its_limit_stays_reserved_over_a_restart(rig):
    site = {"chargers": [{}, {}], "live": {"period": "10s"}}
    await rig.start(**site)
    full, other = await rig.quirky("CP1"), await rig.quirky("CP2")
    await full.plug_in(1, Car(0))
    await rig.run(200, reports=True)
    full.commands.clear()
    await rig.run(600, reports=True)
    assert (full.limit_a(1), full.commands) == (6, [])
    await rig.stop()
    await rig.start(**site)
    await rig.rejoin(other)
    await other.plug_in(1, Car(100))
    await rig.run(300, reports=True)
    assert (full.limit_a(1), other.current_a(1)) == (6, 26)


@both_versions
async def test_a_dc_charger_is_limited_in_watts_and_counted_with_its_losses(rig, version):
    rig.world.load_kw = 0
    spec = {"max_a": None, "max_kw": 50, "safe_kw": 10, "efficiency": 0.9}
    charger = await charging(rig, version, spec=spec, car=Car(45, max_a=500), limit_a=63)
    assert charger.output_w(1) == pytest.approx(63 * 690 * 0.9, abs=1)
    status = await rig.get("status")
    assert (status["sources_kw"]["building"], status["alarms"]) == (pytest.approx(0, abs=0.02), [])
    assert status["connectors"][0]["power_kw"] == pytest.approx(63 * KW_PER_A, abs=0.01)
    await rig.run(900, reports=True)
    # Its state of charge comes in whole percents, and has risen by 16 of them.
    assert (await rig.get("sessions"))[0]["estimated_kwh"] == pytest.approx(45, abs=3.5)
    await current_without_server_a(rig, charger)
    assert 9900 < charger.output_w(1) <= 10_000
    assert rig.highest_a <= 63


@pytest.mark.parametrize("before_start", [True, False])
async def test_what_a_car_states_becomes_its_drivers_request(rig, before_start):
    await rig.start()
    charger = await rig.quirky("CP1", "2.0.1", skew_s=3600)
    battery = {"evMaxCurrent": 200, "evMaxVoltage": 400, "evEnergyCapacity": 60_000, "stateOfCharge": 30, "fullSoC": 80}
    needs = {
        "requestedEnergyTransfer": "DC",
        "dcChargingParameters": battery,
        "departureTime": stamp(charger.now_s() + 7200),
    }
    steps = [
        lambda: charger.plug_in(1, Car(100)),
        lambda: charger.transport.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs}),
    ]
    replies = [await step() for step in (steps[::-1] if before_start else steps)]
    (session,) = await rig.get("sessions")
    assert {"status": "Accepted"} in replies
    assert (session["stated_kwh"], session["stated_departure"]) == (30, stamp(rig.clock() + 7200))


async def test_a_limit_stays_reserved_for_as_much_longer_as_a_clock_has_gone_back(rig):
    await rig.start(chargers=[{}, {}], live={"meter": "none", "period": "10s"})
    slow, other = await rig.quirky("CP1"), await rig.quirky("CP2")
    await rig.run(10)
    await slow.plug_in(1, Car(100))
    await rig.run(20, reports=True)
    slow.skew_s = -200
    await slow.report(1)
    await rig.cut(slow)
    await other.plug_in(1, Car(100))
    await rig.run(400, reports=True)
    assert (other.current_a(1), rig.highest_a) == (32, 32)


async def test_an_arrival_is_corrected_once_the_clock_is_proved_slow(rig):
    await rig.start()
    charger, arrival_s = await rig.quirky(), rig.clock()
    charger.skew_s = -3600
    await charger.plug_in(1, Car(100))
    await rig.run(14, reports=True)
    await charger.unplug(1)
    assert (await rig.get("sessions"))[0]["arrival"] == stamp(arrival_s)


async def test_an_excess_never_costs_a_charger_its_safe_current(rig):
    charger = await charging(rig, "1.6")
    charger.commands.clear()
    charger.current_a = lambda connector: 30
    await rig.run(10, reports=True)
    assert sent(charger, "ClearChargingProfile") == [{"chargingProfilePurpose": "TxProfile"}]


async def test_a_charger_counts_at_its_rating_if_the_link_is_lost_while_its_default_is_cleared(rig):
    await rig.start()
    charger = await rig.quirky()
    await rig.run(2)
    charger.hold_foreign_profile("TxDefaultProfile")
    await rig.rejoin(charger, boot=True)
    link = rig.runtime.central_system.stations["CP1"].link

    def answer(action, payload):
        if action == "ClearChargingProfile":
            link.socket.transport.abort()
        return charger.answer(action, payload)

    charger.transport._answer = answer
    await rig.run(4)
    assert (await rig.get("status"))["connectors"][0]["reserved_a"] == charger.limit_a(1) == 32
