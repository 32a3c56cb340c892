"""What a plan tells the cars: how much power each of its steps has for them, and at which prices.

The marginal cost of a step's import rises at a few corners: where PV would no longer have to be curtailed, where the
export ends, and where the import passes its commitment. The power between two corners is a *block*. The last block
ends at the import limit or at the month's peak.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.dispersion.ev_booking import Supply
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import FloatArray, IntArray, ratio, sum_by
from codispatch.model.cost import energy_cost_per_h, imbalance_cost_per_h
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.timeline import HOUR_S, Timeline

_INNER_SHARE = 0.9  # Of what a group's or the network's limit leaves later on. The rest is for errors of the forecast.
_SHARE_WITHOUT_HISTORY = 0.5  # Of what any limit leaves later on, while nothing is known of the cars to come.
_SQUARED_CORNERS = np.array([-1, -0.5, -0.25, -0.1, 0.1, 0.25, 0.5, 1])  # For squared prices; see `_corners_kw`.
_PROBE_KW = 1e-3  # The distance from a corner at which a marginal price is taken.


class ExpectedCars(NamedTuple):
    """The placeholders of a plan."""

    planned_kw: FloatArray  # (M, T)
    first_step: IntArray  # (N,)
    stop_step: IntArray  # (N,)
    even_kw: FloatArray  # (N,) the constant power that would meet each one's need
    busiest_ratio: float  # the energy of the busiest scenario over the mean

    @classmethod
    def of(cls, request: PlanRequest, planned_kw: FloatArray) -> "ExpectedCars":
        """Summarise the placeholders of all scenarios of a request."""
        units = request.units
        plugged = units.power_max_kw > 0
        first_step = plugged.argmax(axis=1)
        steps = np.maximum(plugged.sum(axis=1), 1)
        need_kwh = sum_by(request.scenario, units.need_kwh, len(request.weights))
        return cls(
            planned_kw=planned_kw,
            first_step=first_step,
            stop_step=first_step + steps,
            even_kw=request.weights[request.scenario] * units.final_kwh / (steps * units.step_h),
            busiest_ratio=float(ratio(need_kwh.max(), request.weights @ need_kwh, otherwise=1)),
        )

    def to_come_kw(self, step: int) -> FloatArray:
        """Return the part of the planned power, shape (M, T), that is for the cars that arrive from a step on."""
        share = ratio(self.even_to_come_kw(step), self.even_to_come_kw(0), otherwise=0)
        return share.clip(0, 1) * np.maximum(self.planned_kw, 0)

    def even_to_come_kw(self, step: int) -> FloatArray:
        """Return the power, shape (T,), of the cars that arrive from a step on, if each charges evenly."""
        edges = self.planned_kw.shape[1] + 1
        even_kw = self.even_kw * (self.first_step >= step)
        return np.cumsum(sum_by(self.first_step, even_kw, edges) - sum_by(self.stop_step, even_kw, edges))[:-1]


class CarsChoice(NamedTuple):
    """What the cars' bids come to in one tick, apart from the limits."""

    block: int  # the dearest that they reach
    wanted_kw: float  # their bids at its price
    priced_kw: float  # the most that they get at that price
    urgent_kw: float  # what they cannot get later
    peak_kw: float  # the import up to which they may charge ahead of need


@dataclass(frozen=True, eq=False)
class ChargingOutlook:
    """The blocks of power in a plan's T steps, the limits, and what others will take of both."""

    timeline: Timeline
    levels: FloatArray  # (S, T) the mean forecast
    kw_per_level: FloatArray  # (S,)
    load_kw: FloatArray  # (T,) the import without any unit
    load_margin_kw: FloatArray  # (T,) by which that may well be exceeded
    battery_kw: FloatArray  # (T,) as planned
    cars_kw: FloatArray  # (T,) likewise
    corners_kw: FloatArray  # (B − 1, T) of the import, rising
    price_per_kwh: FloatArray  # (B, T) below each corner, and above the last
    import_limit_kw: FloatArray  # (T,)
    share: FloatArray  # (K, M) of the limits of groups and of the network
    limit_kw: FloatArray  # (K, T) what they leave for cars
    usable_share: float  # of what the limits leave in later steps
    peak_kw: float  # that the month is expected to reach; infinite without a demand charge
    expected: ExpectedCars
    later_per_kwh: float
    undelivered_per_kwh: float

    @classmethod
    def of(
        cls,
        request: PlanRequest,
        planned: GridModel,
        plan_kw: FloatArray,
        expected: ExpectedCars,
        *,
        cars_kw: FloatArray,
        battery_kw: FloatArray,
        kw_per_level: FloatArray,
        load_margin_kw: FloatArray,
        peak_kw: float,
        has_history: bool,
        undelivered_per_kwh: float,
    ) -> "ChargingOutlook":
        """Take the outlook from a plan and its load flow. `cars_kw`, shape (M, T), is the power planned for cars."""
        ports = request.ports
        limits = LinearisedLimits.of_groups_and_network(ports, planned)
        limit_kw = limits.highest_kw - limits.flow_kw(planned.power_kw - cars_kw)
        limited = np.isfinite(limit_kw[:, 0])
        curtailed_kw = planned.power_kw[ports.curtails(np.arange(len(ports)))].sum(axis=0)
        load_kw = planned.import_kva.real - cars_kw.sum(axis=0) - battery_kw - curtailed_kw
        corners_kw = _corners_kw(request, plan_kw, battery_kw, cars_kw.sum(axis=0).max() or request.size_kw)
        price_per_kwh = _prices_per_kwh(request, plan_kw, battery_kw, corners_kw)
        return cls(
            timeline=request.timeline,
            levels=np.einsum("d,sdt->st", request.weights, request.levels),
            kw_per_level=kw_per_level,
            load_kw=load_kw,
            load_margin_kw=load_margin_kw,
            battery_kw=battery_kw,
            cars_kw=cars_kw.sum(axis=0),
            corners_kw=corners_kw,
            price_per_kwh=price_per_kwh,
            import_limit_kw=request.band.import_kw,
            share=limits.share[limited],
            limit_kw=limit_kw[limited],
            usable_share=1.0 if has_history else _SHARE_WITHOUT_HISTORY,
            peak_kw=peak_kw,
            expected=expected,
            later_per_kwh=float(price_per_kwh[-1].mean()),
            undelivered_per_kwh=undelivered_per_kwh,
        )

    def ends_h(self, tick: Timeline) -> FloatArray:
        """Return when the slots end, counted from a tick's start: the tick, and each step that ends after it."""
        ends_s = np.append(tick.end_s, self.timeline.ends_s[self.timeline.index(tick.end_s) :])
        return (ends_s - tick.start_s) / HOUR_S

    def needed_peak_kw(self, tick: Timeline, needed_kwh: FloatArray) -> float:
        """Return the lowest peak under which the cars present can gain `needed_kwh` by the end of each slot."""
        steps = self._steps(tick)
        to_come_kw = self.expected.to_come_kw(self.timeline.index(tick.end_s)).sum(axis=0)
        others_kw = (self.load_kw + self.battery_kw + to_come_kw)[steps]
        ends_h = self.ends_h(tick)
        level_kw = (needed_kwh + np.cumsum(others_kw * np.diff(ends_h, prepend=0))) / ends_h
        return float(level_kw[needed_kwh > 0].max(initial=0))

    def supply(
        self, ticks_left: Timeline, levels: FloatArray, past_import_kw: float, peak_kw: float, rated_kw: FloatArray
    ) -> Supply:
        """Return what is open to the cars present, whose rating at each port is `rated_kw`.

        `levels` are those expected in the tick. Prices apply to a step's mean import, to which its earlier ticks add
        `past_import_kw`. Limits that the cars could not fill are left out.
        """
        tick = ticks_left.window(0, 1)
        steps = self._steps(tick)
        step = steps[0]
        next_step = self.timeline.index(tick.end_s)
        to_come_kw = self.expected.to_come_kw(next_step)[:, steps]
        to_come_kw[:, 0] = 0
        busiest_kw = self.expected.busiest_ratio * to_come_kw
        load_kw = self.load_kw[steps]
        load_kw[steps == step] += self.kw_per_level @ (levels - self.levels[:, step])
        battery_kw = self.battery_kw[steps]
        left = ticks_left.steps * tick.step_s / self.timeline.step_s
        corners_kw = np.vstack([self.corners_kw[:, steps], np.full(len(steps), peak_kw)])
        corners_kw[:, steps == step] = (corners_kw[:, steps == step] - past_import_kw) / left

        most_kw = np.minimum(corners_kw[-1], self.import_limit_kw[steps]) - load_kw - battery_kw
        most_kw[0] += max(battery_kw[0], 0)  # In the tick itself, cars go before batteries.
        most_kw[1:] -= self.load_margin_kw[steps[1:]]
        # On a busy day, the cars to come first take the power that the plan leaves unused during their stays.
        unused_kw = np.clip(most_kw - self.cars_kw[steps], 0, self.expected.even_to_come_kw(next_step)[steps].clip(0))
        unused_kw[0] = 0
        more_kw = (busiest_kw - to_come_kw).sum(axis=0)
        absorbed_kw = min(more_kw.sum(), unused_kw.sum())
        more_kw += absorbed_kw * (
            ratio(unused_kw, unused_kw.sum(), otherwise=0) - ratio(more_kw, more_kw.sum(), otherwise=0)
        )
        most_kw[1:] = self.usable_share * (most_kw - to_come_kw.sum(axis=0) - more_kw)[1:]
        ends_kw = corners_kw[:-1] - load_kw - battery_kw - to_come_kw.sum(axis=0)
        most_kw = np.maximum(most_kw, 0)
        ends_kw = np.vstack([np.zeros(len(steps)), ends_kw.clip(0, most_kw), most_kw])

        limit_kw = np.maximum(self.limit_kw[:, steps] - np.einsum("km,ms->ks", self.share, busiest_kw), 0)
        limit_kw[:, 1:] *= min(self.usable_share, _INNER_SHARE)
        tight = np.einsum("km,m->k", self.share, rated_kw) > limit_kw.min(axis=1)
        return Supply(
            ends_h=self.ends_h(tick),
            block_kw=np.diff(ends_kw, axis=0),
            price_per_kwh=self.price_per_kwh[:, steps],
            share=self.share[tight],
            limit_kw=limit_kw[tight],
            later_per_kwh=self.later_per_kwh,
            undelivered_per_kwh=self.undelivered_per_kwh,
        )

    def _steps(self, tick: Timeline) -> IntArray:
        """Return the step of each slot."""
        timeline = self.timeline
        return np.append(timeline.index(tick.start_s), np.arange(timeline.index(tick.end_s), timeline.steps))


def choose(supply: Supply, bids_kw: FloatArray, peak_kw: float) -> CarsChoice:
    """Find the block in which the cars' summed bids, shape (B + 1,), meet the supply of the present tick."""
    block_kw = supply.block_kw[:, 0]
    ends_kw = np.cumsum(block_kw)
    offered = np.flatnonzero(block_kw > 0)
    last = offered[-1] if len(offered) else len(block_kw) - 1
    block = next((block for block, dearer in pairwise(offered) if bids_kw[dearer] <= ends_kw[block]), last)
    priced_kw = np.inf if block == last else ends_kw[block]
    return CarsChoice(int(block), float(bids_kw[block]), float(priced_kw), float(bids_kw[-1]), peak_kw)


def _corners_kw(request: PlanRequest, plan_kw: FloatArray, battery_kw: FloatArray, cars_size_kw: float) -> FloatArray:
    """Return the imports at which the marginal price changes. A squared price gets corners around the plan."""
    prices = request.prices
    imbalance = prices.imbalance
    corners_kw = [_surplus_end_kw(battery_kw)]
    if np.isfinite(request.band.export_kw).all():
        corners_kw.append(corners_kw[0] - request.band.export_kw)
    if imbalance.is_priced:
        corners_kw.append(plan_kw)
    if prices.import_per_kw2h or prices.export_per_kw2h or imbalance.per_kw2h:
        corners_kw.extend(plan_kw + cars_size_kw * _SQUARED_CORNERS[:, None])
    return np.sort(corners_kw, axis=0)


def _surplus_end_kw(battery_kw: FloatArray) -> FloatArray:
    """Return the import below which there is a surplus. What batteries give is none, since they can give it earlier."""
    return np.minimum(battery_kw, 0)


def _prices_per_kwh(
    request: PlanRequest, plan_kw: FloatArray, battery_kw: FloatArray, corners_kw: FloatArray
) -> FloatArray:
    """Return the marginal price in the middle of each block, or just outside the outer corners."""
    prices = request.prices.convex()
    imbalance = prices.imbalance
    steps = np.arange(request.timeline.steps)
    committed = steps < (request.tracking.until or len(steps))
    imbalance_prices = imbalance.above_per_kwh, imbalance.below_per_kwh, imbalance.per_kw2h
    tariff = prices.import_per_kwh, prices.export_per_kwh, prices.import_per_kw2h, prices.export_per_kw2h

    def cost_per_h(import_kw: FloatArray) -> FloatArray:
        drawn_kw = np.maximum(import_kw - _surplus_end_kw(battery_kw), -request.band.export_kw)
        deviation = imbalance_cost_per_h(import_kw - plan_kw, *imbalance_prices)
        return np.asarray(energy_cost_per_h(drawn_kw, *tariff) + committed * deviation)

    edges_kw = np.vstack([corners_kw[0] - 4 * _PROBE_KW, corners_kw, corners_kw[-1] + 4 * _PROBE_KW])
    middle_kw = (edges_kw[:-1] + edges_kw[1:]) / 2
    marginal_per_kwh = (cost_per_h(middle_kw + _PROBE_KW) - cost_per_h(middle_kw - _PROBE_KW)) / (2 * _PROBE_KW)
    return np.minimum.accumulate(marginal_per_kwh[::-1], axis=0)[::-1] + request.waiting_per_kwh
