"""Prices of imported and exported energy."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series, repeat_last_day
from codispatch.model.timeline import DAY_S, Timeline


@dataclass(frozen=True)
class ImbalancePrices:
    """On actual − plan: Appino (3.6) in each step, and Stai et al. (2020), (17), on the net of each local hour."""

    per_kwh: float = 0.0
    per_kw2h: float = 0.0
    up_per_kwh: float = 0.0
    down_per_kwh: float = 0.0


@dataclass(frozen=True, eq=False)
class Prices:
    import_per_kwh: FloatArray  # (T,)
    export_per_kwh: FloatArray  # (T,)
    demand_per_kw: float = 0.0  # on the import above the peak so far
    peak_so_far_kw: float = 0.0
    import_per_kw2h: float = 0.0  # per hour, on the squared import; Appino (3.34)
    export_per_kw2h: float = 0.0
    imbalance: ImbalancePrices = ImbalancePrices()

    def convex(self) -> "Prices":
        """Export valued at no more than import, which a convex planner needs."""
        return replace(self, export_per_kwh=np.minimum(self.export_per_kwh, self.import_per_kwh))

    def curtailment_penalty_per_kwh(self, pull_per_kwh: float = 0.0) -> FloatArray:
        """A toll that outweighs any price and a further pull, unless export has a negative price."""
        return np.where(self.convex().export_per_kwh >= 0, 2 * self.largest + pull_per_kwh, 0.0)

    @property
    def largest(self) -> float:
        """The scale of the prices; 1 if they are all zero."""
        return float(np.abs([self.import_per_kwh, self.export_per_kwh]).max()) or 1.0


@dataclass(frozen=True, eq=False)
class Tariff:
    import_per_kwh: Series
    export_per_kwh: Series
    demand_per_kw: float = 0.0  # on each calendar month's highest import
    import_per_kw2h: float = 0.0
    export_per_kw2h: float = 0.0
    imbalance: ImbalancePrices = ImbalancePrices()
    peak_so_far_kw: float = 0.0  # in the first month, before the run
    known_in_advance: tuple[bool, bool] = (False, False)  # whether each of the two prices is known for all time

    def prices(self, timeline: Timeline, *, published_until_s: int, peak_so_far_kw: float = 0.0) -> Prices:
        """The prices as a planner knows them. A step that is not yet published repeats the day before."""
        day = DAY_S // timeline.step_s
        steps = timeline.window(-day, day + timeline.steps)
        import_per_kwh, export_per_kwh = (
            repeat_last_day(np.where(standing | (steps.ends_s <= published_until_s), series.on(steps), np.nan), steps)
            for series, standing in zip((self.import_per_kwh, self.export_per_kwh), self.known_in_advance, strict=True)
        )
        squared = self.import_per_kw2h, self.export_per_kw2h
        return Prices(
            import_per_kwh[day:], export_per_kwh[day:], self.demand_per_kw, peak_so_far_kw, *squared, self.imbalance
        )
