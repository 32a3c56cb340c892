"""One device on Modbus TCP."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from codispatch.live.clock import Clock
from codispatch.live.modbus import sunspec
from codispatch.live.modbus.registers import DeviceError, Words, decode, encode, requests
from codispatch.live.modbus.sunspec import Layout
from codispatch.model.schema.live import ModbusDevice, Register

_TIMEOUT_S = 3
_LARGEST = 1e5  # In kW or A.


@dataclass(frozen=True)
class Poll:
    time_s: float
    power_kw: float
    currents_a: tuple[float, ...]  # Negative only where the meter shows that a phase exports.
    soc: float | None


class Device:
    """`poll` and `set_power` raise nothing for a fault of the device. They leave it in `fault` or `write_fault`."""

    def __init__(self, spec: ModbusDevice, kind: str, clock: Clock, silence_s: float) -> None:
        self._spec, self._kind, self._clock, self._silence_s = spec, kind, clock, silence_s
        self._client = AsyncModbusTcpClient(spec.host, port=spec.port, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0)
        self._layout: Layout | None = None
        self._last: Poll | None = None
        self._turn = asyncio.Lock()
        self.fault, self.write_fault, self.polled = "it has not answered yet", "", False

    def reading(self, now_s: float) -> Poll | None:
        """The latest, unless it is too old."""
        return self._last if self._last and 0 <= now_s - self._last.time_s <= self._silence_s else None

    async def poll(self) -> None:
        async with self._turn:
            try:
                self._last, self.fault = await self._measure(await self._open()), ""
            except (DeviceError, ModbusException, OSError) as error:
                self.fault = self._failed(error)
            self.polled = True

    async def set_power(self, power_kw: float, revert_s: float) -> bool:
        """The timer comes first, and is read back: no set-point goes to a battery that would keep it for ever."""
        async with self._turn:
            try:
                layout = await self._open()
                assert layout.set_power_kw is not None
                assert layout.revert_s is not None
                for register, value in (*layout.before, (layout.revert_s, revert_s)):
                    await self._write(register, value)
                if not 0 < ((await self._values([layout.revert_s]))[layout.revert_s] or 0) <= revert_s:
                    raise DeviceError(f"it does not keep a revert time of {revert_s:g} s")
                for register, value in ((layout.set_power_kw, self._sign * power_kw), *layout.after):
                    await self._write(register, value)
                self.write_fault = ""
            except (DeviceError, ModbusException, OSError) as error:
                self.write_fault = self._failed(error)
        return not self.write_fault

    def close(self) -> None:
        self._client.close()

    @property
    def _sign(self) -> int:
        return -1 if self._spec.invert else 1

    def _failed(self, error: Exception) -> str:
        """Start afresh, since a late answer would be taken for the next, and a restart may move the models."""
        self._client.close()
        self._layout = None
        return str(error) if isinstance(error, DeviceError) else f"{self._spec.host}:{self._spec.port} does not answer"

    async def _open(self) -> Layout:
        if not self._client.connected and not await self._client.connect():
            raise ConnectionError
        if self._layout is None and (given := self._spec.registers):
            enable = tuple((Register(address=own.address, type="uint16"), own.value) for own in given.enable)
            measured = given.power_kw, given.current_a, given.phase_power_kw, given.soc
            self._layout = Layout(*measured, given.set_power_kw, given.revert_s, after=enable)
        self._layout = self._layout or sunspec.layout_of(await sunspec.find_models(self._read), self._kind)
        return self._layout

    async def _measure(self, layout: Layout) -> Poll:
        time_s, needed = self._clock(), [layout.power_kw, *layout.current_a, *([layout.soc] if layout.soc else [])]
        found = await self._values([*needed, *layout.phase_kw])
        values = {register: value for register, value in found.items() if value is not None}
        if missing := [register.address for register in needed if register not in values]:
            raise DeviceError(f"the register {missing[0]} reads as not implemented")
        if wild := [register for register in needed if abs(values[register]) > _LARGEST]:
            cure = "Check its `type`, `word_order` and `scale`"
            raise DeviceError(f"the register {wild[0].address} reads {values[wild[0]]:.3g}. {cure}")
        if layout.soc and not 0 <= values[layout.soc] <= 1.001:
            raise DeviceError(f"its state of charge reads {values[layout.soc]:g}, and is a share. Check `scale`")
        currents_a = [abs(values[register]) for register in layout.current_a]
        # Meters differ in whether currents have a sign, so it is the phase's power that tells, where there is one.
        for phase, register in enumerate(layout.phase_kw or layout.current_a):
            currents_a[phase] *= -1 if self._sign * values.get(register, 0) < 0 else 1
        if not layout.phase_kw and self._sign * values[layout.power_kw] >= 0 and max(currents_a, default=0) <= 0:
            currents_a = [abs(own) for own in currents_a]  # All phases cannot export while the site imports.
        soc = min(values[layout.soc], 1.0) if layout.soc else None
        return Poll(time_s, self._sign * values[layout.power_kw], tuple(currents_a), soc)

    async def _read(self, address: int, count: int, table: str = "holding") -> list[int] | None:
        read = self._client.read_holding_registers if table == "holding" else self._client.read_input_registers
        answer = await read(address, count=count, device_id=self._spec.unit)
        return None if answer.isError() or len(answer.registers) != count else list(answer.registers)

    async def _words(self, span: range, table: str) -> Words:
        if (words := await self._read(span.start, len(span), table)) is None:
            raise DeviceError(f"it refuses to read the registers {span.start} to {span.stop - 1}")
        return dict(zip(span, words, strict=True))

    async def _values(self, registers: Iterable[Register]) -> dict[Register, float | None]:
        values: dict[Register, float | None] = {}
        for table, span, members in requests(registers):
            words = await self._words(span, table)
            values |= {register: decode(register, words) for register in members}
        return values

    async def _write(self, register: Register, value: float) -> None:
        words = await self._words(register.span, register.table) if register.scale_address is not None and value else {}
        content = encode(register, value, words) if value else [0] * register.size
        if (await self._client.write_registers(register.address, content, device_id=self._spec.unit)).isError():
            raise DeviceError(f"it refuses to write the register {register.address}")
