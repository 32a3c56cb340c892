"""Compare the run of a site on one bus with no control, the simple rules and perfect foresight."""

from dataclasses import replace
from typing import Any

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import latest_like_days
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import SolveError
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import POWER_TOLERANCE_KW
from codispatch.model.results import Results
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, same_clock_s
from codispatch.report.comparable_cost import ADJUSTMENTS, AfterRun, StayValuation, comparable_cost, stored_energy_cost
from codispatch.report.metrics import car_figures, figures, seconds
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.costs import import_limit_kw
from codispatch.studies.results.simple_rules import BATTERY_RULES, CAR_RULES, Operation, SitePeriod

MOST_UNIT_STEPS = 1_000_000
_HISTORY_DAYS = 42
_SHOWN = (
    *("energy_cost", "demand_cost", "imbalance_cost", "wear_cost", *ADJUSTMENTS, "comparable_cost"),
    *("peak_import_kw", "mismatch_kwh", "over_limit_steps", "undelivered_kwh", "outstanding_kwh"),
)


def baselines_of(
    prepared: Prepared, results: Results, stays: StayValuation, final_kwh: FloatArray, forecast_kw: FloatArray
) -> dict[str, Any] | None:
    """Return the figures of each way of running the site, or None unless it is one bus with cars or batteries.

    `final_kwh` is each unit's energy at the end, and `forecast_kw` the net load as the days' own plans expected it.
    What stands in the way of a comparison is added to the summary's warnings.
    """
    study = prepared.study
    assembly = prepared.assemblies[0]
    sessions = results.sessions
    summary = results.summary
    rules = CAR_RULES * (not sessions.empty) + BATTERY_RULES * bool(assembly.batteries)
    unmodelled = study.network or prepared.feeders[0].generators or assembly.stores
    if unmodelled or not rules or summary["failed"] or study.results.baselines is False:
        return None
    run = prepared.config.timeline
    plugged_s = np.minimum(seconds(sessions.departure), run.end_s) - seconds(sessions.arrival)
    unit_steps = plugged_s.sum() / run.step_s + len(assembly.batteries) * run.steps
    if not study.results.baselines and unit_steps > MOST_UNIT_STEPS:
        summary["warnings"].append("The site is too large to be compared with simple rules. results.baselines insists.")
        return None
    site = _Comparison(prepared, results, stays, forecast_kw)
    ways = {"coordinated": _shown_figures(summary), "uncontrolled": _shown_figures(summary["uncontrolled"])}
    ways |= {rule: site.by_rule(rule) for rule in rules}
    try:
        ways["foresight"] = site.with_foresight(final_kwh)
    except SolveError as error:
        summary["warnings"].append(f"There is no bound from perfect foresight: {str(error).rstrip('.')}.")
    return ways


def _shown_figures(site: dict[str, Any]) -> dict[str, Any]:
    """Pick the figures of one way of running the site from those of a run."""
    return (
        {key: site[key] for key in _SHOWN}
        | {"cost": site["total_cost"] + site["undelivered_cost"]}
        | {key: site["cars"][key] for key in ("delivered_kwh", "short", "under_half", "empty")}
    )


class _Comparison:
    """Works out the figures of other ways of running a site, as those of the run itself are."""

    def __init__(self, prepared: Prepared, results: Results, stays: StayValuation, forecast_kw: FloatArray) -> None:
        self._prepared = prepared
        self._run = prepared.config.timeline
        self._results = results
        self._stays = stays
        self._forecast_kw = forecast_kw
        history = _HISTORY_DAYS * DAY_S // self._run.step_s
        self._site = SitePeriod(prepared, self._run)
        self._past = SitePeriod(prepared, self._run.window(-history, history))

    def by_rule(self, rule: str) -> dict[str, Any]:
        """Return the figures of a rule. Its plan is the load's forecast, plus its mean power on like days."""
        operation = self._site.under(rule)
        controlled_kw = operation.port_kw.sum(axis=0)
        plan_kw = self._site.load_kw + controlled_kw
        if not self._prepared.config.forecaster.sees_future:
            past_kw = self._past.under(rule).port_kw.sum(axis=0)
            band = self._prepared.feeders[0].connection.over(self._run.steps)
            plan_kw = band.clip(self._forecast_kw + self._mean_on_like_days(np.append(past_kw, controlled_kw)))
        stored_kwh = operation.stored_kwh
        charged_kwh = np.diff(stored_kwh).clip(min=0)
        cost = stored_energy_cost(self._results.feeders, stored_kwh[-1] - stored_kwh[0], charged_kwh, self._run.step_h)
        return self._figures_of(operation, plan_kw, cost, uses_batteries=rule in BATTERY_RULES)

    def with_foresight(self, final_kwh: FloatArray) -> dict[str, Any]:
        """Return the figures of the cheapest schedule with all the future known.

        Batteries must end with no less than in the run. Many schedules are equally cheap, so there is no count of the
        cars that are left short.
        """
        from codispatch.coordinator.baselines.perfect_foresight import LaterCharging, PerfectForesight

        run = self._run
        site = self._site
        tariff = self._prepared.config.tariff
        summary = self._results.summary
        ends_kwh = [final_kwh[table.unit].sum() for table in self._prepared.assemblies[0].batteries]
        plugged_in = self._stays.plugged_in
        hours = self._stays.after_run_h[plugged_in]
        after = self._after_run(site.load_kw)
        port_kw, delivered_kwh, wear_cost = PerfectForesight(
            timeline=run,
            cars=replace(site.cars, departure_s=np.minimum(site.cars.departure_s, run.end_s)),
            others=Flexibility.join([replace(site.batteries, final_kwh=np.array(ends_kwh)), site.inverters]),
            load_kw=site.load_kw,
            limits=site.limits,
            prices=tariff.prices(run, known_s=END_OF_TIME_S, peak_so_far_kw=tariff.peak_so_far_kw),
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
        operation = Operation(port_kw, delivered_kwh, np.array([sum(ends_kwh)]), wear_cost)
        plan_kw = site.load_kw + port_kw.sum(axis=0)
        way = self._figures_of(operation, plan_kw, summary["stored_energy_cost"], uses_batteries=True)
        return way | dict.fromkeys(("short", "under_half", "empty"))

    def _mean_on_like_days(self, power_kw: FloatArray) -> FloatArray:
        """Return, for each step of the run, the mean of a power on like days. `power_kw` starts with the past."""
        past = self._past.timeline
        calendar = getattr(self._prepared.config.forecaster, "calendar", Calendar())
        count = self._prepared.study.plan.scenarios
        first_s = max(past.start_s, self._past.data_from_s)
        days_kw = []
        for round_ in self._prepared.rounds:
            if round_.kind == "day":
                day = round_.committed
                (back,) = latest_like_days(calendar, day, issued_s=round_.issued_s, count=count)
                starts_s = [same_clock_s(day.starts_s, -days, day.zone) for days in back]
                steps = [(like_s - past.start_s) // past.step_s for like_s in starts_s if like_s[0] >= first_s]
                days_kw.append(power_kw[np.array(steps)].mean(axis=0) if steps else np.zeros(day.steps))
        return np.concatenate(days_kw)

    def _after_run(self, import_kw: FloatArray) -> AfterRun:
        limit_kw = import_limit_kw(self._prepared.feeders[0], self._prepared.study)
        return AfterRun.of(self._results.feeders, import_kw, self._run, self._prepared.study.tariff, limit_kw)

    def _figures_of(
        self, operation: Operation, plan_kw: FloatArray, stored_cost: float, *, uses_batteries: bool
    ) -> dict[str, Any]:
        results = self._results
        study = self._prepared.study
        import_kw = self._site.load_kw + operation.port_kw.sum(axis=0)
        rows = results.feeders.assign(
            actual_kw=import_kw,
            plan_kw=plan_kw,
            within_limits=(self._site.limits.excess_kw(operation.port_kw) <= POWER_TOLERANCE_KW).all(axis=0),
            wear_cost=operation.wear_cost / self._run.steps,
        )
        tolerance_kw = results.summary["tolerance_kw"]
        site = figures(
            rows, step_h=self._run.step_h, tolerance_kw=tolerance_kw, tariff=study.tariff, zone=study.timezone
        )
        usable_kwh = max(operation.stored_kwh[-1] - rows.stored_min_kwh.iloc[-1], 0) if uses_batteries else 0
        after = replace(self._after_run(import_kw), stored_kwh=float(usable_kwh))
        site |= self._stays.figures(operation.delivered_kwh, after)
        site["stored_energy_cost"] = stored_cost
        site["comparable_cost"] = comparable_cost(site)
        site["cars"] = car_figures(results.sessions.assign(delivered_kwh=operation.delivered_kwh))
        return _shown_figures(site)
