"""How fast CoDistFlow is, against general solvers and against itself at scale.

    python benchmarks/codistflow.py [step] [round] [scale] [flow] [sizes] [--feeder stai] [--feeder mv_oberrhein]

Figures are ratios of CPU time within this run, after compilation. A step includes stating its problem, and a round
includes its load flows. Unless said, there are 96 steps and 2 batteries, and no limit binds. `sizes` is not run unless
named: it times both solvers on the problems that the rule for a takeover was fitted to.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from codistflow_cases import feeder, mixed_fleet
from load_flows import large_feeder, seconds_per_case, timed
from stai_feeder import stai_feeder

from codispatch.coordinator.planning.codistflow import conic
from codispatch.coordinator.planning.codistflow.literal import LiteralProblem
from codispatch.coordinator.planning.codistflow.planner import CoDistFlow
from codispatch.coordinator.planning.codistflow.reduced import ReducedProblem
from codispatch.coordinator.planning.codistflow.solvers import structured_is_slower
from codispatch.coordinator.planning.codistflow.structured import interior
from codispatch.coordinator.planning.loss_correction import correct_losses
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.library import open_network
from codispatch.grid.solver import load_flow_of
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest, PlanStatus
from codispatch.model.schema.methods import CoDistFlowOptions


@dataclass(frozen=True)
class Row:
    quantity: str
    value: float
    note: str = ""
    least: float = -np.inf
    most: float = np.inf

    def __str__(self) -> str:
        target = f"≥ {self.least:,g}" if self.least > 0 else f"≤ {self.most:,g}" if self.most < np.inf else ""
        missed = "" if self.least <= self.value <= self.most else ", MISSED"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.{3 if self.value >= 1 else 2}g}"
        return f"| {self.quantity} | {value} | {target}{missed} | {self.note} |"


@dataclass(frozen=True, eq=False)
class Round:
    request: PlanRequest
    grid: FeederGrid
    planner: CoDistFlow
    last: GridModel  # the load flow at its result
    status: PlanStatus

    @classmethod
    def run(cls, request: PlanRequest, grid: FeederGrid, solver: str = "structured") -> "Round":
        request = request.by_scenario()
        last = grid.linearise(request.case_levels, np.zeros((2 * len(request.ports), request.cases)))
        planner = CoDistFlow(request, CoDistFlowOptions(solver=solver, smoothing=0), last)

        def linearise(*at: np.ndarray) -> GridModel:
            nonlocal last
            last = grid.linearise(*at)
            return last

        status = correct_losses(request, planner, last, linearise).status
        if not status.converged or status.solver.removesuffix(", inaccurate") != solver:
            raise RuntimeError(f"The round is not one to time: {status}")
        return cls(request, grid, planner, last, status)

    def reduced(self, solver: str) -> float:
        """The minimum of one more convex step."""
        problem = ReducedProblem(self.request, self.planner.costs, self.last, self.planner.last_power_kw)
        return problem.solve(self.planner.active_set, solver).objective

    def literal(self) -> float:
        wiring, planner = self.grid.wiring, self.planner
        load_kw, load_kvar = self.grid.consumption(self.request.case_levels, 0 * self.last.point)
        network = wiring.network, wiring.network.nodes(wiring.ports.bus), load_kw + 1j * load_kvar
        return LiteralProblem(self.request, planner.costs, self.last, planner.last_power_kw, *network).minimum()


@cache
def timed_round(name: str, scenarios: int, solver: str = "structured", **case: int) -> tuple[float, str]:
    seconds, found = timed(partial(Round.run, *feeder(name).case(scenarios, **case), solver))
    over = f" ({steps} steps cannot keep them)" if (steps := found.status.over_limit.sum()) else ""
    return seconds, f"{seconds:.1f} s in {found.status.passes} passes{over}"


def round_over_usual(quantity: str, name: str, other: tuple[float, str], **target: float) -> Row:
    usual = timed_round(name, 80)
    return Row(quantity, other[0] / usual[0], f"{other[1]} over {usual[1]}", **target)


def step(name: str) -> Iterator[Row]:
    slack, binding = Round.run(*feeder(name).case(15)), Round.run(*feeder(name).case(4, binding=True))
    literal_s, minimum = timed(slack.literal)
    ours_s, ours = timed(partial(slack.reduced, "structured"), 3)
    reduced_s, _ = timed(partial(slack.reduced, "clarabel"), 2)
    quantity = "Objective of one step against the literal model"
    yield Row(f"{quantity}, limits slack", abs(ours / minimum - 1), "15 scenarios", most=1e-6)
    error = abs(binding.reduced("structured") / binding.literal() - 1)
    yield Row(f"{quantity}, limits binding", error, "4 scenarios", most=1e-6)
    for other, seconds, least in (("structured", ours_s, 40), ("reduced form in Clarabel", reduced_s, 10)):
        note = f"{literal_s:.1f} s over {seconds:.2f} s"
        yield Row(f"One step, 15 scenarios: literal model over {other}", literal_s / seconds, note, least)
    consumption = slack.grid.consumption(slack.request.case_levels, slack.last.point)
    error_kw = slack.last.import_kva.real - load_flow_of(slack.grid.wiring.network).lossless(consumption).flow_kw[0]
    quantity = "Model against AC flow at the substation"
    yield Row(f"{quantity}, uncorrected, kW", error_kw.max(), f"the worst case; the mean is {error_kw.mean():.0f}")
    yield Row(f"{quantity}, corrected, kW", slack.status.gap_kw, "the worst case, and any branch", most=0.1)


def whole_round(name: str) -> Iterator[Row]:
    quantity = "Round, 80 scenarios: reduced form in Clarabel over structured"
    yield round_over_usual(quantity, name, timed_round(name, 80, "clarabel"), least=5)
    yield round_over_usual("Round with binding over slack limits", name, timed_round(name, 80, binding=True), most=5)


def scale(name: str) -> Iterator[Row]:
    yield round_over_usual("Round with 800 over 80 scenarios", name, timed_round(name, 800), most=25)
    yield round_over_usual("Round with 10 over 2 batteries", name, timed_round(name, 80, batteries=10), most=16)


def flow(name: str) -> Iterator[Row]:
    nets = [(stai_feeder(), 5, 1000), (large_feeder(), 2, 100)] if name == "stai" else [(open_network(name), 5, 1000)]
    for net, *targets in nets:
        seconds = seconds_per_case(net, 80 * 96)
        for other, least in zip(("power-grid-model", "pandapower"), targets, strict=True):
            note = f"{1e6 * seconds[other]:,.1f} over {1e6 * seconds['ours']:.2f} µs a case"
            quantity = f"Load flow, {len(net.bus):,} buses: {other} over ours"
            yield Row(quantity, seconds[other] / seconds["ours"], note, least)


def sizes(name: str) -> Iterator[Row]:
    long = [(1, 96, 2, 0), (1, 384, 2, 0), (1, 768, 2, 0), (3, 768, 2, 0), (10, 384, 2, 0)]
    wide = [(1, 96, 20, 0), (5, 96, 10, 0), (1, 96, 2, 50), (3, 96, 2, 100), (1, 96, 2, 200), (1, 96, 2, 300)]
    for scenarios, steps, batteries, cars in long + wide:
        request, grid = feeder(name).case(scenarios, batteries=10)
        request = mixed_fleet(request, steps, batteries, cars).by_scenario()
        idle = grid.linearise(request.case_levels, np.zeros((20, request.cases)))
        planner = CoDistFlow(request, CoDistFlowOptions(smoothing=0), idle)
        program = ReducedProblem(request, planner.costs, idle, planner.last_power_kw).program(planner.active_set)
        ours_s, _ = timed(partial(interior.minimise, program))
        theirs_s, _ = timed(partial(conic.minimise, program, "clarabel"))
        quantity = f"{scenarios} scenarios, {steps} steps, {batteries} batteries, {cars} cars: Clarabel over structured"
        chosen = "Clarabel" if structured_is_slower(program) else "structured"
        yield Row(quantity, theirs_s / ours_s, f"{theirs_s:.2f} s over {ours_s:.2f} s; {chosen} is chosen")


if __name__ == "__main__":
    parts = {"step": step, "round": whole_round, "scale": scale, "flow": flow, "sizes": sizes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--feeder", action="append", choices=["stai", "mv_oberrhein"])
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    warnings.simplefilter("ignore", DeprecationWarning)  # pandapower's, on its own networks
    for solver in ("structured", "clarabel"):
        Round.run(*feeder("stai").case(1), solver)
    for name in arguments.feeder or ["stai", "mv_oberrhein"]:
        print(f"\n| {name}, {len(feeder(name).network.ratio)} nodes | Measured | Target | |\n|---|---|---|---|")
        for part in arguments.parts or list(parts)[:-1]:
            for row in parts[part](name):
                print(row, flush=True)
