"""Turn the values of a device's registers into its power, currents and state of charge.

`sign` is −1 for a device whose power is inverted. A value that is missing or implausible raises `DeviceError`.
"""

from collections.abc import Mapping

from codispatch.live.modbus.registers import DeviceError
from codispatch.live.modbus.sunspec import RegisterMap
from codispatch.model.schema.modbus import Register

_MAX_PLAUSIBLE = 1e5  # In kW or A.

Values = Mapping[Register, float | None]
"""Each register's scaled value, or None if the device marks it as not implemented."""

_Terms = list[tuple[int, Register]]
"""The registers that add up to a power, each with its sign."""


def registers_to_read(registers: RegisterMap) -> list[Register]:
    """Return the registers that make up a reading."""
    powers = [register for terms in (_total(registers), *_phases(registers)) for _, register in terms]
    return [*powers, *registers.current_a, *([registers.soc] if registers.soc else [])]


def power_kw(registers: RegisterMap, values: Values, sign: int) -> float:
    """Return the total power, which is the sum of the phases if it has no register of its own."""
    terms = _total(registers) or [term for phase in _phases(registers) for term in phase]
    return sign * sum(direction * _checked(register, values) for direction, register in terms)


def phase_power_kw(registers: RegisterMap, values: Values, sign: int) -> tuple[float, ...]:
    """Return the power of each phase, or nothing unless every phase has one."""
    powers_kw = _phase_powers_kw(registers, values, sign)
    if None in powers_kw:
        return ()
    if not _has_currents(registers, values):  # Beside currents only their signs count, so any scale will do.
        for phase in _phases(registers):
            for _, register in phase:
                _checked(register, values)
    return tuple(power or 0.0 for power in powers_kw)


def currents_a(registers: RegisterMap, values: Values, sign: int) -> tuple[float, ...]:
    """Return the current of each phase, which is negative for export, or nothing if the device measures none.

    Meters differ in whether currents have a sign, so the phase's power gives the sign where it is measured.
    """
    if not _has_currents(registers, values):
        return ()
    currents = [sign * _checked(register, values) for register in registers.current_a]
    total_kw = power_kw(registers, values, sign)
    phases_kw = _phase_powers_kw(registers, values, sign)
    if any(power is not None for power in phases_kw):
        directions = [power or 0.0 for power in phases_kw]
    elif phases_kw or min(currents) >= 0 or max(currents) <= 0:
        directions = [total_kw] * len(currents)  # Only the total tells the direction.
    else:
        directions = currents
    return tuple(-abs(current) if way < 0 else abs(current) for current, way in zip(currents, directions, strict=True))


def soc(registers: RegisterMap, values: Values) -> float | None:
    """Return the state of charge, or None if the device has none."""
    if registers.soc is None:
        return None
    if not 0 <= (share := _checked(registers.soc, values)) <= 1.001:
        raise DeviceError(f"its state of charge reads {share:g}, and is a share. Check `scale`")
    return min(share, 1.0)


def _total(registers: RegisterMap) -> _Terms:
    terms = ((1, registers.power_kw), (1, registers.import_power_kw), (-1, registers.export_power_kw))
    return [(direction, register) for direction, register in terms if register]


def _phases(registers: RegisterMap) -> list[_Terms]:
    if registers.phase_power_kw:
        return [[(1, register)] for register in registers.phase_power_kw]
    pairs = zip(registers.phase_import_power_kw, registers.phase_export_power_kw, strict=True)
    return [[(1, imported), (-1, exported)] for imported, exported in pairs]


def _phase_powers_kw(registers: RegisterMap, values: Values, sign: int) -> list[float | None]:
    """Return the power of each phase, with None for one that is not implemented."""
    return [
        sign * sum(direction * (values[register] or 0.0) for direction, register in terms)
        if all(values[register] is not None for _, register in terms)
        else None
        for terms in _phases(registers)
    ]


def _has_currents(registers: RegisterMap, values: Values) -> bool:
    """Return whether the device measures currents. If only some are missing it does, and the reading fails."""
    return any(values[register] is not None or not registers.currents_optional for register in registers.current_a)


def _checked(register: Register, values: Values) -> float:
    if (value := values[register]) is None:
        raise DeviceError(f"the register {register.address} reads as not implemented")
    if abs(value) > _MAX_PLAUSIBLE:
        cure = "Check its `type`, `word_order` and `scale`"
        raise DeviceError(f"the register {register.address} reads {value:.3g}. {cure}")
    return value
