"""Set a charging site's run beside uncontrolled charging, the two usual rules, and perfect foresight."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from codispatch.coordinator.bottlenecks import Bottlenecks
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import latest_like_days
from codispatch.forecast.net_load import net_kw
from codispatch.model.arrays import FloatArray, IntArray, look_up
from codispatch.model.errors import SolveError
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.limits import POWER_SLACK_KW
from codispatch.model.results import Results
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, HOUR_S, Timeline, same_clock_s
from codispatch.report.metrics import car_figures, figures, mean_price_per_kwh
from codispatch.studies.prepare import Prepared

MOST_CAR_STEPS = 1_000_000
_HISTORY_DAYS = 42
_COSTS = ("energy_cost", "demand_cost", "imbalance_cost")
_SHOWN = (*_COSTS, "peak_import_kw", "mismatch_kwh", "over_limit_steps")


def baselines_of(
    prepared: Prepared, results: Results, final_kwh: FloatArray, forecast_kw: FloatArray
) -> dict[str, Any] | None:
    """None unless the study is of a charging site. Adds to the summary's warnings.

    `final_kwh` is each unit's energy at the end, and `forecast_kw` the net load as the days' own plans expected it.
    """
    study, sessions = prepared.study, results.sessions
    unmodelled = study.network or prepared.feeders[0].generators or prepared.assemblies[0].stores
    if unmodelled or not sessions.ended.any() or study.results.baselines is False:
        return None
    warnings = results.summary["warnings"]
    if not study.results.baselines and (sessions.departure - sessions.arrival).sum() / study.step > MOST_CAR_STEPS:
        warnings.append("The site is too large to be compared with other ways of charging. results.baselines insists.")
        return None
    site = _Site(prepared, results, final_kwh, forecast_kw)
    ways = {
        "coordinated": site.way(results.summary, results.summary["cars"], with_batteries=True),
        "uncontrolled": site.uncontrolled(),
        "equal_share": site.by_rule(by_laxity=False),
        "least_laxity": site.by_rule(by_laxity=True),
    }
    try:
        ways["foresight"] = site.with_foresight()
    except SolveError as error:
        warnings.append(f"There is no bound from perfect foresight: {str(error).rstrip('.')}.")
    return ways


class _Site:
    def __init__(self, prepared: Prepared, results: Results, final_kwh: FloatArray, forecast_kw: FloatArray) -> None:
        self._study, self._control, self._run = prepared.study, prepared.control, prepared.control.timeline
        self._feeder, self._assembly, self._rounds = prepared.feeders[0], prepared.assemblies[0], prepared.rounds
        self._final_kwh, self._expected_kw = final_kwh, forecast_kw
        self._rows, self._tolerance_kw = results.feeders, results.summary["tolerance_kw"]
        self._stored_change_kwh = results.summary["stored_change_kwh"]
        self._sources = History.join([own.history(END_OF_TIME_S) for own in self._feeder.sources]).sources
        cars = Sessions.join([own.sessions for own in self._assembly.chargers])
        self._all_cars = cars.take(np.argsort(cars.arrival_s, kind="stable"))
        self._cars = self._arriving(self._run)
        self._ended = self._cars.departure_s <= self._run.end_s

    def way(self, site: dict[str, Any], cars: dict[str, Any], *, with_batteries: bool = False) -> dict[str, Any]:
        short_kwh = cars["wanted_kwh"] - cars["delivered_kwh"]
        per_kwh = self._study.tariff.undelivered_per_kwh
        costs = {"undelivered_cost": (per_kwh or 0) * short_kwh}
        costs["cost"] = sum(site[key] for key in _COSTS) + costs["undelivered_cost"]
        # Delivering less without a price on it, or leaving the batteries emptier, would pass for a saving.
        lacking_kwh = short_kwh * (per_kwh is None) - self._stored_change_kwh * with_batteries
        costs["comparable_cost"] = costs["cost"] + mean_price_per_kwh(self._rows) * lacking_kwh
        return (
            {key: site[key] for key in _SHOWN}
            | costs
            | {key: cars[key] for key in ("delivered_kwh", "short", "under_half", "empty")}
        )

    def uncontrolled(self) -> dict[str, Any]:
        cars, rows = self._cars, self._rows
        reach_kwh = cars.max_power_kw * (cars.departure_s - cars.arrival_s) / HOUR_S
        site = self._figures(rows.uncontrolled_kw, rows.uncontrolled_plan_kw, rows.uncontrolled_within_limits)
        return self.way(site, self._car_figures(np.minimum(cars.energy_kwh, reach_kwh)))

    def by_rule(self, *, by_laxity: bool) -> dict[str, Any]:
        """The batteries are idle. Its schedule is the load's forecast, and the mean that the rule drew on like days."""
        days = _HISTORY_DAYS * DAY_S // self._run.step_s
        past = self._run.window(-days, days)
        port_kw, delivered_kwh = self._charged(self._run, by_laxity)
        limits, load_kw = self._limits(self._run)
        import_kw = load_kw + port_kw.sum(axis=0)
        plan_kw = import_kw
        if not self._control.forecaster.sees_future:
            cars_kw = np.append(self._charged(past, by_laxity)[0].sum(axis=0), port_kw.sum(axis=0))
            plan_kw = np.minimum(self._forecast_kw(past, cars_kw), self._feeder.connection.import_kw)
        within = (limits.excess_kw(port_kw) <= POWER_SLACK_KW).all(axis=0)
        return self.way(self._figures(import_kw, plan_kw, within), self._car_figures(delivered_kwh))

    def with_foresight(self) -> dict[str, Any]:
        """Many schedules are equally good, so it has no count of the cars that are left short."""
        from codispatch.coordinator.foresight import Hindsight

        run, tariff, (limits, load_kw) = self._run, self._control.tariff, self._limits(self._run)
        prices = tariff.prices(run, published_until_s=END_OF_TIME_S, peak_so_far_kw=tariff.peak_so_far_kw)
        if (prices.export_per_kwh > prices.import_per_kwh).any():
            if self._assembly.batteries or self._cars.lends_kwh.any() or (load_kw < 0).any():
                raise SolveError("export pays more than import costs, which is no convex problem")
            prices = prices.convex()
        cars, price = self._cars.take(self._ended), self._study.tariff.undelivered_per_kwh
        import_kw, ended_kwh = Hindsight(run, cars, self._others(), load_kw, limits, prices, price).best()
        delivered_kwh = np.zeros(len(self._cars))
        delivered_kwh[self._ended] = ended_kwh
        way = self.way(self._figures(import_kw, import_kw, True), self._car_figures(delivered_kwh), with_batteries=True)
        return way | dict.fromkeys(("short", "under_half", "empty", "over_limit_steps"))

    def _others(self) -> Flexibility:
        """Batteries end with no less than they did in the run."""
        devices, run = (*self._assembly.batteries, *self._assembly.inverters), self._run
        units = [own.read(own.initial_state(), run, run.start_s).flexibility for own in devices]
        joined = self._feeder.wiring.ports.under(Flexibility.join([Flexibility.empty(run), *units]), self._levels(run))
        return replace(joined, final_kwh=self._final_kwh[joined.unit])

    def _arriving(self, timeline: Timeline) -> Sessions:
        return self._all_cars.arriving(timeline, after_s=timeline.start_s - 1)

    def _levels(self, timeline: Timeline) -> FloatArray:
        levels = [source.series.on(timeline) for source in self._sources]
        return np.nan_to_num(np.reshape(levels, (len(levels), timeline.steps)))

    def _limits(self, timeline: Timeline) -> tuple[Bottlenecks, FloatArray]:
        """What the load leaves under the groups' limits and the connection's, and that load."""
        levels, ports, limit = self._levels(timeline), self._feeder.wiring.ports, self._feeder.connection
        load_kw = net_kw(self._sources, levels)
        connection = Bottlenecks(
            np.ones((1, len(ports))), -limit.export_kw - load_kw[None], limit.import_kw - load_kw[None]
        )
        return Bottlenecks.join([Bottlenecks.of_groups(ports.beside(levels), timeline.steps), connection]), load_kw

    def _charged(self, timeline: Timeline, by_laxity: bool) -> tuple[FloatArray, FloatArray]:
        from codispatch.coordinator.baselines import Stays, charge

        cars, limits = self._arriving(timeline), self._limits(timeline)[0]
        estimate_s = cars.expected_departure_s - HOUR_S * cars.expected_kwh / cars.max_power_kw
        start_s = look_up(*self._stated_starts_s, cars.unit)
        times_s = np.array([cars.arrival_s, cars.departure_s, np.where(np.isnan(start_s), estimate_s, start_s)])
        arrival_s, departure_s, start_s = times_s - timeline.start_s
        stays = Stays(cars.port, arrival_s, departure_s, cars.energy_kwh, cars.max_power_kw, start_s)
        return charge(stays, limits.share, limits.highest_kw, timeline.step_s, by_laxity)

    @cached_property
    def _stated_starts_s(self) -> tuple[IntArray, FloatArray]:
        """Every car's unit, and the latest start that meets what its driver stated."""
        unit = np.concatenate([own.unit for own in self._assembly.chargers])
        return unit, np.concatenate([own.latest_start_s for own in self._assembly.logs])

    def _forecast_kw(self, past: Timeline, cars_kw: FloatArray) -> FloatArray:
        calendar, days_kw = getattr(self._control.forecaster, "calendar", Calendar()), []
        first_s = max(past.start_s, self._all_cars.arrival_s[0] - DAY_S)
        for round_ in self._rounds:
            if round_.kind == "day":
                day = round_.committed
                (back,) = latest_like_days(calendar, day, issued_s=round_.issued_s, count=self._study.plan.scenarios)
                starts_s = [same_clock_s(day.starts_s, -days, day.zone) for days in back]
                like_kw = [cars_kw[(own - past.start_s) // past.step_s] for own in starts_s if own[0] >= first_s]
                load_kw = self._expected_kw[self._run.index(day.start_s) : self._run.index(day.end_s)]
                days_kw.append(load_kw + (np.mean(like_kw, axis=0) if like_kw else 0))
        return np.concatenate(days_kw)

    def _figures(self, import_kw: Any, plan_kw: Any, within_limits: Any) -> dict[str, Any]:
        rows, study = self._rows.assign(actual_kw=import_kw, plan_kw=plan_kw, within_limits=within_limits), self._study
        return figures(
            rows, step_h=self._run.step_h, tolerance_kw=self._tolerance_kw, tariff=study.tariff, zone=study.timezone
        )

    def _car_figures(self, delivered_kwh: FloatArray) -> dict[str, Any]:
        return car_figures(
            pd.DataFrame({"wanted_kwh": self._cars.energy_kwh, "delivered_kwh": delivered_kwh, "ended": self._ended})
        )
