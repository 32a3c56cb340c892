"""The messages between the city coordinator and a feeder. Profiles have shape (T,)."""

from dataclasses import dataclass, field

import numpy as np

from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import ANY_HEAD_PU
from codispatch.model.limits import Connection, PowerBand


def any_head_pu(cases: int) -> FloatArray:
    """Return the band of a feeder that accepts any voltage at its head. Shape (2, C)."""
    return np.outer(ANY_HEAD_PU, np.ones(cases))


@dataclass(frozen=True, eq=False)
class ImportEnvelope:
    """The range that a feeder's import could have over a plan's horizon, and the scale of its costs."""

    idle_kva: ComplexArray  # as forecast, with every unit idle
    low_kw: FloatArray  # in any scenario, with every unit at full power
    high_kw: FloatArray
    head_band_pu: FloatArray  # (2, T) the head's voltages at which it keeps its voltage limits, with every unit idle
    curtailable_kw: FloatArray
    generators_kw: float  # their rating
    size_kw: float  # the widest range of its other units' power
    price_per_kwh: float  # the scale of its prices
    dearest_per_kwh: float  # more than any of its costs can gain from a kWh


@dataclass(frozen=True, eq=False)
class BidTerms:
    """The voltage and the prices under which a feeder bids. It minimises its costs, plus

    step_h * Σ [surcharge_per_kwh * import + proximal_per_kw2h * (import − previous_kw)²]
    """

    head_pu: FloatArray | None
    surcharge_per_kwh: FloatArray
    previous_kw: FloatArray
    proximal_per_kw2h: float = 0.0


@dataclass(frozen=True, eq=False)
class Bid:
    """A feeder's best import under some terms."""

    import_kva: ComplexArray
    cost: float  # of the feeder's tariff, without the terms
    cost_gap: float  # by how much, at most, another profile could do better under the terms


@dataclass(frozen=True, eq=False)
class Share:
    """The head voltage and the band of import that a feeder plans under, and how well the negotiation converged."""

    head_pu: FloatArray | None = None
    band: PowerBand | None = None
    rounds: int = 0
    gap: float = np.nan


@dataclass(frozen=True, eq=False)
class TickOffer:
    """What a feeder would import in a tick, and what it could."""

    import_kva: complex
    reference_kw: float
    breakpoints_kw: FloatArray  # the import at each breakpoint of its merit order; a single value if it has none
    head_band_pu: FloatArray  # (2,) as in `ImportEnvelope`, at that import
    has_discrete_pilots: bool = False  # whether it has cars with discrete pilots
    voltages_hold: bool = True  # whether the head's voltage that it assumed lies in that band


@dataclass(frozen=True)
class TickOrder:
    """The head voltage, the limits and the shift of its reference under which a feeder operates one tick."""

    head_pu: float | None = None
    share: Connection = field(default_factory=Connection)
    shift_kw: float = 0.0  # of its reference, by which it covers for others
