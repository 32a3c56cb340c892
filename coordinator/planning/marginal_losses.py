"""The network's losses as a quadratic function of the ports' powers, so that a planner can price them.

With each flow S and its resistance r, the losses are about Σ r |S|² / v². The flows are linear in the ports' powers u,
so near a load flow at u₀ the losses change by

    loss factorsᵀ (u − u₀) + (u − u₀)ᵀ loss coefficients (u − u₀)

which is Kron's loss formula. A planner adds this to its cost, at each step's marginal price of import. Its model of the
import keeps the losses constant, and the price is never negative, so no plan gains by burning energy in the lines.
"""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import GridModel

PRICED_PASSES = 2
"""The passes of the loss correction that update the loss factors and their price. Later ones keep them, and settle."""

_MOST_LINES = 12
_NEGLIGIBLE = 2e-4  # Of the mean import. Losses that the fleet cannot change by more than this are not priced.
_SHARE_DECIMALS = 3
_ROUNDING = 1e-6  # Of the resistance between a port and the slack.


def loss_coefficients_per_kw(grid: GridModel) -> FloatArray:
    """Return the loss coefficients at nominal voltage, which serve for active and for reactive power. Shape (M, M)."""
    share = grid.sensitivity.flow_share
    return np.einsum("f,fi,fj->ij", np.maximum(grid.limits.resistance_per_kw, 0), share, share)


class LossFormula:
    """The flows that have a resistance and carry some port's power, each scaled so that its square is its loss."""

    def __init__(self, grid: GridModel) -> None:
        resistance_per_kw, sensitivity = grid.limits.resistance_per_kw, grid.sensitivity
        self._flows: IntArray = np.flatnonzero((resistance_per_kw > 0) & (sensitivity.flow_per_kw > 0))
        self._scale = np.sqrt(resistance_per_kw[self._flows, None])
        self.sensitivity = np.vstack(
            [self._scale * part[self._flows] for part in (sensitivity.flow_kw, sensitivity.flow_kvar)]
        )  # (2F, 2M) the active parts, then the reactive ones

    def flows(self, grid: GridModel) -> FloatArray:
        """Return the scaled flows of a load flow, over their squared voltages. Shape (2F, C)."""
        state = grid.state
        scale = self._scale / np.maximum(state.voltage_squared[grid.limits.flow_voltage[self._flows]], 0.25)
        return np.vstack([scale * part[self._flows] for part in (state.flow_kw, state.flow_kvar)])

    def factors(self, grid: GridModel) -> FloatArray:
        """Return the loss factors: the kW that are lost for one more kW or kvar at each port. Shape (2M, C)."""
        return 2 * np.einsum("fm,fc->mc", self.sensitivity, self.flows(grid))


@dataclass(frozen=True, eq=False)
class PricedLosses:
    """The cost of K lines' losses per hour: per_kwh * Σ resistance_per_kw * (load_kw + share @ power_kw)²."""

    share: FloatArray  # (K, M)
    resistance_per_kw: FloatArray  # (K,)
    load_kw: FloatArray  # (K, T)
    per_kwh: FloatArray  # (T,)

    def with_proximal_term(self, power_kw: FloatArray, per_kwh: float) -> "PricedLosses":
        """Add a price on the losses of the flows' distance from those at some port powers, by completing the square."""
        flow_kw, both_per_kwh = self.load_kw + np.einsum("km,mt->kt", self.share, power_kw), self.per_kwh + per_kwh
        return replace(self, load_kw=self.load_kw - flow_kw * per_kwh / both_per_kwh, per_kwh=both_per_kwh)


@dataclass(frozen=True, eq=False)
class EquivalentLines:
    """K lines that have about the losses of the network, as far as the ports' active power changes them.

    A solver's work grows with K, so a network with hundreds of ports is reduced to a few lines.
    """

    share: FloatArray  # (K, M) from −1 to 1
    resistance_per_kw: FloatArray  # (K,)
    _formula: LossFormula
    _weight: FloatArray  # (K, 2F) of the formula's flows in each line's

    @classmethod
    def of(cls, idle: GridModel, port_kw: FloatArray) -> "EquivalentLines":
        """Reduce a network by Gram-Schmidt with pivoting, given the rating at each port.

        Each line makes the losses exact for one more port: that whose rating could change most of the losses that
        are still left out. Ports between those get shares by their electrical distance. A single bus has no lines.
        """
        formula = LossFormula(idle)
        left = formula.sensitivity[:, : idle.ports].copy()
        factors = 2 * np.einsum("fm,fc->mc", left, flows := formula.flows(idle))
        negligible_kw = _NEGLIGIBLE * np.abs(idle.import_kva.real).mean()
        rounding = _ROUNDING * (left**2).sum(axis=0)
        shares, resistances, weights = [], [], []
        while len(shares) < _MOST_LINES:
            by_fleet = np.einsum("fm,f->m", left, np.einsum("fm,m->f", left, port_kw))
            at_stake_kw = port_kw * (np.abs(factors).mean(axis=1) + np.abs(by_fleet))
            at_stake_kw *= (left**2).sum(axis=0) > rounding
            if at_stake_kw.sum() <= negligible_kw:
                break
            direction = left[:, at_stake_kw.argmax()]
            direction = direction / np.sqrt((direction**2).sum())
            along = np.einsum("f,fm->m", direction, left)
            left -= np.outer(direction, along)
            factors -= 2 * np.outer(along, np.einsum("f,fc->c", direction, flows))
            largest = np.abs(along).max()
            shares.append(np.round(along / largest, _SHARE_DECIMALS))
            resistances.append(largest**2)
            weights.append(direction / largest)
        count = len(shares)
        return cls(
            np.reshape(shares, (count, idle.ports)),
            np.array(resistances),
            formula,
            np.reshape(weights, (count, len(left))),
        )

    def __len__(self) -> int:
        return len(self.share)

    def priced(self, grid: GridModel, per_kwh: FloatArray) -> PricedLosses:
        """Return the cost of the losses, with the loss factors of a load flow."""
        flow_kw = np.einsum("kf,fc->kc", self._weight, self._formula.flows(grid))
        load_kw = flow_kw - np.einsum("km,mc->kc", self.share, grid.power_kw)
        return PricedLosses(self.share, self.resistance_per_kw, load_kw, per_kwh)
