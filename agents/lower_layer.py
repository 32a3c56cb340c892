"""One tick of `stochastic_mpc`: gather what the agents know into the problem, and read its answer."""

from dataclasses import dataclass

import numpy as np

from codispatch.agents.link import ask_all
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.coordinator.realtime.disturbance import Disturbance
from codispatch.coordinator.realtime.stochastic import Layer, Shares, margins, sample_count, shares
from codispatch.coordinator.summed_battery import summed_battery
from codispatch.coordinator.tracking import Span
from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline
from codispatch.model.flexibility import Flexibility
from codispatch.model.generation import GeneratorOffer
from codispatch.model.schema.methods import StochasticOptions
from codispatch.model.timeline import Timeline

_ROOM = 1.5  # The default tolerance, in multiples of the margin that the last tick's shock needs.


@dataclass(frozen=True, eq=False)
class LowerLayer:
    team: Team
    options: StochasticOptions
    disturbance: Disturbance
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

    def shares(self, span: Span, excess_kw: FloatArray, running: GeneratorOffer | None, set_kw: FloatArray) -> Shares:
        """`excess_kw` is the import above its target while the fleet draws what its schedules say."""
        deadline, rest, none = Deadline(self.options.time_limit_s), self.rest, np.zeros(0)
        fleet = summed_battery(Flexibility.join(ask_all(self.team.shards, ShardAgent.outlook, rest, self.known_s)))
        low_kw, high_kw = fleet.power_min_kw[0].copy(), fleet.power_max_kw[0].copy()
        low_kw[0], high_kw[0] = np.clip([low_kw[0], high_kw[0]], span.rungs_kw[0], span.rungs_kw[-1])
        spread_kw = self.disturbance.spread_now_kw(self.recent_levels, rest.start_s) * (self.known_s <= rest.start_s)
        layer = Layer(
            tick_h=rest.step_h,
            excess_kw=excess_kw,
            scheduled_kw=span.stores_kw,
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
        margin = margins(layer, self.options, self._shocks())
        roomy_kwh = max(self.least_tolerance_kwh, _ROOM * margin[:, -1].max() * rest.step_h)
        return shares(layer, margin, self.options.tolerance_kwh or roomy_kwh, deadline)

    def _shocks(self) -> FloatArray | None:
        if self.options.tightening != "scenarios":
            return None
        rng, size = np.random.default_rng([self.seed % 2**64, self.rest.start_s % 2**64]), self.rest.steps
        return np.array([rng.choice(own, (size, sample_count(self.options.risk))) for own in self.disturbance.shocks])
