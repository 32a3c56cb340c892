"""A battery's equivalent circuit: Sossan et al. (2016), section IV-C."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from codispatch.model.schema.base import Amount, File, Number, Positive, Section, Share

CIRCUIT_FORMAT = 1
MOST_BRANCHES = 3


class Branch(Section, frozen=True):
    ohm: Positive
    """Its resistance."""
    farad: Positive
    """Its capacitance."""


class CircuitRange(Section, frozen=True):
    """The parameters from the range before up to a state of charge."""

    up_to_soc: Number = Field(default=1, gt=0, le=1)
    """Where the range ends. It rises from range to range, and ends at 1."""
    voltage_v: Positive
    """At rest, in the middle of the range."""
    series_ohm: Positive
    """The series resistance."""
    branches: tuple[Branch, ...] = Field(default=(), max_length=MOST_BRANCHES)
    """Up to three RC branches."""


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
    """The standard deviation of the measurement."""
    parameter_error: Number = Field(default=0.05, ge=0, le=0.5)
    """Each true resistance and time constant is off by up to this share, and the voltage at rest by a tenth of it."""
    actuation_error: Number = Field(default=0.01, ge=0, le=0.2)
    """The standard deviation of the power in each tick, as a share of its set-point. It is cut at three times that."""
    missing_share: Share = 0
    """Of the ticks, in which current and voltage are not measured."""


class Circuit(Section, frozen=True):
    """A battery's [equivalent circuit](real-time.md#a-battery-with-a-circuit). It needs either `ranges` or `file`."""

    ranges: Ranges | None = None
    """The parameters, by the state of charge."""
    file: File | None = None
    """The [file](identification.md) that holds them."""
    min_voltage_v: Positive
    """The lowest voltage on the DC side."""
    max_voltage_v: Positive
    """The highest voltage on the DC side."""
    max_current_a: Positive
    """On the DC side."""
    max_ramp_a_per_s: Positive | None = None
    """The fastest change of that current."""
    converter_efficiency: Number = Field(default=0.98, gt=0.5, le=1)
    """Each way."""
    margin: Number = Field(default=0.05, ge=0, le=0.5)
    """The share of the limits that the controller leaves unused."""
    simulated: Imperfections = Imperfections()
    """The errors of the simulated battery."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.ranges is None) == (self.file is None):
            raise ValueError("give the parameters either in ranges or in a file.")
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError(f"min_voltage_v {self.min_voltage_v:g} is not below max_voltage_v. Lower it.")
        return self
