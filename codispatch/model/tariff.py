"""Prices of imported and exported energy."""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.series import Series, repeat_last_day
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline, clock_s, local_time, midnight_s

DEFAULT_IMPORT_PER_KWH = 0.30
_ROUNDING = 1e-9
_TIE_SHARE = 1e-3  # Of the largest price.


@dataclass(frozen=True)
class ImbalancePrices:
    """The prices of the imbalance, actual − plan.

    The first two apply in each step: Appino (3.6). The others apply to each local hour's net: Stai et al. (2020), (17).
    """

    per_kwh: float = 0.0
    per_kw2h: float = 0.0
    up_per_kwh: float = 0.0
    down_per_kwh: float = 0.0

    @property
    def is_priced(self) -> bool:
        """Whether any imbalance costs something."""
        return self != ImbalancePrices()

    @property
    def above_per_kwh(self) -> float:
        """The price of a step's import above the plan, if no other step of its hour makes up for it."""
        return self.per_kwh + self.up_per_kwh

    @property
    def below_per_kwh(self) -> float:
        """The same for an import below the plan."""
        return self.per_kwh + self.down_per_kwh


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
    exports: BoolArray | bool = False  # (T,) the direction that a plan is to take where `export_pays_more`

    @property
    def export_pays_more(self) -> BoolArray:
        """Whether export pays more than import costs, which makes a step's cost concave. Shape (T,)."""
        return self.export_per_kwh > self.import_per_kwh

    def directed(self, import_kw: FloatArray, tolerance_kw: float = 0.0) -> "Prices":
        """Return the prices with the directions of an import. A step within the tolerance of zero keeps its own."""
        return replace(self, exports=np.where(np.abs(import_kw) > tolerance_kw, import_kw < 0, self.exports))

    def convex(self) -> "Prices":
        """Return prices with a convex cost: where export pays more, that of the step's direction applies either way."""
        import_per_kwh = np.where(self.export_pays_more & self.exports, self.export_per_kwh, self.import_per_kwh)
        return replace(
            self, import_per_kwh=import_per_kwh, export_per_kwh=np.minimum(self.export_per_kwh, import_per_kwh)
        )

    def curtailment_penalty_per_kwh(self, deviation_per_kwh: float = 0.0) -> FloatArray:
        """Return a penalty price on curtailing PV that outweighs any energy price plus the price of a deviation.

        It is zero in steps with a negative export price, where curtailing pays.
        """
        return np.where(self.convex().export_per_kwh >= 0, 2 * self.largest + deviation_per_kwh, 0.0)

    @property
    def deviation_per_kwh(self) -> float:
        """The mean price of the two sides of an imbalance, and a little more, so that a tie goes to the plan."""
        imbalance = self.imbalance
        return imbalance.per_kwh + (imbalance.up_per_kwh + imbalance.down_per_kwh) / 2 + _TIE_SHARE * self.largest

    @property
    def largest(self) -> float:
        """The largest magnitude of any energy price, or 1 if they are all zero."""
        return float(np.abs([self.import_per_kwh, self.export_per_kwh]).max()) or 1.0


@dataclass(frozen=True, order=True)
class Publication:
    """The moment at which a day's prices become known, and the time up to which they reach."""

    time_s: int
    until_s: int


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
    published_minute: tuple[int | None, int | None] = (None, None)
    """When a day's import and export prices are published, on the clock of the day before. None if always known."""

    def prices(self, timeline: Timeline, *, known_s: int, peak_so_far_kw: float = 0.0) -> Prices:
        """Return the prices as they are known at a time. A step that is not yet published repeats the day before.

        If no day before is known either, the price is flat, and such that export pays no more than import costs.
        """
        day = DAY_S // timeline.step_s
        steps = timeline.window(-day, day + timeline.steps)

        def as_known(series: Series, minute: int | None) -> FloatArray:
            published = steps.ends_s <= published_until_s(minute, known_s, timeline.zone)
            return repeat_last_day(np.where(published, series.on(steps), np.nan), steps)[day:]

        import_per_kwh = as_known(self.import_per_kwh, self.published_minute[0])
        export_per_kwh = as_known(self.export_per_kwh, self.published_minute[1])
        import_per_kwh[np.isnan(import_per_kwh)] = np.nanmax(export_per_kwh, initial=DEFAULT_IMPORT_PER_KWH)
        export_per_kwh[np.isnan(export_per_kwh)] = import_per_kwh.min(initial=0)
        return Prices(
            import_per_kwh=import_per_kwh,
            export_per_kwh=export_per_kwh,
            demand_per_kw=self.demand_per_kw,
            peak_so_far_kw=peak_so_far_kw,
            import_per_kw2h=self.import_per_kw2h,
            export_per_kw2h=self.export_per_kw2h,
            imbalance=self.imbalance,
        )

    def publications(self, period: Timeline) -> list[Publication]:
        """Return the publications that are worth new schedules, for the period's days and the day after, in order.

        Energy that is moved out of a committed step gains the difference of two prices, and pays for an imbalance. So a
        day is left out if its prices and those of the day before differ by no more than that, or if the file lacks it.
        """
        zone, imbalance = period.zone, self.imbalance
        imbalance_per_kwh = imbalance.per_kwh + min(imbalance.up_per_kwh, imbalance.down_per_kwh)
        days = [day for day, _ in period.days()]
        days.append(days[-1] + timedelta(days=1))
        found = set()
        for series, minute in zip((self.import_per_kwh, self.export_per_kwh), self.published_minute, strict=True):
            if minute is None:
                continue
            for day in days:
                day_before = day - timedelta(days=1)
                first = period.index(midnight_s(day_before, zone))
                steps = period.window(first, period.index(midnight_s(day + timedelta(days=1), zone)) - first)
                per_kwh = series.on(steps)
                given = ~np.isnan(per_kwh)
                until_s = int(steps.ends_s[given].max(initial=0))
                if until_s > midnight_s(day, zone) and np.ptp(per_kwh[given]) > imbalance_per_kwh + _ROUNDING:
                    found.add(Publication(clock_s(day_before, minute, zone), until_s))
        return sorted(found)


def published_until_s(published_minute: int | None, time_s: int, zone: str) -> int:
    """Return up to when prices are known at a time, if each day's are published at that minute of the day before."""
    if published_minute is None or time_s >= END_OF_TIME_S:
        return END_OF_TIME_S
    today = local_time(time_s, zone).date()
    tomorrow_is_known = time_s >= clock_s(today, published_minute, zone)
    return midnight_s(today + timedelta(days=1 + tomorrow_is_known), zone)
