"""A day with ocpp-rpc as the chargers and as the backend, which is down for an hour, and with our server killed."""

import asyncio
import random
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from codispatch.live.clock import DrivenClock
from codispatch.live.demo.charger import Car
from codispatch.live.demo.world import World
from codispatch.live.site_file import load_site
from tests.live.peers import ocpp_rpc
from tests.live.quirky import QuirkyCharger
from tests.live.rig import KW_PER_A, MONDAY_S, PASSWORD, VERSIONS, site_file, until

pytestmark = [pytest.mark.anyio, pytest.mark.slow]
PERIOD_S = 120
FUSE_A = 63


def ask(folder, query):
    with closing(sqlite3.connect(folder / "site.db")) as db:
        return db.execute(query).fetchall()


class Server:
    def __init__(self, path, clock):
        self.path, self.clock, self.process, self.lives = path, clock, None, 0

    async def start(self):
        pipe, script = asyncio.subprocess.PIPE, Path(__file__).with_name("driven_server.py")
        arguments = sys.executable, script, self.path, str(self.clock())
        self.process = await asyncio.create_subprocess_exec(*arguments, stdin=pipe, stdout=pipe)
        self.lives += 1
        return (await self.process.stdout.readline()).decode().strip()

    async def step(self):
        """Gives the kinds of the alarms, or None if it has died."""
        self.process.stdin.write(b"%f\n" % self.clock())
        return set(line.decode().split()) if (line := await self.process.stdout.readline()) else None

    def kill(self):
        self.process.kill()


async def test_the_backend_gets_every_transaction_once_and_with_its_energy(tmp_path):
    rng, clock = random.Random(1), DrivenClock(MONDAY_S)
    world, alarms, highest_a, in_outage = World(clock), set(), 0, 0
    world.load_kw = 10 * KW_PER_A
    async with ocpp_rpc() as peer:
        await (backend := peer.backend).start(PASSWORD)
        ocpp = {"port": 0, "id_tags": "backend", "backend": {"url": backend.url}}
        live = {"ocpp": ocpp, "period": f"{PERIOD_S}s", "validity": "10min", "reserve_a": 10}
        path = site_file(tmp_path, await world.modbus.start(), chargers=[{"safe_a": 6}] * 6, limit_a=FUSE_A, live=live)
        for index, spec in enumerate(load_site(path).live.chargers):
            world.chargers[spec.id] = QuirkyCharger(spec, VERSIONS[index % 2], clock, set())
        chargers, server = list(world.chargers.values()), Server(path, clock)

        async def bring_up():
            url = await server.start()
            for charger in chargers:
                await charger.come_online(await peer.dial(url, charger), boot=server.lives == 1)

        def kill_at_a_start(charger, action, payload):
            """The worst moment: the backend has the start, and our server has not heard its answer."""
            if action == "StartTransaction":
                backend.on_call = lambda *_: None
                server.kill()

        await bring_up()
        try:
            for minute in range(0, 24 * 60, PERIOD_S // 60):
                if minute == 10 * 60:
                    await until(lambda: ask(tmp_path, "SELECT count(*) FROM outbox") == [(0,)])
                    await backend.stop()
                elif minute == 10 * 60 + 30:
                    assert ask(tmp_path, "SELECT count(*) FROM outbox") > [(10,)]
                    server.kill()
                elif minute == 11 * 60:
                    await backend.start(PASSWORD)
                    await until(lambda: ask(tmp_path, "SELECT count(*) FROM outbox") == [(0,)])
                    assert backend.repeats == []
                elif minute == 15 * 60:
                    backend.on_call = kill_at_a_start
                world.update_registers()
                while (active := await server.step()) is None:
                    await server.process.communicate()
                    await bring_up()
                alarms |= active
                for charger in chargers:
                    if 1 in charger.cars and (rng.random() < 0.06 or minute == 24 * 60 - 10):
                        await charger.unplug(1)
                    elif 1 in charger.cars:
                        await charger.report(1)
                    elif rng.random() < 0.15 and 0 < minute < 23 * 60:
                        await charger.plug_in(1, Car(rng.uniform(5, 30)), f"CARD-{rng.randrange(8)}")
                        in_outage += 10 * 60 <= minute < 11 * 60
                highest_a = max(highest_a, world.currents_a().max())
                world.advance(PERIOD_S)
                clock.now_s += PERIOD_S
            await until(lambda: ask(tmp_path, "SELECT count(*) FROM outbox") == [(0,)])
        finally:
            server.process.stdin.close()
            await server.process.communicate()
            await world.modbus.close()

    assert (server.lives, peer.violations, alarms) == (3, [], {"backend_offline"})
    assert in_outage >= 4
    assert FUSE_A - 1 < highest_a <= FUSE_A + 1e-9
    for charger in chargers:
        assert backend.bills_wh(charger.id) == charger.delivered_wh
        stored = ask(
            tmp_path, f"SELECT round(1000 * energy_kwh) FROM sessions WHERE charger = '{charger.id}' ORDER BY id"
        )
        assert [energy_wh for (energy_wh,) in stored] == charger.delivered_wh
    # What was underway at the second kill comes again under its message id. OCPP has no other way to be sure.
    assert backend.repeats.count("StartTransaction") == 1
    assert len(backend.repeats) <= len(chargers)
    print(f"{sum(len(charger.delivered_wh) for charger in chargers)} transactions, {in_outage} begun in the outage.")
