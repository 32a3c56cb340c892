"""Read and command one device over Modbus TCP."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException

from codispatch.live.clock import Clock
from codispatch.live.modbus import sunspec
from codispatch.live.modbus.registers import DeviceError, Words, decode, encode, group_requests
from codispatch.live.modbus.sunspec import RegisterMap
from codispatch.model.schema.modbus import ModbusDevice, Register

_TIMEOUT_S = 3
_GATEWAY_FAULTS = (ExcCodes.GATEWAY_PATH_UNAVIABLE, ExcCodes.GATEWAY_NO_RESPONSE)
_MAX_PLAUSIBLE = 1e5  # In kW or A.


@dataclass(frozen=True)
class DeviceReading:
    """One reading of a meter, PV plant or battery."""

    time_s: float
    power_kw: float
    currents_a: tuple[float, ...]  # Negative only where the meter shows that a phase exports.
    soc: float | None


class DeviceClient:
    """The Modbus client for one device.

    `poll` and `set_power` raise nothing when the device fails. They leave the cause in `fault` or `write_fault`.
    """

    def __init__(self, spec: ModbusDevice, kind: str, clock: Clock, max_age_s: float) -> None:
        self._spec = spec
        self._kind = kind
        self._clock = clock
        self._max_age_s = max_age_s
        self._client = AsyncModbusTcpClient(spec.host, port=spec.port, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0)
        self._register_map: RegisterMap | None = None
        self._last: DeviceReading | None = None
        self._lock = asyncio.Lock()
        self.fault = "it has not answered yet"
        self.write_fault = ""
        self.polled = False

    def reading(self, now_s: float) -> DeviceReading | None:
        """Return the latest reading, or None if it is too old."""
        return self._last if self._last and 0 <= now_s - self._last.time_s <= self._max_age_s else None

    async def poll(self) -> None:
        """Take a new reading."""
        async with self._lock:
            try:
                self._last = await self._measure(await self._open())
                self.fault = ""
            except (DeviceError, ModbusException, OSError) as error:
                self.fault = self._reset_after(error)
            self.polled = True

    async def set_power(self, power_kw: float, revert_s: float) -> bool:
        """Send a battery a set-point that reverts after `revert_s`, and return whether it was accepted.

        The revert timer is written first and read back, so no set-point reaches a battery that would keep it for ever.
        """
        async with self._lock:
            try:
                registers = await self._open()
                assert registers.set_power_kw is not None
                assert registers.revert_s is not None
                for register, value in (*registers.before, (registers.revert_s, revert_s)):
                    await self._write(register, value)
                read_back = await self._read_values([registers.revert_s])
                if not 0 < (read_back[registers.revert_s] or 0) <= revert_s:
                    raise DeviceError(f"it does not keep a revert time of {revert_s:g} s")
                await self._write(registers.set_power_kw, self._sign * power_kw)
                for constant in registers.enable:
                    await self._write(Register(address=constant.address, type="uint16"), constant.value)
                self.write_fault = ""
            except (DeviceError, ModbusException, OSError) as error:
                self.write_fault = self._reset_after(error)
        return not self.write_fault

    def close(self) -> None:
        """Close the connection. The next request opens it again."""
        self._client.close()

    @property
    def _sign(self) -> int:
        return -1 if self._spec.invert else 1

    def _reset_after(self, error: Exception) -> str:
        """Drop the connection and the register map, and return the cause for the operator.

        A late answer would otherwise be taken for the next, and a device that restarts may move its SunSpec models.
        """
        self._client.close()
        self._register_map = None
        return str(error) if isinstance(error, DeviceError) else f"{self._spec.host}:{self._spec.port} does not answer"

    async def _open(self) -> RegisterMap:
        """Connect if necessary, and return the register map: that of the site file, or else the one from SunSpec."""
        if not self._client.connected and not await self._client.connect():
            raise ConnectionError
        if self._register_map is None and (given := self._spec.registers):
            self._register_map = RegisterMap(**dict(given))
        if self._register_map is None:
            self._register_map = sunspec.register_map(await sunspec.find_models(self._read), self._kind)
        return self._register_map

    async def _measure(self, registers: RegisterMap) -> DeviceReading:
        """Read the device's registers, and check that their values are plausible."""
        time_s = self._clock()
        needed = [registers.power_kw, *registers.current_a, *([registers.soc] if registers.soc else [])]
        decoded = await self._read_values([*needed, *registers.phase_power_kw])
        values = {register: value for register, value in decoded.items() if value is not None}
        if missing := [register.address for register in needed if register not in values]:
            raise DeviceError(f"the register {missing[0]} reads as not implemented")
        if absurd := [register for register in needed if abs(values[register]) > _MAX_PLAUSIBLE]:
            cure = "Check its `type`, `word_order` and `scale`"
            raise DeviceError(f"the register {absurd[0].address} reads {values[absurd[0]]:.3g}. {cure}")
        if registers.soc and not 0 <= values[registers.soc] <= 1.001:
            raise DeviceError(f"its state of charge reads {values[registers.soc]:g}, and is a share. Check `scale`")
        currents_a = [abs(values[register]) for register in registers.current_a]
        # Meters differ in whether currents have a sign, so the phase's power gives the sign where it is measured.
        for phase, register in enumerate(registers.phase_power_kw or registers.current_a):
            currents_a[phase] *= -1 if self._sign * values.get(register, 0) < 0 else 1
        power_kw = self._sign * values[registers.power_kw]
        if not registers.phase_power_kw and power_kw >= 0 and max(currents_a, default=0) <= 0:
            currents_a = list(map(abs, currents_a))  # Not all phases can export while the site imports.
        elif power_kw < 0 and min(currents_a, default=0) >= 0 and not values.keys() & set(registers.phase_power_kw):
            currents_a = [-current_a for current_a in currents_a]  # Only the total tells the direction.
        soc = min(values[registers.soc], 1.0) if registers.soc else None
        return DeviceReading(time_s=time_s, power_kw=power_kw, currents_a=tuple(currents_a), soc=soc)

    async def _read(self, address: int, count: int, table: str = "holding") -> list[int] | None:
        """Send one read request. Return None if the device refuses it."""
        read = self._client.read_holding_registers if table == "holding" else self._client.read_input_registers
        answer = await read(address, count=count, device_id=self._spec.unit)
        if answer.isError() and answer.exception_code in _GATEWAY_FAULTS:
            raise DeviceError(f"its gateway answers, but unit {self._spec.unit} behind it does not. Check `unit`")
        return None if answer.isError() or len(answer.registers) != count else list(answer.registers)

    async def _read_words(self, addresses: range, table: str) -> Words:
        if (words := await self._read(addresses.start, len(addresses), table)) is None:
            raise DeviceError(f"it refuses to read the registers {addresses.start} to {addresses.stop - 1}")
        return dict(zip(addresses, words, strict=True))

    async def _read_values(self, registers: Iterable[Register]) -> dict[Register, float | None]:
        values: dict[Register, float | None] = {}
        for table, addresses, members in group_requests(registers):
            words = await self._read_words(addresses, table)
            values |= {register: decode(register, words) for register in members}
        return values

    async def _write(self, register: Register, value: float) -> None:
        """Write a value. The device's scale factor is read first, except for 0, which needs none."""
        needs_factor = register.scale_address is not None and value
        words = await self._read_words(register.span, register.table) if needs_factor else {}
        content = encode(register, value, words) if value else [0] * register.size
        if (await self._client.write_registers(register.address, content, device_id=self._spec.unit)).isError():
            raise DeviceError(f"it refuses to write the register {register.address}")
