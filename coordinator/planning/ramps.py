"""The cost on a plan's change from step to step, and the limit on it, which all planners share."""

import numpy as np

from codispatch.coordinator.aggregation.exact.ramp_limit import within_ramp_limit
from codispatch.model.arrays import FloatArray
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import PlanOptions

_RAMP_TIME_H = 0.25
_MOST_SPREADS = 10  # The value of a kWh counts up to this multiple of the spread of its price.


def ramp_weight_per_kw2(request: PlanRequest, options: PlanOptions) -> float:
    """Return the weight w of the cost w * Σ (plan[t] − plan[t − 1])², in money per kW².

    The sum covers the open steps. It starts from `request.last_committed_kw`, if there is one.

        w = ramp_per_kw2 + smoothing * value * ramp time² / (swing * step)

    The swing is the largest load plus the fleet's rating, and the value is the hourly bill per kW of swing. So a plan
    has the same shape at any size of site, in any currency and at any step. Where storage has nothing to gain, the
    value is zero, and so no device moves only for a smoother plan. Nor are cars planned to wait for one if they will
    not.
    """
    load_kw = np.zeros(request.timeline.steps) if request.net_load_kw is None else request.net_load_kw
    swing_kw = request.size_kw + np.abs(load_kw).max()
    weight_per_kw2 = float(getattr(options, "ramp_per_kw2", 0.0))
    if not swing_kw or request.only_cars_are_flexible:
        return weight_per_kw2
    prices = request.prices
    dearer_per_kwh = np.maximum(prices.import_per_kwh, prices.export_per_kwh)
    marginal_per_kwh = np.where(load_kw < 0, prices.export_per_kwh, dearer_per_kwh)
    # The bill is that of the load, plus what the fleet can earn by trading.
    bill_per_h = np.abs(marginal_per_kwh * load_kw).mean() + _spread(dearer_per_kwh) * request.size_kw
    value_per_kwh = bill_per_h / swing_kw
    if not _has_work_besides_trading(request, load_kw):
        value_per_kwh = min(value_per_kwh, _MOST_SPREADS * _spread(marginal_per_kwh))
    usual_per_kw2 = value_per_kwh * _RAMP_TIME_H**2 / (swing_kw * request.timeline.step_h)
    return float(weight_per_kw2 + options.smoothing * usual_per_kw2)


def ramp_limited_kw(request: PlanRequest, plan_kw: FloatArray, threshold_kw: float = 0.0) -> FloatArray:
    """Return the nearest plan whose open steps keep the ramp limit. By default, that moves the least energy."""
    first = len(request.inherited_kva)
    open_kw = within_ramp_limit(plan_kw[first:], request.max_ramp_kw, request.last_committed_kw, threshold_kw)
    return np.append(plan_kw[:first], open_kw)


def _spread(price_per_kwh: FloatArray) -> float:
    """Return the mean distance of a price from its median."""
    return float(np.abs(price_per_kwh - np.median(price_per_kwh)).mean())


def _has_work_besides_trading(request: PlanRequest, load_kw: FloatArray) -> bool:
    """Return whether storage is to keep the load within a limit or a charged peak, or to make up for its errors."""
    prices = request.prices
    tracking = request.tracking
    passes_limit = (request.band.clip(load_kw) != load_kw).any()
    raises_peak = prices.demand_per_kw > 0 and load_kw.max() > prices.peak_so_far_kw
    has_errors = tracking.errors_kw is not None and tracking.errors_kw.any()
    errors_matter = tracking.binding or prices.imbalance.is_priced
    return bool(passes_limit or raises_peak or (has_errors and errors_matter))
