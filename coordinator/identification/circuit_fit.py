"""Fit one range's circuit to logged current and voltage, by variable projection.

    v = E(charge) + Rs * i + Σ (R * f(τ) + x₀ * exp(−t / τ))        τ df/dt = i − f,  f(0) = 0

Given the time constants, all else is linear, so only they are searched for. Each stay in the range has its own x₀.
E is piecewise linear. Unlike the paper's, the fit has no process noise: its residuals are those of a free simulation.

References
----------
Sossan et al. (2016), (44) to (49).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import least_squares

from codispatch.coordinator.identification.records import LogSegment
from codispatch.coordinator.identification.whiteness import Whiteness, whiteness
from codispatch.model.arrays import FloatArray

_KNOT_SOC = 0.1
_KNOT_SHARE = 0.02  # of the samples, on either side of a knot
_STARTS, _REFINED = 9, 2
_NEGLIGIBLE = 1e-6  # of the voltage
_WORST_ERROR = 0.5
"""A parameter with a larger relative standard error is not told apart from zero."""


@dataclass(frozen=True, eq=False)
class CircuitFit:
    """`values` and their standard `errors` are E, Rs, each branch's R and each branch's τ, the slowest first.

    They mean nothing if there is a `failure`.
    """

    values: FloatArray
    errors: FloatArray
    residual_v: FloatArray
    test: Whiteness
    bic: float
    failure: str

    @property
    def branches(self) -> int:
        return len(self.values) // 2 - 1


class _Problem:
    def __init__(self, stays: Sequence[LogSegment], middle_soc: float | None) -> None:
        joined = LogSegment.join(stays)
        self.voltage_v, self._held_a = joined.voltage_v, joined.held_a
        ends = np.cumsum([len(stay) for stay in stays])
        self._rows = [slice(end - len(stay), end) for stay, end in zip(stays, ends, strict=True)]
        self._age_s = np.concatenate([stay.time_s - stay.time_s[0] for stay in stays])
        self._interval_s = np.maximum(np.diff(self._age_s), 0)
        self._goes_on = self._age_s[1:] > 0
        self.bounds = np.log([np.median(self._interval_s[self._goes_on]) / 4, 3 * self._age_s.max()])
        longest = max(stays, key=lambda stay: stay.span_s)
        # Without a state of charge, nothing ties the rest voltages of two stays together.
        self._own_level = [middle_soc is None and stay is not longest for stay in stays]
        if middle_soc is None:
            position = np.concatenate([stay.charge_ah - stay.charge_ah.mean() for stay in stays])
            knots = np.quantile(position, [0.25, 0.5, 0.75])
        else:
            position, knots = joined.soc - middle_soc, _KNOT_SOC * np.arange(-9, 10)
        low, high = np.quantile(position, [_KNOT_SHARE, 1 - _KNOT_SHARE])
        bends = [np.maximum(position, knot) - max(knot, 0) for knot in np.unique(knots) if low < knot < high]
        self._drift = [position, *bends]
        self._level_and_current = [np.ones(len(joined)), joined.current_a]

    def filtered_a(self, tau_s: float) -> FloatArray:
        """f, exact for a held current at any intervals. The recursion is a bidiagonal system."""
        gained = -np.expm1(-self._interval_s / tau_s)
        bands = np.ones((2, len(self._age_s)), order="F")
        bands[1, :-1] = (gained - 1) * self._goes_on
        return dtbtrs(bands, np.append(0, gained * self._held_a[:-1]), uplo="L", diag="U")[0]

    def _without_starts(self, columns: Sequence[FloatArray], tau_s: FloatArray) -> FloatArray:
        """What the stays' unknown initial voltages cannot explain of each column."""
        rest = np.array(columns).T
        for rows, own_level in zip(self._rows, self._own_level, strict=True):
            # The floor keeps subnormal numbers, which are slow, out of the products.
            decay = np.exp(-np.minimum(np.outer(self._age_s[rows], np.append(1 / tau_s, [0] * own_level)), 50))
            rest[rows] -= decay @ (np.linalg.pinv(decay.T @ decay, 1e-13, hermitian=True) @ (decay.T @ rest[rows]))
        return rest

    def _columns(self, tau_s: FloatArray) -> list[FloatArray]:
        return [*self._level_and_current, *map(self.filtered_a, tau_s), *self._drift]

    def solve(self, tau_s: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The linear parameters, E, Rs and the branches' R first; and the residuals."""
        rest = self._without_starts([*self._columns(tau_s), self.voltage_v], tau_s)
        design, norms = _normalised(rest[:, :-1])
        linear = np.linalg.lstsq(design, rest[:, -1], rcond=1e-10)[0]
        return linear / norms, rest[:, -1] - design @ linear

    def residual_v(self, log_tau: FloatArray) -> FloatArray:
        return self.solve(np.exp(log_tau))[1]

    def unknowns(self, branches: int) -> int:
        return 2 + len(self._drift) + (2 + len(self._rows)) * branches + sum(self._own_level)

    def jacobian(self, tau_s: FloatArray, linear: FloatArray) -> FloatArray:
        """Of the modelled voltage, by the branches' τ and then by the linear parameters."""
        by_tau = []
        for step_s in np.diag(1e-4 * tau_s):
            up, down = (
                self._without_starts([self.voltage_v - linear @ np.array(self._columns(moved_s))], moved_s)[:, 0]
                for moved_s in (tau_s + step_s, tau_s - step_s)
            )
            by_tau.append((down - up) / (2 * step_s.sum()))
        return self._without_starts([*by_tau, *self._columns(tau_s)], tau_s)


def _normalised(columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    norms = np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-100)
    return columns / norms, norms


def fit_circuits(stays: Sequence[LogSegment], middle_soc: float | None, most_branches: int) -> list[CircuitFit]:
    """With one branch, two, and so on. E is that at `middle_soc`, or else at the longest stay's mean charge."""
    problem, found, fits = _Problem(stays, middle_soc), np.zeros(0), []
    grid = np.linspace(problem.bounds[0], problem.bounds[1], _STARTS + 2)[1:-1]
    for _ in range(most_branches):
        starts = sorted((np.append(found, new) for new in grid), key=lambda x: np.sum(problem.residual_v(x) ** 2))
        searches = [
            least_squares(problem.residual_v, x, bounds=problem.bounds, diff_step=1e-5, ftol=1e-7, max_nfev=60)
            for x in starts[:_REFINED]
        ]
        best = min(searches, key=lambda search: search.cost)
        found = np.sort(best.x)[::-1]
        fits.append(_judged(problem, found, converged=best.success))
    return fits


def best_fit(fits: Sequence[CircuitFit]) -> CircuitFit | None:
    """The one with the least BIC, of those with white residuals if there are any."""
    return min((fit for fit in fits if not fit.failure), key=lambda fit: (not fit.test.white, fit.bic), default=None)


def _judged(problem: _Problem, log_tau: FloatArray, *, converged: bool) -> CircuitFit:
    tau_s, branches = np.exp(log_tau), len(log_tau)
    linear, residual_v = problem.solve(tau_s)
    samples, unknowns = len(residual_v), problem.unknowns(branches)
    negligible_v = _NEGLIGIBLE * float(np.abs(problem.voltage_v).mean())
    test = whiteness(residual_v, negligible=negligible_v)
    variance = max(float(residual_v @ residual_v) / samples, negligible_v**2)
    errors = _standard_errors(
        problem.jacobian(tau_s, linear), variance * samples / (samples - unknowns), None if test.white else residual_v
    )
    values, errors = np.append(linear[: 2 + branches], tau_s), np.roll(errors[: 2 + 2 * branches], -branches)
    if not converged:
        failure = "the search did not converge"
    elif np.abs(log_tau[:, None] - problem.bounds).min() < 0.01:
        failure = "a time constant is too long or too short for this log"
    elif (errors > _WORST_ERROR * np.abs(values)).any():
        failure = "the log does not determine every parameter"
    else:
        failure = "a resistance or the rest voltage comes out negative" if values.min() <= 0 else ""
    return CircuitFit(
        values, errors, residual_v, test, samples * np.log(variance) + unknowns * np.log(samples), failure
    )


def _standard_errors(jacobian: FloatArray, variance: float, correlated: FloatArray | None) -> FloatArray:
    """Those of least squares. For `correlated` residuals, Newey and West's where they are larger."""
    scaled, norms = _normalised(jacobian)
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    influence = (left / np.maximum(singular, 1e-14)) @ right
    variances = variance * np.sum(influence**2, axis=0)
    if correlated is not None:
        width = len(correlated) // 10
        running = np.cumsum(np.pad(influence * correlated[:, None], ((width, width), (0, 0))), axis=0)
        variances = np.maximum(variances, np.sum((running[width:] - running[:-width]) ** 2, axis=0) / width)
    return np.sqrt(variances) / norms
