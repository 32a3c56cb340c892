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

from codispatch.live.clock import Clock, parse_time_s, stamp
from codispatch.model.ports import PHASES

Payload = dict[str, Any]
_VOLTAGE_V = 230
_TIMEOUT_S = 60
_CALL = 2  # The message types of OCPP-J.
_CALL_RESULT = 3


class Transport(Protocol):
    """A charger's connection to the server. The tests put a third-party OCPP client behind it."""

    async def call(self, action: str, payload: Payload) -> Payload:
        """Send an OCPP call and return the answer's payload."""

    async def close(self) -> None:
        """Close the connection."""


class CallFailedError(Exception):
    """The server has answered a call with an error. The argument is the error's code."""


class WebSocketTransport:
    """A minimal OCPP-J client. It passes the server's calls to `answer`, and sends back what that returns."""

    def __init__(self, socket: ClientConnection, answer: Callable[[str, Payload], Payload | None]) -> None:
        self._socket = socket
        self._answer = answer
        self._numbers = count()
        self._replies = asyncio.Queue[list[Any] | None]()
        self._lock = asyncio.Lock()
        self._reader = asyncio.create_task(self._read())

    @classmethod
    async def open(
        cls, url: str, charger: "SimulatedCharger", tls: ssl.SSLContext | None = None
    ) -> "WebSocketTransport":
        """Connect and log in as a charger."""
        socket = await connect(
            f"{url}/{quote(charger.id, safe='')}",
            subprotocols=[Subprotocol(f"ocpp{charger.version}")],
            additional_headers={"Authorization": build_authorization_basic(charger.id, charger.password)},
            ssl=tls,
            proxy=None,
            open_timeout=_TIMEOUT_S,
        )
        return cls(socket, charger.answer)

    async def call(self, action: str, payload: Payload) -> Payload:
        """Send a call and return the answer's payload. Calls go out one at a time."""
        async with self._lock, asyncio.timeout(_TIMEOUT_S):
            with suppress(ConnectionClosed):
                await self._socket.send(json.dumps([_CALL, str(next(self._numbers)), action, payload]))
            if (reply := await self._replies.get()) is None:
                self._replies.put_nowait(None)
                raise ConnectionError
        if reply[0] != _CALL_RESULT:
            raise CallFailedError(reply[2])
        return reply[2]

    async def close(self) -> None:
        """Close the connection."""
        await self._socket.close()
        await self._reader

    async def _read(self) -> None:
        with suppress(ConnectionClosed):
            async for raw in self._socket:
                if (frame := json.loads(raw))[0] != _CALL:
                    self._replies.put_nowait(frame)
                elif (answer := self._answer(*frame[2:])) is not None:
                    await self._socket.send(json.dumps([_CALL_RESULT, frame[1], answer]))
        self._replies.put_nowait(None)


@dataclass(eq=False)
class Car:
    """A simulated car, with the limit of its transaction."""

    wanted_kwh: float
    max_a: float = 32
    phases: int = 3
    taken_kwh: float = 0
    transaction: int | str | None = None
    limit: tuple[float, float] = (0, -inf)  # the current in A, and when it expires
    limit_from_s: float = -inf


class SimulatedCharger:
    """A charger with its cars by connector number. Set `accepts` to False to make it refuse profiles."""

    transport: Transport

    def __init__(self, name: str, password: str, version: str, clock: Clock, max_a: float = 32) -> None:
        self.id = name
        self.password = password
        self.version = version
        self._clock = clock
        self._max_a = max_a
        self.default_a = max_a
        self.cars = dict[int, Car]()
        self.accepts = True
        self._registers_wh = dict[int, float]()
        self._numbers = count()
        self._default_from_s = -inf

    def limit_a(self, connector: int) -> float:
        """Return the limit that applies now: the transaction's, else the default profile's, else the rating."""
        car = self.cars[connector]
        now_s = self._clock()
        if car.limit_from_s <= now_s < car.limit[1]:
            return car.limit[0]
        return self.default_a if now_s >= self._default_from_s else self._max_a

    def current_a(self, connector: int) -> float:
        """Return the current that the car draws on each of its phases. It draws none below 6 A, or when it is full."""
        car = self.cars[connector]
        current_a = min(self.limit_a(connector), self._max_a, car.max_a)
        return current_a if current_a >= 6 and car.taken_kwh < car.wanted_kwh else 0.0

    def advance(self, seconds: float) -> None:
        """Let the present currents flow for a time."""
        for connector, car in self.cars.items():
            taken_wh = self.current_a(connector) * car.phases * _VOLTAGE_V * seconds / 3600
            car.taken_kwh += taken_wh / 1000
            self._registers_wh[connector] += taken_wh

    def answer(self, action: str, payload: Payload) -> Payload | None:
        """Answer a call from the server."""
        if action in ("GetVariables", "SetVariables"):  # It tells no setting, and takes any.
            verb, status = ("get", "UnknownVariable") if action == "GetVariables" else ("set", "Accepted")
            named = [{key: item[key] for key in ("component", "variable")} for item in payload[f"{verb}VariableData"]]
            return {f"{verb}VariableResult": [variable | {"attributeStatus": status} for variable in named]}
        if action == "GetConfiguration":
            return {"unknownKey": payload["key"]}
        if action in ("ClearChargingProfile", "GetCompositeSchedule"):
            return {"status": "Unknown" if action == "ClearChargingProfile" else "Rejected"}
        accepted = action != "SetChargingProfile" or (self.accepts and self._apply_profile(payload))
        return {"status": "Accepted" if accepted else "Rejected"}

    def _apply_profile(self, payload: Payload) -> bool:
        """Apply a charging profile, and return whether it is accepted."""
        if self.version == "1.6":
            connector = payload["connectorId"]
            profile = payload["csChargingProfiles"]
            schedule = profile["chargingSchedule"]
        else:
            connector = payload["evseId"]
            profile = payload["chargingProfile"]
            schedule = profile["chargingSchedule"][0]
        limit_a = schedule["chargingSchedulePeriod"][0]["limit"]
        from_s = parse_time_s(schedule.get("startSchedule", "")) or 0
        if profile["chargingProfilePurpose"] == "TxDefaultProfile":
            self.default_a = limit_a
            self._default_from_s = from_s
        elif (car := self.cars.get(connector)) and car.transaction in (None, profile["transactionId"]):
            car.limit = (limit_a, from_s + schedule.get("duration", inf))
            car.limit_from_s = from_s
        else:
            return False
        return True

    async def boot(self, connectors: int = 1) -> None:
        """Send the boot notification and each connector's status."""
        if self.version == "1.6":
            await self.transport.call("BootNotification", {"chargePointVendor": "Simulated", "chargePointModel": "AC"})
        else:
            station = {"vendorName": "Simulated", "model": "AC"}
            await self.transport.call("BootNotification", {"reason": "PowerUp", "chargingStation": station})
        for connector in range(1, connectors + 1):
            await self._send_status(connector, "Charging" if connector in self.cars else "Available")

    async def plug_in(self, connector: int, car: Car, tag: str = "CARD-1") -> None:
        """Plug in a car and start its transaction."""
        self.cars[connector] = car
        register_wh = self._registers_wh.setdefault(connector, 1_000_000.0)
        await self._send_status(connector, "Charging")
        if self.version == "1.6":
            await self.transport.call("Authorize", {"idTag": tag})
            start = {"connectorId": connector, "idTag": tag, "meterStart": int(register_wh), "timestamp": self._now()}
            car.transaction = (await self.transport.call("StartTransaction", start))["transactionId"]
        else:
            token = {"idToken": tag, "type": "ISO14443"}
            car.transaction = f"{self._clock():.0f}-{next(self._numbers)}"
            await self.transport.call("Authorize", {"idToken": token})
            await self._send_event("Started", "Authorized", connector, idToken=token)

    async def report(self, connector: int) -> None:
        """Send a connector's meter values."""
        if self.version == "1.6":
            named = {"connectorId": connector, "transactionId": self.cars[connector].transaction}
            await self.transport.call("MeterValues", named | {"meterValue": self._values(connector)})
        else:
            await self._send_event("Updated", "MeterValuePeriodic", connector)

    async def unplug(self, connector: int) -> None:
        """End a connector's transaction and free the connector."""
        car = self.cars[connector]
        car.wanted_kwh = 0
        if self.version == "1.6":
            stop = {"transactionId": car.transaction, "meterStop": int(self._registers_wh[connector])}
            await self.transport.call("StopTransaction", stop | {"timestamp": self._now()})
        else:
            await self._send_event("Ended", "EVDeparted", connector)
        del self.cars[connector]
        await self._send_status(connector, "Available")

    def _now(self) -> str:
        return stamp(self._clock())

    async def _send_status(self, connector: int, status: str) -> None:
        fields: Payload = {"connectorId": connector, "status": status, "errorCode": "NoError"}
        if self.version != "1.6":
            fields = {"evseId": connector, "connectorId": 1, "connectorStatus": status.replace("Charging", "Occupied")}
        await self.transport.call("StatusNotification", fields | {"timestamp": self._now()})

    async def _send_event(self, kind: str, reason: str, connector: int, **more: Payload) -> None:
        info = {"transactionId": self.cars[connector].transaction, "chargingState": "Charging"}
        event = {"eventType": kind, "triggerReason": reason, "timestamp": self._now(), "seqNo": next(self._numbers)}
        details = {"transactionInfo": info, "evse": {"id": connector}, "meterValue": self._values(connector)}
        await self.transport.call("TransactionEvent", event | details | more)

    def _values(self, connector: int) -> list[Payload]:
        """Return a connector's meter values: its energy, and its current on each phase."""
        as_value = str if self.version == "1.6" else float
        sampled: list[Payload] = [{"value": as_value(int(self._registers_wh[connector]))}]
        for index, phase in enumerate(PHASES):
            current_a = self.current_a(connector) if index < self.cars[connector].phases else 0.0
            sampled.append({"value": as_value(current_a), "measurand": "Current.Import", "phase": phase})
        return [{"timestamp": self._now(), "sampledValue": sampled}]
