"""The problem that the economic tracker solves: the stationary batteries as one, behind a load that is uncertain."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codispatch.coordinator.aggregation.simulate import SolvedSchedule
from codispatch.coordinator.aggregation.summed_battery import BATTERY, CAR, CURTAILMENT, kind_of, summed_battery
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.tracking.economic.limit_reserve import NEGLIGIBLE_SHARE, needed_energy_kwh
from codispatch.coordinator.tracking.economic.step_decision import StepTerms
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.cost import energy_cost_per_h
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.timeline import DAY_S

ENERGY_POINTS = 25

_LEAST_FOLLOW_SHARE = 0.01  # Of the dearest price: what following is worth even to batteries without losses.
_FOLLOW_BUDGET = 0.0025  # Of the expected bill: the most that following may cost, beyond what the tariff pays for it.
_TIE_SHARE = 0.02  # Of the price of following: what is left of it in the steps that the budget does not cover.
_SPREAD_ERRORS = 2.0  # A miss of this many standard deviations costs twice as much at the margin as a small one.
_NEW_PEAK_FACTOR = 1.5  # The price above the paid peak over that of leaving the plan, so following raises no peak.
_PEAK_HOURS = 2.0  # How long a peak is taken to last, to turn the demand charge into a price on energy.
_PEAK_QUANTILE = 0.6  # The share of the paths on which the batteries could hold the expected peak.
_SQUARED_PRICE_SAMPLES = 6


@dataclass(frozen=True, eq=False)
class StorageProblem:
    """The costs and bounds of T steps, and N equally likely paths of the load. The cars count as load."""

    steps: Any  # a `StepTerms.table()`
    load_kw: FloatArray  # (T,) the import without batteries and curtailment, for the mean forecast
    scheduled_import_kw: FloatArray  # (T,) that with them, as they are scheduled
    errors_kw: FloatArray  # (N, T)
    error_size_kw: FloatArray  # (T,) the errors' standard deviation, as their mean size gives it
    car_error_kw: float  # the mean size of the cars' errors over all steps, since a car may come at any hour
    energy_kwh: float  # at the start
    final_per_kwh: float  # the value of the energy that is left at the horizon's end
    samples: int  # see `best_power`

    @classmethod
    def of(cls, mean: PlanRequest, solved: SolvedSchedule, grid: GridModel, *, binding: bool) -> "StorageProblem":
        """State the problem around some schedules for the mean forecast, and their load flow.

        If the plan is `binding`, following it outweighs all money. Otherwise it is worth the batteries' losses.
        """
        prices, imbalance, timeline = mean.prices, mean.prices.imbalance, mean.timeline
        margin = solved.reserve_margin
        kind = kind_of(margin.units, mean.ports)
        battery = summed_battery(margin.units.take(kind == BATTERY))
        scheduled_kw = margin.power_kw[kind == BATTERY].sum(axis=0)
        load_kw = grid.import_kva.real - scheduled_kw - margin.power_kw[kind == CURTAILMENT].sum(axis=0)
        errors_kw = _errors_kw(mean, margin.power_kw[kind == CAR].sum(axis=0))
        error_size_kw = np.sqrt(np.pi / 2) * np.abs(errors_kw).mean(axis=0)
        low_kw, high_kw = _within_network(mean, grid, battery, scheduled_kw)

        # In an idle step, as between two cars, stored energy waits for the next load, if there ever is one.
        tolerance_kw = mean.tracking.tolerance_kw
        marginal_per_kwh = np.where(
            (load_kw >= -tolerance_kw) & (load_kw > tolerance_kw).any(),
            prices.import_per_kwh + 2 * prices.import_per_kw2h * load_kw,
            prices.export_per_kwh + 2 * prices.export_per_kw2h * load_kw,
        )
        final_per_kwh = max(float(marginal_per_kwh[-(DAY_S // timeline.step_s) :].mean()), 0)
        dearest_per_kwh = max(prices.largest, float(np.abs(marginal_per_kwh).max()))
        efficiency = float(battery.efficiency[0])
        wear_per_kwh = float(battery.wear_per_kwh[0])
        losses_per_kwh = (1 / efficiency - efficiency) * final_per_kwh + _LEAST_FOLLOW_SHARE * dearest_per_kwh
        above_per_kwh, below_per_kwh = imbalance.above_per_kwh, imbalance.below_per_kwh
        peak_per_kwh = prices.demand_per_kw / _PEAK_HOURS
        # Each of these two prices outweighs all before it.
        binding_per_kwh = 4 * (dearest_per_kwh + wear_per_kwh + peak_per_kwh)
        squared_per_kwh = 2 * imbalance.per_kw2h * battery.rated_kw[0]
        limit_per_kwh = 4 * (binding_per_kwh + above_per_kwh + below_per_kwh + squared_per_kwh)

        committed = (np.arange(timeline.steps) < (mean.tracking.until or timeline.steps)).astype(float)
        follow_per_kwh = committed * (binding_per_kwh if binding else losses_per_kwh)
        spread_kw = _SPREAD_ERRORS * error_size_kw.mean() * (not mean.tracking.counts_steps)
        # Leaving out the PV where curtailing it cannot pay makes the dynamic programme several times quicker.
        least_per_kwh = np.minimum(prices.import_per_kwh, prices.export_per_kwh) - below_per_kwh
        has_squares = prices.import_per_kw2h or prices.export_per_kw2h or imbalance.per_kw2h
        may_curtail = (least_per_kwh < 0) | np.isfinite(mean.band.export_kw) | bool(has_squares)
        lowest_kwh, highest_kwh = battery.energy_min_kwh.min(), battery.energy_max_kwh.max()
        terms = StepTerms(
            step_h=timeline.step_h,
            import_per_kwh=prices.import_per_kwh,
            export_per_kwh=prices.export_per_kwh,
            import_per_kw2h=prices.import_per_kw2h,
            export_per_kw2h=prices.export_per_kw2h,
            above_per_kwh=committed * above_per_kwh,
            below_per_kwh=committed * below_per_kwh,
            imbalance_per_kw2h=committed * imbalance.per_kw2h,
            follow_per_kwh=follow_per_kwh,
            follow_per_kw2h=follow_per_kwh / (2 * spread_kw) if spread_kw else 0.0,
            paid_peak_kw=prices.peak_so_far_kw if peak_per_kwh else np.inf,
            above_paid_peak_per_kwh=_NEW_PEAK_FACTOR * losses_per_kwh,
            expected_peak_kw=_expected_peak_kw(mean, battery, load_kw + errors_kw) if peak_per_kwh else np.inf,
            above_expected_peak_per_kwh=peak_per_kwh,
            import_limit_kw=mean.tracked_band.import_kw,
            export_limit_kw=mean.tracked_band.export_kw,
            limit_per_kwh=limit_per_kwh,
            jump_kw=mean.tracking.jump_kw - mean.margin_kw.min(),
            curtailable_kw=may_curtail * margin.units.power_max_kw[kind == CURTAILMENT].sum(axis=0),
            power_min_kw=low_kw,
            power_max_kw=high_kw,
            energy_min_kwh=battery.energy_min_kwh[0],
            reserve_kwh=battery.energy_due_kwh[0],
            kept_for_peak_kwh=battery.energy_min_kwh[0] + mean.tracking.kept_for_peak_kwh,
            energy_max_kwh=battery.energy_max_kwh[0],
            efficiency=efficiency,
            retention=float(battery.retention[0]),
            wear_per_kwh=wear_per_kwh,
            grid_start_kwh=lowest_kwh,
            grid_step_kwh=(highest_kwh - lowest_kwh) / (ENERGY_POINTS - 1) or 1.0,
        )
        return cls(
            steps=terms.table(),
            load_kw=load_kw,
            scheduled_import_kw=grid.import_kva.real,
            errors_kw=errors_kw,
            error_size_kw=error_size_kw,
            car_error_kw=0.0 if mean.tracking.car_errors_kw is None else np.abs(mean.tracking.car_errors_kw).mean(),
            energy_kwh=float(battery.energy_kwh[0]),
            final_per_kwh=final_per_kwh,
            samples=_SQUARED_PRICE_SAMPLES if has_squares else 0,
        )

    def within_loss_budget(self) -> "StorageProblem":
        """Return the problem in which the batteries spend only a small share of the bill on following the plan.

        Where the imbalance has a price, that takes the place of the batteries' own. Elsewhere they follow in the steps
        that are forecast best, as far as the budget goes. Half of an error is charged and half discharged, so following
        costs the losses on half of its size.
        """
        steps = self.steps.copy()
        priced_per_kwh = (steps["above_per_kwh"] + steps["below_per_kwh"]) / 2
        unpriced_per_kwh = np.maximum(steps["follow_per_kwh"] - priced_per_kwh, 0)
        cost_per_h = unpriced_per_kwh * np.maximum(np.abs(self.errors_kw).mean(axis=0), self.car_error_kw) / 2
        tariff = (steps[price] for price in ("import_per_kwh", "export_per_kwh", "import_per_kw2h", "export_per_kw2h"))
        budget_per_h = _FOLLOW_BUDGET * abs(energy_cost_per_h(self.scheduled_import_kw, *tariff).sum())
        order = np.argsort(cost_per_h, kind="stable")
        share = np.ones(len(steps))
        share[order[cost_per_h[order].cumsum() > budget_per_h]] = _TIE_SHARE
        steps["follow_per_kwh"] = share * unpriced_per_kwh
        steps["follow_per_kw2h"] *= share * (priced_per_kwh > 0)  # A miss that is free need not be spread.
        return replace(self, steps=steps)


def _errors_kw(mean: PlanRequest, cars_kw: FloatArray) -> FloatArray:
    """Return the paths of the forecast's error, on none of which the cars draw less than nothing.

    Batteries would otherwise keep room for a surplus that cannot come. The cars' mean power stays as it is.
    """
    errors_kw, car_errors_kw = mean.tracking.errors_kw, mean.tracking.car_errors_kw
    if errors_kw is None or car_errors_kw is None:
        return np.zeros((1, len(cars_kw))) if errors_kw is None else errors_kw
    cars_kw = np.maximum(cars_kw, 0)
    paths_kw = np.maximum(cars_kw + car_errors_kw, 0)
    return errors_kw - car_errors_kw + cars_kw * (ratio(paths_kw, paths_kw.mean(axis=0), otherwise=1) - 1)


def _within_network(
    mean: PlanRequest, grid: GridModel, battery: Flexibility, scheduled_kw: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Shrink the batteries' power range towards their schedule, so that the network's limits hold for the mean load.

    Each port has a part of the range by its rating, and uses as much of that as the tightest limit over it allows.
    """
    assert mean.port_kw is not None
    limits = LinearisedLimits.of_network(grid).unsigned(grid.power_kw).net_of_load(grid.power_kw)
    rated_kw = np.where(mean.ports.stores, mean.port_kw, 0)
    port_share = ratio(rated_kw, rated_kw.sum(), otherwise=0)
    bounds_kw = []
    for bound_kw, headroom_kw in ((battery.power_min_kw, limits.lowest_kw), (battery.power_max_kw, limits.highest_kw)):
        range_kw = bound_kw[0] - scheduled_kw
        usable = ratio(headroom_kw, np.outer(limits.flow_kw(port_share), range_kw), otherwise=1).clip(0, 1)
        by_port = np.ones((len(port_share), len(range_kw)))
        for row in np.flatnonzero((usable < 1).any(axis=1)):
            under = limits.share[row] > NEGLIGIBLE_SHARE
            by_port[under] = np.minimum(by_port[under], usable[row])
        bounds_kw.append(scheduled_kw + np.einsum("m,mt->t", port_share, by_port) * range_kw)
    return bounds_kw[0], np.maximum(*bounds_kw)


def _expected_peak_kw(mean: PlanRequest, battery: Flexibility, paths_kw: FloatArray) -> float:
    """Return the lowest peak, from the month's so far up, that the batteries could hold on most paths; by bisection."""
    usable_kwh = (battery.energy_max_kwh - battery.energy_min_kwh).max()
    stored_kwh = battery.energy_kwh[0] - battery.energy_min_kwh.min()
    rated_kw, efficiency = float(battery.rated_kw[0]), float(battery.efficiency[0])
    high_kw = float(np.quantile(paths_kw.max(axis=1), _PEAK_QUANTILE))
    low_kw = high_kw - rated_kw
    for _ in range(12):
        peak_kw = (low_kw + high_kw) / 2
        needed_kwh = needed_energy_kwh(peak_kw - paths_kw, battery.step_h, rated_kw, efficiency, np.inf, 0.0)
        held = (needed_kwh[:, 0] <= stored_kwh) & (needed_kwh.max(axis=1) <= usable_kwh)
        held &= paths_kw.max(axis=1) <= peak_kw + rated_kw
        low_kw, high_kw = (low_kw, peak_kw) if held.mean() >= _PEAK_QUANTILE else (peak_kw, high_kw)
    return max(high_kw, mean.prices.peak_so_far_kw)
