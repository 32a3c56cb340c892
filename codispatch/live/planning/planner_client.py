"""The server's side of the planner's process, which may be slow, hang or die without harm."""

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
HEAD_BYTES = 8
_PAUSE_S = 60


def framed(message: object) -> bytes:
    content = pickle.dumps(message)
    return len(content).to_bytes(HEAD_BYTES) + content


class PlannerClient:
    def __init__(self, site: LiveSite, store: Store, command: Sequence[str] = WORKER) -> None:
        self._site, self._store, self._command = site, store, command
        self._process: asyncio.subprocess.Process | None = None
        self._failure = Advice(0)
        self._paused_until_s = -inf
        self.starts = 0

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def ask(self, snapshot: Snapshot) -> Advice:
        """A plan is stored before it is followed. After any failure, a new process goes on from what is stored."""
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
        self._paused_until_s = snapshot.now_s + _PAUSE_S
        self._failure = Advice(snapshot.now_s, fault=f"The planner {cause}, and is started anew.")
        return self._failure

    async def close(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()
            assert process.stdin is not None
            process.stdin.close()

    async def _exchange(self, snapshot: Snapshot) -> Advice:
        message = framed(snapshot)
        if self._process is None:
            pipe, environment = asyncio.subprocess.PIPE, {"OMP_NUM_THREADS": "1"} | dict(os.environ)
            self._process = await asyncio.create_subprocess_exec(
                *self._command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
            )
            self.starts, message = self.starts + 1, framed(self._site) + message
        to_worker, from_worker = self._process.stdin, self._process.stdout
        assert to_worker is not None
        assert from_worker is not None
        to_worker.write(message)
        await to_worker.drain()
        return pickle.loads(await from_worker.readexactly(int.from_bytes(await from_worker.readexactly(HEAD_BYTES))))
