"""The dispersion rules, which decide how one set-point for a fleet is shared among its units.

A rule does not share one set-point. It builds a `MeritOrder`, which says in what order units raise their power as the
fleet's set-point rises, and so answers every set-point that a tracker may try. All rules share this frame, from the
lowest set-point up:

    A. Batteries and cars rise from their floor to the power that their required energy needs: breakpoint `REQUIRED`.
    B. Cars that should charge early, as a precaution, rise to that power: breakpoint `PREFERRED`.
    C. The rule's own stages take batteries and cars up to their most, and cars no further than their need.
    D. Cars fill their reserves.
    E. The remaining PV is curtailed, which counts as consumption. A rule may place planned curtailment in C.

A tracker stays at or above `PREFERRED`, unless a limit or a demand charge forces it lower. In operation, the "step" of
this module is a tick. `RULES` lists the rules by the names that studies use.

References
----------
Appino's thesis: consistent dispersion in sections 4.4 and 4.5, and the charging station's rule in (6.3).
"""

from collections.abc import Callable

import numpy as np

from codispatch.coordinator.dispersion.merit_order import MeritOrder
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio
from codispatch.model.ports import Ports

_PRIORITY_GAIN = 100  # Of two cars whose priorities differ by a hundredth, one is at full power before the next starts.

Rule = Callable[[MeritOrder, StepBounds, BoolArray], MeritOrder]
"""A function that adds part C to a merit order. The mask marks batteries and cars; the other units curtail PV."""


def merit_order_of(rule: Rule, bounds: StepBounds, ports: Ports) -> MeritOrder:
    """Return the merit order of the units under a rule, without regard to the groups' limits."""
    units = bounds.units
    rated_kw = units.rated_kw
    storage = ~ports.curtails(units.port)
    urgent_kw = urgency_kw(bounds)
    # Under a limit, cars share the cut of what they require by rated power, unless they have a priority.
    cut_aim_kw = bounds.required_kw
    if bounds.priority is not None:
        cut_aim_kw = np.where(np.isnan(bounds.priority), bounds.required_kw, urgent_kw)
    order = MeritOrder((bounds.floor_kw,)).with_stage(storage, bounds.required_kw, cut_aim_kw, rated_kw)
    order = order.with_stage(storage, bounds.low_kw, urgent_kw, rated_kw)
    order = rule(order, bounds.without_reserves(), storage)
    # The last to leave goes first, since its surplus can make up for others' need longest; Appino, section 6.2.
    has_reserve = units.reserve_kwh > 0
    charging_h = ratio(units.need_kwh - bounds.energy_kwh, rated_kw, otherwise=0)
    stays_h = np.where(has_reserve, units.laxity_h, 0) + charging_h
    order = order.with_stage(has_reserve, bounds.high_kw, rated_kw * stays_h / units.step_h, rated_kw)
    return order.with_stage(~storage, bounds.high_kw, bounds.target.power_kw, rated_kw)


def within_groups(order: MeritOrder, port: IntArray, ports: Ports) -> MeritOrder:
    """Return the merit order cut to the limits of every group, inner groups first. `port` is each unit's."""
    limits = ports.limits
    for group in range(len(ports.group_parent)):
        rows = limits.group == group
        order = order.limited(limits.share[rows][:, port], -limits.export_kw[rows, 0], limits.import_kw[rows, 0])
    return order


def consistent(order: MeritOrder, bounds: StepBounds, storage: BoolArray) -> MeritOrder:
    """Apply consistent dispersion: leave the fleet the most power, up and down, for the next step.

    A plan for the time-varying battery counts on the summed power range. A unit that is nearly full or empty cannot
    give its part of that range, although the summed energy may be well within its bounds. A dispersion is *consistent*
    if the units together can reach every energy in the next step that the time-varying battery can. Appino's Theorem 1
    finds one, under his Assumptions 1 and 2, by minimising the range that the units lose:

        minimise    Σ max(α − p, 0) + max(p − β, 0)                 (4.29), (4.30)
        subject to  Σ p = set-point,  low ≤ p ≤ high

    For each unit, α is the least power now after which it can run at its lowest power throughout the next step, and β
    is the most after which it can run at its highest. Without losses, and with the next step's bounds:

        α = (e_due − e) / step_h − p_min        β = (e_max − e) / step_h − p_max

    Each unit's cost is piecewise linear in p, with slopes −1, 0 and +1 and corners at α and β. The linear programme
    therefore needs no solver. All units rise to their first corner, then all to their second, and then to their upper
    bound. Within a stage any split is optimal, and each unit covers the same fraction of its way.

    The rule looks one step ahead and ignores the plan. It may move energy between units: a full and an empty battery
    with a set-point of zero get opposite powers. It does not make every schedule of the time-varying battery
    deliverable; `aggregation.summed_battery` has a counterexample.
    """
    units = bounds.units
    next_step = min(bounds.step + 1, units.steps - 1)

    def power_now_kw(bound_kwh: FloatArray, power_kw: FloatArray) -> FloatArray:
        """Return the power now after which the next step, run at `power_kw`, ends exactly on an energy bound."""
        before_kwh = bound_kwh[:, next_step] - units.step_h * units.stored_kw(power_kw[:, next_step])
        return units.power_between_kw(bounds.energy_kwh, before_kwh / units.retention)

    alpha_kw = power_now_kw(units.energy_due_kwh, units.power_min_kw)
    beta_kw = power_now_kw(units.energy_max_kwh, units.power_max_kw)
    first_corner_kw, second_corner_kw = bounds.clip(np.sort([alpha_kw, beta_kw], axis=0))
    for end_kw in (first_corner_kw, second_corner_kw, bounds.high_kw):
        order = order.with_stage(storage, end_kw, aim_kw=order.top_kw, weight=end_kw - order.top_kw)
    return order


def follow_plan(order: MeritOrder, bounds: StepBounds, storage: BoolArray) -> MeritOrder:
    """Steer each unit to its planned energy. Cars without a schedule take any difference first, by least laxity."""
    target = bounds.target
    rated_kw = bounds.units.rated_kw
    scheduled, unscheduled = storage & target.scheduled, storage & ~target.scheduled
    by_plan = target.catch_up_kw, rated_kw
    by_laxity = urgency_kw(bounds), rated_kw
    planned_kw = bounds.clip(target.power_kw)
    neutral_kw = _neutral_point_kw(bounds.idle_kw, np.where(scheduled, planned_kw - bounds.idle_kw, 0))
    # The scheduled units' powers when together they take what brings them back to their planned energy.
    scheduled_order = MeritOrder((bounds.low_kw,)).with_stage(scheduled, neutral_kw, *by_plan)
    scheduled_order = scheduled_order.with_stage(scheduled, bounds.high_kw, *by_plan)
    on_plan_kw = scheduled_order.disperse(np.where(scheduled, bounds.clip(target.catch_up_kw), bounds.low_kw).sum())
    return (
        order.with_stage(unscheduled, bounds.idle_kw, *by_laxity)
        .with_stage(scheduled, np.minimum(neutral_kw, on_plan_kw), *by_plan)
        .with_stage(scheduled, on_plan_kw, *by_plan)
        .with_stage(~storage, planned_kw, planned_kw, rated_kw)
        .with_stage(unscheduled, bounds.high_kw, *by_laxity)
        .with_stage(scheduled, neutral_kw, *by_plan)
        .with_stage(scheduled, bounds.high_kw, *by_plan)
    )


def _neutral_point_kw(idle_kw: FloatArray, planned_kw: FloatArray) -> FloatArray:
    """Return the planned powers, with the stronger of charging and discharging scaled down until the two cancel.

    `planned_kw` counts from `idle_kw`. With a breakpoint here, no unit runs against the others further than the plan
    has it do. Evening out their energies would only burn some in losses.
    """
    up_kw, down_kw = np.maximum(planned_kw, 0), np.minimum(planned_kw, 0)
    up, down = up_kw.sum(), -down_kw.sum()
    return idle_kw + (min(up, down) * (up_kw / up + down_kw / down) if up and down else 0)


def battery_first(order: MeritOrder, bounds: StepBounds, storage: BoolArray) -> MeritOrder:
    """Keep cars to their schedules, and let batteries close the balance as far as they can: Appino (6.3)."""
    target = bounds.target
    rated_kw = bounds.units.rated_kw
    cars = storage & np.isfinite(bounds.units.laxity_h)
    return (
        order.with_stage(cars, bounds.clip(target.catch_up_kw), urgency_kw(bounds), rated_kw)
        .with_stage(storage & ~cars, bounds.idle_kw, target.catch_up_kw, rated_kw)
        .with_stage(~storage, bounds.clip(target.power_kw), target.power_kw, rated_kw)
        .with_stage(storage & ~cars, bounds.high_kw, target.catch_up_kw, rated_kw)
        .with_stage(cars, bounds.high_kw, urgency_kw(bounds), rated_kw)
    )


def least_laxity(order: MeritOrder, bounds: StepBounds, storage: BoolArray) -> MeritOrder:
    """Charge the cars that can wait least, and only then batteries. Discharge batteries, and only then cars.

    Among batteries, those go first that could sustain their rated power longest.
    """
    units = bounds.units
    cars = storage & np.isfinite(units.laxity_h)
    to_empty_kw = (units.energy_due_kwh[:, bounds.step] - bounds.energy_kwh) / units.step_h
    to_full_kw = (units.energy_max_kwh[:, bounds.step] - bounds.energy_kwh) / units.step_h
    return (
        order.with_stage(cars, bounds.idle_kw, urgency_kw(bounds), units.rated_kw)
        .with_stage(storage & ~cars, bounds.idle_kw, to_empty_kw, units.rated_kw)
        .with_stage(cars, bounds.high_kw, urgency_kw(bounds), units.rated_kw)
        .with_stage(storage & ~cars, bounds.high_kw, to_full_kw, units.rated_kw)
    )


def equal_share(order: MeritOrder, bounds: StepBounds, storage: BoolArray) -> MeritOrder:
    """Give the same power to every unit that can take it."""
    return order.with_stage(storage, bounds.high_kw, np.zeros(len(storage)), np.ones(len(storage)))


def urgency_kw(bounds: StepBounds) -> FloatArray:
    """Return the power that each car must take now, if it charges at full power from the next step on.

    It is far below zero for a car that can wait, and zero for a battery. As the aim of water-filling, it therefore
    serves cars by least laxity. For a car with a priority, it is a steep function of the priority instead.
    """
    laxity_h = bounds.units.laxity_h
    share = np.where(np.isfinite(laxity_h), 1 - laxity_h / bounds.units.step_h, 0)
    if bounds.priority is not None:
        share = np.where(np.isnan(bounds.priority), share, _PRIORITY_GAIN * (bounds.priority - 1))
    return bounds.units.rated_kw * share


RULES: dict[str, Rule] = {
    "plan": follow_plan,
    "battery_first": battery_first,
    "consistent": consistent,
    "least_laxity": least_laxity,
    "equal_share": equal_share,
}
PRIORITY_RULES = ("plan", "battery_first")
"""The rules that serve uncertain cars by their priority. The others keep to the order that they are named for."""
