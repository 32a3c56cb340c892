"""Fit an equivalent-circuit model to the current and voltage in one range of the state of charge.

    v = E(charge) + Rs * i + Σ (R * f(τ) + x₀ * exp(−t / τ))        τ df/dt = i − f,  f(0) = 0

The method is variable projection: given the time constants, all else is linear, so only they are searched for. Each
segment of the log has a separate x₀. E is piecewise linear. Unlike the paper's, the fit has no process noise: its
residuals are those of a free simulation.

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
_STARTS = 9  # Starting values that are tried for each new time constant.
_REFINED = 2  # How many of the best are searched from.
_NEGLIGIBLE = 1e-6  # of the voltage
_WORST_ERROR = 0.5
"""A parameter with a larger relative standard error is not told apart from zero."""


@dataclass(frozen=True, eq=False)
class CircuitFit:
    """A fitted model with some number of RC branches.

    `values` and their standard `errors` are E, Rs, each branch's R and each branch's τ, the slowest first. They mean
    nothing if there is a `failure`.
    """

    values: FloatArray
    errors: FloatArray
    residual_v: FloatArray
    test: Whiteness
    bic: float
    failure: str

    @property
    def branches(self) -> int:
        """The number of RC branches."""
        return len(self.values) // 2 - 1


class _VariableProjection:
    """The least-squares problem, as a function of the time constants alone."""

    def __init__(self, segments: Sequence[LogSegment], middle_soc: float | None) -> None:
        joined = LogSegment.join(segments)
        self.voltage_v = joined.voltage_v
        self._held_a = joined.held_a
        ends = np.cumsum([len(segment) for segment in segments])
        self._rows = [slice(end - len(segment), end) for segment, end in zip(segments, ends, strict=True)]
        self._age_s = np.concatenate([segment.time_s - segment.time_s[0] for segment in segments])
        self._interval_s = np.maximum(np.diff(self._age_s), 0)
        self._same_segment = self._age_s[1:] > 0
        self.bounds = np.log([np.median(self._interval_s[self._same_segment]) / 4, 3 * self._age_s.max()])
        longest = max(segments, key=lambda segment: segment.span_s)
        # Without a state of charge, nothing ties the rest voltages of two segments together.
        self._free_rest_voltage = [middle_soc is None and segment is not longest for segment in segments]
        if middle_soc is None:
            position = np.concatenate([segment.charge_ah - segment.charge_ah.mean() for segment in segments])
            knots = np.quantile(position, [0.25, 0.5, 0.75])
        else:
            position = joined.soc - middle_soc
            knots = _KNOT_SOC * np.arange(-9, 10)
        low, high = np.quantile(position, [_KNOT_SHARE, 1 - _KNOT_SHARE])
        kinks = [np.maximum(position, knot) - max(knot, 0) for knot in np.unique(knots) if low < knot < high]
        self._drift = [position, *kinks]
        self._constant_and_current = [np.ones(len(joined)), joined.current_a]

    def filtered_a(self, tau_s: float) -> FloatArray:
        """Return f, exact for a held current at any intervals. The recursion is solved as a bidiagonal system."""
        gained = -np.expm1(-self._interval_s / tau_s)
        bands = np.ones((2, len(self._age_s)), order="F")
        bands[1, :-1] = (gained - 1) * self._same_segment
        return dtbtrs(bands, np.append(0, gained * self._held_a[:-1]), uplo="L", diag="U")[0]

    def _without_initial_states(self, columns: Sequence[FloatArray], tau_s: FloatArray) -> FloatArray:
        """Project out of each column what the segments' unknown initial voltages can explain."""
        projected = np.array(columns).T
        for rows, free_rest_voltage in zip(self._rows, self._free_rest_voltage, strict=True):
            # The floor keeps subnormal numbers, which are slow, out of the products.
            decay = np.exp(-np.minimum(np.outer(self._age_s[rows], np.append(1 / tau_s, [0] * free_rest_voltage)), 50))
            projected[rows] -= decay @ (
                np.linalg.pinv(decay.T @ decay, 1e-13, hermitian=True) @ (decay.T @ projected[rows])
            )
        return projected

    def _columns(self, tau_s: FloatArray) -> list[FloatArray]:
        return [*self._constant_and_current, *map(self.filtered_a, tau_s), *self._drift]

    def solve(self, tau_s: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the linear parameters, with E, Rs and the branches' R first, and the residuals."""
        projected = self._without_initial_states([*self._columns(tau_s), self.voltage_v], tau_s)
        design, norms = _normalised(projected[:, :-1])
        linear = np.linalg.lstsq(design, projected[:, -1], rcond=1e-10)[0]
        return linear / norms, projected[:, -1] - design @ linear

    def residual_v(self, log_tau: FloatArray) -> FloatArray:
        """Return the residuals for the logarithms of some time constants."""
        return self.solve(np.exp(log_tau))[1]

    def unknowns(self, branches: int) -> int:
        """Return the number of parameters, the initial voltages included."""
        return 2 + len(self._drift) + (2 + len(self._rows)) * branches + sum(self._free_rest_voltage)

    def jacobian(self, tau_s: FloatArray, linear: FloatArray) -> FloatArray:
        """Return the derivatives of the modelled voltage by the branches' τ, and then by the linear parameters."""

        def residual_at(moved_s: FloatArray) -> FloatArray:
            residual_v = self.voltage_v - linear @ np.array(self._columns(moved_s))
            return self._without_initial_states([residual_v], moved_s)[:, 0]

        by_tau = []
        for step_s in np.diag(1e-4 * tau_s):
            up, down = residual_at(tau_s + step_s), residual_at(tau_s - step_s)
            by_tau.append((down - up) / (2 * step_s.sum()))
        return self._without_initial_states([*by_tau, *self._columns(tau_s)], tau_s)


def _normalised(columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    norms = np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-100)
    return columns / norms, norms


def fit_circuits(segments: Sequence[LogSegment], middle_soc: float | None, max_branches: int) -> list[CircuitFit]:
    """Fit models with one branch, two, and so on.

    E is the rest voltage at `middle_soc`, or else at the longest segment's mean charge.
    """
    problem = _VariableProjection(segments, middle_soc)
    log_tau = np.zeros(0)
    fits = []
    grid = np.linspace(problem.bounds[0], problem.bounds[1], _STARTS + 2)[1:-1]
    for _ in range(max_branches):
        starts = sorted((np.append(log_tau, new) for new in grid), key=lambda x: np.sum(problem.residual_v(x) ** 2))
        searches = [
            least_squares(problem.residual_v, x, bounds=problem.bounds, diff_step=1e-5, ftol=1e-7, max_nfev=60)
            for x in starts[:_REFINED]
        ]
        best = min(searches, key=lambda search: search.cost)
        log_tau = np.sort(best.x)[::-1]
        fits.append(_assess_fit(problem, log_tau, converged=best.success))
    return fits


def best_fit(fits: Sequence[CircuitFit]) -> CircuitFit | None:
    """Return the valid fit with the least BIC, among those with white residuals if there are any."""
    return min((fit for fit in fits if not fit.failure), key=lambda fit: (not fit.test.white, fit.bic), default=None)


def _assess_fit(problem: _VariableProjection, log_tau: FloatArray, *, converged: bool) -> CircuitFit:
    """Return the fit at some time constants, with its standard errors and any reason to reject it."""
    tau_s = np.exp(log_tau)
    branches = len(log_tau)
    linear, residual_v = problem.solve(tau_s)
    samples = len(residual_v)
    unknowns = problem.unknowns(branches)
    negligible_v = _NEGLIGIBLE * float(np.abs(problem.voltage_v).mean())
    test = whiteness(residual_v, negligible=negligible_v)
    variance = max(float(residual_v @ residual_v) / samples, negligible_v**2)
    errors = _standard_errors(
        problem.jacobian(tau_s, linear), variance * samples / (samples - unknowns), None if test.white else residual_v
    )
    values = np.append(linear[: 2 + branches], tau_s)
    errors = np.roll(errors[: 2 + 2 * branches], -branches)
    if not converged:
        failure = "the search did not converge"
    elif np.abs(log_tau[:, None] - problem.bounds).min() < 0.01:
        failure = "a time constant is too long or too short for this log"
    elif (errors > _WORST_ERROR * np.abs(values)).any():
        failure = "the log does not determine every parameter"
    else:
        failure = "a resistance or the rest voltage comes out negative" if values.min() <= 0 else ""
    bic = samples * np.log(variance) + unknowns * np.log(samples)
    return CircuitFit(values, errors, residual_v=residual_v, test=test, bic=bic, failure=failure)


def _standard_errors(jacobian: FloatArray, variance: float, correlated: FloatArray | None) -> FloatArray:
    """Return the least-squares standard errors, or for `correlated` residuals Newey and West's if larger."""
    scaled, norms = _normalised(jacobian)
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    influence = (left / np.maximum(singular, 1e-14)) @ right
    variances = variance * np.sum(influence**2, axis=0)
    if correlated is not None:
        width = len(correlated) // 10
        running = np.cumsum(np.pad(influence * correlated[:, None], ((width, width), (0, 0))), axis=0)
        variances = np.maximum(variances, np.sum((running[width:] - running[:-width]) ** 2, axis=0) / width)
    return np.sqrt(variances) / norms
