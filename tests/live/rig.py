"""A server on a driven clock, with simulated devices on loopback."""

import asyncio
import json
from contextlib import AsyncExitStack, closing

import httpx2

from codispatch.live.clock import DrivenClock
from codispatch.live.demo.charger import SimulatedCharger, WebSocketTransport
from codispatch.live.demo.world import World
from codispatch.live.server import serving
from codispatch.live.site_file import load_site
from codispatch.live.storage.database import connect
from tests.live.quirky import QuirkyCharger

TOKEN, PASSWORD = "token-7f3a91c2e8b45d06", "password-k3x9q7w2m5"
MONDAY_S = 1_781_474_400  # 2026-06-15 00:00 in Berlin
KW_PER_A = 3 * 0.23
VERSIONS = ("1.6", "2.0.1")
BATTERY = {"kind": "battery", "name": "store", "capacity_kwh": 60, "max_power_kw": 20}


def site_file(folder, port=502, *, chargers=({},), limit_a=32, devices=(), live=None, **study):
    """YAML takes JSON."""
    units = {"pv": 2, "battery": 3}
    content = {
        "timezone": "Europe/Berlin",
        "devices": [{"kind": "load", "name": "building"}, *[{"kind": "chargers", "name": "garage"}] * bool(chargers)],
        "limits": {"current_a": limit_a} | study.pop("limits", {}),
        "live": {
            "token": TOKEN,
            "reserve_a": 0,
            "http": {"port": 0},
            "ocpp": {"port": 0, "id_tags": "everyone"},
            "meter": {"host": "127.0.0.1", "port": port},
            "modbus": {
                entry["name"]: {"host": "127.0.0.1", "port": port, "unit": units[entry["kind"]]}
                for entry in devices
                if entry["kind"] in units
            },
            "chargers": [
                {"id": f"CP{n + 1}", "password": PASSWORD, "max_a": 32} | charger for n, charger in enumerate(chargers)
            ],
        }
        | (live or {}),
    } | study
    content["devices"] = list({entry["name"]: entry for entry in [*content["devices"], *devices]}.values())
    content["live"]["chargers"] = [
        {key: value for key, value in charger.items() if value is not None} for charger in content["live"]["chargers"]
    ]
    if content["live"]["meter"] == "none":
        del content["devices"][0]
    (folder / "site.yaml").write_text(json.dumps(content, indent=1))
    return folder / "site.yaml"


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.005)


class Rig:
    def __init__(self, folder):
        self.folder, self.clock, self._stack = folder, DrivenClock(MONDAY_S + 8 * 3600), AsyncExitStack()
        self.world, self.highest_a, self.runtime = World(self.clock), 0.0, None

    async def start(self, worker=None, verify=True, **site):
        self.site = load_site(site_file(self.folder, self.port, **site))
        served = await self._stack.enter_async_context(serving(self.site, self.clock, worker))
        self.served, self.runtime = served, served.runtime
        headers = {"Authorization": f"Bearer {TOKEN}"}
        client = httpx2.AsyncClient(
            base_url=served.http_url, headers=headers, verify=verify, trust_env=False, timeout=60
        )
        self.http = await self._stack.enter_async_context(client)

    async def stop(self, *, orderly=False):
        """The server says no more to the devices than if it had died, and unless `orderly` it stores no more."""
        if self.runtime and not orderly:
            self.runtime.central_system.hand_over = lambda: None
        await self._stack.aclose()
        self.runtime = None

    async def connect(self, name="CP1", version="1.6", *, dial=WebSocketTransport.open, boot=True):
        spec = next(spec for spec in self.site.live.chargers if spec.id == name)
        charger = self.world.chargers.setdefault(
            name, SimulatedCharger(name, PASSWORD, version, self.clock, spec.max_a)
        )
        charger.transport = await dial(self.served.ocpp_url, charger)
        self._stack.push_async_callback(charger.transport.close)
        await (charger.boot(spec.connectors) if boot else charger.transport.call("Heartbeat", {}))
        return charger

    async def quirky(self, name="CP1", version="1.6", *quirks, dial=WebSocketTransport.open, **options):
        spec = next(spec for spec in self.site.live.chargers if spec.id == name)
        charger = self.world.chargers[name] = QuirkyCharger(spec, version, self.clock, set(quirks), **options)
        await self.rejoin(charger, dial=dial, boot=True)
        return charger

    async def rejoin(self, charger, *, dial=WebSocketTransport.open, boot=False):
        transport = await dial(self.served.ocpp_url, charger)
        self._stack.push_async_callback(transport.close)
        await charger.come_online(transport, boot=boot)

    async def reload(self, **site):
        path = site_file(self.folder, self.port, **site)
        await self.runtime.reload(lambda: load_site(path))
        self.site = self.runtime.site

    async def ready(self, count=1, version=None, **site):
        """Chargers that have taken their safe currents."""
        await self.start(**{"chargers": [{}] * count} | site)
        chargers = self.site.live.chargers
        connected = [await self.connect(charger.id, version or VERSIONS[n % 2]) for n, charger in enumerate(chargers)]
        await self.run(14)
        return connected

    async def cut(self, charger):
        await (charger.go_offline() if isinstance(charger, QuirkyCharger) else charger.transport.close())
        await until(lambda: self.runtime.central_system.stations[charger.id].link is None)

    async def run(self, seconds, *, reports=False):
        for _ in range(round(seconds / self.site.period_s)):
            self.world.update_registers()
            self.highest_a = max(self.highest_a, self.world.currents_a().max())
            for charger in self.world.chargers.values() if reports else ():
                for connector in charger.cars:
                    await charger.report(connector)
            if self.runtime:
                await self.runtime.step()
            self.highest_a = max(self.highest_a, self.world.currents_a().max())
            self.world.advance(self.site.period_s)
            self.clock.now_s += self.site.period_s

    async def get(self, path):
        return (await self.http.get(f"/api/{path}")).raise_for_status().json()

    async def put(self, path, **body):
        (await self.http.put(f"/api/{path}", json=body)).raise_for_status()

    async def alarms(self):
        return {(alarm["kind"], alarm["subject"]) for alarm in (await self.get("status"))["alarms"]}

    async def rows(self, query):
        await self.runtime.store.write(lambda db: None)
        with closing(connect(self.site.live.database)) as db:
            return db.execute(query).fetchall()
