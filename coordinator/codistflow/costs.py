"""The coefficients of objective (13), which the reduced and the literal form share."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CoDistFlowOptions

# Prices are scaled so that the dearest energy costs this much, as w3 + w4 does in Stai et al. (2020), section 6.
_DEAREST = 2.0
# Limits are exact penalties per kW and step on that scale, so that an impossible request still gets the best plan.
# The grid comes before due energy, and that before any commitment or price.
_LIMIT_PENALTY = 500.0
DUE_PENALTY = 100.0
_EXCESS_SCALE = 10.0  # At an excess of this many times the largest unit's rating, its penalty has doubled.
_LEAST_RESISTANCE_PU = 0.01


@dataclass(frozen=True, eq=False)
class Costs:
    """Weights per kW and step; the band's is per kWh. In the paper's terms, buy = w4 + w3 and sell = w4 − w3.

    Two terms are added to (13). It leaves open how the units share their power, and the losses that they would cause
    break that tie. And since a correction is a constant, the solver would not see that cycling a battery costs
    energy: `cycling` charges it for that.
    """

    band: float  # w1
    reactive: float  # w2
    mismatch: float  # w5
    scenario: FloatArray  # (D,) λ, scaled to a mean of 1
    buy: FloatArray  # (T,)
    sell: FloatArray  # (T,)
    demand: float  # on the peak above that so far
    band_min_kwh: FloatArray  # (N, T) the preferred band
    band_max_kwh: FloatArray  # (N, T)
    cycling: FloatArray  # (N, T) on the absolute terminal power
    tie_break_per_kw: FloatArray  # (N,) on the squared powers
    size_kw: float  # Solvers see powers as multiples of this.

    @classmethod
    def of(cls, request: PlanRequest, options: CoDistFlowOptions, idle: GridModel) -> "Costs":
        units, prices = request.units, request.prices.convex()
        buy, sell = (_DEAREST * price / prices.largest for price in (prices.import_per_kwh, prices.export_per_kwh))
        importing = idle.import_kva.real.reshape(len(request.weights), -1) > 0
        marginal = np.maximum(np.where(importing, buy, sell), 0)[request.scenario]
        margin_kwh = np.minimum(
            options.band_margin * units.capacity_kwh[:, None], (units.energy_max_kwh - units.energy_due_kwh) / 2
        )
        return cls(
            band=options.weights.band,
            reactive=options.weights.reactive,
            mismatch=options.weights.mismatch,
            scenario=request.weights * len(request.weights),
            buy=buy,
            sell=sell,
            demand=_DEAREST * prices.demand_per_kw / (prices.largest * units.step_h),
            band_min_kwh=units.energy_due_kwh + margin_kwh,
            band_max_kwh=units.energy_max_kwh - margin_kwh,
            cycling=marginal * (1 - units.efficiency)[:, None],
            tie_break_per_kw=np.maximum(
                units.resistance_per_kw, ratio(np.array(_LEAST_RESISTANCE_PU), units.rated_kw, otherwise=0)
            ),
            size_kw=float(units.rated_kw.max(initial=0)) or 1.0,
        )


def limit_cost(excess: cp.Expression, weight: FloatArray) -> tuple[cp.Expression, cp.Constraint]:
    """The square spreads an excess that cannot be avoided. Without it, prices could pile it up in one step."""
    beyond = cp.Variable(len(weight), nonneg=True)
    return _LIMIT_PENALTY * weight @ (beyond + cp.square(beyond) / (2 * _EXCESS_SCALE)), beyond >= excess
