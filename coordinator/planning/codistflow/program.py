"""A convex program as named terms, which both the structured solver and cvxpy can read."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.solver_report import SolverReport


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector that is an affine function of the unknowns x: matrix @ x + offset."""

    matrix: sparse.csr_array
    offset: FloatArray

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: IntArray | BoolArray) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    def __add__(self, other: "Affine") -> "Affine":
        return Affine(self.matrix + other.matrix, self.offset + other.offset)

    def __sub__(self, other: "Affine") -> "Affine":
        return Affine(self.matrix - other.matrix, self.offset - other.offset)

    def mapped(self, mapping: sparse.csr_array, plus: FloatArray | float = 0.0) -> "Affine":
        """Return mapping @ self + plus."""
        return Affine(sparse.csr_array(mapping @ self.matrix), mapping @ self.offset + plus)

    def scaled(self, factor: FloatArray | float, plus: FloatArray | float = 0.0) -> "Affine":
        """Return factor * self + plus, row by row."""
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(np.broadcast_to(factor, len(self)), np.diff(matrix.indptr))
        return Affine(matrix, factor * self.offset + plus)

    def at(self, x: FloatArray) -> FloatArray:
        """Return the value at a point."""
        return self.matrix @ x + self.offset


@dataclass(frozen=True, eq=False)
class Bound:
    """The constraint excess ≤ 0."""

    excess: Affine


@dataclass(frozen=True, eq=False)
class Hinge:
    """The cost weight * max(0, excess)."""

    excess: Affine
    weight: FloatArray
    label: IntArray


@dataclass(frozen=True, eq=False)
class Corridor:
    """The cost weight * max(low − value, 0, value − high), where low ≤ high."""

    value: Affine
    low: FloatArray
    high: FloatArray
    weight: FloatArray


@dataclass(frozen=True, eq=False)
class SoftLimit:
    """A limit as an exact penalty: weight times the penalty of `costs.py` on max(0, excess)."""

    excess: Affine
    weight: FloatArray
    label: IntArray


@dataclass(frozen=True, eq=False)
class DiscLimit:
    """A limit on an apparent power, as the same penalty on max(0, |active + j reactive| − radius)."""

    active: Affine
    reactive: Affine
    radius: FloatArray
    weight: FloatArray
    label: IntArray


@dataclass(frozen=True, eq=False)
class Converter:
    """A converter's capability circle, and the cost of its throughput.

    With terminal = max(charging * stored, −discharging * stored), the cost is weight * terminal, and the constraint is
    |terminal + j reactive| ≤ rating.
    """

    stored: Affine
    reactive: Affine
    charging: FloatArray
    discharging: FloatArray
    rating: FloatArray
    weight: FloatArray


Term = Bound | Hinge | Corridor | SoftLimit | DiscLimit | Converter


@dataclass(eq=False)
class Program:
    """The problem of minimising x' quadratic x + linear' x + constant, and the terms.

    The unknowns of scenario d are x[scenario_start[d] : scenario_start[d + 1]], in the order of time, and the plan
    follows the last scenario. A row of a term involves one scenario, and only a `Hinge` may add one entry of the plan.
    A `Bound` may instead involve the plan alone. The quadratic cost couples no two scenarios, and no scenario with
    the plan.

    Where a term's rows may differ from pass to pass, their rising `label` tells which are the same.
    """

    scenario_start: IntArray  # (D + 1,)
    guess: FloatArray  # where an iteration may start
    width: IntArray  # (D, T) how many unknowns each case has
    quadratic: sparse.csr_array
    linear: FloatArray
    constant: float = 0.0
    terms: dict[str, Term] = field(default_factory=dict)

    def add_linear(self, value: Affine, weight: FloatArray) -> None:
        """Add the cost weight' value."""
        self.linear = self.linear + value.matrix.T @ weight
        self.constant += float((weight * value.offset).sum())

    def add_square(self, value: Affine, weight: sparse.csr_array) -> None:
        """Add value' weight value, for a symmetric weight."""
        weighted = weight @ value.offset
        self.quadratic = sparse.csr_array(self.quadratic + value.matrix.T @ (weight @ value.matrix))
        self.linear = self.linear + 2 * (value.matrix.T @ weighted)
        self.constant += float((weighted * value.offset).sum())

    def add_hinge(self, name: str, excess: Affine, weight: FloatArray) -> None:
        """Add the cost weight' max(0, excess), for the rows that have a weight."""
        if len(costly := np.flatnonzero(weight > 0)):
            self.terms[name] = Hinge(excess[costly], weight[costly], costly)

    def add_absolute(self, name: str, value: Affine, weight: FloatArray) -> None:
        """Add the cost weight' |value|."""
        self.add_hinge(name, value, 2 * weight)
        self.add_linear(value, -weight)

    def add_bounds(self, name: str, value: Affine, low: FloatArray, high: FloatArray) -> None:
        """Add the constraint low ≤ value ≤ high."""
        self.terms[f"least {name}"] = Bound(value.scaled(-1, low))
        self.terms[f"most {name}"] = Bound(value.scaled(1, -high))


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An iterate of the structured solver, well short of the minimum, from which a similar program can start."""

    x: FloatArray
    mu: float
    rows: dict[str, tuple[IntArray, FloatArray]]  # the labels of each block of rows, and its state and weights


@dataclass(frozen=True, eq=False)
class Minimum:
    """The solution of a program."""

    x: FloatArray
    objective: float
    solver: SolverReport
    multipliers: dict[str, FloatArray]  # of the rows of each `Bound` and `Hinge`, by the term's name
    warm_start: WarmStart | None = None
