"""Coordinates in which every point is a feasible model: logarithms of edges, leaks and ports.

A stable Metzler matrix is diagonally similar to W - diag(W 1 + d), with edges W >= 0 and leaks
d > 0, so signs are the only constraints. Leaving out the leaks of a strongly connected part holds
its top eigenvalue. Letting B drain in place of the leaks holds the steady state at all ones, which
fixes the units of the states. In discrete time a row's edges, leak and self-loop are shares of one.

A chart has its own units and orientation, and works on generators. Only `encode` and `decode`
deal in the problem's models.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from jaxred.arrays import full_precision, inverse, namespace
from jaxred.structures.convex import SignsAndZeros
from jaxred.structures.kicks import KICKS, kicked
from jaxred.structures.linear import InWeights
from jaxred.structures.protocol import Structure
from jaxred.structures.rescaled import Rescaled
from jaxred.structures.weights import Weights, WeightsAt
from jaxred.systems.model import Model, as_block, dual, from_block, rescale
from jaxred.systems.time_domain import Time
from jaxred.trees import Module, replace
from jaxred.typing import AnyArray

if TYPE_CHECKING:
    from jaxred.structures.equalities import Equality

# In discrete time, the least share of a row that a self-loop begins with: zero has no logarithm.
_LEAST_SELF_LOOP = 1e-4


class Rows(NamedTuple):
    """How the diagonal of A is made up, row by row."""

    counted: Any  # r-by-r: the edges that drain
    base: Any  # a fixed leak
    free: Any  # whether there is a leak to fit
    tied: Any  # whether B drains
    pins: Any  # nonzero at one state of each part that has no leak at all


def row_scaling(rows: Rows, model: Model) -> Any:
    """The v for which diag(v)^-1 A diag(v) has the form that `rows` describes."""
    xp = namespace(model.A, rows.base)
    rates = -xp.diag(model.A)
    M = xp.diag(rates - rows.base + rows.pins) - rows.counted * model.A
    return inverse(M) @ (rows.pins + rows.free * rates + rows.tied * model.B.sum(1))


class Layout(Module):
    """What a chart is built from. Each table has the shape of the block matrix."""

    rows: Rows
    time: Time
    typical: Any  # the logarithm of a natural size for each weight
    signs: Any
    floors: Any
    frozen: Any = None  # a mask of the weights that stay at their floors
    output_totals: Any = None  # if each row of C must keep its sum
    padded: bool = False  # to one of a few sizes, so that similar patterns share a compilation

    def listed(self, pattern: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The divisors of the rows, and for each role of a weight, its value for each weight."""
        rows, r = self.rows, len(pattern.A)
        diagonal = np.eye(r, dtype=bool)
        # The margin keeps a row sum negative after rounding, however small the leak becomes.
        edges = rows.counted * (1 + 1e-13 * rows.free[:, None])
        drains = table(pattern, np.where(diagonal, 1, edges), rows.tied[:, None], 0)
        divisors = np.ones(len(drains))
        room = np.maximum(self.time.fastest - rows.base, 1e-12)
        divides = drains / np.pad(room, (0, len(pattern.C)), "edge")[:, None]
        if self.output_totals is not None:
            held = self.output_totals > 0
            divisors[r:] = ~held
            divides[r:] = (held / np.where(held, self.output_totals, 1))[:, None]
        roles = {
            "enters": table(pattern, ~diagonal, 1, 1) * self.signs,
            "drains": drains,
            "divides": divides,
            "mirrors": 0.0,
            "floor": self.floors,
            "moves": 1.0 if self.frozen is None else 1.0 - self.frozen,
            "typical": self.typical,
        }
        row, column = np.nonzero(
            table(pattern, np.where(diagonal, rows.free, pattern.A), *pattern[1:])
        )
        listed = {name: np.broadcast_to(x, drains.shape)[row, column] for name, x in roles.items()}
        return divisors, listed | {"row": row, "column": column}

    def weights(self, pattern: Model) -> tuple[Weights, np.ndarray]:
        """The weights of a pattern, and the typical size of each."""
        divisors, roles = self.listed(pattern)
        count, r = len(roles["row"]), len(pattern.A)
        grain = max(32, 1 << max(count.bit_length() - 3, 0)) if self.padded else 1
        roles = {name: np.pad(values, (0, -count % grain)) for name, values in roles.items()}
        typical = roles.pop("typical")
        return Weights.of((len(divisors), r + pattern.B.shape[1]), r, divisors, **roles), typical


def table(like: Model, for_A: Any, for_B: Any, for_C: Any) -> np.ndarray:
    """A block matrix in the shape of `like`, from what broadcasts to each block."""
    parts = zip((for_A, for_B, for_C), like, strict=True)
    return as_block(Model(*(np.broadcast_to(x, M.shape).astype(float) for x, M in parts)))


def typical_sizes(model: Model, fastest: float, time: Time) -> np.ndarray:
    # In discrete time a weight is a share over the self-loop's, which may be all but zero.
    rate = 1e9 if time.discrete else fastest
    ports = abs(model.B).max(0), abs(model.C).max(1, keepdims=True)
    return np.log(table(model, rate, *ports) + 1e-300)


class Chart(Structure):
    layout: Layout
    weights: Weights
    typical: Any
    units: Any  # multiplying the states by these gives the units of the problem
    equality: Equality | None = None
    sets: SignsAndZeros | None = None
    others: Any = None  # more places to descend from
    transposed: bool = False  # zero column sums are zero row sums of the dual
    fixed_units: bool = False  # as they must be for floors on the edges, or meaningful states
    label: str = "positive"

    kicks: ClassVar[int] = len(KICKS)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label

    def realize(self, coordinates: AnyArray) -> Model:
        """The generator in the chart's own units and orientation."""
        A, B, C = from_block(WeightsAt(self.weights, coordinates).matrix, len(self.units))
        return Model(A - namespace(A).diag(self.layout.rows.base), B, C)

    def decode(self, coordinates: AnyArray) -> Model:
        model = rescale(self.realize(coordinates), self.units)
        return self.layout.time.native(dual(model) if self.transposed else model)

    def _oriented(self, model: Model) -> Model:
        model = self.layout.time.generator(model)
        return dual(model) if self.transposed else model

    def units_of(self, model: Model) -> AnyArray:
        """The units of the states in which a model has the chart's form."""
        if self.fixed_units:
            return self.units
        v = row_scaling(self.layout.rows, self._oriented(model))
        return namespace(v).where(v > 0, v, self.units)

    @full_precision
    def encode(self, model: Model) -> AnyArray:
        """Weights on the boundary are moved just inside."""
        weights, xp = self.weights, namespace(model.A, self.units)
        values = self.values_of(rescale(self._oriented(model), 1 / self.units_of(model)))
        return self.project(
            xp.log(xp.maximum(values - weights.floor, 1e-3 * weights.floor + 1e-300))
        )

    def values_of(self, model: Model) -> AnyArray:
        """The weights of a model in the chart's units."""
        weights, rows, xp = self.weights, self.layout.rows, namespace(model.A)
        leaks = -xp.diag(model.A) - (rows.counted * model.A).sum(1) - rows.base
        A = xp.where(xp.eye(len(leaks), dtype=bool), leaks, model.A)
        values = (as_block(model._replace(A=A)) * self.layout.signs)[weights.row, weights.column]
        if not self.layout.time.discrete:
            return values
        values = xp.maximum(values, 0)
        self_loops = xp.maximum(1 - weights.division(values)[:, 0], _LEAST_SELF_LOOP)
        return values / xp.where(weights.divisors > 0, self_loops, 1)[weights.row]

    def project(self, coordinates: AnyArray) -> AnyArray:
        """Keep rates where the grid can see their poles, and all weights from underflow."""
        weights, xp = self.weights, namespace(coordinates)
        upper = self.typical + 60.0 * ~weights.is_rate
        # C carries the overall gain, which a start can overstate by any factor.
        lower = self.typical - 70.0 - 330.0 * (weights.row >= weights.order)
        return xp.minimum(xp.maximum(coordinates, lower), upper) * weights.moves

    @full_precision
    def equalities(self, coordinates: AnyArray) -> AnyArray | None:
        return None if self.equality is None else self.equality.mismatch(self.realize(coordinates))

    def normals(self, coordinates: AnyArray) -> AnyArray:
        assert self.equality is not None
        slopes = self.equality.slopes(self.realize(coordinates))
        return WeightsAt(self.weights, coordinates).pull(slopes)

    @full_precision
    def contains(self, model: Model) -> Any:
        xp = namespace(model.A)
        own = rescale(self._oriented(model), 1 / self.units)
        diagonal = xp.eye(len(own.A), dtype=bool)
        signed = as_block(own._replace(A=xp.where(diagonal, 0, own.A))) * self.layout.signs
        feasible = (signed >= 0).all() & (
            (xp.diag(model.A) >= 0).all() | (not self.layout.time.discrete)
        )
        if self.sets is not None:
            return feasible
        # Beyond signs and zeros, a model belongs if the chart gives it back.
        coordinates = self.encode(model)
        found = rescale(self.realize(coordinates), self.units_of(model) / self.units)
        slack = 2 * _LEAST_SELF_LOOP if self.layout.time.discrete else 1e-6
        for given, back in zip(own, found, strict=True):
            feasible &= (abs(given - back) <= slack * abs(given).max()).all()
        mismatch = self.equalities(coordinates)
        return feasible if mismatch is None else feasible & (xp.abs(mismatch) <= 10 * slack).all()

    def disturb(self, best: AnyArray, origin: AnyArray, kick: Any, uniform: AnyArray) -> AnyArray:
        return kicked(self.weights, self.realize(best), best, origin, kick, uniform)

    def alternatives(self) -> AnyArray | None:
        return self.others

    def convex(self) -> SignsAndZeros | None:
        return self.sets

    def output_coordinates(self) -> AnyArray | None:
        layout, weights = self.layout, self.weights
        if self.equality is not None or (layout.frozen is not None and not self.transposed):
            return None
        return (weights.column if self.transposed else weights.row) >= weights.order

    def in_any_units(self) -> Structure:
        return self if self.fixed_units else Rescaled(self)

    def in_weights(self) -> tuple[Structure, list[str | None]]:
        return (linear := InWeights(self)), linear.names()

    def within(self, pattern: Model) -> Structure:
        rows = self.layout.rows
        if self.sets is None or not np.all(rows.free):
            return super().within(pattern)
        edges = pattern.A & ~np.eye(len(pattern.A), dtype=bool)
        layout = replace(self.layout, rows=Rows(edges, *map(np.asarray, rows[1:])))
        weights, typical = layout.weights(pattern)
        return replace(self, layout=layout, weights=weights, typical=typical, others=None)

    def frame(self, coordinates: AnyArray) -> _Frame:
        return _Frame(self, coordinates)


class _Frame:
    """The derivatives of the weights' matrix, carried to the problem's units and orientation."""

    rank_one = True

    def __init__(self, chart: Chart, coordinates: AnyArray) -> None:
        self.own, self.size = WeightsAt(chart.weights, coordinates), len(coordinates)
        self.transposed, xp = chart.transposed, namespace(coordinates)
        units, step, r = chart.units, chart.layout.time.step, len(chart.units)
        height, width = self.own.matrix.shape
        self.by_row = xp.concatenate([step * units, xp.ones(height - r)])[:, None]
        self.by_column = xp.concatenate([1 / units, xp.ones(width - r) / step])

    def _outward(self, matrix: AnyArray) -> AnyArray:
        matrix = self.by_row * matrix * self.by_column
        return matrix.T if self.transposed else matrix

    def push(self, direction: AnyArray) -> AnyArray:
        return self._outward(self.own.push(direction))

    def curvature(self, direction: AnyArray) -> AnyArray:
        return self._outward(self.own.curvature(direction))

    def pull(self, matrices: AnyArray) -> AnyArray:
        matrices = matrices.mT if self.transposed else matrices
        return self.own.pull(self.by_row * matrices * self.by_column)

    def columns(self, left: AnyArray, right: AnyArray, combine: Any) -> AnyArray:
        if self.transposed:
            left, right = right, left
        found = self.own.factors(left * self.by_row.T, right * self.by_column)
        return combine(*(found[::-1] if self.transposed else found))
