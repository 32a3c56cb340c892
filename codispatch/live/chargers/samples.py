"""Read the meter values of either OCPP version, as the `ocpp` library passes them on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from codispatch.model.ports import PHASES

_REGISTER = "Energy.Active.Import.Register"
_CURRENT = "Current.Import"
_POWER = "Power.Active.Import"
MEASURANDS = f"{_REGISTER},{_CURRENT},{_POWER}"
_MAX_PLAUSIBLE = {_REGISTER: 1e13, _CURRENT: 2e3, _POWER: 2e6}  # In Wh, A and W.

Fields = dict[str, Any]


@dataclass(frozen=True)
class SampledValues:
    """The meter values of one message: all energy readings in order, and the latest current and power."""

    registers_wh: tuple[float, ...] = ()
    stamp: str = ""  # the time of the current and power; empty if the message has neither
    phase_a: tuple[float, ...] | None = None  # where the charger tells the phases apart
    current_a: float | None = None  # where it names no phase
    power_kw: float | None = None


def parse_meter_values(meter_values: Sequence[Fields]) -> SampledValues:
    """Extract the energy readings, currents and power from a message's list of meter values."""
    registers_wh = []
    latest = dict[str, Any]()
    for group in meter_values:
        samples = dict(_valid_samples(group["sampled_value"]))
        if (register_wh := _total(samples, _REGISTER)) is not None:
            registers_wh.append(register_wh)
        phase_a = [samples.get((_CURRENT, phase)) for phase in PHASES]
        power_w = _total(samples, _POWER)
        by_phase = any(current_a is not None for current_a in phase_a)
        if by_phase or power_w is not None or (_CURRENT, "") in samples:
            latest = {
                "stamp": group["timestamp"],
                "phase_a": tuple(current_a or 0.0 for current_a in phase_a) if by_phase else None,
                "current_a": samples.get((_CURRENT, "")),
                "power_kw": None if power_w is None else power_w / 1000,
            }
    return SampledValues(tuple(registers_wh), **latest)


def _total(samples: dict[tuple[str, str], float], measurand: str) -> float | None:
    """Return the value that names no phase, or else the sum over the phases."""
    phases = [samples[measurand, phase] for phase in PHASES if (measurand, phase) in samples]
    return samples.get((measurand, ""), sum(phases) if phases else None)


def _valid_samples(sampled: Sequence[Fields]) -> Iterator[tuple[tuple[str, str], float]]:
    """Yield each value in Wh, A or W, with its measurand and phase.

    Values are skipped if they are cryptographically signed, measured in the car, no number, or implausible.
    """
    for sample in sampled:
        measurand = sample.get("measurand", _REGISTER)
        unit = sample.get("unit_of_measure", sample)
        if measurand not in _MAX_PLAUSIBLE or sample.get("format") == "SignedData" or sample.get("location") == "EV":
            continue
        try:
            value = float(sample["value"]) * 10.0 ** unit.get("multiplier", 0)
        except (ValueError, OverflowError):
            continue
        value *= 1000 if unit.get("unit", "").startswith("k") else 1
        if 0 <= value <= _MAX_PLAUSIBLE[measurand]:
            yield (measurand, sample.get("phase", "").removesuffix("-N")), value
