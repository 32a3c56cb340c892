"""A simulated charger that speaks either OCPP version, and obeys the profiles that it is sent."""

import asyncio
import json
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from math import inf
from typing import Any, Protocol
from urllib.parse import quote

from websockets import ConnectionClosed, Subprotocol
from websockets.asyncio.client import ClientConnection, connect
from websockets.headers import build_authorization_basic

from codispatch.live.clock import Clock, instant_s, stamp

Payload = dict[str, Any]
_VOLTAGE_V = 230
_ANSWER_S = 60


class Line(Protocol):
    async def call(self, action: str, payload: Payload) -> Payload: ...

    async def close(self) -> None: ...


class CallFailedError(Exception):
    """Its argument is the error's code."""


class Socket:
    """A charger's end of OCPP-J."""

    def __init__(self, socket: ClientConnection, answer: Callable[[str, Payload], Payload | None]) -> None:
        self._socket, self._answer, self._numbers = socket, answer, count()
        self._replies, self._turn = asyncio.Queue[list[Any] | None](), asyncio.Lock()
        self._reader = asyncio.create_task(self._read())

    @classmethod
    async def open(cls, url: str, charger: "SimulatedCharger", tls: ssl.SSLContext | None = None) -> "Socket":
        socket = await connect(
            f"{url}/{quote(charger.id, safe='')}",
            subprotocols=[Subprotocol(f"ocpp{charger.version}")],
            additional_headers={"Authorization": build_authorization_basic(charger.id, charger.password)},
            ssl=tls,
            proxy=None,
            open_timeout=_ANSWER_S,
        )
        return cls(socket, charger.answer)

    async def call(self, action: str, payload: Payload) -> Payload:
        async with self._turn, asyncio.timeout(_ANSWER_S):
            with suppress(ConnectionClosed):
                await self._socket.send(json.dumps([2, str(next(self._numbers)), action, payload]))
            if (reply := await self._replies.get()) is None:
                self._replies.put_nowait(None)
                raise ConnectionError
        if reply[0] != 3:
            raise CallFailedError(reply[2])
        return reply[2]

    async def close(self) -> None:
        await self._socket.close()
        await self._reader

    async def _read(self) -> None:
        with suppress(ConnectionClosed):
            async for raw in self._socket:
                if (frame := json.loads(raw))[0] != 2:
                    self._replies.put_nowait(frame)
                elif (answer := self._answer(*frame[2:])) is not None:
                    await self._socket.send(json.dumps([3, frame[1], answer]))
        self._replies.put_nowait(None)


@dataclass(eq=False)
class Car:
    wanted_kwh: float
    most_a: float = 32
    phases: int = 3
    taken_kwh: float = 0
    transaction: int | str | None = None
    limit: tuple[float, float] = (0, -inf)  # and when it expires
    limit_from_s: float = -inf


class SimulatedCharger:
    line: Line

    def __init__(self, name: str, password: str, version: str, clock: Clock, max_a: float = 32) -> None:
        self.id, self.password, self.version, self._clock, self._max_a = name, password, version, clock, max_a
        self.default_a, self.cars, self.accepts = max_a, dict[int, Car](), True
        self._registers_wh, self._numbers, self._default_from_s = dict[int, float](), count(), -inf

    def limit_a(self, connector: int) -> float:
        car, now_s = self.cars[connector], self._clock()
        if car.limit_from_s <= now_s < car.limit[1]:
            return car.limit[0]
        return self.default_a if now_s >= self._default_from_s else self._max_a

    def current_a(self, connector: int) -> float:
        car = self.cars[connector]
        current_a = min(self.limit_a(connector), self._max_a, car.most_a)
        return current_a if current_a >= 6 and car.taken_kwh < car.wanted_kwh else 0.0

    def advance(self, seconds: float) -> None:
        for connector, car in self.cars.items():
            taken_wh = self.current_a(connector) * car.phases * _VOLTAGE_V * seconds / 3600
            car.taken_kwh += taken_wh / 1000
            self._registers_wh[connector] += taken_wh

    def answer(self, action: str, payload: Payload) -> Payload | None:
        if action == "SetVariables":
            asked = payload["setVariableData"]
            named = [{key: own[key] for key in ("component", "variable")} for own in asked]
            return {"setVariableResult": [own | {"attributeStatus": "Accepted"} for own in named]}
        taken = action != "SetChargingProfile" or (self.accepts and self._take(payload))
        return {"status": "Accepted" if taken else "Rejected"}

    def _take(self, payload: Payload) -> bool:
        if self.version == "1.6":
            connector, profile = payload["connectorId"], payload["csChargingProfiles"]
            schedule = profile["chargingSchedule"]
        else:
            connector, profile = payload["evseId"], payload["chargingProfile"]
            schedule = profile["chargingSchedule"][0]
        limit_a, from_s = schedule["chargingSchedulePeriod"][0]["limit"], instant_s(schedule["startSchedule"]) or 0
        if profile["chargingProfilePurpose"] == "TxDefaultProfile":
            self.default_a, self._default_from_s = limit_a, from_s
        elif (car := self.cars.get(connector)) and car.transaction in (None, profile["transactionId"]):
            car.limit, car.limit_from_s = (limit_a, from_s + schedule.get("duration", inf)), from_s
        else:
            return False
        return True

    async def boot(self, connectors: int = 1) -> None:
        if self.version == "1.6":
            await self.line.call("BootNotification", {"chargePointVendor": "Simulated", "chargePointModel": "AC"})
        else:
            station = {"vendorName": "Simulated", "model": "AC"}
            await self.line.call("BootNotification", {"reason": "PowerUp", "chargingStation": station})
        for connector in range(1, connectors + 1):
            await self._status(connector, "Charging" if connector in self.cars else "Available")

    async def plug_in(self, connector: int, car: Car, tag: str = "CARD-1") -> None:
        self.cars[connector] = car
        register_wh = self._registers_wh.setdefault(connector, 1_000_000.0)
        await self._status(connector, "Charging")
        if self.version == "1.6":
            await self.line.call("Authorize", {"idTag": tag})
            start = {"connectorId": connector, "idTag": tag, "meterStart": int(register_wh), "timestamp": self._now()}
            car.transaction = (await self.line.call("StartTransaction", start))["transactionId"]
        else:
            token, car.transaction = {"idToken": tag, "type": "ISO14443"}, f"{self._clock():.0f}-{next(self._numbers)}"
            await self.line.call("Authorize", {"idToken": token})
            await self._event("Started", "Authorized", connector, idToken=token)

    async def report(self, connector: int) -> None:
        if self.version == "1.6":
            named = {"connectorId": connector, "transactionId": self.cars[connector].transaction}
            await self.line.call("MeterValues", named | {"meterValue": self._values(connector)})
        else:
            await self._event("Updated", "MeterValuePeriodic", connector)

    async def unplug(self, connector: int) -> None:
        car = self.cars[connector]
        car.wanted_kwh = 0
        if self.version == "1.6":
            stop = {"transactionId": car.transaction, "meterStop": int(self._registers_wh[connector])}
            await self.line.call("StopTransaction", stop | {"timestamp": self._now()})
        else:
            await self._event("Ended", "EVDeparted", connector)
        del self.cars[connector]
        await self._status(connector, "Available")

    def _now(self) -> str:
        return stamp(self._clock())

    async def _status(self, connector: int, status: str) -> None:
        own: Payload = {"connectorId": connector, "status": status, "errorCode": "NoError"}
        if self.version != "1.6":
            own = {"evseId": connector, "connectorId": 1, "connectorStatus": status.replace("Charging", "Occupied")}
        await self.line.call("StatusNotification", own | {"timestamp": self._now()})

    async def _event(self, kind: str, reason: str, connector: int, **more: Payload) -> None:
        info = {"transactionId": self.cars[connector].transaction, "chargingState": "Charging"}
        event = {"eventType": kind, "triggerReason": reason, "timestamp": self._now(), "seqNo": next(self._numbers)}
        details = {"transactionInfo": info, "evse": {"id": connector}, "meterValue": self._values(connector)}
        await self.line.call("TransactionEvent", event | details | more)

    def _values(self, connector: int) -> list[Payload]:
        current_a, number = self.current_a(connector), str if self.version == "1.6" else float
        sampled = [{"value": number(int(self._registers_wh[connector]))}] + [
            {
                "value": number(current_a * (n < self.cars[connector].phases)),
                "measurand": "Current.Import",
                "phase": own,
            }
            for n, own in enumerate(("L1", "L2", "L3"))
        ]
        return [{"timestamp": self._now(), "sampledValue": sampled}]
