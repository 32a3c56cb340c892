"""Backends that hang up, keep silent, make a charger wait, or bend the schema, and chargers that bend it too."""

import asyncio
import json
import sqlite3
from contextlib import suppress
from itertools import count

import pytest
from websockets import ConnectionClosed
from websockets.asyncio.server import serve

from codispatch.live.backend import link
from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from codispatch.live.release import release_devices
from codispatch.live.storage import outbox
from tests.live.backend.test_proxy import behind, delivered, joined, profile, take_down
from tests.live.peers import Backend
from tests.live.rig import until

pytestmark = pytest.mark.anyio


class LaxBackend(Backend):
    """It checks no schema. `override` may give a call another answer, or "hang up" or "silence"."""

    def __init__(self):
        super().__init__(order=None)
        self.override, self._awaited, self._numbers = lambda action, payload: None, {}, count()

    async def start(self, password=None):
        self._server = await serve(self._serve, "127.0.0.1", self.port, subprotocols=["ocpp1.6", "ocpp2.0.1"])
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self):
        self._server.close()
        await self._server.wait_closed()

    async def command(self, charger, action, payload):
        self._awaited[number := str(next(self._numbers))] = reply = asyncio.Future()
        await self._socket.send(json.dumps([2, number, action, payload]))
        return await reply

    async def _serve(self, socket):
        self._socket = socket
        with suppress(ConnectionClosed):
            async for raw in socket:
                kind, number, *call = json.loads(raw)
                if kind != 2:
                    self._awaited.pop(number).set_result(call[0])
                elif (answer := self.override(*call) or self.answer("CP1", *call, number)) == "hang up":
                    await socket.close(1011)
                elif answer != "silence":
                    frame = (
                        [4, number, answer["error"], "", {}] if "error" in answer else [3, number, answer["payload"]]
                    )
                    await socket.send(json.dumps(frame))


@pytest.fixture
async def backend(rig, monkeypatch):
    for name, seconds in {
        "_FIRST_RETRY_S": 0.002,
        "_LAST_RETRY_S": 0.02,
        "_STOP_WAITS_S": 0.1,
        "_TURN_S": 0.05,
    }.items():
        monkeypatch.setattr(link, name, seconds)
    await (backend := LaxBackend()).start()
    yield backend
    await rig.stop()
    await backend.stop()


def for_action(wanted, answer):
    return lambda action, payload: answer if action == wanted else None


def fault(rig):
    return rig.runtime.proxy.relays["CP1"].link.fault


def stop_of(rig, car, **fields):
    return {"transactionId": car.transaction, "meterStop": 150_140, "timestamp": stamp(rig.clock())} | fields


async def card_status(charger, tag):
    return (await charger.transport.call("Authorize", {"idTag": tag}))["idTagInfo"]["status"]


async def test_a_pending_charger_sends_its_report_and_boots_again_when_it_is_asked(rig, backend):
    backend.boot_status = "Pending"
    await rig.start(live=behind(backend))
    charger = await rig.quirky("CP1", "2.0.1")
    await until(lambda: fault(rig))
    await charger.transport.call("NotifyReport", {"requestId": 1, "generatedAt": stamp(rig.clock()), "seqNo": 0})
    assert [action for _, action, *_ in backend.calls] == ["BootNotification", "NotifyReport"]
    backend.boot_status = "Accepted"
    await backend.command(charger, "TriggerMessage", {"requestedMessage": "BootNotification"})
    await delivered(rig)
    assert (len(backend.got("BootNotification")), fault(rig)) == (2, "")


async def test_nothing_is_dropped_while_a_backend_that_wants_a_new_boot_does_not_accept_it(rig, backend):
    charger = await joined(rig, backend, "2.0.1")
    await charger.plug_in(1, Car(100))
    await take_down(rig, backend)
    backend.boot_status, backend.errors = "Pending", dict.fromkeys(("TransactionEvent", "Heartbeat"), "SecurityError")
    await rig.run(10, reports=True)
    await backend.start()
    await until(lambda: "Pending" in fault(rig))
    assert await rig.rows("SELECT count(*), max(failures) FROM outbox") == [(5, 0)]


async def test_a_message_on_which_the_backend_hangs_up_does_not_block_the_queue(rig, backend):
    charger = await joined(rig, backend, "1.6", "everyone")
    backend.override = for_action("SecurityEventNotification", "hang up")
    await charger.transport.call("SecurityEventNotification", {"type": "X", "timestamp": stamp(rig.clock())})
    await charger.plug_in(1, Car(100))
    await charger.unplug(1)
    await delivered(rig)
    assert backend.bills_wh("CP1") == [0]


async def test_an_unanswered_notification_holds_up_no_card(rig, backend):
    charger = await joined(rig, backend, "1.6")
    backend.override = for_action("StatusNotification", "silence")
    await charger.send_status(1)
    assert await card_status(charger, "NEW") == "Accepted"


async def test_a_limit_is_lowered_while_the_charger_waits_for_a_silent_backend(rig, backend):
    charger = await joined(rig, backend, "1.6")
    await charger.plug_in(1, Car(100))
    await rig.run(2)
    asked = []
    backend.override = lambda action, payload: asked.append(action) or "silence"
    asking = asyncio.create_task(card_status(charger, "NEW"))
    await until(lambda: "Authorize" in asked)
    await rig.put("connectors/CP1/override", current_a=6)
    await rig.run(2)
    assert (charger.current_a(1), asking.done()) == (6, False)
    await backend.stop()
    assert await asking == "Invalid"


@pytest.mark.parametrize(
    "fields",
    [
        {"idTag": None},
        {"meterStop": 150_140.0},
        {"meterStop": 150_140.4},
        {"meterStop": "150140"},
        {"transactionData": [{"timestamp": "2026-06-15T06:00:00Z", "sampledValue": [{"value": "150040"}]}] * 3000},
    ],
)
async def test_an_odd_stop_is_queued_and_reaches_the_backend_under_its_id(rig, backend, fields):
    charger = await joined(rig, backend, "1.6", "everyone")
    await take_down(rig, backend)
    await charger.plug_in(1, car := Car(100))
    await charger.transport.call("StopTransaction", stop_of(rig, car, **fields))
    await backend.start()
    await delivered(rig)
    assert [stop["transactionId"] for stop in backend.got("StopTransaction")] == [7001]


async def test_the_events_of_a_start_that_is_set_aside_keep_their_order(rig, backend):
    charger = await joined(rig, backend, "2.0.1")
    backend.override = lambda action, payload: payload.get("eventType") == "Started" and {"error": "InternalError"}
    await charger.plug_in(1, Car(100))
    await charger.report(1)
    await charger.unplug(1)
    await until(lambda: len(backend.got("StatusNotification")) == 3)
    await take_down(rig, backend)
    backend.override = lambda action, payload: None
    await backend.start()
    await delivered(rig)
    assert [event["eventType"] for event in backend.got("TransactionEvent")] == ["Started", "Updated", "Ended"]


@pytest.mark.parametrize(
    ("tag", "is_up", "current_a"), [("OWN", False, 32), ("ONCE VALID", True, 32), ("OWN", True, 0)]
)
async def test_only_the_backends_refusal_of_its_own_card_stops_a_running_session(rig, backend, tag, is_up, current_a):
    charger = await joined(rig, backend, "2.0.1", "nobody")
    await charger.plug_in(1, Car(100), "OWN")
    await charger.transport.call("Authorize", {"idToken": {"idToken": "ONCE VALID", "type": "ISO14443"}})
    backend.refused_cards |= {"OWN", "ONCE VALID"}
    if not is_up:
        await take_down(rig, backend)
    shown = {"idToken": {"idToken": tag, "type": "ISO14443"}}
    reply = await charger.transport.call("TransactionEvent", charger._event("Updated", 1) | shown)
    assert reply["idTokenInfo"]["status"] == ("Accepted" if tag == "OWN" else "Blocked")
    await delivered(rig, left=not is_up)
    await rig.run(4)
    assert charger.current_a(1) == current_a


async def test_a_refusal_counts_without_a_transaction_id(rig, backend):
    charger = await joined(rig, backend, "1.6")
    backend.override = for_action("StartTransaction", {"payload": {"idTagInfo": {"status": "Blocked"}}})
    await charger.plug_in(1, Car(100))
    await delivered(rig)
    await rig.run(4)
    assert charger.current_a(1) == 0


async def test_a_start_that_follows_its_accepted_card_into_an_outage_is_accepted(rig, backend):
    charger = await joined(rig, backend, "1.6", "nobody")
    assert await card_status(charger, "CARD-1") == "Accepted"
    await take_down(rig, backend)
    await charger.plug_in(1, Car(100))
    await rig.run(2)
    assert charger.current_a(1) == 32


@pytest.mark.parametrize("clearing", [("ClearCache", {}), ("SendLocalList", {"updateType": "Full"})])
async def test_the_known_cards_follow_a_clearing_and_learn_no_acceptance_from_a_stop(rig, backend, clearing):
    charger = await joined(rig, backend, "1.6")
    await card_status(charger, "REVOKED")
    await backend.command(charger, *clearing)
    await charger.plug_in(1, car := Car(100), "STOLEN")
    backend.refused_cards.clear()
    await charger.transport.call("StopTransaction", stop_of(rig, car, idTag="STOLEN"))
    listed = [{"idTag": "LISTED", "idTagInfo": {"status": "Accepted"}}]
    await backend.command(charger, "SendLocalList", {"localAuthorizationList": listed})
    await delivered(rig)
    await take_down(rig, backend)
    assert [await card_status(charger, tag) for tag in ("REVOKED", "STOLEN", "LISTED")] == ["Invalid"] * 2 + [
        "Accepted"
    ]


async def test_a_backends_transaction_is_relayed_although_an_old_session_of_ours_had_its_id(rig, backend):
    await rig.start()
    charger = await rig.quirky()
    await charger.plug_in(1, Car(100))
    await charger.unplug(1)
    await rig.stop()
    await charger.plug_in(1, Car(100), elsewhere=1)
    await rig.start(live=behind(backend))
    await rig.rejoin(charger)
    rig.clock.now_s += 60
    await charger.unplug(1)
    await delivered(rig)
    assert len(backend.got("StopTransaction")) == 1


async def test_a_full_disk_makes_no_message_go_out_twice(rig, backend, monkeypatch):
    def fail_at_first(db, message, *outcome):
        attempts.append(message.message_id)
        if len(attempts) < 6:
            raise sqlite3.OperationalError("database or disk is full")
        mark_delivered(db, message, *outcome)

    charger = await joined(rig, backend, "1.6")
    attempts, mark_delivered = [], outbox.mark_delivered
    monkeypatch.setattr(outbox, "mark_delivered", fail_at_first)
    await charger.send_status(1)
    await until(lambda: len(attempts) == 6)
    await delivered(rig)
    assert (len(set(attempts)), backend.repeats) == (1, [])


async def test_a_profile_without_a_transaction_caps_only_the_present_car_on_its_own_phases(rig, backend):
    charger = await joined(rig, backend, "1.6")
    capped = profile("1.6", 3680, "TxProfile")
    schedule = capped["csChargingProfiles"]["chargingSchedule"]
    schedule["chargingRateUnit"], schedule["chargingSchedulePeriod"][0]["numberPhases"] = "W", 1
    await charger.plug_in(1, Car(100, phases=1))
    await backend.command(charger, "SetChargingProfile", capped)
    await rig.run(2)
    assert charger.current_a(1) == 16
    await charger.unplug(1)
    await charger.plug_in(1, Car(100))
    await rig.run(2)
    assert charger.current_a(1) == 32


async def test_a_sample_that_the_backend_triggers_is_passed_on(rig, backend):
    charger = await joined(rig, backend, "1.6")
    await charger.plug_in(1, Car(100))
    await rig.run(6, reports=True)
    await backend.command(charger, "TriggerMessage", {"requestedMessage": "MeterValues", "connectorId": 1})
    await rig.run(6, reports=True)
    await delivered(rig)
    assert len(backend.got("MeterValues")) == 2


async def test_a_release_names_a_session_whose_id_only_we_can_translate(rig, backend):
    charger = await joined(rig, backend, "1.6", "everyone")
    await take_down(rig, backend)
    await charger.plug_in(1, Car(100))
    await backend.start()
    (left,) = await release_devices(rig.runtime, 100, lambda line: None)
    assert left.startswith("A session at CP1 has an id that the backend does not know.")


async def test_a_repeat_of_the_event_with_the_first_card_is_passed_on_once(rig, backend):
    charger = await joined(rig, backend, "2.0.1")
    await charger.plug_in(1, Car(100), elsewhere="cable first \ud800")
    await charger.transport.call("TransactionEvent", charger._event("Started", 1))
    event = charger._event("Updated", 1) | {"idToken": {"idToken": "A", "type": "ISO14443"}}
    for _ in range(2):
        await charger.transport.call("TransactionEvent", event)
    await delivered(rig)
    assert [event["eventType"] for event in backend.got("TransactionEvent")] == ["Started", "Updated"]


async def test_a_refused_start_that_the_site_cannot_read_is_not_adopted_as_authorised(rig, backend):
    charger = await joined(rig, backend, "1.6")
    start = {"connectorId": 1, "idTag": "STOLEN", "meterStart": "150040", "timestamp": stamp(rig.clock())}
    reply = await charger.transport.call("StartTransaction", start)
    await charger.plug_in(1, Car(100), elsewhere=reply["transactionId"])
    await charger.send_status(1)
    await rig.run(4, reports=True)
    assert (len(await rig.get("sessions")), charger.current_a(1)) == (1, 0)


async def test_a_start_that_is_set_aside_is_not_hammered_after_a_change_of_version(rig, backend, monkeypatch):
    charger = await joined(rig, backend, "1.6", "everyone")
    backend.errors, starts = {"StartTransaction": "InternalError"}, []
    await charger.plug_in(1, Car(100))
    await until(lambda: rig.runtime.proxy.relays["CP1"].link.set_aside)
    monkeypatch.setattr(link, "_LAST_RETRY_S", 60)
    rig.runtime.proxy.relays["CP1"].link._requeue_interval_s = 60
    backend.on_call = lambda charger, action, payload: action == "StartTransaction" and starts.append(payload)
    await rig.cut(charger)
    await rig.quirky("CP1", "2.0.1")
    await until(lambda: len(backend.got("BootNotification")) == 2)
    await asyncio.sleep(0.3)
    assert len(starts) <= 2


async def test_after_watching_a_charger_counts_at_its_rating_until_the_backends_profiles_are_cleared(rig, backend):
    charger = await joined(rig, backend, "1.6")
    await charger.plug_in(1, Car(100))
    await rig.stop(orderly=True)
    await rig.start(live=behind(backend, watch_only=True))
    await rig.rejoin(charger)
    await delivered(rig)
    await backend.command(charger, "SetChargingProfile", profile("1.6", 32) | {"connectorId": 0})
    await rig.stop(orderly=True)
    await rig.start(live=behind(backend))
    await rig.run(140)
    assert (await rig.get("status"))["connectors"][0]["reserved_a"] == charger.current_a(1) == 32
    await rig.rejoin(charger)
    await rig.run(2)
    await rig.stop()
    await rig.run(122)
    assert charger.current_a(1) == 0
