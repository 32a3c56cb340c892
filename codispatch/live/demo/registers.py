"""Simulated SunSpec devices behind one Modbus TCP server."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from codispatch.live.modbus import sunspec
from codispatch.live.modbus.registers import decode, encode

BASE = 40000
_LENGTHS = {1: 66, 103: 50, 203: 105, 701: 153, 704: 65, 713: 7}
_EXPONENTS = {"AphA": -2, "W": 1, "SoC": -2}
_MAX_WORDS = 500


class RegisterImage(Protocol):
    """A device's registers from `BASE` on, and its points by model and name."""

    words: list[int]

    def set(self, model: int, name: str, value: float) -> None:
        """Write a point's value."""

    def get(self, model: int, name: str) -> float:
        """Read a point's value."""


class BuiltInImage:
    """A `RegisterImage` that is laid out by this package's table of SunSpec points."""

    def __init__(self, models: Sequence[int]) -> None:
        self.words = list(sunspec.MARKER)
        self._starts = dict[int, int]()
        for model in (1, *models):
            self._starts[model] = start = len(self.words) + 2
            self.words += [model, _LENGTHS[model], *[0] * _LENGTHS[model]]
            for name, (_, _, factor) in sunspec.POINTS.get(model, {}).items():
                if factor is not None and name in _EXPONENTS:
                    self.words[start + factor] = _EXPONENTS[name] & 0xFFFF
        self.words += [sunspec.END, 0]

    def set(self, model: int, name: str, value: float) -> None:
        """Write a point's value, scaled by its factor."""
        point = sunspec.point(model, self._starts[model], name)
        self.words[point.address : point.address + point.size] = encode(point, value, dict(enumerate(self.words)))

    def get(self, model: int, name: str) -> float:
        """Read a point's value, or 0 if it is not implemented."""
        return decode(sunspec.point(model, self._starts[model], name), dict(enumerate(self.words))) or 0.0


class ModbusServer:
    """A Modbus TCP server on loopback, with a register image for each unit id. Units in `dead` answer an error."""

    def __init__(
        self, images: Mapping[int, RegisterImage], on_write: Callable[[int], None] = lambda unit: None
    ) -> None:
        self.images = images
        self._on_write = on_write
        self.dead = set[int]()
        self.requests: list[tuple[int, range]] | None = None  # A list here collects the reads.
        block = partial(SimData, BASE, count=_MAX_WORDS, values=0, datatype=DataType.REGISTERS)
        devices = [SimDevice(unit, [block()], action=partial(self._access, unit)) for unit in images]
        self._server = ModbusTcpServer(devices, address=("127.0.0.1", 0))

    async def start(self) -> int:
        """Start serving, and return the port."""
        await self._server.serve_forever(background=True)
        return self._server.transport.sockets[0].getsockname()[1]  # type: ignore[attr-defined]

    async def close(self) -> None:
        """Stop serving."""
        await self._server.shutdown()  # type: ignore[no-untyped-call]

    async def _access(
        self, unit: int, code: int, start: int, address: int, count: int, served: list[int], written: list[int] | None
    ) -> ExcCodes | None:
        """Serve a read from a unit's image, or apply a write to it. pymodbus calls this for every request."""
        words = self.images[unit].words
        first = address - BASE
        if unit in self.dead:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if not 0 <= first <= len(words) - count:
            return ExcCodes.ILLEGAL_ADDRESS
        if written:
            words[first : first + len(written)] = written
            self._on_write(unit)
        else:
            served[address - start : address - start + count] = words[first : first + count]
            if self.requests is not None:
                self.requests.append((unit, range(address, address + count)))
        return None
