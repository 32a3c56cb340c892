"""The coefficients of objective (13), which the reduced and the literal form share."""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CoDistFlowOptions

# Prices are scaled so that the dearest energy costs this much, as w3 + w4 does in Stai et al. (2020), section 6.
DEAREST_PRICE = 2.0
# Limits are exact penalties per kW and step on that scale, so that an impossible request still gets the best plan.
# The grid comes before due energy, and that before any commitment or price.
LIMIT_PENALTY = 500.0
DUE_PENALTY = 100.0
# A limit's penalty is on excess + excess² / (2 EXCESS_SCALE), in multiples of the largest unit's rating. The square
# spreads an excess that cannot be avoided. Without it, prices could pile it up in one step.
EXCESS_SCALE = 10.0
_LEAST_RESISTANCE_PU = 0.01


@dataclass(frozen=True, eq=False)
class ObjectiveWeights:
    """The weights of objective (13), per kW and step; the band's is per kWh.

    In the paper's terms, buy = w4 + w3 and sell = w4 − w3.

    Four terms are added to (13). It leaves open how the units share their power, and the losses that they would cause
    break that tie. And since a correction is a constant, the solver would not see that cycling a battery costs energy:
    `cycling` charges it for that. `curtailing` PV costs more than it could gain in mismatch and prices, so that only a
    limit or a negative export price leads to it. Lastly, the batteries' `wear` is a cost on the scale of the prices.
    """

    band: float  # w1
    reactive: float  # w2
    mismatch: float  # w5
    scenario: FloatArray  # (D,) λ, scaled to a mean of 1
    buy: FloatArray  # (T,)
    sell: FloatArray  # (T,)
    demand: float  # on the peak above that so far
    ramp_per_kw: float  # on the plan's squared change from step to step, as in every planner
    band_min_kwh: FloatArray  # (N, T) the preferred band
    band_max_kwh: FloatArray  # (N, T)
    cycling: FloatArray  # (N, T) on the absolute terminal power
    wear: FloatArray  # (N,) on the terminal power of discharging
    curtailing: FloatArray  # (N, T) on the power
    tie_break_per_kw: FloatArray  # (N,) on the squared powers
    size_kw: float  # Solvers see powers as multiples of this.

    @classmethod
    def of(cls, request: PlanRequest, options: CoDistFlowOptions, idle: GridModel) -> "ObjectiveWeights":
        """Derive the weights from the tariff and the options. The idle grid tells which price is marginal."""
        units = request.units
        prices = request.prices.convex()
        buy, sell = (DEAREST_PRICE * price / prices.largest for price in (prices.import_per_kwh, prices.export_per_kwh))
        importing = idle.import_kva.real.reshape(len(request.weights), -1) > 0
        marginal_price = np.maximum(np.where(importing, buy, sell), 0)[request.scenario]
        margin_kwh = np.minimum(
            options.band_margin * units.capacity_kwh[:, None], (units.energy_max_kwh - units.energy_due_kwh) / 2
        )
        curtailing_is_waste = request.ports.curtails(units.port)[:, None] & (prices.export_per_kwh >= 0)
        per_money = DEAREST_PRICE / (prices.largest * units.step_h)
        return cls(
            band=options.weights.band,
            reactive=options.weights.reactive,
            mismatch=options.weights.mismatch,
            scenario=request.weights * len(request.weights),
            buy=buy,
            sell=sell,
            demand=per_money * prices.demand_per_kw,
            ramp_per_kw=per_money * len(request.weights) * ramp_weight_per_kw2(request, options),
            band_min_kwh=units.energy_due_kwh + margin_kwh,
            band_max_kwh=units.energy_max_kwh - margin_kwh,
            cycling=marginal_price * (1 - units.efficiency)[:, None],
            wear=DEAREST_PRICE * units.wear_per_kwh / prices.largest,
            curtailing=np.where(curtailing_is_waste, options.weights.mismatch + 2 * DEAREST_PRICE, 0.0),
            tie_break_per_kw=np.maximum(
                units.resistance_per_kw, ratio(np.array(_LEAST_RESISTANCE_PU), units.rated_kw, otherwise=0)
            ),
            size_kw=float(units.rated_kw.max(initial=0)) or 1.0,
        )
