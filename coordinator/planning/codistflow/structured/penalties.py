"""A program's terms as one kind of row: weight * max(0, g) + square * max(0, g)² / 2, with g convex and smooth.

A constraint is a row of infinite weight. g is linear, or it is the distance from a disc in two linear coordinates.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.coordinator.planning.codistflow.costs import EXCESS_SCALE, LIMIT_PENALTY
from codispatch.coordinator.planning.codistflow.program import (
    Affine,
    Bound,
    Converter,
    Corridor,
    DiscLimit,
    Hinge,
    Program,
    SoftLimit,
    Term,
)
from codispatch.model.arrays import BoolArray, FloatArray, IntArray

_HARD = np.inf  # The weight of a constraint.


@dataclass(frozen=True, eq=False)
class _Block:
    """The rows of one term. g is `first`, or for a disc a function of `first` and `second`."""

    first: Affine
    weight: FloatArray | float
    square: FloatArray | float = 0.0
    second: Affine | None = None
    shape: tuple[FloatArray | float, ...] = ()  # of a disc; see `_evaluate_discs`
    label: IntArray | None = None


@dataclass(frozen=True, eq=False)
class RowValues:
    """The rows' values and derivatives at one point."""

    excess: FloatArray  # g of every row
    normal: FloatArray  # (2, discs) the gradient of g in a disc's two coordinates
    curvature: FloatArray  # (3, discs) its Hessian: first twice, mixed, second twice


class PenaltyRows:
    """All rows of a program: the linear ones first, and then the discs.

    `affine` holds g of each linear row, then the first coordinate of each disc, and then the second. `smooth` is the
    rest of the objective.
    """

    def __init__(self, program: Program) -> None:
        self.smooth = replace(program, terms={})
        named = _named_blocks(program.terms, self.smooth)
        blocks = list(named.values())
        self.labels = {
            name: np.arange(len(block.first)) if block.label is None else block.label for name, block in named.items()
        }
        forms = [block.first for block in blocks] + [block.second for block in blocks if block.second is not None]
        self.affine = Affine(
            sparse.vstack([form.matrix for form in forms], format="csr"),
            np.concatenate([form.offset for form in forms]),
        )
        self.affine.matrix.sort_indices()
        self._transposed = self.affine.matrix.T
        self.weight = np.concatenate([np.broadcast_to(block.weight, len(block.first)) for block in blocks])
        self.square = np.concatenate([np.broadcast_to(block.square, len(block.first)) for block in blocks])
        self.hard: BoolArray = self.weight == _HARD
        shapes = [np.stack(np.broadcast_arrays(*block.shape)) for block in blocks if block.shape]
        self._shape = np.hstack([np.zeros((4, 0)), *shapes])
        self.rows, self.discs = len(self.weight), self._shape.shape[1]
        self.linear_rows = self.rows - self.discs

    def evaluate(self, x: FloatArray) -> RowValues:
        """Return g and its derivatives at x."""
        values, normal, curvature = self.affine.at(x), np.empty((2, self.discs)), np.empty((3, self.discs))
        _evaluate_discs(values[self.linear_rows : self.rows], values[self.rows :], self._shape, normal, curvature)
        return RowValues(values[: self.rows], normal, curvature)

    def directional_derivative(self, at: RowValues, dx: FloatArray) -> FloatArray:
        """Return ∇g · dx for every row."""
        change = self.affine.matrix @ dx
        change[self.linear_rows : self.rows] *= at.normal[0]
        change[self.linear_rows : self.rows] += at.normal[1] * change[self.rows :]
        return change[: self.rows]

    def weighted_gradient(self, at: RowValues, weight: FloatArray) -> FloatArray:
        """Return Σ weight * ∇g over the rows."""
        on_discs = at.normal * weight[self.linear_rows :]
        return self._transposed @ np.concatenate([weight[: self.linear_rows], *on_discs])

    def cost(self, excess: FloatArray) -> float:
        """Return the cost of the rows that are not constraints."""
        return _cost(excess, self.weight, self.square)


def _named_blocks(terms: dict[str, Term], smooth: Program) -> dict[str, _Block]:
    """Return the blocks of all terms, with the discs last. A block's name is the same in every pass."""
    named = {f"{name} {n}": block for name, term in terms.items() for n, block in enumerate(_blocks(term, smooth))}
    return dict(sorted(named.items(), key=lambda item: item[1].second is not None))


def _blocks(term: Term, smooth: Program) -> list[_Block]:
    """Return the rows of a term, and add its linear part to `smooth`."""
    match term:
        case Bound(excess):
            return [_Block(excess, _HARD)]
        case Hinge(excess, weight, label):
            return [_Block(excess, weight, label=label)]
        case Corridor(value, low, high, weight):
            return [_Block(value.scaled(-1, low), weight), _Block(value.scaled(1, -high), weight)]
        case SoftLimit(excess, weight, label):
            return [_Block(excess, LIMIT_PENALTY * weight, LIMIT_PENALTY / EXCESS_SCALE * weight, label=label)]
        case DiscLimit(active, reactive, radius, weight, label):
            penalty = LIMIT_PENALTY * weight
            return [_Block(active, penalty, penalty / EXCESS_SCALE, reactive, (radius, 1.0, 1.0, radius), label)]
        case Converter(stored, reactive, charging, discharging, rating, weight):
            smooth.add_linear(stored, -weight * discharging)
            costly = np.flatnonzero(weight > 0)
            cycling = _Block(stored[costly], (weight * (charging + discharging))[costly], label=costly)
            return [cycling, _Block(stored, _HARD, 0.0, reactive, (rating, charging, discharging, np.inf))]


@kernel
def _evaluate_discs(
    first: FloatArray, second: FloatArray, shape: FloatArray, normal: FloatArray, curvature: FloatArray
) -> None:
    """Overwrite `first` with each disc's g, and set its gradient and its Hessian.

    `shape` holds the radius, the gains on a positive and on a negative first coordinate, and a knee. At a distance r
    from the centre, g is r − radius beyond the knee. Where only its sign matters it is (r² − radius²) / (2 radius),
    which Newton's method follows far better: inside a limit, whose knee is its radius, and everywhere for a constraint.
    """
    for disc in range(len(first)):
        radius, gain = shape[0, disc], shape[1, disc] if first[disc] > 0 else shape[2, disc]
        a, b = gain * first[disc], second[disc]
        distance = np.sqrt(a * a + b * b)
        outside = 1.0 if distance > shape[3, disc] else 0.0
        inverse_distance = 1 / (distance if outside else radius)
        first[disc] = distance - radius if outside else (distance - radius) * (distance + radius) * inverse_distance / 2
        a, b = a * inverse_distance, b * inverse_distance
        normal[0, disc], normal[1, disc] = gain * a, b
        curvature[0, disc] = gain * gain * inverse_distance * (1 - outside * a * a)
        curvature[1, disc] = -gain * inverse_distance * outside * a * b
        curvature[2, disc] = inverse_distance * (1 - outside * b * b)


@kernel
def _cost(excess: FloatArray, weight: FloatArray, square: FloatArray) -> float:
    total = 0.0
    for row in range(len(excess)):
        if excess[row] > 0 and weight[row] < _HARD:
            total += excess[row] * (weight[row] + square[row] * excess[row] / 2)
    return total
