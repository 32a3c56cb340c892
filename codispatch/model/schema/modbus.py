"""The Modbus devices of a site file. docs/live-meters.md describes every key."""

import os
import re
from ipaddress import ip_address
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from codispatch.model.schema.base import Number, Section, Whole, as_list

MOST_REGISTERS = 125
"""The most registers that one Modbus request can read."""

Port = Annotated[Whole, Field(ge=0, le=65535)]
Address = Annotated[Whole, Field(ge=0, le=65535)]


class Register(Section, frozen=True):
    """A value in Modbus registers: their content × `scale` × 10 to the power of the register at `scale_address`."""

    address: Address
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"] = "int16"
    scale: Number = 1
    scale_address: Address | None = None
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] = "big"

    @property
    def size(self) -> int:
        """The number of 16-bit registers that hold the value."""
        return int(self.type[-2:]) // 16

    @property
    def span(self) -> range:
        """The range of addresses that covers the value and its scale factor."""
        factor = self.address if self.scale_address is None else self.scale_address
        return range(min(self.address, factor), max(self.address + self.size, factor + 1))

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if not self.scale:
            raise ValueError("scale must not be 0.")
        if len(self.span) > MOST_REGISTERS or self.span.stop > 65536:
            raise ValueError(f"the value and its factor must fit in one request of {MOST_REGISTERS} registers.")
        return self


class Constant(Section, frozen=True):
    """A fixed value that is written to a register."""

    address: Address
    value: Whole = Field(ge=0, le=65535)


PhaseRegisters = Annotated[tuple[Register, ...], BeforeValidator(as_list), Field(max_length=3)]


class Registers(Section, frozen=True):
    """The register map of a meter, a PV plant or a battery. A power has a sign, or is its import minus its export."""

    power_kw: Register | None = None
    import_power_kw: Register | None = None
    export_power_kw: Register | None = None
    phase_power_kw: PhaseRegisters = ()
    phase_import_power_kw: PhaseRegisters = ()
    phase_export_power_kw: PhaseRegisters = ()
    current_a: PhaseRegisters = ()
    soc: Register | None = None
    set_power_kw: Register | None = None
    revert_s: Register | None = None
    enable: tuple[Constant, ...] = ()
    release: tuple[Constant, ...] = ()


class SerialPort(Section, frozen=True):
    """A serial port and its settings. A character has eight data bits."""

    port: str
    baud_rate: Whole = Field(default=9600, ge=1200, le=1_000_000)
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Whole = Field(default=1, ge=1, le=2)

    @field_validator("port")
    @classmethod
    def _is_device_name(cls, port: str) -> str:
        if not re.fullmatch(r"/[^\0]+|COM\d+", port) or "://" in port:
            raise ValueError("is no serial port. Write its whole path, such as /dev/ttyUSB0.")
        return port


class ModbusDevice(Section, frozen=True):
    """A meter, a PV plant or a battery that is reached over TCP or a serial port."""

    host: str | None = None
    port: Port = 502
    framing: Literal["tcp", "rtu"] = "tcp"
    serial: SerialPort | None = None
    unit: Whole = Field(default=1, ge=0, le=255)
    invert: bool = False
    battery_only: bool = False
    registers: Registers | None = None

    @property
    def is_rtu(self) -> bool:
        """Whether the frames are those of Modbus RTU, which carry no transaction number."""
        return self.serial is not None or self.framing == "rtu"

    @property
    def endpoint(self) -> str:
        """The host and port, or the serial port with its links resolved. Devices that share it share a connection."""
        return os.path.realpath(self.serial.port) if self.serial else f"{self.host}:{self.port}".lower()

    @model_validator(mode="after")
    def _has_one_connection(self) -> Self:
        if self.host is None and self.serial is None:
            raise ValueError("say how it is connected. Give `host`, or `serial` for a serial port.")
        if self.host and self.serial:
            raise ValueError("has both `host` and `serial`. Remove one of them.")
        if self.serial and "port" in self.model_fields_set:
            raise ValueError("`port` is the TCP port of a `host`. Remove it.")
        if self.serial and "framing" in self.model_fields_set and self.framing != "rtu":
            raise ValueError("a serial port always carries RTU frames. Remove `framing`.")
        if self.is_rtu and not self.unit:
            raise ValueError("unit 0 is the broadcast of Modbus RTU, which no device answers. Set the device's `unit`.")
        return self

    @field_validator("host")
    @classmethod
    def _is_host_name_or_address(cls, host: str | None) -> str | None:
        if host is not None and not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.ASCII):
            try:
                ip_address(host)
            except ValueError:
                raise ValueError("is no host name or IP address. Write that alone, and the port in `port`.") from None
        return host
