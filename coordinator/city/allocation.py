"""Divide shared limits among feeders for one tick, and have some cover for others."""

from collections.abc import Callable, Sequence

import numpy as np

from codispatch.coordinator.city.messages import TickOffer, TickOrder, any_head_pu
from codispatch.coordinator.city.sharing import CityLimits, shares_kw
from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED, MeritOrder
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.limits import POWER_TOLERANCE_KW, VOLTAGE_TOLERANCE_PU, Connection

Probe = Callable[[Sequence[TickOrder]], Sequence[TickOffer]]
"""What every feeder would do under its order."""

_MOST_PROBES = 12
_SETTLED_KW = 0.01 * POWER_TOLERANCE_KW


def allocate(sharing: CityLimits, probe: Probe, *, one_plan: bool) -> list[TickOrder]:
    """Each feeder does as it would alone, unless that breaks a limit or, with `one_plan`, misses the plans' sum.

    A ladder holds the losses still, and says nothing of a feeder's own network, its pilots or cars that stop drawing.
    So the orders are tried, and those who miss theirs are counted on for no more.
    """
    reaches = probe([TickOrder()] * sharing.feeders)
    own_kw, reference_kw = np.array([[reach.import_kva.real, reach.reference_kw] for reach in reaches]).T
    breakpoints_kw, asked_kw = (
        np.column_stack(np.broadcast_arrays(*(reach.breakpoints_kw for reach in reaches))),
        own_kw,
    )
    least_kw, most_kw = np.full(len(own_kw), -np.inf), np.full(len(own_kw), np.inf)
    needs_pu = np.array([any_head_pu(1) for _ in reaches])
    for probes in range(1, _MOST_PROBES + 1):
        import_kva = np.array([[reach.import_kva] for reach in reaches])
        for need_pu, reach in zip(needs_pu, reaches, strict=True):
            if not reach.voltages_hold:  # It has done what it can, so the others must help.
                need_pu[:, 0] = reach.head_band_pu
        situation, power_kw = sharing.at(import_kva, needs_pu), import_kva.real[:, 0]
        least_kw = np.where(power_kw > asked_kw + _SETTLED_KW, power_kw, least_kw)
        most_kw = np.where(_held_back(reaches, power_kw < asked_kw - _SETTLED_KW), power_kw, most_kw)
        reachable_kw, alone_kw = (own.clip(least_kw, np.maximum(least_kw, most_kw)) for own in (breakpoints_kw, own_kw))
        asked_kw = _shared_out(situation.limits, reachable_kw, alone_kw, reference_kw.sum() if one_plan else None)
        shift_kw = np.where(np.abs(asked_kw - own_kw) > _SETTLED_KW, asked_kw - reference_kw, 0)
        heads_pu = [None if own_pu is None else float(own_pu[0]) for own_pu in situation.heads_pu]
        parts = zip(heads_pu, _shares(situation.limits, asked_kw, breakpoints_kw), shift_kw.tolist(), strict=True)
        orders = [TickOrder(*own) for own in parts]
        settled = np.abs(asked_kw - power_kw).max() <= _SETTLED_KW and all(map(_foresaw, reaches, heads_pu))
        if settled or probes == _MOST_PROBES:
            break
        reaches = probe(orders)
    return orders


def _foresaw(reach: TickOffer, head_pu: float | None) -> bool:
    """Whether a feeder would do no differently for this voltage of its head."""
    if head_pu is None or not reach.voltages_hold:
        return True
    return bool(
        reach.head_band_pu[0] - VOLTAGE_TOLERANCE_PU / 2 <= head_pu <= reach.head_band_pu[1] + VOLTAGE_TOLERANCE_PU / 2
    )


def _held_back(reaches: Sequence[TickOffer], short: BoolArray) -> BoolArray:
    """Of those whose pilots round their share away, only the less urgent half, so that the others get enough."""
    lumpy = [feeder for feeder in np.flatnonzero(short).tolist() if reaches[feeder].has_discrete_pilots]
    lumpy.sort(
        key=lambda feeder: tuple(
            reaches[feeder].breakpoints_kw[[REQUIRED, PREFERRED]] - reaches[feeder].breakpoints_kw[0]
        )
    )
    short[lumpy[(len(lumpy) + 1) // 2 :]] = False
    return short


def _shared_out(
    limits: LinearisedLimits, breakpoints_kw: FloatArray, own_kw: FloatArray, total_kw: float | None
) -> FloatArray:
    """The feeders climb their ladders together, down or up from their own import.

    So under a limit, all batteries have done what they can before any feeder's cars fall behind.
    """
    if total_kw is None and (limits.excess_kw(own_kw[:, None]) <= 0).all():
        return own_kw
    steps_kw = [*np.minimum(breakpoints_kw, own_kw), own_kw, *np.maximum(breakpoints_kw, own_kw)]
    ladder = MeritOrder((steps_kw[0],))
    for rung_kw in steps_kw[1:]:
        ladder = ladder.with_stage(np.ones(len(own_kw), dtype=bool), rung_kw, ladder.top_kw, rung_kw - ladder.top_kw)
    ladder = ladder.limited(limits.share, limits.lowest_kw[:, 0], limits.highest_kw[:, 0])
    if total_kw is None:
        return ladder.at(len(breakpoints_kw))
    return ladder.disperse(max(total_kw, ladder.sums_kw[PREFERRED]))


def _shares(limits: LinearisedLimits, power_kw: FloatArray, breakpoints_kw: FloatArray) -> list[Connection]:
    found_kw = shares_kw(limits, power_kw[:, None], breakpoints_kw[0, :, None], breakpoints_kw[-1, :, None])
    return [Connection(*own_kw) for own_kw in found_kw[:, :, 0].tolist()]
