"""The congestion look-ahead: cars must not all put off their charging when a limit would not let them all catch up."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.dispersion.rules import urgency_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray, ratio, sum_by
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import POWER_TOLERANCE_KW
from codispatch.model.plan import PlanRequest

_USABLE_SHARE = 0.5  # Of the headroom. The rest is for cars that have not come yet, and for errors of the forecast.


@dataclass(frozen=True, eq=False)
class ChargeNow:
    """A plan's advice on charging uncertain cars early: where to do so, and up to which import."""

    at_once: BoolArray  # (M, T) where waiting gains nothing, and would use up capacity that later cars need
    peak_kw: float  # what the busiest scenario would pay a demand charge on; infinite without such a charge


_NO_ADVICE = ChargeNow(np.zeros((0, 0), dtype=bool), np.inf)


@dataclass(frozen=True, eq=False)
class Headroom(ArrayTable):
    """The power that a plan leaves under each of K limits, for cars that it does not know or that are behind it."""

    share: FloatArray  # (K, M) how much of each port's power counts
    power_kw: FloatArray  # (K, T)
    charge_now: ChargeNow

    @classmethod
    def of(
        cls,
        request: PlanRequest,
        planned: GridModel,
        plan_kw: FloatArray,
        placeholders_kw: FloatArray,
        *,
        binding: bool,
    ) -> "Headroom":
        """Return a plan's headroom under the limits of the groups, the network and the connection, inner ones first.

        `placeholders_kw`, shape (M, T), is the part of the planned power that stands for cars to come, and counts as
        headroom. A plan is `binding` if leaving it costs something or breaks a promise; no car then charges at once.
        """
        ports, prices = request.ports, request.prices
        limits = LinearisedLimits.of_groups_and_network(ports, planned)
        share = np.vstack([limits.share, np.ones(len(ports))])  # The last row is the connection.
        inner_unused_kw = limits.highest_kw - limits.flow_kw(planned.power_kw)
        unused_kw = np.vstack([inner_unused_kw, request.band.import_kw - plan_kw])
        expected_kw = np.einsum("km,mt->kt", share, placeholders_kw)
        peak_kw = _busiest_peak_kw(request, plan_kw, expected_kw[-1]) if prices.demand_per_kw else np.inf
        spare_kw = np.vstack([inner_unused_kw, np.minimum(unused_kw[-1], peak_kw - plan_kw)])
        # A car charges at once if a step from now on is congested by expected cars, and is no cheaper than this one.
        congested_price = np.where(
            expected_kw > np.maximum(spare_kw, POWER_TOLERANCE_KW), prices.import_per_kwh, -np.inf
        )
        no_dearer_now = np.maximum.accumulate(congested_price[:, ::-1], axis=1)[:, ::-1] >= prices.import_per_kwh
        charge_now = ChargeNow(((share > 0).T @ no_dearer_now) & (not binding), peak_kw)
        headroom = cls(share, np.maximum(unused_kw + expected_kw, 0), charge_now)
        headroom = headroom.take(np.isfinite(headroom.power_kw[:, 0]))
        return headroom.take(np.argsort(headroom.share.sum(axis=1), kind="stable"))

    def split_among_shards(self, first_step: int, demands: list[FloatArray]) -> list["Headroom"]:
        """Return each shard's part of the headroom from a step on, in proportion to the energy that its cars lack.

        `demands` holds each shard's `ev_demand`. Limits that the cars could not fill are left out.
        """
        lacking_kwh, rated_kw = np.einsum("km,sim->isk", self.share, np.array(demands))
        later_kw = self.power_kw[:, first_step:]
        tight = rated_kw.sum(axis=0) > _USABLE_SHARE * later_kw.min(axis=1, initial=np.inf)
        parts = ratio(lacking_kwh, lacking_kwh.sum(axis=0), otherwise=1)
        return [Headroom(self.share, part[:, None] * later_kw, _NO_ADVICE).take(tight) for part in parts]


def _busiest_peak_kw(request: PlanRequest, plan_kw: FloatArray, expected_kw: FloatArray) -> float:
    """Estimate the peak import in the scenario whose cars need the most energy.

    The month's peak is set by its busiest day, and the plan is for the mean one. A plan fills a peak that is paid for
    already, so the margin is only for the part that it adds.
    """
    need_kwh = sum_by(request.scenario, request.units.need_kwh, len(request.weights))
    above_mean = ratio(need_kwh.max(), request.expected(need_kwh)[0], otherwise=1) - 1
    paid_kw, planned_kw = request.prices.peak_so_far_kw, plan_kw.max()
    if planned_kw <= paid_kw:
        return paid_kw
    return float((plan_kw + (1 - paid_kw / planned_kw) * above_mean * expected_kw).max())


def ev_demand(bounds: StepBounds, ports: int) -> FloatArray:
    """Return the energy that the cars at each port lack, and their rated power. Shape (2, M)."""
    units = bounds.units
    cars = np.isfinite(units.laxity_h)
    per_unit = np.stack([units.need_kwh - bounds.energy_kwh, units.rated_kw], axis=1)
    return sum_by(units.port[cars], per_unit[cars], ports).T


def with_congestion_lookahead(
    bounds: StepBounds, headroom: Headroom, ends_h: FloatArray, planned_kwh: FloatArray
) -> StepBounds:
    """Raise the least that cars take now, so that what they need beyond their schedules fits under the limits later.

    `ends_h` is when the headroom's steps end, and `planned_kwh`, shape (N, T), what each unit is scheduled to gain
    from the end of this tick until then. No car is made to run ahead of its schedule.
    """
    units = bounds.units
    cars = np.flatnonzero(np.isfinite(units.laxity_h))
    share = headroom.share[:, units.port[cars]]
    unplanned_kwh = np.maximum(_needed_by_kwh(bounds, cars, ends_h) - planned_kwh[cars].T.clip(0), 0)
    later_kwh = np.cumsum(_USABLE_SHARE * headroom.power_kw * np.diff(ends_h, prepend=units.step_h), axis=1)
    now_kw = (np.einsum("kn,tn->kt", share, unplanned_kwh) - later_kwh).max(axis=1) / units.step_h
    most_kw = np.where(bounds.target.scheduled, bounds.clip(bounds.target.catch_up_kw), bounds.high_kw)
    low_kw = bounds.low_kw.copy()
    urgent_kw = urgency_kw(bounds)
    for limit in np.flatnonzero(now_kw > 0):
        behind, weight = cars[share[limit] > 0], share[limit, share[limit] > 0]
        least_kw = np.clip(0, low_kw[behind], most_kw[behind])
        aim_kw, rated_kw, high_kw = (weight * column[behind] for column in (urgent_kw, units.rated_kw, most_kw))
        raised_kw = water_fill(aim_kw, rated_kw, weight * least_kw, high_kw, now_kw[limit]) / weight
        low_kw[behind] = np.clip(raised_kw, least_kw, most_kw[behind])
    return replace(bounds, low_kw=low_kw)


def _needed_by_kwh(bounds: StepBounds, cars: IntArray, ends_h: FloatArray) -> FloatArray:
    """Return the energy that each car must gain by each of T instants, shape (T, cars).

    By the last instant, a car that stays longer must also have kept an even pace, as in plans.
    """
    rated_kw, laxity_h = bounds.units.rated_kw[cars], bounds.units.laxity_h[cars]
    lacking_kwh = (bounds.units.need_kwh - bounds.energy_kwh)[cars]
    needed_kwh = np.minimum(rated_kw * (ends_h[:, None] - laxity_h).clip(0), lacking_kwh)
    share_of_stay = ratio(ends_h[-1], laxity_h + ratio(lacking_kwh, rated_kw, otherwise=0), otherwise=1)
    needed_kwh[-1] = np.maximum(needed_kwh[-1], np.minimum(share_of_stay, 1) * lacking_kwh)
    return needed_kwh
