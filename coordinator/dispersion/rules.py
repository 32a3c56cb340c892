"""The rules that turn one set-point for a fleet into one for each unit.

A rule takes a ladder that stands at the least that keeps every departure within reach, and builds it up to the most
that the batteries and cars can take. Below that, a limit cuts what is due evenly. Above it, cars' reserves are
filled, and then PV is curtailed.
"""

from collections.abc import Callable

import numpy as np

from codispatch.coordinator.dispersion.merit_order import MeritOrder
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio
from codispatch.model.ports import Ports

_STEEPNESS = 100  # Cars whose priorities differ by a hundredth no longer share.

Rule = Callable[[MeritOrder, StepBounds, BoolArray], MeritOrder]
"""The mask marks batteries and cars; the other units curtail PV."""


def merit_order_of(rule: Rule, room: StepBounds, ports: Ports) -> MeritOrder:
    """Without regard to the groups' limits."""
    units, stores = room.units, ~ports.curtails(room.units.port)
    urgent_kw, needed = urgency_kw(room), room.without_reserves()
    due_aim_kw = (
        room.required_kw if room.priority is None else np.where(np.isnan(room.priority), room.required_kw, urgent_kw)
    )
    ladder = MeritOrder((room.floor_kw,)).with_stage(stores, room.required_kw, due_aim_kw, units.rated_kw)
    ladder = rule(ladder.with_stage(stores, room.low_kw, urgent_kw, units.rated_kw), needed, stores)
    # The last to leave goes first, since its surplus can make up for others' need longest; Appino, section 6.2.
    stays_h = np.where(units.reserve_kwh > 0, units.laxity_h, 0) + ratio(
        units.need_kwh - room.energy_kwh, units.rated_kw, otherwise=0
    )
    ladder = ladder.with_stage(
        units.reserve_kwh > 0, room.high_kw, units.rated_kw * stays_h / units.step_h, units.rated_kw
    )
    return ladder.with_stage(~stores, room.high_kw, room.target.power_kw, units.rated_kw)


def within_groups(ladder: MeritOrder, port: IntArray, ports: Ports) -> MeritOrder:
    limits = ports.limits
    for group in range(len(ports.group_parent)):
        rows = limits.group == group
        ladder = ladder.limited(limits.share[rows][:, port], -limits.export_kw[rows, 0], limits.import_kw[rows, 0])
    return ladder


def follow_plan(ladder: MeritOrder, room: StepBounds, stores: BoolArray) -> MeritOrder:
    """Steer each unit to its planned energy. Cars without a schedule take any difference first, by least laxity."""
    aim, rated_kw = room.target, room.units.rated_kw
    known, loose = stores & aim.scheduled, stores & ~aim.scheduled
    by_plan, by_laxity = (aim.catch_up_kw, rated_kw), (urgency_kw(room), rated_kw)
    planned_kw = np.clip(aim.power_kw, room.low_kw, room.high_kw)
    turn_kw = _turning_point_kw(room.rest_kw, np.where(known, planned_kw - room.rest_kw, 0))
    own = MeritOrder((room.low_kw,)).with_stage(known, turn_kw, *by_plan).with_stage(known, room.high_kw, *by_plan)
    on_plan_kw = own.disperse(np.where(known, np.clip(aim.catch_up_kw, room.low_kw, room.high_kw), room.low_kw).sum())
    return (
        ladder.with_stage(loose, room.rest_kw, *by_laxity)
        .with_stage(known, np.minimum(turn_kw, on_plan_kw), *by_plan)
        .with_stage(known, on_plan_kw, *by_plan)
        .with_stage(~stores, planned_kw, planned_kw, rated_kw)
        .with_stage(loose, room.high_kw, *by_laxity)
        .with_stage(known, turn_kw, *by_plan)
        .with_stage(known, room.high_kw, *by_plan)
    )


def battery_first(ladder: MeritOrder, room: StepBounds, stores: BoolArray) -> MeritOrder:
    """Cars keep to their schedules, and batteries close the balance as far as they can: Appino (6.3)."""
    aim, rated_kw = room.target, room.units.rated_kw
    cars, by_plan = stores & np.isfinite(room.units.laxity_h), (aim.catch_up_kw, rated_kw)
    return (
        ladder.with_stage(cars, np.clip(aim.catch_up_kw, room.low_kw, room.high_kw), urgency_kw(room), rated_kw)
        .with_stage(stores & ~cars, room.rest_kw, *by_plan)
        .with_stage(~stores, np.clip(aim.power_kw, room.low_kw, room.high_kw), aim.power_kw, rated_kw)
        .with_stage(stores & ~cars, room.high_kw, *by_plan)
        .with_stage(cars, room.high_kw, urgency_kw(room), rated_kw)
    )


def _turning_point_kw(rest_kw: FloatArray, planned_kw: FloatArray) -> FloatArray:
    """The plan, with the stronger of its two directions scaled down until they cancel.

    With a rung there, no unit runs against the others further than the plan has it do. Evening out their energies
    would only burn some.
    """
    up_kw, down_kw = np.maximum(planned_kw, 0), np.minimum(planned_kw, 0)
    up, down = up_kw.sum(), -down_kw.sum()
    return rest_kw + (min(up, down) * (up_kw / up + down_kw / down) if up and down else 0)


def urgency_kw(room: StepBounds) -> FloatArray:
    """What a car must take now to be filled at full power from then on. It is far below zero for one that can wait.

    A car with a priority has that in its place.
    """
    laxity_h = room.units.laxity_h
    share = np.where(np.isfinite(laxity_h), 1 - laxity_h / room.units.step_h, 0)
    if room.priority is not None:
        share = np.where(np.isnan(room.priority), share, _STEEPNESS * (room.priority - 1))
    return room.units.rated_kw * share


def least_laxity(ladder: MeritOrder, room: StepBounds, stores: BoolArray) -> MeritOrder:
    """Charge the cars that can wait least, and only then batteries. Discharge batteries, and only then cars.

    Among batteries, those go first that could keep it up longest.
    """
    units, rated_kw = room.units, room.units.rated_kw
    cars = stores & np.isfinite(units.laxity_h)
    to_empty_kw, to_full_kw = (
        (bound_kwh[:, room.step] - room.energy_kwh) / units.step_h
        for bound_kwh in (units.energy_due_kwh, units.energy_max_kwh)
    )
    return (
        ladder.with_stage(cars, room.rest_kw, urgency_kw(room), rated_kw)
        .with_stage(stores & ~cars, room.rest_kw, to_empty_kw, rated_kw)
        .with_stage(cars, room.high_kw, urgency_kw(room), rated_kw)
        .with_stage(stores & ~cars, room.high_kw, to_full_kw, rated_kw)
    )


def equal_share(ladder: MeritOrder, room: StepBounds, stores: BoolArray) -> MeritOrder:
    """The same power for every unit that can take it."""
    return ladder.with_stage(stores, room.high_kw, np.zeros(len(stores)), np.ones(len(stores)))


def consistent(ladder: MeritOrder, room: StepBounds, stores: BoolArray) -> MeritOrder:
    """Leave the fleet the most power, up and down, for the following step.

    A unit keeps its full range in that step if its power now lies between α and β. The cost (4.30) of Appino's thesis
    is each unit's distance from that interval, so its slope is −1, 0 and 1 on three stages, which fill in turn.
    """
    units = room.units
    following = min(room.step + 1, units.steps - 1)

    def power_before_kw(bound_kwh: FloatArray, power_kw: FloatArray) -> FloatArray:
        before_kwh = bound_kwh[:, following] - units.step_h * units.stored_kw(power_kw[:, following])
        return units.power_between_kw(room.energy_kwh, before_kwh / units.retention)

    alpha_kw = power_before_kw(units.energy_due_kwh, units.power_min_kw)
    beta_kw = power_before_kw(units.energy_max_kwh, units.power_max_kw)
    for rung_kw in (*np.clip(np.sort([alpha_kw, beta_kw], axis=0), room.low_kw, room.high_kw), room.high_kw):
        ladder = ladder.with_stage(stores, rung_kw, ladder.top_kw, rung_kw - ladder.top_kw)
    return ladder


RULES: dict[str, Rule] = {
    "plan": follow_plan,
    "battery_first": battery_first,
    "consistent": consistent,
    "least_laxity": least_laxity,
    "equal_share": equal_share,
}
PRIORITY_RULES = ("plan", "battery_first")
"""The rules that serve uncertain cars by their priority. The others keep to the order that they are named for."""
