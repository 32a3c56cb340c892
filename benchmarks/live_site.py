"""A synthetic site of 500 chargers, half of each OCPP version: how fast it answers, and its memory through a week.

python benchmarks/live_site.py [answers] [proxy] [week] [--chargers N]
"""

import argparse
import asyncio
import json
import resource
import struct
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from websockets import ConnectionClosed
from websockets.asyncio.server import ServerConnection, serve

from codispatch.live.chargers.configuration import SAMPLE_INTERVAL_S
from codispatch.live.clock import DrivenClock
from codispatch.live.demo.charger import Car, Payload, SimulatedCharger, WebSocketTransport
from codispatch.live.demo.days import ZONE, SyntheticDays
from codispatch.live.demo.registers import BASE
from codispatch.live.demo.run import Demo
from codispatch.live.demo.world import PV_UNIT, World
from codispatch.live.server import serving
from codispatch.live.site_file import load_site
from codispatch.live.storage import outbox
from codispatch.live.storage.database import connect
from codispatch.model.timeline import DAY_S
from codispatch.studies.synthetic import profiles as synthetic

SECRET = "5c1f7e09b3d84a62"
BACKEND_DELAY_S = 0.05
MAX_A, FUSE_PER_CHARGER_A, RESERVE_A = 16, 10, 30
ARRIVALS_S, STEADY_S, JUMPS, JUMP_EVERY_S = 30, 120, 5, 45


class LargeWorld(World):
    """Its meter is a plain map of floats, since the demo's cannot show such currents."""

    def update_registers(self) -> None:
        super().update_registers()
        currents_a = self.currents_a()
        self.meter.words[:8] = struct.unpack(">8H", struct.pack(">4f", 0.23 * currents_a.sum(), *currents_a))

    def install(self, names: list[str]) -> list[SimulatedCharger]:
        for index, name in enumerate(names):
            self.chargers[name] = SimulatedCharger(name, SECRET, ("1.6", "2.0.1")[index % 2], self._clock, MAX_A)
        return list(self.chargers.values())


def write_site(folder: Path, names: list[str], port: int, *, coarse: bool = False, backend_port: int = 0) -> Path:
    """Its history is in `history.csv` and `sessions.csv`. With `coarse`, a week takes minutes."""
    power, *currents = ({"address": BASE + 2 * n, "type": "float32"} for n in range(4))
    bus = {"host": "127.0.0.1", "port": port}
    relayed = {"id_tags": "backend", "backend": {"url": f"ws://127.0.0.1:{backend_port}"}}
    site: dict[str, Any] = {
        "timezone": ZONE,
        **({"step": "1h", "tick": "15min"} if coarse else {}),
        "devices": [
            {"kind": "load", "name": "building", "series": {"file": "history.csv", "column": "load_kw"}},
            {"kind": "pv", "name": "roof", "series": {"file": "history.csv", "column": "pv_kw"}},
            {"kind": "chargers", "name": "garage", "sessions": {"file": "sessions.csv"}},
        ],
        "limits": {"current_a": FUSE_PER_CHARGER_A * len(names) + RESERVE_A},
        "live": {
            "token": SECRET,
            "reserve_a": RESERVE_A,
            "http": {"port": 0},
            "ocpp": {"port": 0} | (relayed if backend_port else {"id_tags": "everyone"}),
            "meter": bus | {"registers": {"power_kw": power, "current_a": currents}},
            "modbus": {"roof": bus | {"unit": PV_UNIT}},
            "chargers": [{"id": name, "password": SECRET, "max_a": MAX_A} for name in names],
            **({"period": "15min", "validity": "1h"} if coarse else {}),
        },
    }
    (folder / "site.yaml").write_text(json.dumps(site))
    return folder / "site.yaml"


def write_history(folder: Path, chargers: int) -> None:
    """Of the two weeks until now."""
    rng, now = np.random.default_rng(1), pd.Timestamp.now(ZONE)
    stamps = pd.date_range(now.normalize() - pd.Timedelta(days=14), now, freq="15min", name="time")
    series = {"load_kw": synthetic.demand_kw(rng, stamps, mean_kw=8), "pv_kw": synthetic.pv_kw(rng, stamps, peak_kw=25)}
    pd.DataFrame(series, index=stamps).to_csv(folder / "history.csv")
    log = synthetic.charging_log(rng, stamps[::96][:13], chargers=chargers, power_kw=11.04)
    log.to_csv(folder / "sessions.csv", index=False)


class Trial:
    """The real command on the real clock. A time is taken at the charger, from its call to the answer."""

    def __init__(self, world: LargeWorld) -> None:
        self.world, self.part, self.waits_s = world, "", defaultdict[str, list[float]](list)

    async def connect(self, url: str, charger: SimulatedCharger) -> None:
        charger.transport = transport = await WebSocketTransport.open(url, charger)
        call = transport.call

        async def timed(action: str, payload: Payload) -> Payload:
            part, began_s = self.part, time.monotonic()
            answer = await call(action, payload)
            self.waits_s[part].append(time.monotonic() - began_s)
            return answer

        transport.call = timed
        await charger.boot()

    async def charge(self, charger: SimulatedCharger, after_s: float) -> None:
        await asyncio.sleep(after_s)
        await charger.plug_in(1, Car(100))
        while True:
            await asyncio.sleep(SAMPLE_INTERVAL_S)
            await charger.report(1)

    async def turn_the_world(self) -> None:
        while True:
            self.world.update_registers()
            self.world.advance(0.1)
            await asyncio.sleep(0.1)

    async def jump(self, fuse_a: float) -> tuple[float, float]:
        """Other load passes the fuse by a tenth. Gives the seconds to the first reduction, and to the end."""
        world, before_a = self.world, self.world.currents_a().max()
        limits_a = {charger: charger.limit_a(1) for charger in world.chargers.values()}
        base_kw, began_s = world.load_kw, time.monotonic()
        world.load_kw += 0.69 * (1.1 * fuse_a - before_a)
        world.update_registers()
        first_s = await seconds_until(
            lambda: any(charger.limit_a(1) < was_a for charger, was_a in limits_a.items()), began_s
        )
        ended_s = await seconds_until(lambda: world.currents_a().max() <= fuse_a, began_s)
        world.load_kw = base_kw
        return first_s, ended_s


async def seconds_until(condition: Callable[[], bool], began_s: float) -> float:
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.05)
    return time.monotonic() - began_s


async def status(url: str) -> dict[str, Any]:
    host, port = url.removeprefix("http://").rstrip("/").split(":")
    reader, writer = await asyncio.open_connection(host, int(port))
    writer.write(f"GET /api/status HTTP/1.0\r\nAuthorization: Bearer {SECRET}\r\n\r\n".encode())
    answer = await reader.read()
    writer.close()
    return json.loads(answer.partition(b"\r\n\r\n")[2])


async def poll_status(url: str, modes: list[str]) -> None:
    """As an open dashboard does."""
    while True:
        modes.append((await status(url))["mode"])
        await asyncio.sleep(1)


async def proxy(folder: Path, names: list[str]) -> None:
    """As `answers`, with a backend behind the site. It is in the chargers' process, and answers after a delay."""
    calls = Counter[str]()

    async def bill(socket: ServerConnection) -> None:
        with suppress(ConnectionClosed):
            async for frame in socket:
                _, message_id, action, payload = json.loads(frame)
                calls[
                    "starts" if action == "StartTransaction" or payload.get("eventType") == "Started" else action
                ] += 1
                card = {key: {"status": "Accepted"} for key in ("idTagInfo", "idTokenInfo")}
                reply = {"status": "Accepted", "interval": 300, "transactionId": calls["starts"]}
                reply = reply | card if "idTag" in payload or "idToken" in payload else reply
                await asyncio.sleep(BACKEND_DELAY_S)
                await socket.send(json.dumps([3, message_id, reply]))

    async with serve(bill, "127.0.0.1", 0, subprotocols=["ocpp1.6", "ocpp2.0.1"], backlog=1024) as backend:
        await answers(folder, names, backend.sockets[0].getsockname()[1])
    with closing(connect(folder / "site.db")) as db:
        (provisional,) = db.execute("SELECT count(*) FROM sessions WHERE transaction_id > 2e9").fetchone()
        print(
            f"The backend got {calls.total()} calls, of which {calls['starts']} starts. "
            f"{sum(outbox.counts(db).values())} were left in the queue, and {provisional} ids were provisional."
        )


async def answers(folder: Path, names: list[str], backend_port: int = 0) -> None:
    world, modes = LargeWorld(time.time), list[str]()
    trial, chargers, world.load_kw = Trial(world), world.install(names), 8
    write_history(folder, len(names))
    path = write_site(folder, names, await world.modbus.start(), backend_port=backend_port)
    world.update_registers()
    with (folder / "log").open("w") as log:
        command = sys.executable, "-m", "codispatch", "serve", path
        server = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE, stderr=log)
    try:
        http_url, ocpp_url = [(await server.stdout.readline()).decode().split()[-1] for _ in range(2)]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(work) for work in (trial.turn_the_world(), poll_status(http_url, modes))]
            trial.part = "all connect and boot at once"
            await asyncio.gather(*(trial.connect(ocpp_url.removesuffix("/ID"), charger) for charger in chargers))
            await asyncio.sleep(15)
            trial.part = f"all cars come within {ARRIVALS_S} s"
            tasks += [
                group.create_task(trial.charge(charger, ARRIVALS_S * n / len(names)))
                for n, charger in enumerate(chargers)
            ]
            await asyncio.sleep(ARRIVALS_S)
            trial.part, process = f"all charge for {STEADY_S} s", psutil.Process(server.pid)
            process.cpu_percent()
            await asyncio.sleep(STEADY_S)
            print(
                f"While all charge, the server uses {process.cpu_percent():.0f} % of a core and {mib(server.pid)} MiB."
            )
            trial.part, jumps_s = f"{JUMPS} overloads", []
            for _ in range(JUMPS):
                jumps_s.append(await trial.jump(FUSE_PER_CHARGER_A * len(names) + RESERVE_A))
                await asyncio.sleep(JUMP_EVERY_S + np.random.default_rng(len(jumps_s)).uniform(0, 2))
            for task in tasks:
                task.cancel()
    finally:
        server.terminate()
        await server.communicate()
        await world.modbus.close()
    for part, waits_s in (trial.waits_s | {"in all": np.concatenate(list(trial.waits_s.values()))}).items():
        median_s, most_s, longest_s = np.quantile(waits_s, [0.5, 0.99, 1])
        print(
            f"{part:30} {len(waits_s):6} messages, {100 * np.mean(np.less(waits_s, 1)):6.2f} % within 1 s; "
            f"median {median_s:.3f} s, 99 % {most_s:.3f} s, longest {longest_s:.3f} s"
        )
    first_s, ended_s = np.max(jumps_s, axis=0)
    print(f"At worst, the first reduction came {first_s:.1f} s into an overload, which ended after {ended_s:.1f} s.")
    print(f"A plan was followed at {100 * modes.count('plan') / len(modes):.0f} % of the looks at the status.")


def mib(pid: int | None = None) -> int:
    return psutil.Process(pid).memory_info().rss // 2**20


async def week(folder: Path, names: list[str]) -> None:
    """On a driven clock. The simulated devices share the server's process, so its figure includes them."""
    days = SyntheticDays(folder, [(name, 1) for name in names])
    clock = DrivenClock(days.start_s)
    world = LargeWorld(clock)
    site = load_site(write_site(folder, names, await world.modbus.start(), coarse=True))
    async with serving(site, clock) as served:
        for charger in world.install(names):
            charger.transport = await WebSocketTransport.open(served.ocpp_url, charger)
            await charger.boot()
        demo, runtime, began_s = Demo(served, world, days, clock), served.runtime, time.monotonic()
        for day in range(1, 8):
            planned = []
            while clock() < days.start_s + day * DAY_S:
                await demo.step()
                planned.append(runtime.safety_loop.fresh_advice(clock()) is not None)
            stored_mib = sum(file.stat().st_size for file in folder.glob("site.db*")) / 2**20
            print(
                f"day {day}: server {mib()} MiB, planner {mib(runtime.planner.pid)} MiB, "
                f"database {stored_mib:.0f} MiB; {len(days.ended)} stays, "
                f"{runtime.central_system.messages['answered']} messages, "
                f"{sum(runtime.commands.answers.values())} commands; "
                f"a plan in {100 * np.mean(planned):.0f} % of ticks; {time.monotonic() - began_s:.0f} s",
                flush=True,
            )
        print(f"The planner's process was started {runtime.planner.starts} time(s).")
        await asyncio.gather(*(charger.transport.close() for charger in world.chargers.values()))
    await world.modbus.close()


if __name__ == "__main__":
    parts = {"answers": answers, "proxy": proxy, "week": week}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=" or ".join(parts))
    parser.add_argument("--chargers", type=int, default=500)
    arguments = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 4 * arguments.chargers + 1024), most_files))
    for part in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            asyncio.run(parts[part](Path(scratch), [f"CP{n:03}" for n in range(arguments.chargers)]))
        print(f"The load average of the last five minutes is {psutil.getloadavg()[1]:.1f}.", flush=True)
