"""Compare a charging site's run with uncontrolled charging, equal sharing, least laxity first and perfect foresight."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import latest_like_days
from codispatch.forecast.net_load import net_kw
from codispatch.model.arrays import FloatArray, IntArray, look_up
from codispatch.model.errors import SolveError
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.limits import POWER_TOLERANCE_KW
from codispatch.model.results import Results
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, HOUR_S, Timeline, same_clock_s
from codispatch.report.comparable_cost import ADJUSTMENTS, AfterRun, StayValuation, comparable_cost
from codispatch.report.metrics import car_figures, figures, seconds
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.costs import import_limit_kw

MOST_CAR_STEPS = 1_000_000
_HISTORY_DAYS = 42
_SHOWN = (
    *("energy_cost", "demand_cost", "imbalance_cost", "wear_cost", *ADJUSTMENTS, "comparable_cost"),
    *("peak_import_kw", "mismatch_kwh", "over_limit_steps", "undelivered_kwh", "outstanding_kwh"),
)


def baselines_of(
    prepared: Prepared, results: Results, stays: StayValuation, final_kwh: FloatArray, forecast_kw: FloatArray
) -> dict[str, Any] | None:
    """Return the figures of each way of charging, or None unless the study is of a charging site.

    `final_kwh` is each unit's energy at the end, and `forecast_kw` the net load as the days' own plans expected it.
    What stands in the way of a comparison is added to the summary's warnings.
    """
    study = prepared.study
    sessions = results.sessions
    summary = results.summary
    unmodelled = study.network or prepared.feeders[0].generators or prepared.assemblies[0].stores
    if unmodelled or sessions.empty or summary["failed"] or study.results.baselines is False:
        return None
    run, warnings = prepared.config.timeline, summary["warnings"]
    plugged_s = np.minimum(seconds(sessions.departure), run.end_s) - seconds(sessions.arrival)
    if not study.results.baselines and plugged_s.sum() / run.step_s > MOST_CAR_STEPS:
        warnings.append("The site is too large to be compared with other ways of charging. results.baselines insists.")
        return None
    site = _ChargingSite(prepared, results, stays, final_kwh, forecast_kw)
    ways = {
        "coordinated": _shown_figures(summary),
        "uncontrolled": _shown_figures(summary["uncontrolled"]),
        "equal_share": site.by_rule(by_laxity=False),
        "least_laxity": site.by_rule(by_laxity=True),
    }
    try:
        ways["foresight"] = site.with_foresight()
    except SolveError as error:
        warnings.append(f"There is no bound from perfect foresight: {str(error).rstrip('.')}.")
    return ways


def _shown_figures(site: dict[str, Any]) -> dict[str, Any]:
    """Pick the figures of one way of charging from those of a run."""
    return (
        {key: site[key] for key in _SHOWN}
        | {"cost": site["total_cost"] + site["undelivered_cost"]}
        | {key: site["cars"][key] for key in ("delivered_kwh", "short", "under_half", "empty")}
    )


class _ChargingSite:
    """A charging site on one bus, on which the other ways of charging replay the cars of a run."""

    def __init__(
        self, prepared: Prepared, results: Results, stays: StayValuation, final_kwh: FloatArray, forecast_kw: FloatArray
    ) -> None:
        self._prepared = prepared
        self._run = prepared.config.timeline
        self._feeder, self._assembly = prepared.feeders[0], prepared.assemblies[0]
        self._results = results
        self._stays = stays
        self._final_kwh = final_kwh
        self._expected_kw = forecast_kw
        self._sources = History.join([devices.history(END_OF_TIME_S) for devices in self._feeder.sources]).sources
        cars = Sessions.join([chargers.sessions for chargers in self._assembly.chargers])
        self._all_cars = cars.take(np.argsort(cars.arrival_s, kind="stable"))  # The order of the results' sessions.

    def by_rule(self, *, by_laxity: bool) -> dict[str, Any]:
        """Return the figures of equal sharing, or of least laxity first. The batteries are idle.

        The rule's plan is the load's forecast, plus the mean power that the rule drew on like days.
        """
        days = _HISTORY_DAYS * DAY_S // self._run.step_s
        past = self._run.window(-days, days)
        port_kw, delivered_kwh = self._simulate_rule(self._run, by_laxity)
        limits, load_kw = self._limits(self._run)
        import_kw = load_kw + port_kw.sum(axis=0)
        plan_kw = import_kw
        if not self._prepared.config.forecaster.sees_future:
            cars_kw = np.append(self._simulate_rule(past, by_laxity)[0].sum(axis=0), port_kw.sum(axis=0))
            plan_kw = np.minimum(self._forecast_kw(past, cars_kw), self._feeder.connection.import_kw)
        within = (limits.excess_kw(port_kw) <= POWER_TOLERANCE_KW).all(axis=0)
        return self._figures_of(import_kw, plan_kw, within, delivered_kwh, uses_batteries=False)

    def with_foresight(self) -> dict[str, Any]:
        """Return the figures of the cheapest schedule with all the future known.

        Many schedules are equally cheap, so there is no count of the cars that are left short.
        """
        from codispatch.coordinator.baselines.perfect_foresight import LaterCharging, PerfectForesight

        run, tariff = self._run, self._prepared.config.tariff
        limits, load_kw = self._limits(run)
        cars = self._arriving(run)
        prices = tariff.prices(run, known_s=END_OF_TIME_S, peak_so_far_kw=tariff.peak_so_far_kw)
        if (prices.export_per_kwh > prices.import_per_kwh).any():
            if self._assembly.batteries or cars.max_discharge_kwh.any() or (load_kw < 0).any():
                raise SolveError("export pays more than import costs, which is no convex problem")
            prices = prices.convex()
        plugged_in = self._stays.plugged_in
        hours = self._stays.after_run_h[plugged_in]
        after = self._after_run(load_kw)
        import_kw, delivered_kwh, wear_cost = PerfectForesight(
            timeline=run,
            cars=replace(cars, departure_s=np.minimum(cars.departure_s, run.end_s)),
            others=self._other_devices(),
            load_kw=load_kw,
            limits=limits,
            prices=prices,
            undelivered_per_kwh=self._prepared.study.tariff.undelivered_per_kwh,
            later=LaterCharging(
                cars=plugged_in,
                hours=hours,
                most_kwh=self._stays.after_run_kwh[plugged_in],
                per_kwh=self._stays.outstanding_per_kwh[plugged_in],
                other_kw=after.other_kw(hours),
                import_limit_kw=after.import_limit_kw,
            ),
        ).best()
        way = self._figures_of(import_kw, import_kw, True, delivered_kwh, uses_batteries=True, wear_cost=wear_cost)
        return way | dict.fromkeys(("short", "under_half", "empty", "over_limit_steps"))

    def _other_devices(self) -> Flexibility:
        """Return the flexibility of batteries and PV. Batteries must end with no less than they did in the run."""
        devices = (*self._assembly.batteries, *self._assembly.inverters)
        run = self._run
        units = [table.read(table.initial_state(), run, run.start_s).flexibility for table in devices]
        joined = self._feeder.wiring.ports.size_curtailment(
            Flexibility.join([Flexibility.empty(run), *units]), self._profile_values(run)
        )
        return replace(joined, final_kwh=self._final_kwh[joined.unit])

    def _arriving(self, timeline: Timeline) -> Sessions:
        return self._all_cars.arriving(timeline, after_s=timeline.start_s - 1)

    def _profile_values(self, timeline: Timeline) -> FloatArray:
        levels = [source.series.on(timeline) for source in self._sources]
        return np.nan_to_num(np.reshape(levels, (len(levels), timeline.steps)))

    def _limits(self, timeline: Timeline) -> tuple[LinearisedLimits, FloatArray]:
        """Return what the load leaves under the groups' limits and the connection's, and that load."""
        levels = self._profile_values(timeline)
        ports = self._feeder.wiring.ports
        limit = self._feeder.connection
        load_kw = net_kw(self._sources, levels)
        connection = LinearisedLimits(
            np.ones((1, len(ports))), -limit.export_kw - load_kw[None], limit.import_kw - load_kw[None]
        )
        groups = LinearisedLimits.of_groups(ports.net_of_load(levels), timeline.steps)
        return LinearisedLimits.join([groups, connection]), load_kw

    def _simulate_rule(self, timeline: Timeline, by_laxity: bool) -> tuple[FloatArray, FloatArray]:
        """Return each port's power and each car's delivered energy under one of the two rules."""
        from codispatch.coordinator.baselines.charging_rules import ChargingStays, simulate_charging

        cars = self._arriving(timeline)
        limits = self._limits(timeline)[0]
        estimate_s = cars.expected_departure_s - HOUR_S * cars.expected_kwh / cars.max_power_kw
        start_s = look_up(*self._stated_starts_s, cars.unit)
        times_s = np.array([cars.arrival_s, cars.departure_s, np.where(np.isnan(start_s), estimate_s, start_s)])
        arrival_s, departure_s, start_s = times_s - timeline.start_s
        stays = ChargingStays(cars.port, arrival_s, departure_s, cars.energy_kwh, cars.max_power_kw, start_s)
        return simulate_charging(stays, limits.share, limits.highest_kw, timeline.step_s, by_laxity)

    @cached_property
    def _stated_starts_s(self) -> tuple[IntArray, FloatArray]:
        """Every car's unit, and the latest start that meets what its driver stated."""
        unit = np.concatenate([chargers.unit for chargers in self._assembly.chargers])
        return unit, np.concatenate([log.latest_start_s for log in self._assembly.logs])

    def _forecast_kw(self, past: Timeline, cars_kw: FloatArray) -> FloatArray:
        """Return the load's forecast plus the cars' mean power on like days. `cars_kw` starts with `past`."""
        calendar = getattr(self._prepared.config.forecaster, "calendar", Calendar())
        days_kw = []
        first_s = max(past.start_s, self._all_cars.arrival_s[0] - DAY_S)
        for round_ in self._prepared.rounds:
            if round_.kind == "day":
                day = round_.committed
                (back,) = latest_like_days(
                    calendar, day, issued_s=round_.issued_s, count=self._prepared.study.plan.scenarios
                )
                starts_s = [same_clock_s(day.starts_s, -days, day.zone) for days in back]
                like_kw = [
                    cars_kw[(like_s - past.start_s) // past.step_s] for like_s in starts_s if like_s[0] >= first_s
                ]
                load_kw = self._expected_kw[self._run.index(day.start_s) : self._run.index(day.end_s)]
                days_kw.append(load_kw + (np.mean(like_kw, axis=0) if like_kw else 0))
        return np.concatenate(days_kw)

    def _after_run(self, import_kw: FloatArray) -> AfterRun:
        limit_kw = import_limit_kw(self._feeder, self._prepared.study)
        return AfterRun.of(self._results.feeders, import_kw, self._run, self._prepared.study.tariff, limit_kw)

    def _figures_of(
        self,
        import_kw: Any,
        plan_kw: Any,
        within_limits: Any,
        delivered_kwh: FloatArray,
        *,
        uses_batteries: bool,
        wear_cost: float = 0.0,
    ) -> dict[str, Any]:
        """Return the figures of a way of charging, worked out as those of the run itself are."""
        results, study = self._results, self._prepared.study
        site = figures(
            results.feeders.assign(
                actual_kw=import_kw, plan_kw=plan_kw, within_limits=within_limits, wear_cost=wear_cost / self._run.steps
            ),
            step_h=self._run.step_h,
            tolerance_kw=results.summary["tolerance_kw"],
            tariff=study.tariff,
            zone=study.timezone,
        )
        after = self._after_run(import_kw)
        site |= self._stays.figures(delivered_kwh, after if uses_batteries else replace(after, stored_kwh=0.0))
        site["stored_energy_cost"] = results.summary["stored_energy_cost"] if uses_batteries else 0.0
        site["comparable_cost"] = comparable_cost(site)
        site["cars"] = car_figures(results.sessions.assign(delivered_kwh=delivered_kwh))
        return _shown_figures(site)
