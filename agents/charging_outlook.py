"""The cars' part in a round of planning, if they wait only for a gain."""

from dataclasses import replace

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.direct import TrackerInputs
from codispatch.coordinator.dispersion.ev_outlook import ChargingOutlook, ExpectedCars
from codispatch.coordinator.dispersion.ev_peak import unavoidable_peak_kw
from codispatch.coordinator.planning.registry import PlanMethod
from codispatch.model.forecast import DECILES, NetLoad
from codispatch.model.plan import Offer, PlanRequest

_WAITING_SHARE_PER_H = 1e-3  # Of the mean price. A smaller gain is not worth an hour's wait.


def with_cost_of_waiting(request: PlanRequest, config: RunConfig, method: PlanMethod, offer: Offer) -> PlanRequest:
    """Return the request in which cars charge as they will: of equally cheap steps, in the earliest."""
    if config.track.method != "economic" or method.aims_at_reliability or not offer.battery.need_kwh[0]:
        return request
    timeline = request.timeline
    mean_per_kwh = float(np.abs(request.prices.import_per_kwh).mean()) or request.prices.largest
    plan_matters = config.target is not None or request.prices.imbalance.is_priced
    cars = request.units
    if not (plan_matters or request.prices.demand_per_kw or np.ptp(request.prices.import_per_kwh)):
        # With nothing to wait for, a car that outstays the horizon takes all its energy at once, and not only a share.
        cars = replace(cars, final_kwh=np.minimum(cars.need_kwh, cars.energy_max_kwh[:, -1]))
    return replace(
        request,
        units=cars,
        waiting_per_kwh=_WAITING_SHARE_PER_H * mean_per_kwh * timeline.step_h * np.arange(timeline.steps, dtype=float),
        only_cars_are_flexible=not (plan_matters or offer.battery.stationary[0] or request.generators is not None),
        # Booking knows no losses. Unless they follow the plan, cars would not wait where it has them wait for those.
        prices_losses=plan_matters or config.forecaster.sees_future,
    )


def charging_outlook(request: PlanRequest, inputs: TrackerInputs, net_load: NetLoad | None) -> ChargingOutlook | None:
    """Return the outlook by which cars book their own steps, or None if they are to follow the plan."""
    timeline = request.timeline
    solved = inputs.solved
    if request.tracking.binding or solved.ports.cars_kw.min(initial=0) < -request.tracking.tolerance_kw:
        return None  # Cars book only their charging, so a plan that discharges them is followed too.
    margin = solved.reserve_margin
    stays = inputs.history.sessions
    batteries = margin.units.take(margin.units.stationary)
    battery_kw = margin.power_kw[margin.units.stationary].sum(axis=0)
    cars_kw = solved.ports.cars_kw
    peak_kw = np.inf
    if request.prices.demand_per_kw:
        import_kw = inputs.grid.import_kva.real
        load_kw = import_kw - cars_kw.sum(axis=0) - battery_kw
        peak_kw = unavoidable_peak_kw(
            stays, timeline, load_kw, battery_kwh=batteries.capacity_kwh.sum(), battery_kw=batteries.rated_kw.sum()
        )
        peak_kw = max(peak_kw, import_kw.max())
    deciles_kw = net_load.power_kw[DECILES] if net_load else np.zeros((9, timeline.steps))
    return ChargingOutlook.of(
        request,
        inputs.grid,
        inputs.grid.import_kva.real + inputs.missing_kw,
        ExpectedCars.of(request, solved.ports.placeholders_kw),
        cars_kw=cars_kw,
        battery_kw=battery_kw,
        kw_per_level=np.array([source.kw_per_level for source in inputs.history.sources]),
        load_margin_kw=deciles_kw[8] - deciles_kw[4],
        peak_kw=peak_kw,
        has_history=bool((stays.departure_s <= inputs.issued_s).any()),
        undelivered_per_kwh=inputs.config.hedging.undelivered_per_kwh
        or float(np.abs(request.prices.import_per_kwh).mean()),
    )
