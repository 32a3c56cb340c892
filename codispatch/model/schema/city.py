"""The study's `city` section."""

from pydantic import Field

from codispatch.model.schema.base import Number, Section, Whole


class CityOptions(Section, frozen=True):
    """The coordination of several feeders."""

    one_plan: bool = False
    """Whether the feeders commit to the sum of their plans, and [cover for one another](city.md#in-operation)."""
    gap: Number = Field(default=5e-4, gt=0, lt=1)
    """The relative optimality gap at which the [allocation of shared limits](city.md#in-the-plan) stops."""
    max_rounds: Whole = Field(default=150, ge=1, le=10_000)
    """The most iterations that this allocation may take."""
