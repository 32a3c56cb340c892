"""The choice of solver for a program. cvxpy is imported only where it is needed: it costs seconds and 200 MB."""

from dataclasses import replace

from codispatch.coordinator.planning.codistflow.program import Minimum, Program, WarmStart
from codispatch.coordinator.planning.codistflow.structured import interior
from codispatch.model.solver_report import Fallback, SolverReport


def minimise(program: Program, solver: str, start: WarmStart | None = None) -> Minimum:
    """Minimise a program. Clarabel takes over from the structured solver where that fails or would be slower."""
    if solver != "structured":
        return _in_cvxpy(program, solver)
    slower = structured_is_slower(program)
    if not slower and (minimum := interior.minimise(program, start)):
        return minimum
    minimum = _in_cvxpy(program, "clarabel")
    reason = Fallback.STRUCTURED_SLOWER if slower else Fallback.STRUCTURED_FAILED
    return replace(minimum, solver=minimum.solver.with_fallback(reason))


def solver_to_report(earlier: SolverReport, latest: SolverReport) -> SolverReport:
    """Choose the report for a round. A takeover in any pass stays visible, and one after a failure before all else."""
    for reason in (Fallback.STRUCTURED_FAILED, Fallback.STRUCTURED_SLOWER):
        for report in (latest, earlier):
            if reason in report.fallbacks:
                return report
    return latest


def structured_is_slower(program: Program) -> bool:
    """Estimate whether Clarabel would be faster, from the size alone, so that every machine chooses the same.

    The figures are nanoseconds an iteration, fitted to `benchmarks/codistflow.py sizes`. Our blocks of one case and of
    the plan are dense, and Clarabel's work grows with the unknowns alone. Its figure is taken high, and has a share of
    importing cvxpy added, so that it takes over only where it clearly wins.
    """
    width = program.width.astype(float)
    steps = program.width.shape[1]
    structured = (400 * width + 0.2 * steps * width**2 + 1.4 * width**3).sum() + 0.3 * steps**3
    return bool(structured > 6000 * width.sum() + 1.5e7)


def _in_cvxpy(program: Program, solver: str) -> Minimum:
    from codispatch.coordinator.planning.codistflow import conic

    return conic.minimise(program, solver)
