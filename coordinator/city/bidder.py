"""A feeder's side of the negotiation: the subproblem of the decomposition."""

from dataclasses import replace

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.coordinator.aggregation.exact.shard import Shards
from codispatch.coordinator.aggregation.exact.solver import FleetSolution, solve
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope
from codispatch.coordinator.planning.deterministic import ExactPlanner, binding_per_kwh
from codispatch.coordinator.planning.loss_correction import Linearise, idle_load_flow
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import DeterministicOptions, PlanOptions

_GAP = 2e-5  # Of a bid. What is left counts in the city's gap.
_MAX_SWEEPS = 150


def import_envelope(request: PlanRequest, linearise: Linearise) -> ImportEnvelope:
    """Return the range of a feeder's import. The request's units may be real ones, or their sums by port."""
    mean = request.mean()
    idle = idle_load_flow(mean, linearise)
    loads_kw = idle_load_flow(request, linearise).import_kva.real.reshape(-1, request.timeline.steps)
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
    """A planner that bids the cheapest import for the mean forecast, under the feeder's limits and the city's terms.

    Each bid is one pass of the loss correction, and starts from the schedules and the losses of the bid before.
    """

    _terms: BidTerms

    def __init__(self, mean: PlanRequest, options: PlanOptions, idle: GridModel, shards: Shards) -> None:
        if not isinstance(options, DeterministicOptions):
            options = DeterministicOptions(smoothing=options.smoothing)
        super().__init__(replace(mean, prices_losses=False), options, idle, shards)
        self._point = idle.point
        self._sensitivity = idle.sensitivity

    def bid(self, terms: BidTerms, linearise: Linearise) -> Bid:
        """Return the cheapest import under the terms, as the AC load flow gives it, and its cost without them."""
        self._terms = terms
        self._network.passes = 0
        levels = self._request.case_levels
        self.solve(replace(linearise(levels, self._point), sensitivity=self._sensitivity))
        import_kva = linearise(levels, self._point).import_kva
        solution = self._solution
        cost = super()._problem().cost(import_kva.real) + solution.steering_cost
        return Bid(import_kva, cost, solution.cost - solution.lower_bound)

    def _problem(self) -> FleetProblem:
        problem = super()._problem()
        terms = self._terms
        assert problem.export_per_kwh is not None
        return replace(
            problem,
            import_per_kwh=problem.import_per_kwh + terms.surcharge_per_kwh,
            export_per_kwh=problem.export_per_kwh + terms.surcharge_per_kwh,
            target_kw=terms.previous_kw,
            tracking_per_kw2h=terms.proximal_per_kw2h,
        )

    def _run_solver(self, problem: FleetProblem) -> FleetSolution:
        return solve(self._shards, problem, gap=_GAP, max_rounds=_MAX_SWEEPS, general_up_to=0, remove_circulation=False)
