"""A feeder's side of the negotiation."""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.coordinator.aggregation.exact.shard import Shards
from codispatch.coordinator.aggregation.exact.solver import FleetSolution, solve
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope
from codispatch.coordinator.planning.deterministic import ExactPlanner, binding_per_kwh
from codispatch.coordinator.planning.loss_correction import Linearise
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import DeterministicOptions, PlanOptions

_GAP, _MOST_SWEEPS = 2e-5, 150  # Of a bid. What is left counts in the city's gap.


def import_envelope(request: PlanRequest, linearise: Linearise) -> ImportEnvelope:
    """The request's units may be real ones, or their sums by port."""
    mean, ports, steps = request.mean(), len(request.ports), request.timeline.steps
    idle = linearise(mean.case_levels, np.zeros((2 * ports, steps)))
    loads_kw = linearise(request.case_levels, np.zeros((2 * ports, request.cases))).import_kva.real.reshape(-1, steps)
    low_kw, high_kw = mean.units.power_min_kw.sum(axis=0), mean.units.power_max_kw.sum(axis=0)
    generators_kw = 0.0 if request.generators is None else float(request.generators.max_kw.sum())
    return ImportEnvelope(
        idle_kva=idle.import_kva,
        low_kw=loads_kw.min(axis=0) + low_kw - generators_kw,
        high_kw=loads_kw.max(axis=0) + high_kw,
        head_band_pu=idle.head_band_pu(),
        curtailable_kw=mean.units.power_max_kw[mean.ports.curtails(mean.units.port)].sum(axis=0),
        generators_kw=generators_kw,
        size_kw=float((high_kw - low_kw).max()),
        price_per_kwh=request.prices.largest,
        dearest_per_kwh=binding_per_kwh(mean, idle.import_kva.real),
    )


class Bidder(ExactPlanner):
    """A bid is the cheapest schedule for the mean forecast, under the feeder's own limits and the city's terms.

    Each is one pass of the correction loop, and starts from the schedules and the losses of the bid before.
    """

    _terms: BidTerms

    def __init__(self, mean: PlanRequest, options: PlanOptions, idle: GridModel, shards: Shards) -> None:
        super().__init__(
            mean, options if isinstance(options, DeterministicOptions) else DeterministicOptions(), idle, shards
        )
        self._point, self._slope = idle.point, idle.sensitivity

    def bid(self, terms: BidTerms, linearise: Linearise) -> Bid:
        self._terms, self._watch.passes, levels = terms, 0, self._request.case_levels
        self.draft(replace(linearise(levels, self._point), sensitivity=self._slope))
        import_kva, solution = linearise(levels, self._point).import_kva, self._solution
        cost = super()._task().cost(import_kva.real) + solution.steering_cost
        return Bid(import_kva, cost, solution.cost - solution.lower_bound)

    def _task(self) -> FleetProblem:
        task, terms = super()._task(), self._terms
        assert task.export_per_kwh is not None
        return replace(
            task,
            import_per_kwh=task.import_per_kwh + terms.surcharge_per_kwh,
            export_per_kwh=task.export_per_kwh + terms.surcharge_per_kwh,
            target_kw=terms.anchor_kw,
            tracking_per_kw2h=terms.pull_per_kw2h,
        )

    def _solve(self, task: FleetProblem) -> FleetSolution:
        return solve(self._shards, task, gap=_GAP, max_rounds=_MOST_SWEEPS, general_up_to=0, remove_circulation=False)
