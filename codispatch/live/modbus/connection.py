"""Share one TCP connection or serial port among the Modbus units behind it, one request at a time."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from codispatch.live.clock import Clock
from codispatch.live.modbus.registers import DeviceError
from codispatch.model.schema.modbus import ModbusDevice, SerialPort

_TCP_TIMEOUT_S = 3.0
_RTU_TIMEOUT_S = 1.5
_SLOW_GATEWAY_S = 0.5  # A gateway that takes this long to report a silent unit has waited for its own timeout.
_BACK_OFF_S = (0, 5, 10, 20, 30)  # After a unit's first, second and later timeouts in a row.
_FRAME_GAP_BITS = 3.5 * 11  # Serial frames are separated by 3.5 characters of silence, and by at least 1.75 ms.
_MIN_FRAME_GAP_S = 0.00175
_GATEWAY_FAULTS = (ExcCodes.GATEWAY_PATH_UNAVIABLE, ExcCodes.GATEWAY_NO_RESPONSE)


@dataclass(frozen=True)
class Unit:
    """A device on a connection. Only the site's meter has priority."""

    number: int
    has_priority: bool


class Connection:
    """The connection to a device or a gateway. It opens when it is needed, and every failure is a `DeviceError`.

    Devices take turns, each for a whole reading or command. The site's meter does not queue: it waits only for the
    request that is underway, and then keeps the line until its reading is complete.
    """

    def __init__(self, spec: ModbusDevice, clock: Clock) -> None:
        self._spec = spec
        self._clock = clock
        self._name = spec.serial.port if spec.serial else f"{spec.host}:{spec.port}"
        self._timeout_s = _RTU_TIMEOUT_S if spec.is_rtu else _TCP_TIMEOUT_S
        self._client: ModbusBaseClient | None = None
        self._numbers = set[int]()
        self._timeouts: dict[int, tuple[int, float]] = {}  # by unit: how many in a row, and the time of the last
        self._last_timed_out = False
        self._line = asyncio.Lock()
        self._queue = asyncio.Lock()
        self._retry = asyncio.Lock()

    def attach(self, number: int, *, has_priority: bool) -> Unit:
        """Add a device by its unit number."""
        self._numbers.add(number)
        return Unit(number, has_priority)

    @asynccontextmanager
    async def turn(self, unit: Unit) -> AsyncIterator[None]:
        """Wait for a unit's turn, within which it may `read` and `write`.

        A silent unit fails at once during its back-off, or while another silent unit is tried. So however many are
        known to be silent, the others wait for one timeout at most.
        """
        is_retry = unit.number in self._timeouts and not unit.has_priority
        if self._backs_off(unit) or (is_retry and self._retry.locked()):
            raise self._no_answer(unit)
        async with self._retry if is_retry else nullcontext(), self._line if unit.has_priority else self._queue:
            if self._backs_off(unit):  # It has timed out while this turn was waiting.
                raise self._no_answer(unit)
            yield

    async def read(self, unit: Unit, address: int, count: int, table: str = "holding") -> list[int] | None:
        """Read registers, or return None if the device refuses."""

        def send(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            read = client.read_holding_registers if table == "holding" else client.read_input_registers
            return read(address, count=count, device_id=unit.number)

        answer = await self._request(unit, send)
        return None if answer.isError() or len(answer.registers) != count else list(answer.registers)

    async def write(self, unit: Unit, address: int, words: list[int]) -> None:
        """Write holding registers."""
        answer = await self._request(unit, lambda client: client.write_registers(address, words, device_id=unit.number))
        if answer.isError():
            raise DeviceError(f"it refuses to write the register {address}")

    def close(self) -> None:
        """Close the connection. The next request opens it again."""
        if self._client:
            self._client.close()

    def _backs_off(self, unit: Unit) -> bool:
        """Return whether a unit that has timed out must not be asked yet.

        pymodbus discards a late answer by its transaction number or its unit. An RTU frame has no such number, so
        the same unit is not asked until a second timeout has passed, even if it has the connection to itself.
        """
        if unit.number not in self._timeouts:
            return False
        count, last_s = self._timeouts[unit.number]
        back_offs_s = _BACK_OFF_S[:2] if unit.has_priority else _BACK_OFF_S
        pause_s = back_offs_s[:count][-1] if len(self._numbers) > 1 else 0
        return 0 <= self._clock() - last_s < max(pause_s, self._timeout_s if self._spec.is_rtu else 0)

    def _count_timeout(self, unit: Unit) -> None:
        count, _ = self._timeouts.get(unit.number, (0, 0.0))
        self._timeouts[unit.number] = count + 1, self._clock()

    def _no_answer(self, unit: Unit) -> DeviceError:
        return DeviceError(f"unit {unit.number} at {self._name} does not answer")

    async def _request(self, unit: Unit, send: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]) -> ModbusPDU:
        """Send one request, and return its answer."""
        async with nullcontext() if unit.has_priority else self._line:
            client = await self._open()
            if serial := self._spec.serial:
                await asyncio.sleep(max(_FRAME_GAP_BITS / serial.baud_rate, _MIN_FRAME_GAP_S))
            sent_s = self._clock()
            try:
                answer = await send(client)
            except (ModbusException, OSError):
                self._count_timeout(unit)
                if self._last_timed_out or len(self._numbers) == 1:  # The connection itself may be what has failed.
                    self.close()
                self._last_timed_out = True
                raise self._no_answer(unit) from None
            self._last_timed_out = False
        is_gateway_fault = answer.isError() and answer.exception_code in _GATEWAY_FAULTS
        if is_gateway_fault and self._clock() - sent_s >= _SLOW_GATEWAY_S:
            self._count_timeout(unit)
        else:
            self._timeouts.pop(unit.number, None)
        if is_gateway_fault:
            raise DeviceError(f"its gateway answers, but unit {unit.number} behind it does not. Check `unit`")
        return answer

    async def _open(self) -> ModbusBaseClient:
        """Return the connected client, which is a new one if the last has lost its connection."""
        if self._client and self._client.connected:
            return self._client
        if serial := self._spec.serial:
            self._client = await _open_serial(serial, self._timeout_s)
            return self._client
        assert self._spec.host is not None
        self._client = AsyncModbusTcpClient(
            self._spec.host,
            port=self._spec.port,
            framer=FramerType.RTU if self._spec.is_rtu else FramerType.SOCKET,
            timeout=self._timeout_s,
            retries=0,
            reconnect_delay=0,
        )
        if not await self._client.connect():
            raise DeviceError(f"{self._name} does not answer")
        return self._client


Connections = dict[str, Connection]
"""A site's connections, by their endpoints."""


async def _open_serial(serial: SerialPort, timeout_s: float) -> ModbusBaseClient:
    """Open a serial port. pymodbus only logs why that fails, so the cause is found here."""
    client = AsyncModbusSerialClient(
        serial.port,
        baudrate=serial.baud_rate,
        parity=serial.parity[0].upper(),
        stopbits=serial.stop_bits,
        timeout=timeout_s,
        retries=0,
        reconnect_delay=0,
    )
    try:
        if await client.connect():
            return client
    except Exception as error:  # pyserial passes on the driver's errors, whose classes depend on the platform.
        cure = "Check `baud_rate`, `parity` and `stop_bits`"
        raise DeviceError(f"the serial port {serial.port} refuses its settings. {cure}") from error
    if not os.access(serial.port, os.F_OK):
        raise DeviceError(f"there is no serial port {serial.port}. Check the adapter, and `serial.port`")
    if not os.access(serial.port, os.R_OK | os.W_OK):
        cure = "Add this user to the port's group, which is often dialout"
        raise DeviceError(f"there is no permission to use the serial port {serial.port}. {cure}")
    raise DeviceError(f"{serial.port} is in use, or is no serial port. Stop the other program, or check `serial.port`")
