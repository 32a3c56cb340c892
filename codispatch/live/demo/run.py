"""Run the synthetic site against the real server."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

from codispatch.live.clock import DrivenClock
from codispatch.live.demo.charger import SimulatedCharger, Transport, WebSocketTransport
from codispatch.live.demo.days import DAYS, FIRST_DAY, SyntheticDays
from codispatch.live.demo.registers import BuiltInImage, RegisterImage
from codispatch.live.demo.world import World
from codispatch.live.server import Serving, serving
from codispatch.live.site_file import load_site
from codispatch.model.timeline import DAY_S, HOUR_S

_CONNECTORS = [("A1", 1), ("A2", 1), ("A3", 1), ("A4", 1), ("B1", 1), ("B1", 2), ("B2", 1), ("B2", 2)]
_SPEED = 120
_START_S = 7 * HOUR_S


@dataclass(frozen=True)
class Demo:
    """The real server, connected to a simulated site on a driven clock."""

    served: Serving
    world: World
    days: SyntheticDays
    clock: DrivenClock

    async def step(self, *, with_planner: bool = True) -> None:
        """Advance by one period of the safety loop. The clock stands still while the planner works."""
        runtime = self.served.runtime
        await self.days.play(self.world, runtime.central_system, self.clock())
        self.world.update_registers()
        await runtime.step(with_planner=with_planner)
        self.world.advance(runtime.site.period_s)
        self.clock.now_s += runtime.site.period_s


@asynccontextmanager
async def demo_site(
    folder: Path,
    port: int | None,
    *,
    watch_only: bool = False,
    after_s: float = 0,
    dial: Callable[[str, SimulatedCharger], Awaitable[Transport]] = WebSocketTransport.open,
    image: Callable[[Sequence[int]], RegisterImage] = BuiltInImage,
) -> AsyncIterator[Demo]:
    """Start the demo `after_s` after the first day's midnight, for the duration of the context.

    `dial` and `image` build the devices' ends of OCPP and of Modbus.
    """
    days = SyntheticDays(folder, _CONNECTORS)
    clock = DrivenClock(days.start_s + after_s)
    world = World(clock, image=image)
    async with AsyncExitStack() as stack:
        modbus_port = await world.modbus.start()
        stack.push_async_callback(world.modbus.close)
        text = Template((files("codispatch.live") / "data" / "demo.yaml").read_text("utf-8"))
        credentials = {key: secrets.token_hex(12) for key in ("token", "password")}
        (folder / "site.yaml").write_text(text.substitute(credentials, modbus_port=modbus_port))
        site = load_site(folder / "site.yaml").with_options(port, watch_only=watch_only)
        served = await stack.enter_async_context(serving(site, clock))
        for spec in site.live.chargers:
            version = "1.6" if spec.id in ("A1", "A2", "B1") else "2.0.1"
            charger = SimulatedCharger(spec.id, credentials["password"], version, clock, spec.max_a)
            world.chargers[spec.id] = charger
            charger.transport = await dial(served.ocpp_url, charger)
            stack.push_async_callback(charger.transport.close)
            await charger.boot(spec.connectors)
        yield Demo(served, world, days, clock)


async def demonstrate(port: int | None, *, watch_only: bool) -> None:
    """Run `codispatch serve --demo`, on a fast clock and in a temporary folder."""
    loop = asyncio.get_running_loop()
    with TemporaryDirectory(prefix="codispatch-site-") as folder:
        async with demo_site(Path(folder), port, watch_only=watch_only, after_s=_START_S) as demo:
            await demo.step(with_planner=False)  # So that the page has something to show while the first plan is made.
            site = demo.served.runtime.site
            token = site.live.token.get_secret_value()
            print(f"A synthetic site runs at {_SPEED} times the speed, from the morning of {FIRST_DAY}.")
            print(f"Its site file is in {folder}. Ctrl-C ends it, and removes that folder.")
            print(f"Dashboard: {demo.served.http_url}/#token={token}\nToken for the API: {token}", flush=True)
            while demo.clock() < demo.days.start_s + (DAYS - 1) * DAY_S:
                due_s = loop.time() + site.period_s / _SPEED
                await demo.step()
                await asyncio.sleep(due_s - loop.time())
