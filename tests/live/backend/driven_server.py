"""The server in a process of its own, which can be killed. Each line of input sets its clock and runs it once."""

import asyncio
import sys
from pathlib import Path

from codispatch.live.clock import DrivenClock
from codispatch.live.server import serving
from codispatch.live.site_file import load_site


async def main(path, now_s):
    async with serving(load_site(Path(path)), clock := DrivenClock(float(now_s)), worker=None) as served:
        print(served.ocpp_url, flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            clock.now_s = float(line)
            await served.runtime.step()
            print(*{kind for kind, _ in served.runtime.alarms.active}, flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
