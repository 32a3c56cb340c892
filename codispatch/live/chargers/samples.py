"""Read the meter values of either OCPP version, as the `ocpp` library passes them on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

_REGISTER, _CURRENT, _POWER = "Energy.Active.Import.Register", "Current.Import", "Power.Active.Import"
MEASURANDS = f"{_REGISTER},{_CURRENT},{_POWER}"
_LARGEST = {_REGISTER: 1e13, _CURRENT: 2e3, _POWER: 2e6}  # In Wh, A and W.
_PHASES = ("L1", "L2", "L3")

Fields = dict[str, Any]


@dataclass(frozen=True)
class Values:
    """The energy readings in order, and the last of the others."""

    registers_wh: tuple[float, ...] = ()
    stamp: str = ""
    phase_a: tuple[float, ...] | None = None  # where the charger tells the phases apart
    current_a: float | None = None
    power_kw: float | None = None


def read_values(meter_values: Sequence[Fields]) -> Values:
    registers_wh, latest = [], dict[str, Any]()
    for group in meter_values:
        found = dict(_numbers(group["sampled_value"]))
        if (register_wh := _total(found, _REGISTER)) is not None:
            registers_wh.append(register_wh)
        phase_a, power_w = [found.get((_CURRENT, phase)) for phase in _PHASES], _total(found, _POWER)
        by_phase = any(own is not None for own in phase_a)
        if by_phase or power_w is not None or (_CURRENT, "") in found:
            latest = {
                "stamp": group["timestamp"],
                "phase_a": tuple(own or 0.0 for own in phase_a) if by_phase else None,
                "current_a": found.get((_CURRENT, "")),
                "power_kw": None if power_w is None else power_w / 1000,
            }
    return Values(tuple(registers_wh), **latest)


def _total(found: dict[tuple[str, str], float], measurand: str) -> float | None:
    phases = [found[measurand, phase] for phase in _PHASES if (measurand, phase) in found]
    return found.get((measurand, ""), sum(phases) if phases else None)


def _numbers(sampled: Sequence[Fields]) -> Iterator[tuple[tuple[str, str], float]]:
    """By measurand and phase. What is signed, no number or out of all range is left out."""
    for own in sampled:
        measurand, unit = own.get("measurand", _REGISTER), own.get("unit_of_measure", own)
        if measurand not in _LARGEST or own.get("format") == "SignedData" or own.get("location") == "EV":
            continue
        try:
            value = float(own["value"]) * 10.0 ** unit.get("multiplier", 0)
        except (ValueError, OverflowError):
            continue
        value *= 1000 if unit.get("unit", "").startswith("k") else 1
        if 0 <= value <= _LARGEST[measurand]:
            yield (measurand, own.get("phase", "").removesuffix("-N")), value
