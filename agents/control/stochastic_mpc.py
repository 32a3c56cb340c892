"""The tracker `stochastic_mpc`: at each tick, gather what the agents know into the problem, and read its answer."""

from dataclasses import dataclass

import numpy as np

from codispatch.agents.control.tick import Decision, Tick
from codispatch.agents.control.trackers import Briefing, Tracker
from codispatch.agents.runtime.link import ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.aggregation.summed_battery import summed_battery
from codispatch.coordinator.tracking.direct import PowerRange
from codispatch.coordinator.tracking.stochastic_mpc.controller import (
    NO_BOUND_ON_DISCREPANCY,
    StochasticDecision,
    StochasticProblem,
    sample_count,
    solve_with_fallbacks,
    tightening_margins,
)
from codispatch.coordinator.tracking.stochastic_mpc.disturbance import DisturbanceModel
from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, UnsolvedError
from codispatch.model.flexibility import Flexibility
from codispatch.model.generation import GeneratorOffer
from codispatch.model.grid_model import GridModel
from codispatch.model.schema.methods import StochasticOptions
from codispatch.model.timeline import Timeline

_ROOM = 1.5  # The default tolerance, in multiples of the margin that the last tick's shock needs.


class Stochastic(Tracker):
    _options: StochasticOptions

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self._disturbance = DisturbanceModel.fit(briefing.history, briefing.control.tick_s, briefing.issued_s)
        self._tolerance_kwh = briefing.mean.tracking.tolerance_kw * briefing.mean.timeline.step_h
        self._seed = briefing.control.seed

    def decide(self, tick: Tick, target_kva: complex, recent_levels: FloatArray) -> Decision:
        known = recent_levels, tick.rest, tick.known_s, self._seed, self._tolerance_kwh
        layer = _LowerLayer(tick.team, self._options, self._disturbance, *known)
        return tick.decide(tick.span, _target_kva(layer, tick, target_kva))


def _target_kva(layer: "_LowerLayer", tick: Tick, target_kva: complex) -> complex:
    """Moves the generators' set-points, and gives this tick's own target. Without an answer, it is as `direct`."""
    span, offer, planned_kw, before = tick.span, tick.generators, tick.set_kw, tick.outlook
    unforeseen_kw, scheduled = layer.unforeseen_kw(before.levels), before.grid_under(span.scheduled_command)
    tick.notes.unforeseen_kw = unforeseen_kw[0]
    stores_kw = scheduled.point[: scheduled.ports, 0][tick.team.ports.stores].sum()
    base_kw = scheduled.import_kva[0].real - stores_kw + span.planned_storage_kw
    excess_kw, runs = base_kw + unforeseen_kw - target_kva.real, np.zeros(0, dtype=bool)
    if offer is not None:
        output_kw, runs = offer.output_kw(planned_kw).sum(axis=0), tick.signals & (offer.delay_s() == 0)
        excess_kw -= output_kw - output_kw[0]
    try:
        found, set_kw = layer.shares(span, excess_kw, offer and offer.take(runs), planned_kw[runs]), planned_kw.copy()
        set_kw[runs] += found.generator_kw
        if runs.any() and not _harmless(tick, set_kw, scheduled):
            set_kw, found = planned_kw, layer.shares(span, excess_kw, None, planned_kw[:0])
    except UnsolvedError as error:
        tick.notes.events |= error.event
        return target_kva - unforeseen_kw[0]
    tick.set_generators(set_kw)
    tick.notes.fallback, tick.notes.strained = found.fallback, found.strained
    if found.fallback == NO_BOUND_ON_DISCREPANCY:  # Curtailing, or a circuit's reserve of power, may still help.
        return target_kva - unforeseen_kw[0]
    return complex(base_kw + found.fleet_kw + (tick.outlook.generated - before.generated).sum(), target_kva.imag)


def _harmless(tick: Tick, set_kw: FloatArray, scheduled: GridModel) -> bool:
    """Whether the network can carry the generators' set-points once their output has followed."""
    if not np.isfinite(excess_kw := scheduled.excess_kw()).any():
        return True
    settled = tick.outlook_under(set_kw, -1).grid_at(scheduled.point[:, 0])
    return bool((settled.excess_kw() <= np.maximum(excess_kw, 0)).all())


@dataclass(frozen=True, eq=False)
class _LowerLayer:
    team: AgentHandles
    options: StochasticOptions
    disturbance: DisturbanceModel
    recent_levels: FloatArray  # (S, MEMORY)
    rest: Timeline  # the ticks that are left of the step
    known_s: int
    seed: int
    least_tolerance_kwh: float  # for options that give none

    def unforeseen_kw(self, levels: FloatArray) -> FloatArray:
        """The net load that is expected on top of `levels`. There is none for a controller that sees the tick."""
        if self.known_s > self.rest.start_s:
            return np.zeros(self.rest.steps)
        return self.disturbance.expected_kw(self.recent_levels, levels, self.rest.steps)

    def shares(
        self, span: PowerRange, excess_kw: FloatArray, running: GeneratorOffer | None, set_kw: FloatArray
    ) -> StochasticDecision:
        """`excess_kw` is the import above its target while the fleet draws what its schedules say."""
        deadline, rest, none = Deadline(self.options.time_limit_s), self.rest, np.zeros(0)
        fleet = summed_battery(Flexibility.join(ask_all(self.team.shards, ShardAgent.outlook, rest, self.known_s)))
        low_kw, high_kw = fleet.power_min_kw[0].copy(), fleet.power_max_kw[0].copy()
        low_kw[0], high_kw[0] = np.clip([low_kw[0], high_kw[0]], span.breakpoints_kw[0], span.breakpoints_kw[-1])
        spread_kw = self.disturbance.shock_std_kw(self.recent_levels, rest.start_s) * (self.known_s <= rest.start_s)
        layer = StochasticProblem(
            tick_h=rest.step_h,
            excess_kw=excess_kw,
            scheduled_kw=span.planned_storage_kw,
            low_kw=low_kw,
            high_kw=high_kw,
            below_kwh=fleet.energy_due_kwh[0] - fleet.energy_kwh,
            above_kwh=fleet.energy_max_kwh[0] - fleet.energy_kwh,
            efficiency=fleet.efficiency[0],
            surplus_kwh=span.surplus_kwh,
            down_kw=none if running is None else running.min_kw - set_kw,
            up_kw=none if running is None else running.max_kw - set_kw,
            response=np.zeros((0, rest.steps)) if running is None else running.response,
            impulse_kw=spread_kw[:, None] * self.disturbance.impulse(rest.steps),
        )
        margin = tightening_margins(layer, self.options, self._shocks())
        roomy_kwh = max(self.least_tolerance_kwh, _ROOM * margin[:, -1].max() * rest.step_h)
        return solve_with_fallbacks(layer, margin, self.options.tolerance_kwh or roomy_kwh, deadline)

    def _shocks(self) -> FloatArray | None:
        if self.options.tightening != "scenarios":
            return None
        rng, size = np.random.default_rng([self.seed % 2**64, self.rest.start_s % 2**64]), self.rest.steps
        return np.array([rng.choice(own, (size, sample_count(self.options.risk))) for own in self.disturbance.shocks])
