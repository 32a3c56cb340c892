"""A battery's equivalent circuit: Sossan et al. (2016), section IV-C."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from codispatch.model.schema.base import Amount, File, Number, Positive, Section, Share

CIRCUIT_FORMAT = 1
MOST_BRANCHES = 3


class Branch(Section, frozen=True):
    ohm: Positive
    farad: Positive


class CircuitRange(Section, frozen=True):
    """The parameters from the range before up to a state of charge."""

    up_to_soc: Number = Field(default=1, gt=0, le=1)
    voltage_v: Positive  # at rest, in the middle of the range
    series_ohm: Positive
    branches: tuple[Branch, ...] = Field(default=(), max_length=MOST_BRANCHES)


def _covering(ranges: tuple[CircuitRange, ...]) -> tuple[CircuitRange, ...]:
    if not ranges or ranges[-1].up_to_soc != 1 or any(a.up_to_soc >= b.up_to_soc for a, b in pairwise(ranges)):
        raise ValueError("up_to_soc must rise from range to range, and end at 1.")
    return ranges


Ranges = Annotated[tuple[CircuitRange, ...], AfterValidator(_covering)]


class CircuitFile(Section, frozen=True):
    """What `codispatch identify` writes."""

    format: Literal[1]
    ranges: Ranges


class Imperfections(Section, frozen=True):
    """How the simulated battery differs from the controller's model."""

    voltage_noise_v: Amount = 0.5
    parameter_error: Number = Field(default=0.05, ge=0, le=0.5)
    actuation_error: Number = Field(default=0.01, ge=0, le=0.2)
    missing_share: Share = 0


class Circuit(Section, frozen=True):
    ranges: Ranges | None = None
    file: File | None = None
    min_voltage_v: Positive
    max_voltage_v: Positive
    max_current_a: Positive
    max_ramp_a_per_s: Positive | None = None
    converter_efficiency: Number = Field(default=0.98, gt=0.5, le=1)
    margin: Number = Field(default=0.05, ge=0, le=0.5)
    simulated: Imperfections = Imperfections()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.ranges is None) == (self.file is None):
            raise ValueError("give the parameters either in ranges or in a file.")
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError(f"min_voltage_v {self.min_voltage_v:g} is not below max_voltage_v. Lower it.")
        return self
