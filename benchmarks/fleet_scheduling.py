"""How fast exact fleet scheduling is, against general solvers and against itself at scale.

    python benchmarks/fleet_scheduling.py [--seeds 5]

Figures are ratios of CPU time within this run: the median over the seeds, and their range. Our time is the median of a
few repeats. It includes packing the bounds and proving the gap, and leaves out compilation. General solvers return
any one of the cheapest schedules, so each ratio is given without and with the work of removing circulation.
"""

import argparse
import resource
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from fleet_baselines import SOLVERS, programme
from synthetic_fleet import day, fleet

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import FleetSolution, solve
from codispatch.model.flexibility import Flexibility

PATIENCE = 3  # A general solver is stopped after this many times the fastest one's time.


@dataclass(frozen=True)
class Case:
    name: str
    losses: bool
    limited: bool
    gap: float
    target: int


CASES = (
    Case("price and quadratic cost, 1,000 devices, gap 1e-6", losses=False, limited=False, gap=1e-6, target=100),
    Case("the same with losses", losses=True, limited=False, gap=1e-6, target=25),
    Case("prices under a limit, gap 1e-4, no excess", losses=False, limited=True, gap=1e-4, target=20),
)


def ours(
    parts: Sequence[Flexibility], task: FleetProblem, gap: float, *, clean: bool, repeats: int
) -> tuple[float, FleetSolution]:
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        shards = [Shard(units, None, seed) for seed, units in enumerate(parts)]
        solution = solve(LocalShards(shards), task, gap=gap, remove_circulation=clean, general_up_to=0)
        times_s.append(time.process_time() - start_s)
        del shards
    assert solution.converged
    assert not solution.excess_kw.any()
    assert solution.given_up_kwh == solution.final_short_kwh == 0
    return float(np.median(times_s)), solution


def fastest_general(units: Flexibility, task: FleetProblem, gap: float) -> tuple[float, float, str]:
    """Its CPU seconds, its cost and its name."""
    problem, best = programme(units, task), (np.inf, np.nan, "none")
    for name, solver in SOLVERS.items():
        best = min(best, (*solver(problem, gap, PATIENCE * min(best[0], 20)), name), key=lambda result: result[0])
    return best


def spread(values: Sequence[float], digits: int = 0) -> str:
    return f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def against_general(case: Case, seeds: int) -> str:
    rough_s, clean_s, general_s, rounds, winners = [], [], [], [], set()
    for seed in range(seeds):
        units, task = fleet(1000, seed, losses=case.losses), day(1000, seed, limited=case.limited)
        seconds, cost, winner = fastest_general(units, task, case.gap)
        general_s.append(seconds)
        winners.add(winner)
        for times_s, clean in ((rough_s, False), (clean_s, True)):
            seconds, solution = ours([units], task, case.gap, clean=clean, repeats=5)
            times_s.append(seconds)
        rounds.append(solution.rounds)
        assert abs(solution.cost - cost) <= 3 * case.gap * abs(cost), "The two solved different problems."
    rough, clean = (spread(list(np.divide(general_s, times_s))) for times_s in (rough_s, clean_s))
    detail = f"{1e3 * np.median(rough_s):.0f} ms, {spread(rounds)} rounds; {', '.join(sorted(winners))}"
    return f"| {case.name} | {case.target} times faster | {rough} | {clean} | {detail} {np.median(general_s):.2f} s |"


def at_scale(seeds: int) -> list[str]:
    """The rows on growth and on shards, for the first case."""
    growth: dict[bool, list[float]] = {False: [], True: []}
    sharding: dict[bool, list[float]] = {False: [], True: []}
    large_s = []
    for seed in range(seeds):
        units, task = fleet(10_000, seed), day(10_000, seed, limited=False)
        parts = [units.take(rows) for rows in np.split(np.random.default_rng(seed).permutation(len(units)), 8)]
        large, large_task = fleet(100_000, seed), day(100_000, seed, limited=False)
        for clean in (False, True):
            whole_s = ours([units], task, 1e-6, clean=clean, repeats=3)[0]
            sharding[clean].append(ours(parts, task, 1e-6, clean=clean, repeats=3)[0] / whole_s)
            large_s.append(ours([large], large_task, 1e-6, clean=clean, repeats=3)[0])
            growth[clean].append(large_s[-1] / whole_s)
        del large
    peak_gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    grown, sharded = (" | ".join(spread(ratios, 1) for ratios in table.values()) for table in (growth, sharding))
    detail = f"{np.median(large_s[::2]):.1f} s; the whole run peaks at {peak_gib:.2f} GiB"
    return [
        f"| 10,000 to 100,000 devices | at most 15-fold; 2 GiB | {grown} | {detail} |",
        f"| 10,000 devices in 8 shards | at most 2-fold | {sharded} | |",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    print("| Task | Target | Measured | Without circulation | Medians |\n|---|---|---|---|---|")
    for case in CASES:
        print(against_general(case, seeds), flush=True)
    print(*at_scale(seeds), sep="\n")


if __name__ == "__main__":
    main()
