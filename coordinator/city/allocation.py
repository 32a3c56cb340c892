"""Divide shared limits among feeders for one tick, and have some feeders cover for others."""

from collections.abc import Callable, Sequence

import numpy as np

from codispatch.coordinator.city.messages import TickOffer, TickOrder, any_head_pu
from codispatch.coordinator.city.sharing import CityLimits, shares_kw
from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED, MeritOrder
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.limits import POWER_TOLERANCE_KW, VOLTAGE_TOLERANCE_PU, Connection

Probe = Callable[[Sequence[TickOrder]], Sequence[TickOffer]]
"""Asks every feeder what it would do under its order."""

_MAX_PROBES = 12
_TOLERANCE_KW = 0.01 * POWER_TOLERANCE_KW


def allocate(city: CityLimits, probe: Probe, *, one_plan: bool) -> list[TickOrder]:
    """Return each feeder's order for a tick.

    A feeder does as it would alone, unless that violates a limit or, with `one_plan`, misses the plans' sum.

    A merit order holds the losses constant, and says nothing of a feeder's network, its pilots or cars that stop
    drawing. So the orders are tried out, and a feeder that misses its order is counted on for no more than it gave.
    """
    offers = probe([TickOrder()] * city.feeders)
    preferred_kw, reference_kw = np.array([[offer.import_kva.real, offer.reference_kw] for offer in offers]).T
    breakpoints_kw = np.column_stack(np.broadcast_arrays(*(offer.breakpoints_kw for offer in offers)))
    asked_kw = preferred_kw
    total_kw = reference_kw.sum() if one_plan else None
    least_kw, most_kw = np.full(len(preferred_kw), -np.inf), np.full(len(preferred_kw), np.inf)
    needs_pu = np.array([any_head_pu(1) for _ in offers])
    for probes in range(1, _MAX_PROBES + 1):
        import_kva = np.array([[offer.import_kva] for offer in offers])
        for need_pu, offer in zip(needs_pu, offers, strict=True):
            if not offer.voltages_hold:  # It has done what it can, so the others must help.
                need_pu[:, 0] = offer.head_band_pu
        linearised = city.linearise(import_kva, needs_pu)
        power_kw = import_kva.real[:, 0]
        # A feeder that was asked for nothing has missed nothing: its losses change with the voltage of its head.
        drift_kw = (power_kw - asked_kw) * (np.abs(asked_kw - preferred_kw) <= _TOLERANCE_KW)
        asked_kw, preferred_kw, breakpoints_kw = asked_kw + drift_kw, preferred_kw + drift_kw, breakpoints_kw + drift_kw
        least_kw = np.where(power_kw > asked_kw + _TOLERANCE_KW, power_kw, least_kw)
        most_kw = np.where(_capped_feeders(offers, power_kw < asked_kw - _TOLERANCE_KW), power_kw, most_kw)
        reachable_kw = least_kw, np.maximum(least_kw, most_kw)
        asked_kw = _shared_imports_kw(
            linearised.limits, breakpoints_kw.clip(*reachable_kw), preferred_kw.clip(*reachable_kw), total_kw
        )
        shift_kw = np.where(np.abs(asked_kw - preferred_kw) > _TOLERANCE_KW, asked_kw - reference_kw, 0)
        heads_pu = [None if head_pu is None else float(head_pu[0]) for head_pu in linearised.heads_pu]
        parts = zip(heads_pu, _shares(linearised.limits, asked_kw, breakpoints_kw), shift_kw.tolist(), strict=True)
        orders = [TickOrder(head_pu, share, shift) for head_pu, share, shift in parts]
        converged = np.abs(asked_kw - power_kw).max() <= _TOLERANCE_KW and all(map(_accepts_voltage, offers, heads_pu))
        if converged or probes == _MAX_PROBES:
            break
        offers = probe(orders)
    return orders


def _accepts_voltage(offer: TickOffer, head_pu: float | None) -> bool:
    """Return whether a feeder would do no differently at this voltage of its head."""
    if head_pu is None or not offer.voltages_hold:
        return True
    low_pu, high_pu = offer.head_band_pu
    return bool(low_pu - VOLTAGE_TOLERANCE_PU / 2 <= head_pu <= high_pu + VOLTAGE_TOLERANCE_PU / 2)


def _capped_feeders(offers: Sequence[TickOffer], short: BoolArray) -> BoolArray:
    """Return which of the feeders that fall short of their order are offered no more.

    Among those whose pilots round their share away, it is only the less urgent half, so that the others get enough.
    """

    def urgency_kw(feeder: int) -> tuple[float, ...]:
        breakpoints_kw = offers[feeder].breakpoints_kw
        return tuple(breakpoints_kw[[REQUIRED, PREFERRED]] - breakpoints_kw[0])

    discrete = [feeder for feeder in np.flatnonzero(short).tolist() if offers[feeder].has_discrete_pilots]
    discrete.sort(key=urgency_kw)
    short[discrete[(len(discrete) + 1) // 2 :]] = False
    return short


def _shared_imports_kw(
    limits: LinearisedLimits, breakpoints_kw: FloatArray, preferred_kw: FloatArray, total_kw: float | None
) -> FloatArray:
    """Return the imports that keep the limits and, if it is given, add up to a total.

    The feeders move along their merit orders together, down or up from their preferred import. So under a limit, all
    batteries have done what they can before any feeder's cars fall behind.
    """
    if total_kw is None and (limits.excess_kw(preferred_kw[:, None]) <= 0).all():
        return preferred_kw
    stages_kw = [*np.minimum(breakpoints_kw, preferred_kw), preferred_kw, *np.maximum(breakpoints_kw, preferred_kw)]
    order = MeritOrder((stages_kw[0],))
    everyone = np.ones(len(preferred_kw), dtype=bool)
    for breakpoint_kw in stages_kw[1:]:
        order = order.with_stage(everyone, breakpoint_kw, order.top_kw, breakpoint_kw - order.top_kw)
    order = order.limited(limits.share, limits.lowest_kw[:, 0], limits.highest_kw[:, 0])
    if total_kw is None:
        return order.at(len(breakpoints_kw))
    return order.disperse(max(total_kw, order.sums_kw[PREFERRED]))


def _shares(limits: LinearisedLimits, power_kw: FloatArray, breakpoints_kw: FloatArray) -> list[Connection]:
    """Return each feeder's part of the limits, as the limits of its connection."""
    limits_kw = shares_kw(limits, power_kw[:, None], breakpoints_kw[0, :, None], breakpoints_kw[-1, :, None])
    return [Connection(import_kw, export_kw) for import_kw, export_kw in limits_kw[:, :, 0].tolist()]
