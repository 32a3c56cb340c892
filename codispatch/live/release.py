"""Take a site out of service: clear our profiles from the chargers, and hand the batteries back."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from codispatch.live.chargers.ocpp_events import chargers_with_safe_current
from codispatch.live.chargers.stations import ChargingStation
from codispatch.live.modbus.battery import LiveBattery
from codispatch.live.runtime import Runtime
from codispatch.live.safety.profile_commands import clear_own_profiles
from codispatch.live.server import serving
from codispatch.live.site import LiveSite
from codispatch.live.storage import outbox
from codispatch.model.errors import CodispatchError

_POLL_S = 0.2
_RETRY_S = 5


async def release(site: LiveSite, wait_s: float) -> None:
    """Run `codispatch release`. It opens the site's ports, since the chargers have to connect."""
    async with serving(site, time.time, worker=None) as served:
        print("From now on, nothing limits the chargers or protects the fuse.")
        print(f"Waiting up to {wait_s:g} s for the chargers at {served.ocpp_url}/ID", flush=True)
        if left := await release_devices(served.runtime, wait_s, lambda line: print(line, flush=True)):
            raise CodispatchError("\n".join([*left, "Run the command again for these. The others are released."]))
    print("The site is out of service.")


async def release_devices(runtime: Runtime, wait_s: float, report: Callable[[str], None]) -> list[str]:
    """Release all devices, and deliver what is queued for the backend. Return a sentence on each that is left over."""
    left = dict[str, str]()
    for charger in runtime.store.read(chargers_with_safe_current) - runtime.central_system.stations.keys():
        report(f"The charger {charger} is no longer listed, and keeps its safe current. List it again to release it.")

    async def release_charger(station: ChargingStation) -> None:
        name = f"The charger {station.spec.id}"
        left[name] = "has not connected"
        while not station.record.is_released:
            await asyncio.sleep(_POLL_S)
            if (link := station.link) and link.ready and not await clear_own_profiles(link, runtime.store):
                left[name] = "has not confirmed that its profiles are cleared"
                await asyncio.sleep(_RETRY_S)
        del left[name]
        report(f"{name} is released.")

    async def release_battery(battery: LiveBattery) -> None:
        name = f"The battery {battery.entry.name}"
        left[name] = "has not answered"
        while not await battery.device.release():
            left[name] = f"is not released: {battery.device.write_fault}"
            await asyncio.sleep(_RETRY_S)
        del left[name]
        report(f"{name} is released.")

    with suppress(TimeoutError, asyncio.CancelledError):  # After Ctrl-C too, the user is told what is left.
        async with asyncio.timeout(wait_s):
            stations = [station for station in runtime.central_system.stations.values() if station.is_installed]
            await asyncio.gather(*map(release_charger, stations), *map(release_battery, runtime.plant.batteries))
            while runtime.store.read(outbox.counts):
                await asyncio.sleep(_POLL_S)
    sentences = [f"{name} {state}." for name, state in left.items()]
    for charger, count in runtime.store.read(outbox.counts).items():
        sentences.append(f"The backend still lacks {count} messages of {charger}.")
    for charger in runtime.store.read(outbox.open_under_provisional_ids):
        sentences.append(
            f"A session at {charger} has an id that the backend does not know. Keep it here until that ends."
        )
    return sentences
