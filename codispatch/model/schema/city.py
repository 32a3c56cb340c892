"""How feeders act together."""

from pydantic import Field

from codispatch.model.schema.base import Number, Section, Whole


class CityOptions(Section, frozen=True):
    one_plan: bool = False
    gap: Number = Field(default=5e-4, gt=0, lt=1)
    max_rounds: Whole = Field(default=150, ge=1, le=10_000)
