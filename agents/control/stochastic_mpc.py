"""The tracker `stochastic_mpc`: the lower layer of Cominesi et al., a chance-constrained MPC over the rest of the step.

This module states the problem from a tick's observation, and turns its solution into a decision.
"""

from dataclasses import replace

import numpy as np

from codispatch.agents.control.direct import Tracker, TrackerInputs
from codispatch.agents.control.observation import Decision, GeneratorDispatch, Observation
from codispatch.coordinator.aggregation.summed_battery import summed_battery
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
from codispatch.model.generation import GeneratorOffer
from codispatch.model.grid_model import GridModel
from codispatch.model.schema.methods import StochasticOptions
from codispatch.model.timeline import Timeline

_DEFAULT_TOLERANCE = 1.5  # In multiples of the margin that the last tick's shock needs.


class StochasticMpcTracker(Tracker):
    """Shares the expected deviation from the target between the fleet and the generators that run."""

    _options: StochasticOptions

    def __init__(self, inputs: TrackerInputs) -> None:
        super().__init__(inputs)
        self._disturbance = DisturbanceModel.fit(inputs.history, inputs.config.tick_s, inputs.issued_s)
        self._least_tolerance_kwh = inputs.mean.tracking.tolerance_kw * inputs.mean.timeline.step_h
        self._seed = inputs.config.seed

    def decide(self, observation: Observation, target_kva: complex) -> Decision:
        """Choose the generators' set-points and this tick's import. Without a solution, decide as `direct` does."""
        power_range = observation.fleet.power_range
        unforeseen_kw = self._unforeseen_kw(observation)
        scheduled = observation.grid_under(power_range.scheduled_command)
        storage_kw = scheduled.power_kw[:, 0][observation.feeder.ports.stores].sum()
        scheduled_import_kw = scheduled.import_kva[0].real - storage_kw + power_range.planned_storage_kw
        excess_kw = scheduled_import_kw + unforeseen_kw - target_kva.real
        direct_target_kva = target_kva - unforeseen_kw[0]
        try:
            solution, set_kw = self._share_excess(observation, excess_kw, scheduled)
        except UnsolvedError as error:
            decision = observation.dispatch(direct_target_kva)
            return replace(decision, events=decision.events | error.event, unforeseen_kw=unforeseen_kw[0])
        generators = GeneratorDispatch.of(observation.generator_offer, set_kw, observation.feeder.ports)
        if solution.fallback == NO_BOUND_ON_DISCREPANCY:  # Curtailing, or a battery's reserve of power, may still help.
            tick_target_kva = direct_target_kva
        else:
            generator_change_kw = (generators.point - observation.generators.point).sum()
            tick_target_kva = complex(scheduled_import_kw + solution.fleet_kw + generator_change_kw, target_kva.imag)
        decision = replace(observation, generators=generators).dispatch(tick_target_kva)
        return replace(decision, fallback=solution.fallback, strained=solution.strained, unforeseen_kw=unforeseen_kw[0])

    def _unforeseen_kw(self, observation: Observation) -> FloatArray:
        """Return the net load that is expected on top of the observed levels, in each tick that is left."""
        ticks = observation.ticks_left.steps
        if observation.is_ideal:
            return np.zeros(ticks)
        return self._disturbance.expected_kw(observation.recent_levels, observation.levels, ticks)

    def _share_excess(
        self, observation: Observation, excess_kw: FloatArray, scheduled: GridModel
    ) -> tuple[StochasticDecision, FloatArray]:
        """Return the MPC's solution and the generators' set-points. They keep to their plan if the network needs it."""
        offer = observation.generator_offer
        planned_kw = observation.generators.set_kw
        if offer is None:
            return self._solve(observation, excess_kw, None, planned_kw[:0]), planned_kw
        output_kw = offer.output_kw(planned_kw).sum(axis=0)
        excess_kw = excess_kw - (output_kw - output_kw[0])
        running = observation.generators_on & (offer.delay_s() == 0)
        solution = self._solve(observation, excess_kw, offer.take(running), planned_kw[running])
        set_kw = planned_kw.copy()
        set_kw[running] += solution.generator_kw
        if running.any() and not _network_allows(observation, set_kw, scheduled):
            return self._solve(observation, excess_kw, None, planned_kw[:0]), planned_kw
        return solution, set_kw

    def _solve(
        self, observation: Observation, excess_kw: FloatArray, running: GeneratorOffer | None, set_kw: FloatArray
    ) -> StochasticDecision:
        """State and solve the problem. `excess_kw` is the import above its target if all keep to their schedules."""
        deadline = Deadline(self._options.time_limit_s)
        ticks = observation.ticks_left
        power_range = observation.fleet.power_range
        fleet = summed_battery(observation.feeder.present_batteries(ticks, observation.known_s))
        low_kw, high_kw = fleet.power_min_kw[0].copy(), fleet.power_max_kw[0].copy()
        low_kw[0], high_kw[0] = np.clip([low_kw[0], high_kw[0]], *power_range.breakpoints_kw[[0, -1]])
        std_kw = self._disturbance.shock_std_kw(observation.recent_levels, ticks.start_s) * (not observation.is_ideal)
        problem = StochasticProblem(
            tick_h=ticks.step_h,
            excess_kw=excess_kw,
            scheduled_kw=power_range.planned_storage_kw,
            low_kw=low_kw,
            high_kw=high_kw,
            below_kwh=fleet.energy_due_kwh[0] - fleet.energy_kwh,
            above_kwh=fleet.energy_max_kwh[0] - fleet.energy_kwh,
            efficiency=fleet.efficiency[0],
            surplus_kwh=power_range.surplus_kwh,
            down_kw=np.zeros(0) if running is None else running.min_kw - set_kw,
            up_kw=np.zeros(0) if running is None else running.max_kw - set_kw,
            response=np.zeros((0, ticks.steps)) if running is None else running.response,
            impulse_kw=std_kw[:, None] * self._disturbance.impulse(ticks.steps),
        )
        margins = tightening_margins(problem, self._options, self._sampled_shocks(ticks))
        default_kwh = max(self._least_tolerance_kwh, _DEFAULT_TOLERANCE * margins[:, -1].max() * ticks.step_h)
        return solve_with_fallbacks(problem, margins, self._options.tolerance_kwh or default_kwh, deadline)

    def _sampled_shocks(self, ticks: Timeline) -> FloatArray | None:
        """Draw past shocks for the scenario approach, shape (2, ticks, samples). Other tightenings need none."""
        if self._options.tightening != "scenarios":
            return None
        rng = np.random.default_rng([self._seed % 2**64, ticks.start_s % 2**64])
        shape = ticks.steps, sample_count(self._options.risk)
        return np.array([rng.choice(shocks, shape) for shocks in self._disturbance.shocks])


def _network_allows(observation: Observation, set_kw: FloatArray, scheduled: GridModel) -> bool:
    """Return whether the generators' set-points violate no limit further, once their output has followed."""
    if not np.isfinite(excess_kw := scheduled.excess_kw()).any():
        return True
    at_step_end = GeneratorDispatch.of(observation.generator_offer, set_kw, observation.feeder.ports, tick=-1)
    grid = replace(observation, generators=at_step_end).grid_at(scheduled.point[:, 0])
    return bool((grid.excess_kw() <= np.maximum(excess_kw, 0)).all())
