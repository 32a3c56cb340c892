import asyncio
import json
import logging
import sqlite3
import ssl
from contextlib import closing, suppress

import pytest
import trustme
from websockets import ConnectionClosed, InvalidStatus
from websockets.asyncio.client import connect
from websockets.headers import build_authorization_basic

from codispatch.live.chargers import server
from codispatch.live.chargers.samples import parse_meter_values
from codispatch.live.clock import stamp
from codispatch.live.demo.charger import CallFailedError, Car, WebSocketTransport
from codispatch.live.storage import sessions
from tests.live.rig import PASSWORD, TOKEN, VERSIONS, until

pytestmark = pytest.mark.anyio


def raw(rig, name="CP1", version="1.6", login=None):
    headers = {"Authorization": login or build_authorization_basic(name, PASSWORD)} if login != "" else {}
    return connect(
        f"{rig.served.ocpp_url}/{name}", subprotocols=[f"ocpp{version}"], additional_headers=headers, proxy=None
    )


async def send(rig, charger, kind, reading_wh, transaction=None, time_s=None):
    """A start, a sample or a stop. Gives the transaction's id."""
    now = stamp(time_s or rig.clock())
    if charger.version == "2.0.1":
        event = {"eventType": kind, "triggerReason": "Trigger", "timestamp": now, "seqNo": 0}
        values = [{"timestamp": now, "sampledValue": [{"value": reading_wh}]}]
        info = {"transactionInfo": {"transactionId": str(transaction or "t-1")}, "meterValue": values}
        await charger.transport.call("TransactionEvent", event | info)
        return transaction or "t-1"
    if kind == "Started":
        start = {"connectorId": 1, "idTag": "A", "meterStart": reading_wh, "timestamp": now}
        return (await charger.transport.call("StartTransaction", start))["transactionId"]
    if kind == "Updated":
        values = [{"timestamp": now, "sampledValue": [{"value": str(reading_wh)}]}]
        await charger.transport.call(
            "MeterValues", {"connectorId": 1, "transactionId": transaction, "meterValue": values}
        )
    else:
        await charger.transport.call(
            "StopTransaction", {"transactionId": transaction, "meterStop": reading_wh, "timestamp": now}
        )
    return transaction


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_sample_below_the_meters_start_counts_from_the_sessions_start(rig, version):
    (charger,) = await rig.ready(version=version)
    transaction = await send(rig, charger, "Started", 4_076_000)
    for kind, reading_wh, energy_kwh in (
        ("Updated", 104, 0.104),
        ("Updated", 0, 0.104),
        ("Updated", 4_075_999, 0.104),
        ("Ended", 4_076_500, 0.5),
    ):
        await send(rig, charger, kind, reading_wh, transaction)
        assert [session["energy_kwh"] for session in await rig.get("sessions")] == [energy_kwh]


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_repeated_start_and_an_unknown_stop_are_acknowledged_and_logged(rig, version):
    (charger,) = await rig.ready(version=version)
    began_s, transaction = rig.clock(), await send(rig, charger, "Started", 1000)
    await rig.run(4)
    assert await send(rig, charger, "Started", 1000, time_s=began_s) == transaction
    await send(rig, charger, "Ended", 9000, 777)
    assert [session["departure"] for session in await rig.get("sessions")] == [None]
    for _ in range(2):
        await send(rig, charger, "Ended", 3000, transaction)
    await send(rig, charger, "Started", 1000, time_s=began_s)
    assert [(session["departure"], session["energy_kwh"]) for session in await rig.get("sessions")] == [
        (stamp(rig.clock()), 2)
    ]
    logged = await rig.rows("SELECT kind FROM events WHERE kind NOT IN ('boot', 'profile_refused')")
    assert logged == [("repeated_start",), ("unknown_stop",), ("repeated_start",)]


async def test_a_charger_cannot_stop_anothers_session_and_a_late_stop_still_counts(rig):
    first, second = await rig.ready(2, "1.6")
    old = await send(rig, first, "Started", 1000)
    await send(rig, second, "Ended", 5000, old)
    await rig.run(4)
    new = await send(rig, first, "Started", 1700)
    await send(rig, first, "Ended", 1700, old)
    found = [
        (session["id"], session["energy_kwh"], session["departure"] is None) for session in await rig.get("sessions")
    ]
    assert found == [(new, 0, True), (old, 0.7, False)]
    assert (await rig.get("status"))["connectors"][0]["session"]["id"] == new


async def test_a_start_that_cannot_be_stored_is_not_acknowledged(rig, monkeypatch):
    def full_disk(*_, **__):
        raise sqlite3.OperationalError("database or disk is full")

    (charger,) = await rig.ready()
    monkeypatch.setattr(sessions, "start", full_disk)
    with pytest.raises(CallFailedError, match="InternalError"):
        await send(rig, charger, "Started", 1000)
    rig.runtime.cycle()
    assert ("storage", "") in rig.runtime.alarms.active
    monkeypatch.undo()
    await send(rig, charger, "Started", 1000)
    with closing(sqlite3.connect(rig.site.live.database)) as db:
        assert db.execute("SELECT count(*) FROM sessions").fetchone() == (1,)


@pytest.mark.parametrize("version", VERSIONS)
async def test_only_listed_tags_charge(rig, version):
    known, stranger = await rig.ready(2, version, live={"ocpp": {"port": 0, "id_tags": ["04AB"]}})
    await known.plug_in(1, Car(10), "04ab")
    await stranger.plug_in(1, Car(10), "FFFF")
    await rig.run(4)
    assert (known.current_a(1), stranger.current_a(1)) == (32, 0)
    asked = {"idTag": "FFFF"} if version == "1.6" else {"idToken": {"idToken": "FFFF", "type": "Local"}}
    assert list((await stranger.transport.call("Authorize", asked)).values()) == [{"status": "Invalid"}]


async def test_wrong_passwords_are_refused_and_no_secret_is_logged_or_stored(rig, caplog):
    caplog.set_level(logging.DEBUG)
    for name in ("websockets.client", "httpcore2", "httpx2"):  # The test's own ends.
        caplog.set_level(logging.WARNING, name)
    caplog.handler.setLevel(logging.DEBUG)
    await rig.start(chargers=[{}, {"password": "the-second-password"}])
    basic = build_authorization_basic
    wrong = ["", "Basic !", "Bearer x", basic("CP1", ""), basic("CP1", "the-second-password"), basic("CP2", PASSWORD)]
    for name, login in [
        *(("CP1", login) for login in wrong),
        ("CP9", basic("CP9", "")),
        ("CP9", basic("CP1", PASSWORD)),
    ]:
        with pytest.raises(InvalidStatus, match="401"):
            await raw(rig, name, login=login)
    await (await rig.connect()).plug_in(1, Car(10), "DRIVERS-CARD")
    kept = caplog.text + str(await rig.rows("SELECT * FROM events")) + str(await rig.get("status"))
    assert "Its password is wrong" in caplog.text
    for secret in (PASSWORD, "the-second-password", basic("CP1", PASSWORD)[6:], TOKEN, "DRIVERS-CARD"):
        assert secret not in kept


async def test_a_charger_of_another_version_is_refused_and_the_log_says_why(rig, caplog):
    await rig.start()
    with pytest.raises(InvalidStatus, match="400"):
        await raw(rig, version="1.5")
    assert "offers 'ocpp1.5'" in caplog.text


async def test_both_ports_speak_tls(rig):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(rig.folder / "site.pem")
    secured = {"port": 0, "tls": {"certificate": "site.pem", "key": "site.pem"}}
    await rig.start(live={"http": secured, "ocpp": secured | {"id_tags": "everyone"}}, verify=trust)
    await rig.connect(dial=lambda url, charger: WebSocketTransport.open(url, charger, trust))
    assert (rig.served.http_url[:6], rig.served.ocpp_url[:4]) == ("https:", "wss:")
    assert (await rig.get("status"))["connectors"][0]["online"]


@pytest.mark.parametrize(("version", "unreadable"), [("1.6", "FormationViolation"), ("2.0.1", "RpcFrameworkError")])
async def test_malformed_and_oversized_messages_get_the_protocols_error(rig, version, unreadable, monkeypatch):
    monkeypatch.setattr(server, "MAX_MESSAGE_BYTES", 128 * 1024)
    await rig.start(chargers=[{}, {}])
    other = await rig.connect("CP2")
    async with raw(rig, version=version) as socket:
        for message, unique_id, code in (
            ("not json", "-1", unreadable),
            (b"\x00", "-1", unreadable),
            ("{}", "-1", unreadable),
            ("[" * 5000, "-1", unreadable),
            ('[2, 5, "Heartbeat", {}]', "-1", unreadable),
            ('[2, "a", "Heartbeat", {"x": NaN}]', "-1", unreadable),
            ('[2, "b", "Heartbeat"]', "b", unreadable),
            ('[9, "c", "Heartbeat", {}]', "c", unreadable),
            ('[2, "d", ["Heartbeat"], {}]', "d", unreadable),
            ('[2, "f", "Heartbeat", null]', "f", "TypeConstraintViolation"),
            ('[2, "g", "BootNotification", {}]', "g", "ProtocolError"),
            ('[2, "h", "Reset", {}]', "h", "NotSupported"),
            ('[2, "i", "Unheard", {}]', "i", "NotImplemented"),
        ):
            await socket.send(message)
            assert json.loads(await socket.recv())[:3] == [4, unique_id, code]
        await socket.send('[3, "never asked", {}]')
        await socket.send('[2, "j", "Heartbeat", {}]')
        assert json.loads(await socket.recv())[:2] == [3, "j"]
        with suppress(ConnectionClosed):
            await socket.send(json.dumps([2, "k", "DataTransfer", {"vendorId": "x", "data": "x" * 140_000}]))
        await socket.wait_closed()
    await until(lambda: rig.runtime.central_system.stations["CP1"].link is None)
    assert await rig.rows("SELECT subject FROM events WHERE text LIKE '%above 8 MiB%'") == [("CP1",)]
    assert "currentTime" in await other.transport.call("Heartbeat", {})


async def test_a_flood_is_slowed_and_kept_while_another_charger_is_served(rig):
    await rig.start(chargers=[{}, {}])
    other = await rig.connect("CP2")
    async with raw(rig) as socket:
        for number in range(130):
            await socket.send(json.dumps([2, str(number), "Heartbeat", {}]))
        start = {"connectorId": 1, "idTag": "A", "meterStart": 0, "timestamp": stamp(rig.clock())}
        await socket.send(json.dumps([2, "start", "StartTransaction", start]))
        _, replies = await asyncio.gather(other.plug_in(1, Car(10)), _replies(socket, 131))
    assert [reply[0] for reply in replies] == [3] * 131
    assert {session["charger"] for session in await rig.get("sessions")} == {"CP1", "CP2"}


async def _replies(socket, count):
    return [json.loads(await socket.recv()) for _ in range(count)]


def test_meter_values_are_read_in_their_units_and_nonsense_is_left_out():
    sampled = [
        {"value": "1.5", "unit": "kWh"},
        {"value": 11, "measurand": "Power.Active.Import", "unitOfMeasure": {"unit": "W", "multiplier": 3}},
        {"value": "16", "measurand": "Current.Import", "phase": "L2-N"},
        {"value": "nan", "measurand": "Current.Import", "phase": "L1"},
        {"value": "-3", "measurand": "Current.Import", "phase": "L3"},
        {"value": "99", "format": "SignedData"},
    ]
    values = parse_meter_values([{"timestamp": "t", "sampledValue": sampled}])
    assert (values.registers_wh, values.power_kw, values.phase_a) == ((1500,), 11, (16, 16, 16))  # 11 kW need three.
    assert parse_meter_values([{"timestamp": "t", "sampledValue": sampled[2:]}]).phase_a == (0, 16, 0)
