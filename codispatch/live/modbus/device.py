"""Read and command one Modbus device."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from codispatch.live.clock import Clock
from codispatch.live.modbus import measurements, sunspec
from codispatch.live.modbus.connection import Connection, Connections
from codispatch.live.modbus.registers import DeviceError, Words, decode, encode, group_requests
from codispatch.live.modbus.sunspec import RegisterMap
from codispatch.model.schema.modbus import Constant, ModbusDevice, Register


@dataclass(frozen=True)
class DeviceReading:
    """One reading of a meter, PV plant or battery."""

    time_s: float
    power_kw: float
    currents_a: tuple[float, ...]  # Negative only where the meter shows that a phase exports. Empty if not measured.
    soc: float | None
    phase_power_kw: tuple[float, ...] = ()  # Empty unless every phase has one.


class DeviceClient:
    """The Modbus client for one device.

    `poll`, `set_power` and `release` raise nothing when the device fails. They leave the cause in `fault` or
    `write_fault`.
    """

    def __init__(
        self, spec: ModbusDevice, kind: str, clock: Clock, max_age_s: float, connections: Connections | None = None
    ) -> None:
        """`kind` is load, pv, battery, or meter for the site's meter. A site's devices get the same `connections`."""
        self._spec = spec
        self._kind = kind
        self._clock = clock
        self._max_age_s = max_age_s
        connections = Connections() if connections is None else connections
        self._connection = connections.setdefault(spec.endpoint, Connection(spec, clock))
        self._unit = self._connection.attach(spec.unit, has_priority=kind == "meter")
        self._register_map: RegisterMap | None = None
        self._last: DeviceReading | None = None
        self._reverts_to_zero = False
        self.fault = "it has not answered yet"
        self.write_fault = ""
        self.polled = False

    @property
    def reverts_to_zero(self) -> bool:
        """Whether the battery is known to idle after its revert time.

        That is read back with each set-point. Any fault ends the knowledge, since the battery may have restarted.
        """
        return self._reverts_to_zero

    def reading(self, now_s: float) -> DeviceReading | None:
        """Return the latest reading, or None if it is too old."""
        return self._last if self._last and 0 <= now_s - self._last.time_s <= self._max_age_s else None

    async def poll(self) -> None:
        """Take a new reading."""
        try:
            async with self._connection.turn(self._unit):
                registers = await self._usable_registers()
                time_s = self._clock()
                values = await self._read_values(measurements.registers_to_read(registers))
            self._last = DeviceReading(
                time_s=time_s,
                power_kw=measurements.power_kw(registers, values, self._sign),
                currents_a=measurements.currents_a(registers, values, self._sign),
                soc=measurements.soc(registers, values),
                phase_power_kw=measurements.phase_power_kw(registers, values, self._sign),
            )
            self.fault = ""
        except DeviceError as error:
            self.fault = self._reset_after(error)
        self.polled = True

    async def set_power(self, power_kw: float, revert_s: float) -> bool:
        """Send a battery a set-point that reverts after `revert_s`, and return whether it was accepted.

        The revert timer is written first and read back, so no set-point reaches a battery that would keep it for ever.
        Batteries differ in which write restarts the timer. So the set-point and `enable` are written even if they are
        unchanged, unless the battery has shown that its timer restarted.
        """
        try:
            async with self._connection.turn(self._unit):
                registers = await self._usable_registers()
                assert registers.set_power_kw is not None
                has_restarted = await self._arm_timer(registers, revert_s)
                await self._write(registers.set_power_kw, self._sign * power_kw, only_changes=has_restarted)
                await self._write_constants(registers.enable, only_changes=has_restarted)
            self.write_fault = ""
        except DeviceError as error:
            self.write_fault = self._reset_after(error)
        return not self.write_fault

    async def release(self) -> bool:
        """Hand a battery back to its own control, and return whether it accepted. Other devices need nothing."""
        if self._kind != "battery":
            return True
        try:
            async with self._connection.turn(self._unit):
                self._reverts_to_zero = False
                registers = await self._registers()
                assert registers.set_power_kw is not None
                await self._write(registers.set_power_kw, 0)
                await self._write_constants(registers.release)
            self.write_fault = ""
        except DeviceError as error:
            self.write_fault = self._reset_after(error)
        return not self.write_fault

    def close(self) -> None:
        """Close the connection, for all devices that share it. The next request opens it again."""
        self._connection.close()

    @property
    def _sign(self) -> int:
        return -1 if self._spec.invert else 1

    def _reset_after(self, error: DeviceError) -> str:
        """Return the cause for the operator, and forget the device's models and settings, which a restart changes."""
        self._register_map = None
        self._reverts_to_zero = False
        return str(error)

    async def _registers(self) -> RegisterMap:
        """Return the register map: that of the site file, or else the one from SunSpec."""
        if self._register_map is None and (given := self._spec.registers):
            self._register_map = RegisterMap(**dict(given))
        if self._register_map is None:
            self._register_map = await sunspec.discover(partial(self._connection.read, self._unit), self._kind)
        return self._register_map

    async def _usable_registers(self) -> RegisterMap:
        """Return the register map, unless it would count PV as the battery's power, and curtail it by a set-point."""
        registers = await self._registers()
        if registers.is_hybrid and not self._spec.battery_only:
            raise DeviceError(
                "it is a hybrid inverter, whose SunSpec power and set-point include its PV. Give the battery's own "
                "`registers`, list it as PV instead, or set `battery_only` if no PV is connected"
            )
        return registers

    async def _arm_timer(self, registers: RegisterMap, revert_s: float) -> bool:
        """Set what the battery reverts to and when, and return whether it shows that a running timer has restarted."""
        assert registers.revert_s is not None
        settings = dict(registers.revert_to_zero)
        remaining = [registers.remaining_s] if registers.remaining_s else []
        before = await self._read_values([*settings, *remaining])
        for register, value in settings.items():
            if before[register] != value:
                await self._write(register, value)
        await self._write(registers.revert_s, revert_s)
        after = await self._read_values([*settings, *remaining, registers.revert_s])
        if not 0 < (after[registers.revert_s] or 0) <= revert_s:
            raise DeviceError(f"it does not keep a revert time of {revert_s:g} s")
        self._reverts_to_zero = bool(settings) and settings.items() <= after.items()
        return any(0 < (before[register] or 0) < (after[register] or 0) <= revert_s for register in remaining)

    async def _read_words(self, addresses: range, table: str) -> Words:
        if (words := await self._connection.read(self._unit, addresses.start, len(addresses), table)) is None:
            raise DeviceError(f"it refuses to read the registers {addresses.start} to {addresses.stop - 1}")
        return dict(zip(addresses, words, strict=True))

    async def _read_values(self, registers: Iterable[Register]) -> dict[Register, float | None]:
        values: dict[Register, float | None] = {}
        for table, addresses, members in group_requests(registers):
            words = await self._read_words(addresses, table)
            values |= {register: decode(register, words) for register in members}
        return values

    async def _write(self, register: Register, value: float, *, only_changes: bool = False) -> None:
        """Write a value. The device's scale factor is read first, except for 0, which needs none."""
        needs_factor = register.scale_address is not None and value
        words = await self._read_words(register.span, register.table) if needs_factor or only_changes else {}
        content = encode(register, value, words) if value else [0] * register.size
        if not only_changes or content != [words[register.address + offset] for offset in range(register.size)]:
            await self._connection.write(self._unit, register.address, content)

    async def _write_constants(self, constants: Iterable[Constant], *, only_changes: bool = False) -> None:
        for constant in constants:
            register = Register(address=constant.address, type="uint16")
            await self._write(register, constant.value, only_changes=only_changes)
