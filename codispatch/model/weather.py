"""Weather that a forecast may draw on."""

from dataclasses import dataclass

from codispatch.model.series import Series

IRRADIANCE = "irradiance"
"""The name under which `similar_days` looks for it."""


@dataclass(frozen=True, eq=False)
class Weather:
    """One quantity, in any unit. The whole series stays private, so that no forecast can read too far ahead."""

    name: str
    _series: Series
    known_ahead_s: int  # zero for a measurement

    def known_at(self, time_s: int) -> Series:
        return self._series.known_at(time_s + self.known_ahead_s)
