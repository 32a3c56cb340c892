"""How feeders act together."""

from pydantic import Field

from codispatch.model.schema.base import Number, Section, Whole


class CityOptions(Section, frozen=True):
    one_plan: bool = False
    """Whether the feeders commit to the sum of their plans, and [cover for one another](city.md#in-operation)."""
    gap: Number = Field(default=5e-4, gt=0, lt=1)
    """The share of the cost within which the [talks on shared limits](city.md#in-the-plan) end."""
    max_rounds: Whole = Field(default=150, ge=1, le=10_000)
    """After how many rounds they end in any case."""
