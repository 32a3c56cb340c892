import asyncio
import sys

import httpx2
import pytest

pytestmark = [pytest.mark.anyio, pytest.mark.slow]


async def test_the_demo_shows_a_sound_site_from_the_start_and_comes_to_follow_a_plan():
    command = sys.executable, "-m", "codispatch", "serve", "--demo", "--port", "0"
    server = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    try:
        lines = [(await server.stdout.readline()).decode() for _ in range(3)]
        url, token = lines[2].split()[-1].split("#token=")
        http = httpx2.AsyncClient(headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=60)
        async with http, asyncio.timeout(300):
            while (status := (await http.get(f"{url}api/status")).json())["mode"] != "plan":
                assert (status["mode"], status["note"]) == ("equal_share", "The planner is starting.")
                await asyncio.sleep(0.5)
    finally:
        server.terminate()
        await server.communicate()
    assert (server.returncode, status["alarms"]) == (0, [])
