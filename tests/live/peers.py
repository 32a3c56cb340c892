"""The other ends of the protocols, by libraries that share no code with ours."""

import asyncio
import json
import os
import shutil
import struct
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from sunspec2.device import Model

FOLDER = Path(__file__).parent / "peer"
_EXPONENTS = {"A_SF": -2, "W_SF": 1, "Pct_SF": -1, "WSet_SF": 1, "SoC_SF": -1, "ChaState_SF": -2}


def require(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}; .ci/run installs it")
    return found


class SunSpecImage:
    """pysunspec2 lays the registers out, scales the values, and marks all that is never set as not implemented."""

    def __init__(self, models):
        self.words, self.points = [0x5375, 0x6E53], {}
        for number in (1, *models):
            model, start = Model(number), len(self.words)
            for name, point in model.points.items():
                self.points[number, name] = point, start + point.offset
                if name in _EXPONENTS:
                    point.value = _EXPONENTS[name]
            model.ID.value, model.L.value = number, 0
            words = _words(model.get_mb())
            self.words += [number, len(words) - 2, *words[2:]]
        self.words += [0xFFFF, 0]

    def set(self, model, name, value):
        point, at = self.points[model, name]
        point.sf_value = None  # It would keep the factor that it first saw.
        point.set_value(value, computed=bool(point.sf))
        self.words[at : at + point.len] = _words(point.get_mb())

    def get(self, model, name):
        point, at = self.points[model, name]
        point.set_mb(struct.pack(f">{point.len}H", *self.words[at : at + point.len]))
        return point.cvalue or 0


def _words(content):
    return list(struct.unpack(f">{len(content) // 2}H", content))


@asynccontextmanager
async def ocpp_rpc():
    """Gives `dial`, the `violations` of the schemas that were seen, and the `actions` that came in each version."""
    require(shutil.which("node") and (FOLDER / "node_modules" / "ocpp-rpc").is_dir(), "node and npm's ocpp-rpc")
    pipe, numbers, waiting, chargers = asyncio.subprocess.PIPE, count(), {}, {}
    node = await asyncio.create_subprocess_exec("node", FOLDER / "chargers.js", stdin=pipe, stdout=pipe)
    peer = SimpleNamespace(violations=[], actions=set())

    def tell(**message):
        node.stdin.write(json.dumps(message).encode() + b"\n")

    async def order(do, charger, **details):
        waiting[number := next(numbers)] = done = asyncio.Future()
        tell(do=do, charger=charger.id, number=number, **details)
        answer = await asyncio.wait_for(done, 60)
        assert "error" not in answer
        return answer.get("result")

    async def listen():
        async for line in node.stdout:
            if "violation" in (message := json.loads(line)):
                peer.violations.append(message["violation"])
            elif "number" in message:
                waiting.pop(message["number"]).set_result(message)
            else:
                charger = chargers[message["charger"]]
                peer.actions.add((charger.version, message["action"]))
                tell(messageId=message["messageId"], payload=charger.answer(message["action"], message["payload"]))

    async def dial(url, charger):
        chargers[charger.id] = charger
        await order("open", charger, url=url, password=charger.password, version=charger.version)
        return SimpleNamespace(
            call=lambda action, payload: order("call", charger, action=action, payload=payload),
            close=lambda: order("close", charger),
        )

    peer.dial, listening = dial, asyncio.create_task(listen())
    try:
        yield peer
    finally:
        node.stdin.close()
        await listening
        await node.wait()
