"""A planner's input, and the dispatch plan that results."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, ComplexArray, FloatArray, IntArray, sum_by
from codispatch.model.flexibility import PLACEHOLDER, Flexibility
from codispatch.model.generation import Generation, GeneratorOffer
from codispatch.model.limits import Connection, PowerBand
from codispatch.model.ports import Ports
from codispatch.model.reference_trajectory import ReferenceTrajectory
from codispatch.model.solver_report import Fallback
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline

EVERY_SCENARIO = -1
"""The `scenario` of a unit that is present in all scenarios."""

Values = TypeVar("Values", FloatArray, ComplexArray)
_MOST_MARGIN = 0.1  # Of a limit. Keeping more for a spiky load would use up the batteries.


@dataclass(frozen=True, eq=False)
class TrackingAssumptions:
    """What a planner assumes about the forecast's errors and about the tracker that will follow its plan."""

    errors_kw: FloatArray | None  # (N, T) equally likely errors of the mean forecast; None if it gives no spread
    tolerance_kw: float  # the largest deviation that still counts as on plan
    until: int | None  # the step at which the commitment ends; None for the horizon's end
    persistence: FloatArray  # (T, M) the share of a step's error expected 0 to M − 1 steps on; M is 0 for `direct`
    max_imbalance_kw: float = 0.0  # how far the tracker may aim off the plan
    disperse: str = "plan"  # the name of the dispersion rule
    binding: bool = True  # whether the plan is followed whatever that costs, and not only as far as it pays
    curtails: bool = True  # whether PV is curtailed for the plan, and not only where that pays
    counts_steps: bool = False  # whether the plan promises a share of steps on plan, so that no miss is to be spread
    jump_kw: float = 0.0  # by which the load may well change before the tracker has measured it
    kept_for_peak_kwh: FloatArray | float = 0.0  # (T,) what batteries discharge only to hold the month's peak
    car_errors_kw: FloatArray | None = None  # (N, T) the part of the errors that comes from the cars to come


@dataclass(frozen=True, eq=False)
class PlanRequest:
    """A planning problem with D scenarios over T steps.

    A case is one step of one scenario: case d * T + t is step t of scenario d.
    """

    timeline: Timeline
    weights: FloatArray  # (D,)
    levels: FloatArray  # (S, D, T)
    units: Flexibility
    scenario: IntArray  # of each unit, or EVERY_SCENARIO
    ports: Ports
    prices: Prices
    connection: Connection
    inherited_kva: ComplexArray  # the fixed commitment of the first steps; Stai et al. (2020), equation (12)
    size_kw: float  # the rating of the whole fleet, of which `units` may be only a part
    previous_kw: float | None = None  # the commitment for the step before the first
    target_kw: FloatArray | None = None  # (T,) an import to aim for; NaN where there is none
    port_kw: FloatArray | None = None  # (M,) the rating of the whole fleet at each port
    reference: ReferenceTrajectory | None = None  # from the first stage of a two-stage plan
    tracking: TrackingAssumptions = TrackingAssumptions(None, 0.0, None, np.zeros((0, 0)))
    generators: GeneratorOffer | None = None
    stored_kwh: FloatArray | None = None  # (T,) for an update: the batteries' energy that the commitment assumed
    share: PowerBand | None = None  # this feeder's part of the limits that it has in common with others
    wear_per_kwh: float = 0.0  # of the whole fleet's summed battery
    net_load_kw: FloatArray | None = None  # (T,) the mean forecast of the loads less the PV
    waiting_per_kwh: FloatArray | float = 0.0  # (T,) a small, rising addition to the prices, by which cars charge early
    only_cars_are_flexible: bool = False  # and they would not wait for the plan's sake
    max_ramp_kw: float = np.inf  # the most by which the plan may change into an open step
    prices_losses: bool = True  # whether the exact planner pays for the network's marginal losses

    @property
    def last_committed_kw(self) -> float | None:
        """The commitment for the step before the first open one, if there is any."""
        return float(self.inherited_kva[-1].real) if len(self.inherited_kva) else self.previous_kw

    @property
    def band(self) -> PowerBand:
        """The limits on the import in each step: the connection's, and the feeder's share of any shared limits."""
        return self.share.within(self.connection) if self.share else self.connection.over(self.timeline.steps)

    @property
    def margin_kw(self) -> FloatArray:
        """What the tracker keeps under the import and the export limit, for a jump of the load. Shape (2, T)."""
        return np.minimum(self.tracking.jump_kw, _MOST_MARGIN * np.abs([self.band.import_kw, self.band.export_kw]))

    @property
    def tracked_band(self) -> PowerBand:
        """The `band`, less the tracker's margin."""
        return PowerBand(self.band.import_kw - self.margin_kw[0], self.band.export_kw - self.margin_kw[1])

    @property
    def cases(self) -> int:
        """The number of cases, D * T."""
        return len(self.weights) * self.timeline.steps

    @property
    def case_levels(self) -> FloatArray:
        """The sources' levels by case. Shape (S, D * T)."""
        return self.levels.reshape(len(self.levels), self.cases)

    def with_units(self, units: Flexibility) -> "PlanRequest":
        """Return the request with further units, which are present in every scenario."""
        scenario = np.append(np.full(len(units), EVERY_SCENARIO), self.scenario)
        return replace(self, units=Flexibility.join([units, self.units]), scenario=scenario)

    def units_in(self, scenario: int) -> Flexibility:
        """Return the units of one scenario. As in Stai et al. (2020), batteries have no final energy condition."""
        units = self.units.take(np.isin(self.scenario, (EVERY_SCENARIO, scenario)))
        return self.ports.size_curtailment(units.without_final_soc().with_final_due(), self.levels[:, scenario])

    def by_scenario(self) -> "PlanRequest":
        """Return the request with a separate copy, in each scenario, of the units that are present in all.

        A scenario's placeholders become one unit per port, which is many times quicker to plan with.
        """
        parts = []
        for scenario in range(len(self.weights)):
            units = self.units_in(scenario)
            expected = units.unit == PLACEHOLDER
            parts.append(Flexibility.join([units.take(~expected), units.take(expected).aggregated()]))
        sizes = [len(part) for part in parts]
        return replace(self, units=Flexibility.join(parts), scenario=np.repeat(np.arange(len(parts)), sizes))

    def mean(self) -> "PlanRequest":
        """Return the request for one scenario: the mean levels, and each scenario's cars scaled by its weight."""
        size = np.where(self.scenario == EVERY_SCENARIO, 1, self.weights[self.scenario])
        levels = np.einsum("d,sdt->st", self.weights, self.levels)[:, None]
        units = self.ports.size_curtailment(self.units if (size == 1).all() else self.units.scaled(size), levels[:, 0])
        return replace(self, weights=np.ones(1), levels=levels, units=units, scenario=np.zeros_like(self.scenario))

    def expected(self, values: Values) -> Values:
        """Return the weighted mean over the scenarios of one value per case. Shape (T,)."""
        return np.einsum("d,dt->t", self.weights, values.reshape(len(self.weights), -1))

    def generator_point(self, generation: Generation | None) -> FloatArray | float:
        """Return the generators' part of an operating point of the grid model, for one scenario."""
        if generation is None or self.generators is None:
            return 0.0
        return self.ports.point(self.generators.port, -generation.output_kw)

    def point(self, power_kw: FloatArray, reactive_kvar: FloatArray) -> FloatArray:
        """Add up the units' powers, shape (N, T), into a point of the grid model, shape (2M, D * T).

        Every unit must belong to one scenario, as after `by_scenario` or `mean`.
        """
        group = self.units.port * len(self.weights) + self.scenario
        groups = len(self.ports) * len(self.weights)
        by_port = [sum_by(group, power, groups) for power in (power_kw, reactive_kvar)]
        return np.concatenate(by_port).reshape(2 * len(self.ports), self.cases)


@dataclass(frozen=True, eq=False)
class Schedule(ArrayTable):
    """The planned power and energy of N units over T steps."""

    unit: IntArray
    power_kw: FloatArray  # (N, T)
    reactive_kvar: FloatArray  # (N, T)
    energy_kwh: FloatArray  # (N, T + 1)
    given_up_kwh: FloatArray  # (N,) required energy that had to yield to a limit


@dataclass(frozen=True, eq=False)
class FleetPlan:
    """The expected sums over the schedules of batteries and cars, placeholders included."""

    power_kw: FloatArray  # (T,)
    energy_kwh: FloatArray  # (T,)
    unmet_kwh: float  # asked for, but out of reach or given up
    batteries_short_kwh: float  # the part of that which batteries gave up

    def __add__(self, other: "FleetPlan") -> "FleetPlan":
        return FleetPlan(*(value + getattr(other, name) for name, value in vars(self).items()))


@dataclass(frozen=True, eq=False)
class PortPlan:
    """The expected sums over all schedules at each port."""

    point: FloatArray  # (2M, T)
    placeholders_kw: FloatArray  # (M, T) their part of the active power
    cars_kw: FloatArray  # (M, T) that of all cars, placeholders included

    def __add__(self, other: "PortPlan") -> "PortPlan":
        return PortPlan(*(value + getattr(other, name) for name, value in vars(self).items()))


@dataclass(frozen=True, eq=False)
class PlanStatus:
    """How a plan was solved, and where it falls short."""

    scenarios: int
    passes: int  # of the loop that corrects the planner's model by the AC load flow
    converged: bool
    gap_kw: float  # between the planner's model and the AC load flow
    solver: str  # for people to read
    fallbacks: frozenset[Fallback]
    optimality_gap: float  # certified, as a share of the cost; NaN if the planner gives none
    undeliverable_kw: FloatArray  # (T,) committed, but beyond the devices
    over_limit: BoolArray  # (T,) in any scenario
    diverged: BoolArray  # (T,) in any scenario
    city_rounds: int = 0  # the iterations in which the feeders agreed on their shares
    city_gap: float = np.nan  # by how much, at most, other shares could cost less; as a share of the cost


@dataclass(frozen=True, eq=False)
class Offer:
    """A fleet's aggregate flexibility."""

    battery: Flexibility  # one unit: the time-varying battery
    port_kw: FloatArray  # (M,) the rating of its batteries and cars at each port
    broken_assumptions: IntArray  # how many known units break Appino's Assumption 1, and how many Assumption 2
    demand_kw: FloatArray  # (M, T) what units other than cars draw without control


@dataclass(frozen=True, eq=False)
class Plan:
    """A dispatch plan: the import that a feeder commits, with its forecast and diagnostics.

    The schedules of the single units stay with the shards.
    """

    issued_s: int
    timeline: Timeline
    power_kva: ComplexArray  # (T,) kW + j kvar
    levels: FloatArray  # (S, T) the mean forecast
    uncontrolled_kw: FloatArray  # (T,) the forecast import without control
    offer: Offer
    fleet: FleetPlan
    status: PlanStatus
    deciles_kw: FloatArray  # (9, T) of the sources' net load; NaN if the forecast gives no spread
    deciles_kwh: FloatArray  # (9, T) of its energy from the timeline's start
    on_plan: FloatArray  # (T,) the probability that each step will be on plan; NaN as above
    warnings: tuple[str, ...]  # the forecast's
    generation: Generation | None = None
