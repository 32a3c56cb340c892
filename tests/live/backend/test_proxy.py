"""The proxy between our own chargers and ocpp-rpc as a strict backend."""

import asyncio
import sqlite3
import ssl
from contextlib import closing
from pathlib import Path

import pytest
import trustme
from websockets.asyncio.server import serve

from codispatch.live.backend import link
from codispatch.live.backend.limits import backend_limit_a, parse_profile
from codispatch.live.chargers.profiles import ProfileForm
from codispatch.live.clock import stamp
from codispatch.live.demo.charger import CallFailedError, Car
from codispatch.live.storage.sessions import Session
from tests.live.peers import ocpp_rpc
from tests.live.rig import MONDAY_S, PASSWORD, VERSIONS, until

pytestmark = pytest.mark.anyio
both_versions = pytest.mark.parametrize("version", VERSIONS)


@pytest.fixture
async def backend(rig, monkeypatch):
    monkeypatch.setattr(link, "_FIRST_RETRY_S", 0.002)
    monkeypatch.setattr(link, "_LAST_RETRY_S", 0.02)
    async with ocpp_rpc() as peer:
        await peer.backend.start(PASSWORD)
        yield peer.backend
        await rig.stop()
    assert peer.violations == []


def behind(backend, offline="known", **live):
    return {"ocpp": {"port": 0, "id_tags": "backend", "backend": {"url": backend.url, "offline": offline}}} | live


async def joined(rig, backend, version, offline="known", **live):
    await rig.start(live=behind(backend, offline, **live))
    charger = await rig.quirky("CP1", version)
    await delivered(rig)
    await rig.run(14)
    return charger


async def delivered(rig, left=0):
    async with asyncio.timeout(120):
        while await rig.rows("SELECT count(*) FROM outbox") != [(left,)]:
            await asyncio.sleep(0.005)
    await rig.rows("SELECT 1")  # The last reply's effect on its session is written after that.


async def take_down(rig, backend):
    await backend.stop()
    await until(lambda: rig.runtime.proxy.relays["CP1"].link.fault)


def profile(version, limit, purpose="TxDefaultProfile", **more):
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": limit}]}
    fields = {"stackLevel": 9, "chargingProfilePurpose": purpose, "chargingProfileKind": "Relative"} | more
    if version == "1.6":
        return {"connectorId": 1, "csChargingProfiles": fields | {"chargingProfileId": 1, "chargingSchedule": schedule}}
    return {"evseId": 1, "chargingProfile": fields | {"id": 1, "chargingSchedule": [schedule | {"id": 1}]}}


@both_versions
async def test_the_backend_decides_cards_and_ids_and_bills_the_energy(rig, backend, version):
    charger = await joined(rig, backend, version)
    for tag, current_a in (("CARD-1", 32), ("STOLEN", 0)):
        await charger.plug_in(1, car := Car(100), tag)
        await rig.run(20, reports=True)
        assert charger.current_a(1) == current_a
        await charger.unplug(1)
    await delivered(rig)
    assert backend.bills_wh("CP1") == charger.delivered_wh != [0, 0]
    assert car.transaction == 7002 or version == "2.0.1"
    assert (await charger.transport.call("DataTransfer", {"vendorId": "v"}))["data"] == "from the backend"
    await charger.transport.call("Heartbeat", {})
    await until(lambda: backend.got("Heartbeat"))
    assert (len(backend.got("BootNotification")), await rig.alarms()) == (1, set())


@both_versions
async def test_an_outage_and_a_restart_lose_nothing_and_keep_the_order(rig, backend, version):
    charger = await joined(rig, backend, version)
    await charger.plug_in(1, Car(100))
    await take_down(rig, backend)
    await rig.run(40, reports=True)
    await charger.unplug(1)
    await charger.plug_in(1, Car(100))
    await rig.run(40, reports=True)
    assert (charger.current_a(1), await rig.alarms()) == (32, {("backend_offline", "CP1")})
    await rig.stop()
    await rig.start(live=behind(backend))
    await backend.start(PASSWORD)
    await delivered(rig)  # Although the charger is away.
    await rig.rejoin(charger)
    await until(lambda: rig.runtime.proxy.relays["CP1"].link.is_connected)
    if version == "1.6":
        await backend.command(charger, "RemoteStopTransaction", {"transactionId": 7002})
        assert charger.commands[-1] == ("RemoteStopTransaction", {"transactionId": charger.cars[1].transaction})
        assert charger.cars[1].transaction != 7002
    await charger.unplug(1)
    await delivered(rig)
    assert (backend.bills_wh("CP1"), backend.repeats) == (charger.delivered_wh, [])
    await rig.stop()
    assert b"CARD-1" not in b"".join(file.read_bytes() for file in rig.folder.glob("site.db*"))


@both_versions
async def test_what_a_charger_repeats_reaches_the_backend_once(rig, backend, version):
    charger = await joined(rig, backend, version)
    call = charger.transport.call

    async def twice(action, payload):
        first, second = await call(action, payload), await call(action, payload)
        assert first == second
        return first

    charger.transport.call = twice
    await charger.plug_in(1, Car(100))
    await rig.run(2, reports=True)
    await charger.unplug(1)
    await delivered(rig)
    assert backend.bills_wh("CP1") == charger.delivered_wh
    assert len(backend.got("MeterValues" if version == "1.6" else "TransactionEvent")) == (1 if version == "1.6" else 3)


@both_versions
@pytest.mark.parametrize(("offline", "charged"), [("known", ["SEEN"]), ("everyone", ["SEEN", "NEW"]), ("nobody", [])])
async def test_while_the_backend_is_down_the_site_file_says_which_cards_charge(rig, backend, version, offline, charged):
    async def charges(tag):
        await charger.plug_in(1, Car(100), tag)
        await rig.run(2)
        current_a = charger.current_a(1)
        await charger.unplug(1)
        return current_a > 0

    charger = await joined(rig, backend, version, offline)
    assert [await charges(tag) for tag in ("SEEN", "STOLEN")] == [True, False]
    await take_down(rig, backend)
    assert [tag for tag in ("SEEN", "STOLEN", "NEW") if await charges(tag)] == charged


@both_versions
async def test_a_card_that_the_backend_refuses_later_stops_charging(rig, backend, version):
    charger = await joined(rig, backend, version, "everyone")
    await take_down(rig, backend)
    await charger.plug_in(1, Car(100), "STOLEN")
    await rig.run(4, reports=True)
    assert charger.current_a(1) == 32
    await backend.start(PASSWORD)
    await delivered(rig)
    await rig.run(4, reports=True)
    assert charger.current_a(1) == 0


@both_versions
async def test_a_backends_profile_lowers_a_limit_but_raises_none_and_clears_none_of_ours(rig, backend, version):
    async def after(action, payload):
        status = (await backend.command(charger, action, payload))["status"]
        await rig.run(4, reports=True)
        return status, charger.current_a(1)

    charger = await joined(rig, backend, version, reserve_a=12)
    await charger.plug_in(1, Car(100))
    assert await after("SetChargingProfile", profile(version, 32)) == ("Accepted", 20)
    named = {"transactionId": charger.cars[1].transaction}
    assert await after("SetChargingProfile", profile(version, 8, "TxProfile", **named)) == ("Accepted", 8)
    await rig.put("connectors/CP1/override", current_a=16)
    await rig.stop()
    await rig.start(live=behind(backend, reserve_a=12))
    await rig.rejoin(charger)
    await delivered(rig)
    await rig.run(14, reports=True)
    assert charger.current_a(1) == (await rig.get("status"))["connectors"][0]["backend_limit_a"] == 8
    assert [await after("ClearChargingProfile", {}) for _ in range(2)] == [("Accepted", 16), ("Unknown", 16)]
    assert {item["stackLevel"] for item in charger.profiles} == {0}


async def test_a_remote_start_goes_on_without_its_profile_which_caps_that_session(rig, backend):
    charger = await joined(rig, backend, "1.6")
    start = {"idTag": "APP", "connectorId": 1}
    capped = profile("1.6", 10, "TxProfile")["csChargingProfiles"]
    await backend.command(charger, "RemoteStartTransaction", start | {"chargingProfile": capped})
    assert charger.commands[-1] == ("RemoteStartTransaction", start)
    await rig.run(200)
    for current_a in (10, 32):
        await charger.plug_in(1, Car(100), "APP")
        await rig.run(4, reports=True)
        assert charger.current_a(1) == current_a
        await charger.unplug(1)


def test_a_backends_profiles_count_by_their_times_stack_levels_and_purposes():
    def read(purpose, level, periods, unit="A", kind="Absolute", **schedule):
        periods = [{"startPeriod": start_s, "limit": limit} for start_s, limit in periods]
        schedule |= {"chargingRateUnit": unit, "chargingSchedulePeriod": periods, "startSchedule": stamp(MONDAY_S)}
        fields = {"stackLevel": level, "chargingProfilePurpose": purpose, "chargingProfileKind": kind}
        return parse_profile(fields | {"chargingProfileId": level, "chargingSchedule": schedule}, 0, MONDAY_S)

    profiles = [
        read("TxDefaultProfile", 2, [(0, 6)], duration=3600),
        read("TxDefaultProfile", 1, [(0, 10), (7200, 30)], kind="Recurring"),
        read("ChargePointMaxProfile", 0, [(0, 27_600)], "W"),
    ]
    session = Session(1, "CP1", "", 1, MONDAY_S, None, False, True, 0, 0, 0, 3, None, None)
    limits_a = [
        backend_limit_a(profiles, session, MONDAY_S + 3600 * hours, watts_per_a=690, phases=3, sessions_at_charger=2)
        for hours in (-1, 0.5, 1.5, 3, 25)
    ]
    assert limits_a == [float("inf"), 6, 10, 20, 10]


async def test_the_backends_settings_thin_its_samples_and_cannot_lock_us_out(rig, backend):
    async def change(key, value):
        return (await backend.command(charger, "ChangeConfiguration", {"key": key, "value": value}))["status"]

    charger = await joined(rig, backend, "1.6")
    assert (
        await change("MeterValueSampleInterval", "300") == await change("MeterValuesSampledData", "SoC") == "Accepted"
    )
    assert await change("AuthorizationKey", "another-password") == "Rejected"
    await charger.plug_in(1, Car(100))
    for _ in range(41):
        await rig.run(14)
        await charger.report(1)
    await delivered(rig)
    assert (charger.settings["MeterValueSampleInterval"], len(backend.got("MeterValues"))) == ("15", 2)
    assert charger.settings["MeterValuesSampledData"].startswith("SoC,Energy")
    assert "AuthorizationKey" not in charger.settings


async def test_of_several_variables_only_the_protected_one_is_refused(rig, backend):
    charger = await joined(rig, backend, "2.0.1")
    names = [("SmartChargingCtrlr", "Enabled"), ("AuthCtrlr", "Enabled")]
    data = [{"component": {"name": a}, "variable": {"name": b}, "attributeValue": "false"} for a, b in names]
    results = (await backend.command(charger, "SetVariables", {"setVariableData": data}))["setVariableResult"]
    statuses = {result["component"]["name"]: result["attributeStatus"] for result in results}
    assert statuses == {"SmartChargingCtrlr": "Rejected", "AuthCtrlr": "Accepted"}
    assert "SmartChargingCtrlr.Enabled" not in charger.settings


@both_versions
async def test_watching_passes_everything_on_and_adds_nothing(rig, backend, version):
    charger = await joined(rig, backend, version, watch_only=True)
    await charger.plug_in(1, Car(100))
    await backend.command(charger, "SetChargingProfile", profile(version, 10))
    await rig.run(20, reports=True)
    assert (charger.commands, charger.current_a(1)) == ([("SetChargingProfile", profile(version, 10))], 10)
    await charger.unplug(1)
    await delivered(rig)
    assert backend.bills_wh("CP1") == [1000 * (await rig.get("sessions"))[0]["energy_kwh"]]


@both_versions
async def test_a_backends_profiles_stay_its_own_between_watching_and_control(rig, backend, version):
    async def current_a(*, watch_only=None):
        if watch_only is not None:
            await rig.stop(orderly=True)
            await rig.start(live=behind(backend, watch_only=watch_only))
            await rig.rejoin(charger)
            await delivered(rig)
        await rig.run(14, reports=True)
        return charger.current_a(1)

    charger = await joined(rig, backend, version, watch_only=True)
    await charger.plug_in(1, Car(100))
    await backend.command(charger, "SetChargingProfile", profile(version, 10))
    assert await current_a(watch_only=False) == 10
    await current_a(watch_only=True)
    await backend.command(charger, "ClearChargingProfile", {})
    assert await current_a(watch_only=False) == 32

    purpose = "ChargePointMaxProfile" if version == "1.6" else "ChargingStationMaxProfile"
    whole = profile(version, 8, purpose) | {"connectorId" if version == "1.6" else "evseId": 0}
    for clearing in ({}, {"id" if version == "1.6" else "chargingProfileId": 1}):
        await backend.command(charger, "SetChargingProfile", whole)
        assert (await current_a(), len(charger.profiles)) == (8, 3)
        await backend.command(charger, "ClearChargingProfile", clearing)
        assert (await current_a(), sorted(item["id"] for item in charger.profiles)) == (32, [1, 101])


async def test_a_start_that_the_backend_refuses_is_kept_and_holds_up_no_other_message(rig, backend):
    charger = await joined(rig, backend, "1.6", "everyone")
    backend.errors = {"StartTransaction": "InternalError", "MeterValues": "NotSupported"}
    await charger.plug_in(1, Car(100))
    await rig.run(2, reports=True)
    await charger.unplug(1)
    await until(lambda: len(backend.got("StatusNotification")) == 3)
    await delivered(rig, left=3)
    await rig.run(2)
    assert await rig.alarms() == {("backend_refused", "CP1")}
    del backend.errors["StartTransaction"]  # The sample is then dropped.
    await take_down(rig, backend)
    await backend.start(PASSWORD)
    await delivered(rig)
    await until(lambda: not rig.runtime.proxy.relays["CP1"].link.set_aside)
    assert backend.bills_wh("CP1") == charger.delivered_wh


async def test_a_backend_that_answers_everything_with_errors_is_down_and_nothing_is_dropped(rig, backend):
    charger = await joined(rig, backend, "2.0.1")
    await charger.plug_in(1, Car(100))
    backend.errors = dict.fromkeys(("TransactionEvent", "Heartbeat", "BootNotification"), "InternalError")
    await rig.run(4, reports=True)
    await until(lambda: rig.runtime.proxy.relays["CP1"].link.fault)
    with pytest.raises(CallFailedError):
        await charger.transport.call("DataTransfer", {"vendorId": "v"})
    backend.errors = {}
    await delivered(rig)
    assert len(backend.got("TransactionEvent")) == 3


@pytest.mark.parametrize(("spec", "cause"), [({"backend_password": "wrong"}, "HTTP 401"), ({}, "boot with Pending")])
async def test_a_backend_that_does_not_take_a_charger_is_named_and_the_fuse_is_guarded(rig, backend, spec, cause):
    backend.boot_status = "Pending"
    await rig.start(chargers=[spec], limit_a=20, live=behind(backend, "everyone"))
    charger = await rig.quirky()
    await until(lambda: rig.runtime.proxy.relays["CP1"].link.fault)
    await charger.plug_in(1, Car(100, max_a=20))
    await rig.run(60, reports=True)
    (alarm,) = (await rig.get("status"))["alarms"]
    assert (cause in alarm["text"], charger.limit_a(1), backend.got("StartTransaction")) == (True, 20, [])


async def test_a_database_of_format_2_delivers_its_queue_and_translates_its_open_session(rig, backend):
    with closing(sqlite3.connect(rig.folder / "site.db")) as db:
        db.executescript((Path(__file__).parents[1] / "format_2.sql").read_text())
    await rig.start(live=behind(backend))
    charger = await rig.connect(boot=False)
    stop = {"transactionId": 2_100_000_001, "meterStop": 20_250, "timestamp": stamp(rig.clock())}
    await charger.transport.call("StopTransaction", stop)
    await delivered(rig)
    assert (backend.bills_wh("CP1"), (await rig.get("sessions"))[0]["energy_kwh"]) == ([7000], 7)
    assert rig.runtime.central_system.stations["CP1"].record.form == ProfileForm("W", "Relative", per_connector=True)


async def test_a_session_from_before_the_backend_is_not_stopped_there_under_our_id(rig, backend):
    await rig.start()
    charger = await rig.quirky()
    await charger.plug_in(1, Car(100))
    await rig.stop()
    await rig.start(live=behind(backend))
    await rig.rejoin(charger)
    await charger.unplug(1)
    await delivered(rig)
    assert backend.got("StopTransaction") == []


@pytest.mark.parametrize("is_trusted", [True, False])
async def test_a_backends_certificate_is_verified(rig, monkeypatch, is_trusted):
    async def listen(socket):
        heard.append(await socket.recv())
        await socket.wait_closed()

    monkeypatch.setattr(link, "_STOP_WAITS_S", 0)
    authority, tls, heard = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), []
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path(rig.folder / "ca.pem")
    async with serve(listen, "127.0.0.1", 0, ssl=tls, subprotocols=["ocpp1.6"]) as server:
        address = {"url": f"wss://127.0.0.1:{server.sockets[0].getsockname()[1]}", "ca_file": "ca.pem"}
        await rig.start(live={"ocpp": {"port": 0, "id_tags": "backend", "backend": address}})
        await rig.quirky()
        relay = rig.runtime.proxy.relays["CP1"]
        await until(lambda: heard or relay.link.fault)
        assert ("certificate is not trusted" in relay.link.fault, len(heard)) == (not is_trusted, is_trusted)
        await rig.stop()
