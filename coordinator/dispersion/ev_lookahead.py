"""Cars must not all put off their charging, when a limit would not let them all catch up."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.dispersion.rules import urgency_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, ratio, sum_by
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import POWER_TOLERANCE_KW
from codispatch.model.plan import PlanRequest

_COUNTED_ON = 0.5  # Of the headroom. The rest is for cars that have not come yet, and for errors of the forecast.


@dataclass(frozen=True, eq=False)
class ChargeNow:
    """What a plan tells of the cars whose outcome is uncertain."""

    at_once: BoolArray  # (M, T) where waiting gains nothing, and would use up room that later cars need
    peak_kw: float  # what the busiest scenario would pay a demand charge on; infinite without such a charge


_NO_HASTE = ChargeNow(np.zeros((0, 0), dtype=bool), np.inf)


@dataclass(frozen=True, eq=False)
class Headroom(ArrayTable):
    """What a plan leaves under each of K limits, for cars that it does not know or that have fallen behind it."""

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
        """`placeholders_kw`, shape (M, T), is the part of the planned power that stands for cars to come.

        A plan is `binding` if leaving it costs something or breaks a promise.
        """
        ports, prices = request.ports, request.prices
        limits = LinearisedLimits.join(
            [LinearisedLimits.of_groups(ports, len(plan_kw)), LinearisedLimits.of_network(planned)]
        )
        share = np.vstack([limits.share, np.ones(len(ports))])
        left_kw = np.vstack(
            [limits.highest_kw - limits.flow_kw(planned.point[: len(ports)]), request.band.import_kw - plan_kw]
        )
        expected_kw = np.einsum("km,mt->kt", share, placeholders_kw)
        peak_kw = _busiest_peak_kw(request, plan_kw, expected_kw[-1]) if prices.demand_per_kw else np.inf
        spare_kw = np.vstack([left_kw[:-1], np.minimum(left_kw[-1], peak_kw - plan_kw)])
        scarce_price = np.where(expected_kw > np.maximum(spare_kw, POWER_TOLERANCE_KW), prices.import_per_kwh, -np.inf)
        no_dearer = np.maximum.accumulate(scarce_price[:, ::-1], axis=1)[:, ::-1] >= prices.import_per_kwh
        charge_now = ChargeNow(((share > 0).T @ no_dearer) & (not binding), peak_kw)
        every = cls(share, np.maximum(left_kw + expected_kw, 0), charge_now)
        every = every.take(np.isfinite(every.power_kw[:, 0]))
        return every.take(np.argsort(every.share.sum(axis=1), kind="stable"))  # Inner limits first.

    def split_among_shards(self, first_step: int, demands: list[FloatArray]) -> list["Headroom"]:
        """The steps from one on, for the limits that cars could fill. Shards share them by what their cars lack."""
        lacking_kwh, rated_kw = np.einsum("km,sim->isk", self.share, np.array(demands))
        later_kw = self.power_kw[:, first_step:]
        tight = rated_kw.sum(axis=0) > _COUNTED_ON * later_kw.min(axis=1, initial=np.inf)
        parts = ratio(lacking_kwh, lacking_kwh.sum(axis=0), otherwise=1)
        return [Headroom(self.share, part[:, None] * later_kw, _NO_HASTE).take(tight) for part in parts]


def _busiest_peak_kw(request: PlanRequest, plan_kw: FloatArray, expected_kw: FloatArray) -> float:
    """The month's peak is set by its busiest day, and the plan is for the mean one.

    A plan fills a peak that is paid for already, so the margin is only for the part that it adds.
    """
    need_kwh = sum_by(request.scenario, request.units.need_kwh, len(request.weights))
    more = ratio(need_kwh.max(), request.expected(need_kwh)[0], otherwise=1) - 1
    paid_kw, planned_kw = request.prices.peak_so_far_kw, plan_kw.max()
    if planned_kw <= paid_kw:
        return paid_kw
    return float((plan_kw + (1 - paid_kw / planned_kw) * more * expected_kw).max())


def ev_demand(room: StepBounds, ports: int) -> FloatArray:
    """The energy that the cars at each port lack, and their rated power. Shape (2, M)."""
    units, cars = room.units, np.isfinite(room.units.laxity_h)
    both = np.stack([units.need_kwh - room.energy_kwh, units.rated_kw], axis=1)
    return sum_by(units.port[cars], both[cars], ports).T


def with_congestion_lookahead(
    room: StepBounds, headroom: Headroom, ends_h: FloatArray, planned_kwh: FloatArray
) -> StepBounds:
    """Raise the least that cars take now, so that what they need beyond their schedules fits under the limits later.

    `ends_h` is when the headroom's steps end, and `planned_kwh`, shape (N, T), what each unit is scheduled to gain
    from the end of this tick until then. No car is made to run ahead of its schedule.
    """
    cars = np.flatnonzero(np.isfinite(room.units.laxity_h))
    units, share = room.units, headroom.share[:, room.units.port[cars]]
    rated_kw, lacking_kwh = units.rated_kw[cars], (units.need_kwh - room.energy_kwh)[cars]
    due_kwh = np.minimum(rated_kw * (ends_h[:, None] - units.laxity_h[cars]).clip(0), lacking_kwh)
    pace = ratio(ends_h[-1], units.laxity_h[cars] + ratio(lacking_kwh, rated_kw, otherwise=0), otherwise=1)
    due_kwh[-1] = np.maximum(due_kwh[-1], np.minimum(pace, 1) * lacking_kwh)  # As plans have it, for the last step.
    beyond_kwh = np.einsum("kn,tn->kt", share, np.maximum(due_kwh - planned_kwh[cars].T.clip(0), 0))
    later_kwh = np.cumsum(_COUNTED_ON * headroom.power_kw * np.diff(ends_h, prepend=units.step_h), axis=1)
    now_kw = (beyond_kwh - later_kwh).max(axis=1) / units.step_h
    most_kw = np.where(room.target.scheduled, np.clip(room.target.catch_up_kw, room.low_kw, room.high_kw), room.high_kw)
    low_kw, urgent_kw = room.low_kw.copy(), urgency_kw(room)
    for row in np.flatnonzero(now_kw > 0):
        behind, weight = cars[share[row] > 0], share[row, share[row] > 0]
        rest_kw = np.clip(0, low_kw[behind], most_kw[behind])
        aim_kw, rate_kw, high_kw = (weight * column[behind] for column in (urgent_kw, units.rated_kw, most_kw))
        raised_kw = water_fill(aim_kw, rate_kw, weight * rest_kw, high_kw, now_kw[row]) / weight
        low_kw[behind] = np.clip(raised_kw, rest_kw, most_kw[behind])
    return replace(room, low_kw=low_kw)
