"""The coefficients of objective (13), which the reduced and the literal form share."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.planning.marginal_losses import LossFormula, loss_coefficients_per_kw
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
_LEAST_LOSS_PRICE = 0.1  # Where energy is free, the network's losses still break ties.


@dataclass(frozen=True, eq=False)
class ObjectiveWeights:
    """The weights of objective (13), per kW and step; the band's is per kWh.

    In the paper's terms, buy = w4 + w3 and sell = w4 − w3.

    Five terms are added to (13). It leaves open how the units share their power, and their own losses break that tie.
    Since a correction is a constant, the solver would see neither the network's marginal losses nor that cycling a
    battery costs energy: `loss_price` and `cycling` charge it for those. `curtailing` PV costs more than it could gain
    in mismatch and prices, so that only a limit or a negative export price leads to it. Lastly, the batteries' `wear`
    is a cost on the scale of the prices.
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
    loss_price: FloatArray  # (C,) of the network's losses
    loss_factors: FloatArray  # (2M, C) extrapolated to idle ports
    loss_coefficients_per_kw: FloatArray  # (M, M)
    size_kw: float  # Solvers see powers as multiples of this.
    damping: float = 0.0  # on the squared change of the units' powers from the pass before, as multiples of `size_kw`

    @classmethod
    def of(cls, request: PlanRequest, options: CoDistFlowOptions, idle: GridModel) -> "ObjectiveWeights":
        """Derive the weights from the tariff and the options. The idle grid tells which price is marginal."""
        units = request.units
        prices = request.prices.convex()
        buy, sell = (DEAREST_PRICE * price / prices.largest for price in (prices.import_per_kwh, prices.export_per_kwh))
        marginal_price = np.where(idle.import_kva.real.reshape(len(request.weights), -1) > 0, buy, sell).ravel()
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
            cycling=_cycling(request, marginal_price),
            wear=DEAREST_PRICE * units.wear_per_kwh / prices.largest,
            curtailing=np.where(curtailing_is_waste, options.weights.mismatch + 2 * DEAREST_PRICE, 0.0),
            tie_break_per_kw=np.maximum(
                units.resistance_per_kw, ratio(np.array(_LEAST_RESISTANCE_PU), units.rated_kw, otherwise=0)
            ),
            loss_price=np.maximum(marginal_price, _LEAST_LOSS_PRICE),
            loss_factors=LossFormula(idle).factors(idle),
            loss_coefficients_per_kw=loss_coefficients_per_kw(idle),
            size_kw=float(units.rated_kw.max(initial=0)) or 1.0,
        )

    def with_losses_at(self, request: PlanRequest, grid: GridModel, marginal_price: FloatArray) -> "ObjectiveWeights":
        """Return the weights with the loss factors of a load flow, and a new marginal price of each case's import."""
        by_ports = 2 * np.einsum("ij,kjc->kic", self.loss_coefficients_per_kw, [grid.power_kw, grid.reactive_kvar])
        factors = LossFormula(grid).factors(grid) - np.concatenate(by_ports)
        return replace(
            self,
            cycling=_cycling(request, marginal_price),
            loss_price=np.maximum(marginal_price, _LEAST_LOSS_PRICE),
            loss_factors=factors,
        )


def _cycling(request: PlanRequest, marginal_price: FloatArray) -> FloatArray:
    """Return the price of each unit's conversion loss, per kW of terminal power. Shape (N, T)."""
    by_scenario = np.maximum(marginal_price, 0).reshape(len(request.weights), -1)
    return by_scenario[request.scenario] * (1 - request.units.efficiency)[:, None]
