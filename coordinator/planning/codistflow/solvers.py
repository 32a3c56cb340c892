"""Which solver takes a program. cvxpy is imported only where it is needed: it costs seconds and 200 MB."""

from dataclasses import replace

from codispatch.coordinator.planning.codistflow.program import Minimum, Program, WarmStart
from codispatch.coordinator.planning.codistflow.structured import interior

_FAILED, _FASTER = "after structured failed", "as it is faster here"


def minimise(program: Program, solver: str, start: WarmStart | None = None) -> Minimum:
    """Clarabel takes over from the structured solver where that fails or would be slower, and the result says so."""
    if solver != "structured":
        return _general(program, solver)
    slower = structured_is_slower(program)
    if not slower and (minimum := interior.minimise(program, start)):
        return minimum
    minimum = _general(program, "clarabel")
    name, comma, accuracy = minimum.solver.partition(",")
    return replace(minimum, solver=f"{name}, {_FASTER if slower else _FAILED}{comma}{accuracy}")


def reported(earlier: str, latest: str) -> str:
    """The solver to report for a round. A takeover in any pass stays visible, and a failure before all else."""
    for reason in (_FAILED, _FASTER):
        for solver in (latest, earlier):
            if reason in solver:
                return solver
    return latest


def structured_is_slower(program: Program) -> bool:
    """Judged by size alone, so that the choice is the same on every machine.

    The figures are nanoseconds an iteration, fitted to `benchmarks/codistflow.py sizes`. Our blocks of one case and of
    the plan are dense, and Clarabel's work grows with the unknowns alone. Its figure is taken high, and has a share of
    importing cvxpy added, so that it takes over only where it clearly wins.
    """
    width, steps = program.width.astype(float), program.width.shape[1]
    structured = (400 * width + 0.2 * steps * width**2 + 1.4 * width**3).sum() + 0.3 * steps**3
    return bool(structured > 6000 * width.sum() + 1.5e7)


def _general(program: Program, solver: str) -> Minimum:
    from codispatch.coordinator.planning.codistflow import conic

    return conic.minimise(program, solver)
