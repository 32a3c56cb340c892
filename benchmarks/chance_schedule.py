"""One probabilistic schedule against Appino's (3.38) as written, in CasADi and IPOPT as the thesis solves it.

python benchmarks/chance_schedule.py
"""

import time
from pathlib import Path
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

import codispatch
from codispatch.coordinator.planning import probabilistic
from codispatch.coordinator.planning.chance_dp import ChanceProblem, cheapest_path
from codispatch.coordinator.planning.two_stage import CopperPlateModel
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.methods import ProbabilisticOptions

STUDY = Path(__file__).parents[1] / "examples" / "appino_household.yaml"
BETA = 1e-6  # Of the relaxed complementarity, with its sign corrected.
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def household_models() -> list[CopperPlateModel]:
    """Of a week in each of four months."""
    with mock.patch.object(probabilistic, "plan_first_stage", wraps=probabilistic.plan_first_stage) as spy:
        for start in ("2012-12-03", "2013-02-04", "2013-04-15", "2013-06-03"):
            codispatch.run(codispatch.load_study(STUDY, {"start": start, "days": 7}))
    return [call.args[0] for call in spy.call_args_list]


def problem_of(model: CopperPlateModel, options: ProbabilisticOptions) -> ChanceProblem:
    """The first that the planner solves."""
    with mock.patch.object(probabilistic, "cheapest_path", wraps=cheapest_path) as spy:
        probabilistic.plan_first_stage(model, options)
    return spy.call_args_list[0].args[0]


def probability(problem: ChanceProblem, energy_kwh: Any) -> Any:
    """(3.31) with (5.3). A logistic function is written with tanh, which cannot overflow."""
    return sum(
        sign * weight * ca.tanh((energy_kwh - bound_kwh - centre) / (2 * scale)) / 2
        for weight, centre, scale in problem.logistics.transpose(1, 0, 2)
        for sign, bound_kwh in ((1, problem.low_kwh), (-1, problem.high_kwh))
    )


def objective(problem: ChanceProblem, drawn_kw: Any, fed_kw: Any, slack: Any) -> Any:
    per_h = drawn_kw * problem.import_per_kwh + fed_kw * problem.export_per_kwh
    per_h += problem.import_per_kw2h * drawn_kw**2 + problem.export_per_kw2h * fed_kw**2
    per_h += problem.tracking_per_kw2h * (drawn_kw + fed_kw - problem.load_kw) ** 2
    return ca.sum1(problem.step_h * per_h + slack * problem.per_probability)


def in_ipopt(problem: ChanceProblem) -> tuple[FloatArray, float, bool]:
    """The energy's path, the CPU time of the solve alone, and whether it succeeded. It starts from an idle battery."""
    steps, eta = len(problem.load_kw), problem.efficiency
    drawn, fed, charge, discharge, energy, slack = unknowns = [ca.SX.sym(name, steps) for name in "gfcdes"]
    before = ca.vertcat(problem.start_kwh, energy[:-1])
    rows = [
        (drawn + fed - charge - discharge - problem.load_kw, 0, 0),
        (energy - before - problem.step_h * (eta * charge + discharge / eta), 0, 0),
        (charge + discharge, *problem.bands_kw[0]),
        (-charge * discharge, -np.inf, BETA),
        (probability(problem, energy) + slack, problem.level, np.inf),
    ]
    bounds = [(0, np.inf), (-np.inf, 0), (0, np.inf), (-np.inf, 0), (problem.least_kwh, problem.most_kwh), (0, np.inf)]

    def stacked(parts: list[Any]) -> FloatArray:
        return np.concatenate([np.broadcast_to(part, steps) for part in parts])

    statement = {"x": ca.vertcat(*unknowns), "f": objective(problem, drawn, fed, slack)}
    solver = ca.nlpsol("literal", "ipopt", statement | {"g": ca.vertcat(*(own[0] for own in rows))}, QUIET)
    limits = {"lbg": [own[1] for own in rows], "ubg": [own[2] for own in rows]}
    limits |= {"lbx": [own[0] for own in bounds], "ubx": [own[1] for own in bounds]}
    limits["x0"] = [np.maximum(problem.load_kw, 0), np.minimum(problem.load_kw, 0), 0, 0, problem.start_kwh, 0]
    arguments, started = {name: stacked(parts) for name, parts in limits.items()}, time.process_time()
    found = solver(**arguments)
    spent_s = time.process_time() - started
    return found["x"].full().ravel()[4 * steps : 5 * steps], spent_s, solver.stats()["success"]


def cost(problem: ChanceProblem, energy_kwh: FloatArray) -> float:
    """Of a path under the true dynamics."""
    stored_kw = np.diff(energy_kwh, prepend=problem.start_kwh) / problem.step_h
    import_kw = problem.load_kw + stored_kw / problem.efficiency ** np.sign(stored_kw)
    slack = np.maximum(problem.level - probability(problem, ca.DM(energy_kwh)).full().ravel(), 0)
    return float(objective(problem, np.maximum(import_kw, 0), np.minimum(import_kw, 0), slack))


def main() -> None:
    models = household_models()
    for level in (0.42, 0.54, 0.72):
        options, found = ProbabilisticOptions(security=level, smoothing=0), []
        for model in models:
            problem, marks = problem_of(model, options), [time.process_time()]
            ours_kwh = cheapest_path(problem)[0]
            marks.append(time.process_time())
            probabilistic.plan_first_stage(model, options)
            marks.append(time.process_time())
            theirs_kwh, theirs_s, solved = in_ipopt(problem)
            if solved:
                found.append([*np.diff(marks), theirs_s, cost(problem, ours_kwh) / cost(problem, theirs_kwh) - 1])
        ours_s, whole_s, theirs_s, dearer = np.transpose(found)
        print(
            f"{level}: IPOPT solves {len(found)} of {len(models)}, in {1e3 * theirs_s.mean():.0f} ms against "
            f"{1e3 * ours_s.mean():.2f}: {theirs_s.sum() / ours_s.sum():.0f} times, and at least "
            f"{(theirs_s / ours_s).min():.0f}. Our objective is {dearer.min():+.1e} to {dearer.max():+.1e} of its own. "
            f"With its fits, simulations and search for the level, a plan takes {1e3 * whole_s.mean():.0f} ms."
        )


if __name__ == "__main__":
    main()
