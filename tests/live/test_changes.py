"""Change a running site's file, and take a site out of service."""

import asyncio
import signal
import sys
import time
from contextlib import asynccontextmanager

import pytest

from codispatch.live.demo.charger import Car, WebSocketTransport
from codispatch.live.demo.world import BATTERY_UNIT
from codispatch.live.release import release_devices
from codispatch.live.site_file import load_site
from tests.live.quirky import QuirkyCharger
from tests.live.rig import BATTERY, VERSIONS, site_file, until

pytestmark = pytest.mark.anyio


async def test_chargers_come_and_go_while_another_car_charges_on(rig):
    (first,) = await rig.ready(limit_a=40)
    await first.plug_in(1, Car(100))
    await rig.reload(chargers=[{}, {"installed": False, "safe_a": 6}], limit_a=40)
    await rig.run(60, reports=True)
    assert (first.current_a(1), await rig.alarms()) == (32, set())
    second = await rig.connect("CP2")
    for _ in range(3):
        await rig.run(2)
        assert first.current_a(1) == 32
    await second.plug_in(1, Car(100))
    await rig.run(30, reports=True)
    assert (first.current_a(1), second.current_a(1)) == (20, 20)

    await rig.reload(limit_a=40)
    await rig.run(2)
    assert "CP2 cannot be removed while a car" in (await rig.get("status"))["alarms"][0]["text"]
    await second.unplug(1)
    await rig.run(14, reports=True)
    await rig.reload(limit_a=40)
    await rig.run(2)
    status = await rig.get("status")
    assert ([item["name"] for item in status["connectors"]], status["alarms"], first.current_a(1)) == (["CP1"], [], 32)
    with pytest.raises(ConnectionError):
        await second.transport.call("Heartbeat", {})
    await release_devices(rig.runtime, 100, (reported := []).append)
    assert reported[0].startswith("The charger CP2 is no longer listed, and keeps its safe current.")


async def test_a_charger_that_has_connected_once_counts_whatever_the_file_says(rig):
    site = {"chargers": [{"installed": False}]}
    await rig.start(**site)
    await rig.connect()
    await rig.stop()
    await rig.start(**site)
    await rig.run(32)
    assert (await rig.get("status"))["connectors"][0]["reserved_a"] == 32
    assert await rig.alarms() == {("charger_offline", "CP1")}


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"live": {"period": "4s"}}, "live.period needs a restart"), ({"chargers": [{"max_a": 1}]}, "max_a")],
)
async def test_a_file_that_cannot_be_applied_changes_nothing_and_raises_an_alarm(rig, change, cause):
    (charger,) = await rig.ready()
    await charger.plug_in(1, Car(100))
    await rig.reload(**change, limit_a=10)
    await rig.run(2)
    (alarm,) = (await rig.get("status"))["alarms"]
    assert (alarm["kind"], cause in alarm["text"], charger.current_a(1)) == ("site_file", True, 32)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_release_lifts_our_limits_and_hands_back_the_battery_and_names_what_is_left(rig, version):
    site = {"chargers": [{"connectors": 2}, {}], "devices": [BATTERY], "limit_a": 20}
    await rig.start(**site)
    charger, away = await rig.quirky("CP1", version, "no default on connector 0"), await rig.quirky("CP2")
    await charger.plug_in(1, Car(100))
    await rig.run(14)
    await away.go_offline()
    rig.world.modbus.dead.add(BATTERY_UNIT)
    released = []
    waiting = asyncio.create_task(release_devices(rig.runtime, 100, released.append))
    await until(lambda: released)
    waiting.cancel()
    assert [line.split(" has")[0].split(" is")[0] for line in await waiting] == ["The charger CP2", "The battery store"]
    assert (charger.profiles, away.limit_a(1), released) == ([], 0, ["The charger CP1 is released."])

    await rig.stop()
    await rig.start(**site, live={"watch_only": True})
    rig.world.modbus.dead.clear()
    await rig.rejoin(away)
    assert await release_devices(rig.runtime, 100, released.append) == []
    assert (away.limit_a(1), rig.world.battery.get(704, "WSetEna")) == (32, 0)
    await rig.stop()
    await rig.start(**site, live={"watch_only": True})
    await rig.run(2)
    assert not {kind for kind, _ in await rig.alarms()} & {"safe_current_left"}


@asynccontextmanager
async def command(*arguments):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "codispatch", *arguments, stdout=pipe, stderr=pipe
    )
    try:
        url = [await process.stdout.readline() for _ in range(2)][-1].decode().split()[-1].removesuffix("/ID")
        yield process, url
    finally:
        if process.returncode is None:
            process.terminate()
        await process.communicate()


@pytest.mark.slow
async def test_the_real_commands_reload_on_sighup_and_release(tmp_path):
    live = {"meter": "none", "period": "1s"}
    async with command("serve", path := site_file(tmp_path, chargers=[{"installed": False}], live=live)) as (
        server,
        url,
    ):
        site_file(tmp_path, chargers=[{"installed": False}, {"safe_a": 6}], live=live)
        server.send_signal(signal.SIGHUP)
        while b"reloaded" not in (line := await asyncio.wait_for(server.stderr.readline(), 60)):
            assert line
        charger = QuirkyCharger(load_site(path).live.chargers[1], "1.6", time.time, set())
        await charger.come_online(await WebSocketTransport.open(url, charger), boot=True)
        await until(lambda: charger.limit_a(1) == 6)
        await charger.go_offline()
    async with command("release", path, "--wait", "1") as (releasing, url):
        assert await releasing.wait() == 1
        assert b"The charger CP2 has not connected." in await releasing.stderr.read()
    async with command("release", path) as (releasing, url):
        await charger.come_online(await WebSocketTransport.open(url, charger), boot=False)
        assert (await releasing.wait(), charger.limit_a(1)) == (0, 32)
        await charger.go_offline()
