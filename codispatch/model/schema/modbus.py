"""The Modbus devices of a site file. docs/live-meters.md describes every key."""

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
    type: Literal["int16", "uint16", "int32", "uint32", "float32"] = "int16"
    scale: Number = 1
    scale_address: Address | None = None
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] = "big"

    @property
    def size(self) -> int:
        """The number of 16-bit registers that hold the value."""
        return 1 if self.type.endswith("16") else 2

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


class Registers(Section, frozen=True):
    """The register map of a meter or a battery."""

    power_kw: Register
    current_a: Annotated[tuple[Register, ...], BeforeValidator(as_list), Field(max_length=3)] = ()
    phase_power_kw: Annotated[tuple[Register, ...], BeforeValidator(as_list)] = ()
    soc: Register | None = None
    set_power_kw: Register | None = None
    revert_s: Register | None = None
    enable: tuple[Constant, ...] = ()


class ModbusDevice(Section, frozen=True):
    """A meter or a battery that is reached by Modbus TCP."""

    host: str
    port: Port = 502
    unit: Whole = Field(default=1, ge=0, le=255)
    invert: bool = False
    registers: Registers | None = None

    @field_validator("host")
    @classmethod
    def _is_host_name_or_address(cls, host: str) -> str:
        if not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.ASCII):
            try:
                ip_address(host)
            except ValueError:
                raise ValueError("is no host name or IP address. Write that alone, and the port in `port`.") from None
        return host
