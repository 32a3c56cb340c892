"""The parameters of a battery's equivalent-circuit model: Sossan et al. (2016), section IV-C."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from codispatch.model.schema.base import Amount, File, Number, Positive, Section, Share

CIRCUIT_FORMAT = 1
MOST_BRANCHES = 3


class Branch(Section, frozen=True):
    """A resistor and a capacitor in parallel."""

    ohm: Positive
    """The resistance."""
    farad: Positive
    """The capacitance."""


class CircuitRange(Section, frozen=True):
    """The parameters for one range of the state of charge, which begins where the previous range ends."""

    up_to_soc: Number = Field(default=1, gt=0, le=1)
    """The state of charge at which the range ends. It rises from range to range, and ends at 1."""
    voltage_v: Positive
    """The open-circuit voltage in the middle of the range."""
    series_ohm: Positive
    """The series resistance."""
    branches: tuple[Branch, ...] = Field(default=(), max_length=MOST_BRANCHES)
    """Up to three RC branches."""


def _cover_all_soc(ranges: tuple[CircuitRange, ...]) -> tuple[CircuitRange, ...]:
    if not ranges or ranges[-1].up_to_soc != 1 or any(a.up_to_soc >= b.up_to_soc for a, b in pairwise(ranges)):
        raise ValueError("up_to_soc must rise from range to range, and end at 1.")
    return ranges


Ranges = Annotated[tuple[CircuitRange, ...], AfterValidator(_cover_all_soc)]


class CircuitFile(Section, frozen=True):
    """The file of parameters that `codispatch identify` writes."""

    format: Literal[1]
    ranges: Ranges


class Imperfections(Section, frozen=True):
    """How the simulated battery differs from the controller's model."""

    voltage_noise_v: Amount = 0.5
    """The standard deviation of the voltage measurement."""
    parameter_error: Number = Field(default=0.05, ge=0, le=0.5)
    """Each true resistance and time constant is off by up to this share, and the open-circuit voltage by a tenth of it.
    """
    actuation_error: Number = Field(default=0.01, ge=0, le=0.2)
    """The standard deviation of the power in each tick, as a share of its set-point. It is cut at three times that."""
    missing_share: Share = 0
    """The share of ticks in which current and voltage are not measured."""


class Circuit(Section, frozen=True):
    """A battery's [equivalent circuit](real-time.md#a-battery-with-a-circuit). It needs either `ranges` or `file`."""

    ranges: Ranges | None = None
    """The parameters for each range of the state of charge."""
    file: File | None = None
    """A [file](identification.md) that holds the parameters."""
    min_voltage_v: Positive
    """The lowest voltage on the DC side."""
    max_voltage_v: Positive
    """The highest voltage on the DC side."""
    max_current_a: Positive
    """The highest current on the DC side."""
    max_ramp_a_per_s: Positive | None = None
    """The fastest change of the DC current."""
    converter_efficiency: Number = Field(default=0.98, gt=0.5, le=1)
    """The converter's efficiency in each direction."""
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
