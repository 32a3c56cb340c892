"""The island agent: the feeders that one slack supplies. They are simulated together, and so stay in one actor.

The loop of rounds calls no other agent.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.config import Feeder
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.records import RoundResult, StepBatch, Validation, failure_in
from codispatch.agents.runtime.link import Link
from codispatch.agents.state import Arrays, FeederState, prefixed, unprefixed
from codispatch.agents.validation_sample import ValidationSample
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share, TickOffer, TickOrder, any_head_pu
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.wiring import Cases, Trunk
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.errors import ClusterError, CodispatchError, cause_of
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.timeline import HOUR_S, Timeline

if TYPE_CHECKING:
    from codispatch.agents.city import CityCoordinator

R = TypeVar("R")

_BATCH_S = 6 * HOUR_S  # Of operation at a time, which bounds the load flows that are solved together.


def batches_of(steps: Timeline) -> list[Timeline]:
    """Cut some steps into the batches that are run and recorded one after another."""
    size = _BATCH_S // steps.step_s
    return [steps.window(first, min(size, steps.steps - first)) for first in range(0, steps.steps, size)]


class FeederError(CodispatchError):
    """One feeder of several has raised an error. The arguments are the cause, and the feeder's number in its island."""

    def __str__(self) -> str:
        return str(self.args[0])


class IslandAgent:
    """Takes its feeders through a round, and collects their plans and records. Lists have an item for each feeder."""

    def __init__(
        self,
        feeders: Sequence[Feeder],
        aggregators: Sequence[AggregatorAgent],
        samples: Sequence[ValidationSample],
        full_network: "FullNetwork | None",
        coordinator: "CityCoordinator | None",
    ) -> None:
        """An island that was cut into feeders has a `full_network`, and a coordinator if they share anything."""
        self._feeders = feeders
        self._aggregators = aggregators
        self._samples = samples
        self._full_network = full_network
        self._coordinator = coordinator
        self._failed: dict[int, FailedFeeder] = {}
        self._clear_round()

    # A round.

    def advance(self, round_: Round, steps: Timeline) -> list[RoundResult]:
        """Plan a round and run its steps in one call, for an island that shares nothing with others."""
        self.plan(round_)
        for batch in batches_of(steps):
            self._run_steps(batch)
            self.record(batch)
        return self.close_round()

    def plan(self, round_: Round) -> list[Plan]:
        """Return the plans of the feeders that have not failed, for an island that shares nothing with others."""
        if self._coordinator:
            return self.finish_plans(round_, self._coordinator.negotiate_shares(self, round_))
        return self._note_plans(round_, lambda feeder: self._aggregators[feeder].plan(round_))

    def finish_plans(self, round_: Round, shares: Sequence[Share]) -> list[Plan]:
        """Have each feeder that has not failed finish its prepared plan, within its share."""
        return self._note_plans(round_, lambda feeder: self._aggregators[feeder].finish_plan(shares[feeder]))

    def record(self, steps: Timeline) -> None:
        """Solve the true load flows of the steps that have been run since the last call, and keep their records."""
        head_pu = self._heads_pu(self._full_network, steps) if self._full_network else [None] * len(self._feeders)
        batches = self._for_each(self._working, lambda feeder: self._aggregators[feeder].record(steps, head_pu[feeder]))
        for feeder, batch in zip(self._working, batches, strict=True):
            self._plans[feeder] += batch.alerts
            self._batches[feeder].append(batch)
            self._samples[feeder].add(steps.start_s, batch.ticks.levels, batch.ticks.point, batch.flows)

    def close_round(self) -> list[RoundResult]:
        """End the round, and return what each feeder did in it."""
        parts = zip(self._plans, self._batches, self.checkpoint(), strict=True)
        self._clear_round()
        return [RoundResult(plans, StepBatch.join(batches) if batches else None, end) for plans, batches, end in parts]

    def validate(self) -> list[Validation]:
        """Check the run against pandapower. The check of a full network counts as its first feeder's."""
        parts = zip(self._aggregators, self._samples, strict=True)
        results = [Validation(*sample.validate(), aggregator.energies_kwh()) for aggregator, sample in parts]
        if self._full_network:
            results[0] = replace(results[0], gap=self._full_network.sample.validate()[0])
        return results

    # For the city coordinator: see `CityMembers`. Failed feeders answer too, since their constant loads remain.

    def prepare_plans(self, round_: Round) -> list[ImportEnvelope]:
        """Have every feeder prepare its plan, and return what each could import."""
        self._for_each(self._all, lambda feeder: self._member(feeder).prepare_plan(round_))
        return self._for_each(self._all, lambda feeder: self._member(feeder).import_envelope())

    def bid(self, terms: Mapping[int, BidTerms]) -> dict[int, Bid]:
        """Return the bids of some feeders, each under its terms."""
        bids = self._for_each(terms, lambda feeder: self._member(feeder).bid(terms[feeder]))
        return dict(zip(terms, bids, strict=True))

    def begin_step(self, step: Timeline) -> None:
        """Have the feeders begin a step."""
        self._for_each(self._working, lambda feeder: self._aggregators[feeder].begin_step(step))

    def offer_tick(self, orders: Sequence[TickOrder]) -> list[TickOffer]:
        """Return what each feeder would import in the next tick under its order."""
        return self._for_each(self._all, lambda feeder: self._member(feeder).offer_tick(orders[feeder]))

    def run_tick(self, orders: Sequence[TickOrder]) -> bool:
        """Have the feeders run the next tick, and return whether the step has another."""
        return any(self._for_each(self._working, lambda feeder: self._aggregators[feeder].run_tick(orders[feeder])))

    # State.

    def dump(self) -> list[FeederState]:
        """Return each feeder's state, with its active plan and its units' schedules."""
        return [aggregator.dump() for aggregator in self._aggregators]

    def checkpoint(self) -> list[Arrays]:
        """Return each feeder's state and validation sample as arrays. Valid only between two rounds."""
        states = [
            self._failed[feeder].state
            if feeder in self._failed
            else self._aggregators[feeder].dump(with_plan=False).to_arrays() | prefixed("case", sample.cases)
            for feeder, sample in enumerate(self._samples)
        ]
        if self._full_network:
            states[0] = states[0] | prefixed("island", self._full_network.sample.cases)
        return states

    def restore(self, states: Sequence[Arrays]) -> None:
        """Go back to a `checkpoint`, and drop any round that was begun. A feeder marked as failed stays out."""
        for aggregator, sample, state in zip(self._aggregators, self._samples, states, strict=True):
            aggregator.load(FeederState.from_arrays(state, like=aggregator.dump(with_plan=False)))
            sample.restore(unprefixed("case", state))
        if self._full_network:
            self._full_network.sample.restore(unprefixed("island", states[0]))
        failed = [feeder for feeder in self._all if failure_in(states[feeder])]
        self._failed = {feeder: FailedFeeder(self._feeders[feeder], states[feeder]) for feeder in failed}
        self._clear_round()

    @property
    def _all(self) -> range:
        return range(len(self._feeders))

    @property
    def _working(self) -> list[int]:
        return [feeder for feeder in self._all if feeder not in self._failed]

    def _member(self, feeder: int) -> "AggregatorAgent | FailedFeeder":
        return self._failed.get(feeder) or self._aggregators[feeder]

    def _for_each(self, feeders: Iterable[int], work: Callable[[int], R]) -> list[R]:
        """Do some work for each of some feeders. If one raises and others are left, a `FeederError` names it."""
        results = []
        for feeder in feeders:
            try:
                results.append(work(feeder))
            except Exception as error:
                if isinstance(error, ClusterError) or len(self._working) == 1:
                    raise
                raise FeederError(cause_of(error), feeder) from error
        return results

    def _run_steps(self, steps: Timeline) -> None:
        if self._coordinator:
            self._coordinator.run_steps(self, steps)
        else:
            self._for_each(self._working, lambda feeder: self._aggregators[feeder].run_steps(steps))

    def _note_plans(self, round_: Round, make_plan: Callable[[int], Plan]) -> list[Plan]:
        plans = self._for_each(self._working, make_plan)
        for feeder, plan in zip(self._working, plans, strict=True):
            self._plans[feeder].append((round_, plan))
        return plans

    def _heads_pu(self, network: "FullNetwork", steps: Timeline) -> list[FloatArray]:
        records = self._for_each(self._working, lambda feeder: self._aggregators[feeder].tick_records())
        inputs = {
            feeder: (ticks.levels, ticks.point, ticks.uncontrolled_point)
            for feeder, ticks in zip(self._working, records, strict=True)
        }
        for feeder, failed in self._failed.items():
            levels, point = failed.switched_off(len(records[0]))
            inputs[feeder] = levels.T, point.T, point.T
        return list(network.heads_pu(steps.start_s, [inputs[feeder] for feeder in self._all]))

    def _clear_round(self) -> None:
        self._plans = [list[tuple[Round, Plan]]() for _ in self._all]
        self._batches = [list[StepBatch]() for _ in self._all]


class FullNetwork:
    """The load flow of a whole island that was cut into feeders. It gives the true voltage at each feeder's head."""

    def __init__(self, grid: Link[GridAgent], trunk: Trunk, ticks: Timeline) -> None:
        self._grid = grid
        self._head_buses = trunk.wiring.ports.bus
        self.sample = ValidationSample(grid, tap_count=0, ticks=ticks)

    def heads_pu(self, start_s: int, by_feeder: Sequence[tuple[FloatArray, FloatArray, FloatArray]]) -> FloatArray:
        """Return each head's voltage with and without control, shape (F, 2, K), and add to the validation sample.

        Each feeder gives its levels, its point and its uncontrolled point, with a row for each of K ticks.
        """
        feeders_levels, *feeders_points = zip(*by_feeder, strict=True)
        levels = np.hstack(feeders_levels)
        points = [_island_point(parts) for parts in feeders_points]
        both = [Cases(levels.T, point.T) for point in points]
        self.sample.add(start_s, levels, points[0], self._grid.send(GridAgent.measure, both[0])())
        return np.stack([self._grid.send(GridAgent.voltages_pu, cases, self._head_buses)() for cases in both], axis=1)


def _island_point(points: Sequence[FloatArray]) -> FloatArray:
    """Join the feeders' points, with all their kW before their kvar."""
    active, reactive = zip(*(np.split(point, 2, axis=1) for point in points), strict=True)
    return np.hstack([*active, *reactive])


class FailedFeeder:
    """Answers the city coordinator in the place of an aggregator that has failed, while the island goes on.

    Its devices and profiles count as switched off. Only the constant loads that the network has there remain.
    """

    def __init__(self, feeder: Feeder, state: Arrays) -> None:
        self._grid = FeederGrid(feeder.wiring)
        self.state = state

    def switched_off(self, cases: int) -> tuple[FloatArray, FloatArray]:
        """Return its levels and its point, which are zero."""
        wiring = self._grid.wiring
        return np.zeros((len(wiring.allocations), cases)), np.zeros((2 * len(wiring.ports), cases))

    def prepare_plan(self, round_: Round) -> None:
        """Note the length of the horizon."""
        self._steps = round_.horizon.steps

    def import_envelope(self) -> ImportEnvelope:
        """Return an envelope without any flexibility."""
        idle_kva = self._import_kva(self._steps, None)
        idle_kw = idle_kva.real
        return ImportEnvelope(idle_kva, idle_kw, idle_kw, any_head_pu(self._steps), 0 * idle_kw, 0, 0, 0, 0)

    def bid(self, terms: BidTerms) -> Bid:
        """Bid the constant loads, at no cost."""
        return Bid(self._import_kva(self._steps, terms.head_pu), 0, 0)

    def offer_tick(self, order: TickOrder) -> TickOffer:
        """Offer the constant loads, and nothing else."""
        import_kva = complex(self._import_kva(1, None if order.head_pu is None else np.array([order.head_pu]))[0])
        return TickOffer(import_kva, import_kva.real, np.array([import_kva.real]), any_head_pu(1)[:, 0])

    def _import_kva(self, cases: int, head_pu: FloatArray | None) -> ComplexArray:
        return self._grid.linearise(*self.switched_off(cases), head_pu).import_kva
