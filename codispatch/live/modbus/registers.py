"""Convert between numbers and the contents of Modbus registers."""

import struct
from collections.abc import Iterable, Mapping
from math import isfinite

from codispatch.model.schema.modbus import MOST_REGISTERS, Register

_STRUCT_CODES = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
_NOT_IMPLEMENTED = {f"int{bits}": -(2 ** (bits - 1)) for bits in (16, 32, 64)}  # A float's marker is NaN.
_NOT_IMPLEMENTED |= {f"uint{bits}": 2**bits - 1 for bits in (16, 32, 64)}

Words = Mapping[int, int]
"""The contents of 16-bit registers, by address."""


class DeviceError(Exception):
    """A device does not deliver or accept what it should. The message is for the operator."""


def group_requests(registers: Iterable[Register]) -> list[tuple[str, range, list[Register]]]:
    """Group registers into read requests, each given as its table, its addresses and its registers.

    A value and its scale factor are always in the same request. No request covers a gap between registers, since a
    device may refuse to read there.
    """
    groups: list[tuple[str, range, list[Register]]] = []
    for register in sorted(registers, key=lambda register: (register.table, register.span.start)):
        if groups:
            table, addresses, members = groups[-1]
            joined = range(addresses.start, max(addresses.stop, register.span.stop))
            if table == register.table and register.span.start <= addresses.stop and len(joined) <= MOST_REGISTERS:
                groups[-1] = table, joined, [*members, register]
                continue
        groups.append((register.table, register.span, [register]))
    return groups


def _scale_factor(register: Register, words: Words) -> float | None:
    """Return a register's scale, or None if the device's factor is not implemented or is beyond SunSpec's 10^±10."""
    if register.scale_address is None:
        return register.scale
    (exponent,) = struct.unpack(">h", struct.pack(">H", words[register.scale_address]))
    return register.scale * 10.0**exponent if abs(exponent) <= 10 else None


def decode(register: Register, words: Words) -> float | None:
    """Return a register's scaled value, or None if the device marks it as not implemented."""
    parts = [words[register.address + offset] for offset in range(register.size)]
    parts = parts if register.word_order == "big" else parts[::-1]
    (content,) = struct.unpack(f">{_STRUCT_CODES[register.type]}", struct.pack(f">{len(parts)}H", *parts))
    scale = _scale_factor(register, words)
    missing = scale is None or content == _NOT_IMPLEMENTED.get(register.type) or not isfinite(content)
    return None if missing else content * scale


def encode(register: Register, value: float, words: Words) -> list[int]:
    """Return the words to write for a value. Integers round towards zero, so a set-point is never larger than asked."""
    if (scale := _scale_factor(register, words)) is None:
        raise DeviceError(f"the scale factor at {register.scale_address} is not implemented")
    content = value / scale if register.type.startswith("float") else int(round(value / scale, 6))
    try:
        parts = list(struct.unpack(f">{register.size}H", struct.pack(f">{_STRUCT_CODES[register.type]}", content)))
    except (struct.error, OverflowError):
        raise DeviceError(f"{value:g} does not fit the {register.type} at {register.address}") from None
    return parts if register.word_order == "big" else parts[::-1]
