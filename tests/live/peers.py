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


class Backend:
    """An operator's billing backend. It keeps every call that it gets, and books none twice with one message id."""

    def __init__(self, order):
        self._order, self.port = order, 0
        self.calls, self.replies, self.repeats = [], {}, []
        self.refused_cards, self.errors, self.boot_status = {"STOLEN"}, {}, "Accepted"
        self.on_call = lambda charger, action, payload: None

    @property
    def url(self):
        return f"ws://127.0.0.1:{self.port}/ocpp"

    async def start(self, password):
        self.port = await self._order("listen", port=self.port, password=password)

    async def stop(self):
        await self._order("stop")

    async def command(self, charger, action, payload):
        return await self._order("command", charger=charger.id, action=action, payload=payload)

    def got(self, action, charger=None):
        return [payload for name, kind, payload, _ in self.calls if kind == action and charger in (None, name)]

    def answer(self, charger, action, payload, message_id):
        self.on_call(charger, action, payload)
        if action in self.errors:
            return {"error": self.errors[action]}
        if message_id in self.replies:
            self.repeats.append(action)
        else:
            self.replies[message_id] = self._reply(action, payload)
            self.calls.append((charger, action, payload, self.replies[message_id]))
        return {"payload": self.replies[message_id]}

    def _reply(self, action, payload):
        tag = payload.get("idTag") or payload.get("idToken", {}).get("idToken")
        info = {"status": "Blocked" if tag in self.refused_cards else "Accepted"}
        now = {"currentTime": "2026-06-15T00:00:00Z"}
        return {
            "BootNotification": now | {"status": self.boot_status, "interval": 300},
            "Heartbeat": now,
            "DataTransfer": {"status": "Accepted", "data": "from the backend"},
            "StartTransaction": {"transactionId": 7001 + len(self.got("StartTransaction")), "idTagInfo": info},
        }.get(action, {"idTagInfo" if "idTag" in payload else "idTokenInfo": info} if tag else {})

    def bills_wh(self, charger):
        """The energy of each transaction, in the order of the starts. One that is not started and ended once fails."""
        starts, stops = [], []
        for name, action, payload, reply in self.calls:
            if name == charger and action == "StartTransaction":
                starts.append((reply["transactionId"], payload["meterStart"]))
            elif name == charger and action == "StopTransaction":
                stops.append((payload["transactionId"], payload["meterStop"]))
            elif name == charger and action == "MeterValues":
                assert payload["transactionId"] == starts[-1][0]
            elif name == charger and action == "TransactionEvent" and payload["eventType"] != "Updated":
                reading = (
                    payload["transactionInfo"]["transactionId"],
                    payload["meterValue"][-1]["sampledValue"][0]["value"],
                )
                (starts if payload["eventType"] == "Started" else stops).append(reading)
        assert [key for key, _ in starts] == [key for key, _ in stops] == list(dict(starts))
        return [stop_wh - start_wh for (_, start_wh), (_, stop_wh) in zip(starts, stops, strict=True)]


@asynccontextmanager
async def ocpp_rpc():
    """Gives `dial`, a `backend`, the schemas' `violations` that were seen, and the chargers' `actions` by version."""
    require(shutil.which("node") and (FOLDER / "node_modules" / "ocpp-rpc").is_dir(), "node and npm's ocpp-rpc")
    pipe, numbers, waiting, chargers = asyncio.subprocess.PIPE, count(), {}, {}
    node = await asyncio.create_subprocess_exec("node", FOLDER / "peer.js", stdin=pipe, stdout=pipe)

    def tell(**message):
        node.stdin.write(json.dumps(message).encode() + b"\n")

    async def order(do, **details):
        waiting[number := next(numbers)] = done = asyncio.Future()
        tell(do=do, number=number, **details)
        if "error" in (answer := await asyncio.wait_for(done, 60)):
            raise ConnectionError(answer["error"])
        return answer.get("result")

    async def listen():
        async for line in node.stdout:
            if "violation" in (message := json.loads(line)):
                peer.violations.append(message["violation"])
            elif "number" in message:
                waiting.pop(message["number"]).set_result(message)
            elif node.stdin.is_closing():
                continue
            elif "guest" in message:
                call = (message[key] for key in ("guest", "action", "payload", "messageId"))
                tell(turn=message["turn"], **peer.backend.answer(*call))
            else:
                charger = chargers[message["charger"]]
                peer.actions.add((charger.version, message["action"]))
                tell(turn=message["turn"], payload=charger.answer(message["action"], message["payload"]))

    async def dial(url, charger):
        chargers[charger.id] = charger
        await order("open", charger=charger.id, url=url, password=charger.password, version=charger.version)
        return SimpleNamespace(
            call=lambda action, payload: order("call", charger=charger.id, action=action, payload=payload),
            close=lambda: order("close", charger=charger.id),
        )

    peer = SimpleNamespace(violations=[], actions=set(), dial=dial, backend=Backend(order))
    listening = asyncio.create_task(listen())
    try:
        yield peer
    finally:
        node.stdin.close()
        await listening
        await node.wait()
