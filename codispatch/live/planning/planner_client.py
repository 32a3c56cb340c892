"""The server's side of the planner's process, which may be slow, hang or die without endangering the site."""

import asyncio
import os
import pickle
import sys
from collections.abc import Sequence
from contextlib import suppress
from math import inf

from codispatch.live.planning.messages import Advice, Snapshot
from codispatch.live.site import LiveSite
from codispatch.live.storage.database import Store
from codispatch.live.storage.records import put_plan

WORKER = (sys.executable, "-P", "-m", "codispatch.live.planning.worker")
LENGTH_BYTES = 8
_RESTART_DELAY_S = 60


def framed(message: object) -> bytes:
    """Return a message for the pipe between the server and the planner: its length, and then its pickle."""
    content = pickle.dumps(message)
    return len(content).to_bytes(LENGTH_BYTES) + content


class PlannerClient:
    """Starts the planner's process when it is needed, and replaces it a minute after any failure."""

    def __init__(self, site: LiveSite, store: Store, command: Sequence[str] = WORKER) -> None:
        self._site = site
        self._store = store
        self._command = command
        self._process: asyncio.subprocess.Process | None = None
        self._started_for = site
        self._failure = Advice(0)
        self._paused_until_s = -inf
        self.starts = 0

    @property
    def pid(self) -> int | None:
        """The id of the planner's process, if one is running."""
        return self._process.pid if self._process else None

    def apply_site(self, site: LiveSite) -> None:
        """Plan for a changed site file, in a new process from the next snapshot on."""
        self._site = site

    async def ask(self, snapshot: Snapshot) -> Advice:
        """Return the planner's advice for a snapshot, or an advice that states why it has failed.

        New plans are stored before they are followed, so a new process can go on from the database.
        """
        if snapshot.now_s < self._paused_until_s:
            return self._failure
        deadline_s = self._site.live.solve_deadline.total_seconds()
        try:
            async with asyncio.timeout(deadline_s):
                advice = await self._exchange(snapshot)
            for plan in advice.plans:
                await self._store.write(put_plan, plan)
        except TimeoutError:
            cause = f"gave no answer within {deadline_s:g} s"
        except (OSError, EOFError):
            cause = "has died"
        except Exception as error:
            cause = f"gave an answer that could not be kept ({error})"
        else:
            return advice
        await self.close()
        self._paused_until_s = snapshot.now_s + _RESTART_DELAY_S
        self._failure = Advice(snapshot.now_s, fault=f"The planner {cause}, and is started anew.")
        return self._failure

    async def close(self) -> None:
        """Kill the planner's process, if one is running."""
        if process := self._process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()
            assert process.stdin is not None
            process.stdin.close()

    async def _exchange(self, snapshot: Snapshot) -> Advice:
        """Send a snapshot and wait for the advice. A new process is sent the site first."""
        message = framed(snapshot)
        if self._process is None or self._started_for is not self._site:
            await self.close()
            self._started_for = site = self._site
            pipe = asyncio.subprocess.PIPE
            environment = {"OMP_NUM_THREADS": "1"} | dict(os.environ)
            self._process = await asyncio.create_subprocess_exec(
                *self._command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
            )
            self.starts = self.starts + 1
            message = framed(site) + message
        to_worker = self._process.stdin
        from_worker = self._process.stdout
        assert to_worker is not None
        assert from_worker is not None
        to_worker.write(message)
        await to_worker.drain()
        size = int.from_bytes(await from_worker.readexactly(LENGTH_BYTES))
        return pickle.loads(await from_worker.readexactly(size))
