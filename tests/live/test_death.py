"""The real command on the real clock, killed while chargers talk to it."""

import asyncio
import random
import sqlite3
import sys
import time
from contextlib import closing, suppress
from itertools import count

import httpx2
import pytest

from codispatch.live.clock import stamp
from codispatch.live.demo.charger import SimulatedCharger, WebSocketTransport
from codispatch.live.demo.world import World
from codispatch.live.storage.database import connect
from codispatch.live.storage.records import CommittedPlan, put_plan
from tests.live.rig import PASSWORD, TOKEN, VERSIONS, site_file, until

pytestmark = [pytest.mark.anyio, pytest.mark.slow]


class Talker(SimulatedCharger):
    """Starts and stops sessions without a pause, and repeats a message until it is acknowledged."""

    def __init__(self, name, version):
        super().__init__(name, PASSWORD, version, time.time)
        self.number, self.began_s, self.transaction = 0, time.time() - 86400, None
        self.started, self.stopped = set(), set()

    async def talk(self, most):
        with suppress(ConnectionError):
            for _ in range(most):
                await self._next()

    async def _next(self):
        stops = self.number in self.started
        reading_wh, now = (
            10_000 * self.number + stops * (self.number + 1),
            stamp(self.began_s + 2 * self.number + stops),
        )
        if self.version == "2.0.1":
            event = {
                "eventType": "Ended" if stops else "Started",
                "triggerReason": "Trigger",
                "timestamp": now,
                "seqNo": 0,
            }
            values = [{"timestamp": now, "sampledValue": [{"value": reading_wh}]}]
            info = {"transactionInfo": {"transactionId": str(self.number)}, "meterValue": values}
            await self.transport.call("TransactionEvent", event | info)
        elif stops:
            await self.transport.call(
                "StopTransaction", {"transactionId": self.transaction, "meterStop": reading_wh, "timestamp": now}
            )
        else:
            start = {"connectorId": 1, "idTag": "A", "meterStart": reading_wh, "timestamp": now}
            self.transaction = (await self.transport.call("StartTransaction", start))["transactionId"]
        (self.stopped if stops else self.started).add(self.number)
        self.number += stops


def stored(path, charger):
    with closing(sqlite3.connect(path)) as db:
        query = "SELECT start_wh / 10000, round(1000 * energy_kwh) FROM sessions WHERE charger = ? ORDER BY id"
        return db.execute(query, (charger.id,)).fetchall()


async def test_after_kill_9_no_acknowledged_transaction_is_lost_or_doubled_and_the_plan_is_kept(tmp_path):
    world, rng, now_s = World(time.time), random.Random(1), int(time.time())
    path, database = site_file(tmp_path, await world.modbus.start(), chargers=[{}] * 4), tmp_path / "site.db"
    with closing(connect(database, writable=True)) as db:
        put_plan(db, CommittedPlan(now_s, "gate", now_s // 900 * 900 - 900, 900, [7.5] * 100, [0] * 100))
    talkers = [Talker(f"CP{n + 1}", VERSIONS[n % 2]) for n in range(4)]
    for life in count(1):
        server = await asyncio.create_subprocess_exec(
            sys.executable, "-m", "codispatch", "serve", path, stdout=asyncio.subprocess.PIPE
        )
        try:
            http_url, ocpp_url = [(await server.stdout.readline()).decode().split()[-1] for _ in range(2)]
            for talker in talkers:
                rows = stored(database, talker)
                assert len({number for number, _ in rows}) == len(rows)
                assert talker.started <= {number for number, _ in rows}
                assert {(number, number + 1) for number in talker.stopped} <= set(rows)
                talker.transport = await WebSocketTransport.open(ocpp_url.removesuffix("/ID"), talker)
            async with httpx2.AsyncClient(
                headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False, timeout=60
            ) as http:
                assert {step["plan_kw"] for step in (await http.get(f"{http_url}api/plan")).json()["steps"]} - {
                    None
                } == {7.5}
            if life == 6:
                break
            enough = sum(len(talker.stopped) for talker in talkers) + rng.randrange(5, 60)
            talking = asyncio.gather(*(talker.talk(1000) for talker in talkers))
            await until(lambda enough=enough: sum(len(talker.stopped) for talker in talkers) >= enough)
            server.kill()
            await talking
        finally:
            with suppress(ProcessLookupError):
                server.terminate()
            await server.communicate()
            await asyncio.gather(*(talker.transport.close() for talker in talkers))
    await world.modbus.close()
    assert server.returncode == 0
    assert min(len(talker.stopped) for talker in talkers) >= 3
