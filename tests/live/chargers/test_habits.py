"""What real chargers are known to do, beside or against the protocol."""

import asyncio
import json
from base64 import b64encode

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets import ConnectionClosed, InvalidStatus
from websockets.protocol import Protocol

from codispatch.live.chargers import connection
from codispatch.live.chargers.samples import parse_meter_values
from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from tests.live.chargers.test_ocpp import raw, send
from tests.live.rig import VERSIONS, until

pytestmark = pytest.mark.anyio

HEX_PASSWORD = "8f3aff0012c49be75d60a1b2c3d4e5f6"


async def test_a_hexadecimal_password_may_come_as_text_or_as_its_bytes(rig):
    await rig.start(chargers=[{"password": HEX_PASSWORD}])
    for password in (HEX_PASSWORD.encode(), bytes.fromhex(HEX_PASSWORD)):
        async with raw(rig, login=f"Basic {b64encode(b'CP1:' + password).decode()}") as socket:
            await socket.send('[2, "a", "Heartbeat", {}]')
            assert json.loads(await socket.recv())[0] == 3
    with pytest.raises(InvalidStatus, match="401"):
        await raw(rig, login=f"Basic {b64encode(b'CP1:' + bytes.fromhex(HEX_PASSWORD)[:-1]).decode()}")


async def test_only_a_charger_that_is_listed_without_a_password_needs_none(rig):
    await rig.start(chargers=[{"password": "none"}, {}])
    async with raw(rig, login="") as socket:
        await socket.send('[2, "a", "Heartbeat", {}]')
        assert json.loads(await socket.recv())[0] == 3
    with pytest.raises(InvalidStatus, match="401"):
        await raw(rig, "CP2", login="")


async def test_what_only_bends_the_schema_is_used_and_logged_once_without_its_values(rig):
    (charger,) = await rig.ready(version="1.6")
    call, now, card = charger.transport.call, stamp(rig.clock()), "A-CARD-OF-21-LETTERS!"
    await call("BootNotification", {"chargePointVendor": "V", "chargePointModel": "A model's name that is too long"})
    started = await call("StartTransaction", {"connectorId": 1, "idTag": card, "meterStart": 1000, "timestamp": now})
    rig.clock.now_s += 3600
    for reading_wh in (2000, 4680):
        sampled = [{"value": "50", "unit": "Hz", "measurand": "Frequency"}, {"value": reading_wh}, {"unit": "Wh"}]
        values = {"timestamp": stamp(rig.clock()), "sampledValue": sampled}
        await call(
            "MeterValues", {"connectorId": 1, "transactionId": started["transactionId"], "meterValue": values, "x": 1}
        )
    assert [session["energy_kwh"] for session in await rig.get("sessions")] == [3.68]
    texts = [text for (text,) in await rig.rows("SELECT text FROM events WHERE kind = 'nonconforming'")]
    assert [text.split()[1] for text in texts] == ["BootNotification", "StartTransaction", "MeterValues"]
    assert "idTag (maxLength)" in texts[1]
    assert card not in str(texts)


KEYS = st.sampled_from(["timestamp", "sampledValue", "value", "unit", "unitOfMeasure", "measurand", "phase", "context"])
ANYTHING = st.recursive(
    st.none() | st.floats() | st.sampled_from(["1", "kWh", "L1", "Current.Import", "Transaction.Begin"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=5),
)


@given(sample=st.dictionaries(KEYS, ANYTHING, max_size=5), entry=ANYTHING)
def test_no_meter_value_spoils_its_neighbours(sample, entry):
    good = {"timestamp": "later", "sampledValue": [{"value": "7"}]}
    values = parse_meter_values([entry, {"timestamp": "earlier", "sampledValue": [sample]}, good])
    assert (values.registers_wh[-1], values.last_stamp) == (7, "later")


def test_entries_of_one_time_count_as_one():
    entries = [
        {"timestamp": "t", "sampledValue": [{"value": "16", "measurand": "Current.Import", "phase": phase}]}
        for phase in ("L1", "L2", "L3")
    ]
    assert parse_meter_values(entries).phase_a == (16, 16, 16)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_first_reading_that_is_repeated_and_rounded_in_the_stop_adds_no_energy(rig, version):
    (charger,) = await rig.ready(version=version)
    began, transaction = stamp(rig.clock()), await send(rig, charger, "Started", 150_040)
    rig.clock.now_s += 10 * 3600
    now, as_value = stamp(rig.clock()), str if version == "1.6" else float
    values = [
        {"timestamp": time, "sampledValue": [{"value": as_value(reading_wh), "context": f"Transaction.{context}"}]}
        for time, reading_wh, context in ((began, 150_000, "Begin"), (now, 160_040, "End"))
    ]
    if version == "1.6":
        stop = {"transactionId": transaction, "meterStop": 160_040, "timestamp": now, "transactionData": values}
        await charger.transport.call("StopTransaction", stop)
    else:
        event = {"eventType": "Ended", "triggerReason": "EVDeparted", "timestamp": now, "seqNo": 1}
        info = {"transactionInfo": {"transactionId": transaction}, "meterValue": values}
        await charger.transport.call("TransactionEvent", event | info)
    assert [session["energy_kwh"] for session in await rig.get("sessions")] == [10]


async def test_only_the_plug_in_use_ends_a_session_also_after_a_restart(rig):
    async def report(*statuses):
        for plug, status in statuses:
            fields = {"evseId": 1, "connectorId": plug, "connectorStatus": status, "timestamp": stamp(rig.clock())}
            await charger.transport.call("StatusNotification", fields)
        return (await rig.get("status"))["connectors"][0]["session"] is not None

    (charger,) = await rig.ready(version="2.0.1")
    await report((2, "Occupied"))
    await send(rig, charger, "Started", 1000)
    await rig.run(4)
    await rig.stop()
    await rig.start()
    charger = await rig.connect(version="2.0.1", boot=False)
    assert await report((1, "Available"), (2, "Occupied"))
    assert not await report((2, "Available"))


async def test_a_fault_of_the_whole_charger_raises_an_alarm(rig):
    (charger,) = await rig.ready(version="1.6")
    for status, alarms in (("Faulted", {("charger_fault", "CP1")}), ("Available", set())):
        await charger.transport.call(
            "StatusNotification", {"connectorId": 0, "status": status, "errorCode": "OtherError"}
        )
        await rig.run(2)
        assert await rig.alarms() == alarms


@pytest.mark.slow
async def test_any_message_shows_life_and_only_silence_ends_a_connection(rig, monkeypatch):
    monkeypatch.setattr(connection, "_PING_INTERVAL_S", 0.01)
    monkeypatch.setattr(Protocol, "send_frame", without_pongs(Protocol.send_frame))
    await rig.start()
    station = rig.runtime.central_system.stations["CP1"]
    station.record.heartbeat_s = 1.2
    async with raw(rig) as socket:
        for number in range(80):
            await socket.send(json.dumps([2, str(number), "Heartbeat", {}]))
            assert json.loads(await socket.recv())[0] == 3
            await asyncio.sleep(0.05)
        with pytest.raises(ConnectionClosed):
            await asyncio.wait_for(socket.recv(), 60)
    await until(lambda: station.link is None)


def without_pongs(send_frame):
    return lambda protocol, frame: None if frame.opcode.name == "PONG" else send_frame(protocol, frame)


async def test_an_offline_chargers_power_is_neither_shown_nor_stored(rig):
    (charger,) = await rig.ready(chargers=[{"safe_a": 16}])
    rig.world.load_kw = 2
    await charger.plug_in(1, Car(50))
    await rig.run(120, reports=True)
    assert (await rig.get("status"))["sources_kw"] == {"building": pytest.approx(2, abs=0.1)}
    await rig.cut(charger)
    charger.cars[1].wanted_kwh, cut_s = 0, rig.clock()
    await rig.run(240)
    status = await rig.get("status")
    assert (status["connectors"][0]["power_kw"], status["sources_kw"]) == (None, {})
    assert await rig.rows(f"SELECT DISTINCT device FROM measurements WHERE start_s > {cut_s}") == [("",)]
