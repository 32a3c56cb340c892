"""The grid operator's limits and the overrides, against the simulated site's true currents."""

import pytest

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import Car
from tests.live.rig import KW_PER_A

pytestmark = pytest.mark.anyio


async def test_grid_limits_coexist_the_lowest_holds_and_each_can_be_withdrawn(rig):
    async def import_kw(after_s):
        await rig.run(after_s)
        return pytest.approx(KW_PER_A * rig.world.currents_a().mean(), abs=0.5)

    (charger,) = await rig.ready()
    await charger.plug_in(1, Car(500))
    now_s = rig.clock()
    await rig.put("grid-limit", import_kw=10, until=stamp(now_s + 200))
    await rig.put("grid-limit", import_kw=15, start=stamp(now_s + 100), until=stamp(now_s + 900))
    assert await import_kw(40) == 10
    await rig.put("grid-limit", import_kw=12, until=stamp(now_s + 200))  # For the same period as the first.
    assert await import_kw(100) == 12
    added = await rig.http.post("/api/grid-limits", json={"import_kw": 8, "until": stamp(now_s + 900)})
    assert await import_kw(4) == (await rig.get("status"))["grid_limit"]["import_kw"] == 8
    await rig.stop()
    await rig.start()
    await rig.connect()
    assert [limit["import_kw"] for limit in await rig.get("grid-limits")] == [12, 15, 8]
    for status in (204, 404):
        assert (await rig.http.delete(f"/api/grid-limits/{added.json()['id']}")).status_code == status
    assert await import_kw(200) == 15
    await rig.http.delete("/api/grid-limit")
    assert await import_kw(40) == 32 * KW_PER_A


async def test_an_override_ends_with_its_session_and_never_powers_a_refused_card(rig):
    (charger,) = await rig.ready(live={"ocpp": {"port": 0, "id_tags": ["KNOWN"]}})
    for tag, overridden, current_a in (("KNOWN", True, 10), ("KNOWN", False, 32), ("STRANGE", True, 0)):
        await charger.plug_in(1, Car(50), tag)
        if overridden:
            await rig.put("connectors/CP1/override", current_a=10)
        await rig.run(20)
        assert charger.current_a(1) == current_a
        await charger.unplug(1)
        assert (await rig.get("status"))["connectors"][0]["override"] is None
    assert await rig.rows("SELECT value FROM settings WHERE name = 'orders'") == [("{}",)]
