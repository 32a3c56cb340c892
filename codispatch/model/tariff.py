"""Prices of imported and exported energy."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series, repeat_last_day
from codispatch.model.timeline import DAY_S, Timeline


@dataclass(frozen=True)
class ImbalancePrices:
    """The prices of the imbalance, actual − plan.

    The first two apply in each step: Appino (3.6). The others apply to each local hour's net: Stai et al. (2020), (17).
    """

    per_kwh: float = 0.0
    per_kw2h: float = 0.0
    up_per_kwh: float = 0.0
    down_per_kwh: float = 0.0


@dataclass(frozen=True, eq=False)
class Prices:
    """The tariff over the T steps of one plan, as the planner knows it."""

    import_per_kwh: FloatArray  # (T,)
    export_per_kwh: FloatArray  # (T,)
    demand_per_kw: float = 0.0  # on the import above the peak so far
    peak_so_far_kw: float = 0.0
    import_per_kw2h: float = 0.0  # per hour, on the squared import; Appino (3.34)
    export_per_kw2h: float = 0.0
    imbalance: ImbalancePrices = ImbalancePrices()

    def convex(self) -> "Prices":
        """Return the prices with export valued at no more than import, which makes the cost convex."""
        return replace(self, export_per_kwh=np.minimum(self.export_per_kwh, self.import_per_kwh))

    def curtailment_penalty_per_kwh(self, deviation_per_kwh: float = 0.0) -> FloatArray:
        """Return a penalty price on curtailing PV that outweighs any energy price plus the price of a deviation.

        It is zero in steps with a negative export price, where curtailing pays.
        """
        return np.where(self.convex().export_per_kwh >= 0, 2 * self.largest + deviation_per_kwh, 0.0)

    @property
    def largest(self) -> float:
        """The largest magnitude of any energy price, or 1 if they are all zero."""
        return float(np.abs([self.import_per_kwh, self.export_per_kwh]).max()) or 1.0


@dataclass(frozen=True, eq=False)
class Tariff:
    """The prices of energy, peak demand and imbalance over a whole run."""

    import_per_kwh: Series
    export_per_kwh: Series
    demand_per_kw: float = 0.0  # on each calendar month's highest import
    import_per_kw2h: float = 0.0
    export_per_kw2h: float = 0.0
    imbalance: ImbalancePrices = ImbalancePrices()
    peak_so_far_kw: float = 0.0  # in the first month, before the run
    known_in_advance: tuple[bool, bool] = (
        False,
        False,
    )  # whether the import and the export price are known for all time

    def prices(self, timeline: Timeline, *, published_until_s: int, peak_so_far_kw: float = 0.0) -> Prices:
        """Return the prices as a planner knows them. A step that is not yet published repeats the day before."""
        day = DAY_S // timeline.step_s
        steps = timeline.window(-day, day + timeline.steps)

        def as_known(series: Series, in_advance: bool) -> FloatArray:
            published = in_advance | (steps.ends_s <= published_until_s)
            return repeat_last_day(np.where(published, series.on(steps), np.nan), steps)[day:]

        return Prices(
            import_per_kwh=as_known(self.import_per_kwh, self.known_in_advance[0]),
            export_per_kwh=as_known(self.export_per_kwh, self.known_in_advance[1]),
            demand_per_kw=self.demand_per_kw,
            peak_so_far_kw=peak_so_far_kw,
            import_per_kw2h=self.import_per_kw2h,
            export_per_kw2h=self.export_per_kw2h,
            imbalance=self.imbalance,
        )
