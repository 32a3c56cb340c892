import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from tests.live.rig import BATTERY, TOKEN

pytestmark = pytest.mark.anyio
ODD_NAME = """<b>"a/b'\\;DROP TABLE sessions"""


async def routes(rig):
    paths = (await rig.http.get("/openapi.json")).json()["paths"]
    return [(method.upper(), path) for path, methods in paths.items() for method in methods]


async def test_every_route_but_health_needs_the_token_and_is_in_the_manual(rig):
    await rig.start()
    await rig.run(2)
    manual, listed = (Path(__file__).parents[3] / "docs" / "live-api.md").read_text(), await routes(rig)
    assert len(listed) == 15
    assert [path for _, path in listed if path not in manual] == []
    for header in (
        "Bearer",
        "Bearer wrong",
        f"Bearer {TOKEN}x",
        f"Basic {TOKEN}",
        TOKEN,
        "Bearer \xe9".encode("latin-1"),
    ):
        for method, path in [*listed, ("GET", "/"), ("GET", "/openapi.json"), ("GET", "/nothing")]:
            answer = await rig.http.request(method, re.sub(r"{.*}", "1", path), headers={"Authorization": header})
            assert answer.status_code == (200 if path == "/health" else 401)
    assert rig.served.http_url.startswith("http://127.0.0.1:")


async def test_health_fails_when_the_safety_loop_stalls(rig):
    await rig.start()
    await rig.run(2)
    rig.clock.now_s += 60
    assert (await rig.http.get("/health")).status_code == 503


async def test_a_drivers_request_is_kept_and_sessions_come_in_pages(rig):
    chargers = await rig.ready(3)
    for charger in chargers:
        await charger.plug_in(1, Car(10))
    await chargers[0].unplug(1)
    await rig.put("sessions/2/request", stated_departure="2026-06-15T17:00:00+02:00", stated_kwh=12)
    (session,) = await rig.get("sessions?before=3&limit=1")
    assert (session["id"], session["stated_departure"], session["stated_kwh"]) == (2, "2026-06-15T15:00:00Z", 12)
    assert (await rig.http.put("/api/sessions/1/request", json={})).status_code == 404


async def test_an_override_goes_first_keeps_the_limit_and_ends(rig):
    first, second = await rig.ready(2, limit_a=30)
    for charger in (first, second):
        await charger.plug_in(1, Car(10))
    await rig.put("connectors/CP2/override", current_a=32, minutes=0.25)
    await rig.run(14)
    assert (first.current_a(1), second.current_a(1)) == (0, 30)
    assert [
        connector["override"] and connector["override"]["current_a"]
        for connector in (await rig.get("status"))["connectors"]
    ] == [
        None,
        32,
    ]
    await rig.run(16)
    assert (first.current_a(1), second.current_a(1)) == (15, 15)


async def test_pv_is_negative_as_in_the_results(rig):
    rig.world.load_kw, rig.world.pv_kw = 6, 4
    await rig.start(devices=[{"kind": "pv", "name": "roof"}])
    await rig.run(4)
    assert (await rig.get("status"))["sources_kw"] == pytest.approx({"building": 6, "roof": -4}, abs=0.05)


async def test_bad_requests_are_answered_with_their_cause(rig):
    await rig.start(devices=[BATTERY])
    soon = stamp(rig.clock() + 60)
    for path, body, status, cause in (
        ("grid-limit", '{"import_kw": NaN, "until": "' + soon + '"}', 422, "finite"),
        ("grid-limit", '{"import_kw": 5, "until": "2020-01-01T00:00:00Z"}', 422, "after now"),
        ("grid-limit", '{"import_kw": 5, "until": "2026-06-16T00:00:00"}', 422, "timezone"),
        ("grid-limit", f'{{"import_kw": 5, "start": "{soon}", "until": "{soon}"}}', 422, "before until"),
        ("grid-limit", "{", 422, "JSON"),
        ("grid-limit", " " * 20_000, 413, "at most"),
        ("connectors/CP1/override", '{"current_a": -1}', 422, "current_a"),
        ("connectors/CP1/override", '{"current_a": 6, "\\ud800": 1}', 422, "body"),
        ("connectors/store/override", '{"current_a": 6}', 404, "No connector"),
        ("connectors/CP1/override", '{"current_a": 99}', 422, "32 A"),
        ("batteries/store/override", '{"power_kw": -500}', 422, "20 kW"),
        ("batteries/store/override", '{"power_kw": true}', 422, "must be a number"),
        (f"sessions/{2**70}/request", "{}", 422, "session_id"),
    ):
        answer = await rig.http.put(f"/api/{path}", content=body, headers={"Content-Type": "application/json"})
        assert (answer.status_code, cause in answer.json()["detail"]) == (status, True), answer.text
    untyped = await rig.http.put("/api/connectors/CP1/override", content='{"current_a": 6}')
    assert "Content-Type" in untyped.json()["detail"]


async def test_a_database_that_has_gone_gives_503(rig):
    await rig.start()
    rig.site.live.database.unlink()
    answer = await rig.http.get("/api/sessions")
    assert (answer.status_code, "cannot open the database" in answer.json()["detail"]) == (503, True)


async def test_names_stay_text_in_metrics_the_database_and_the_log(rig, caplog):
    caplog.set_level("INFO", "codispatch.live")
    rig.world.load_kw = 6.9
    (charger,) = await rig.ready(chargers=[{"id": ODD_NAME}], live={"reserve_a": 10})
    await charger.transport.call("BootNotification", {"chargePointVendor": "a\nERROR b", "chargePointModel": "\ud800"})
    await charger.plug_in(1, Car(10))
    await rig.run(2)
    families = text_string_to_metric_families((await rig.http.get("/metrics")).text)
    samples = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert samples["codispatch_connector_limit_a", ODD_NAME] == 22
    assert samples["codispatch_current_a", "L2"] == pytest.approx(10, abs=0.01)
    assert (await rig.get("sessions"))[0]["charger"] == ODD_NAME
    assert (await rig.get("status"))["connectors"][0]["model"] == "a\\nERROR b \\ud800"
    assert all("\n" not in message for message in caplog.messages)
