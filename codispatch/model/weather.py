"""Weather series that a forecast may use."""

from dataclasses import dataclass

from codispatch.model.series import Series

IRRADIANCE = "irradiance"
"""The name of the weather series that `similar_days` reads."""


@dataclass(frozen=True, eq=False)
class Weather:
    """One weather quantity, in any unit. The whole series is private, so that no forecast can read too far ahead."""

    name: str
    _series: Series
    known_ahead_s: int  # zero for a measurement

    def known_at(self, time_s: int) -> Series:
        """Return the part of the series that is known at `time_s`."""
        return self._series.known_at(time_s + self.known_ahead_s)
