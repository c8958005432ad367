"""`Chart`, the built-in structure, whose coordinates are the logarithms of positive weights.

After a change of the states' units, every stable Metzler matrix is W - diag(W 1 + d), with edges
W >= 0 and leaks d > 0. And every such matrix is stable. So with the logarithms of W, d, B and C for
coordinates, every point is a feasible model. An entry that adds to the diagonal in this way is said
to *drain* its row. Variants of the formula give the other structures:

* A strongly connected part with no leaks keeps its top eigenvalue at zero, as a Laplacian must.
* If a row of B drains in place of the leak, that state settles at 1 when every input is 1. This
  fixes its unit.
* In discrete time, the edges, the leak and the self-loop of a row are shares of one.

`Rows` says which variant each row has, and `Layout` turns that into the table of `Weights`. A chart
works on generators, in units of its own, and perhaps on the dual model. `encode` and `decode`
convert from and to the problem's models.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from jaxred.arrays import full_precision, inverse, namespace
from jaxred.structures.convex import SignsAndZeros
from jaxred.structures.kicks import KICKS, kicked
from jaxred.structures.protocol import Structure
from jaxred.structures.weights import Weights, WeightsAt
from jaxred.systems.model import Model, as_block, dual, from_block, rescale
from jaxred.systems.time_domain import Time
from jaxred.trees import Module, replace
from jaxred.typing import AnyArray, Count, DenseLike, Flag

if TYPE_CHECKING:
    from jaxred.losses.linearization import Combine
    from jaxred.structures.equalities import Equality

# In discrete time, the least share of a row that a self-loop begins with: zero has no logarithm.
_LEAST_SELF_LOOP = 1e-4
# In logarithms: how far a port may rise above its typical size, and any weight fall below it. C may
# fall much further, since it carries the overall gain, which a start can overstate by any factor.
_PORT_HEADROOM = 60.0
_DEPTH = 70.0
_FURTHER_OUTPUT_DEPTH = 330.0


class Rows(NamedTuple):
    """What makes up the diagonal of A, in the chart's units.

    With d[i] for a leak that is fitted, the rate of state i is

        -A[i, i] = sum(counted[i] * A[i]) + base[i] + free[i] * d[i] + tied[i] * sum(B[i]).
    """

    counted: AnyArray  # an r-by-r mask of the edges that drain
    base: AnyArray  # a leak that is not fitted, such as the shift
    free: AnyArray  # whether the row has a leak to fit
    tied: AnyArray  # whether its entries of B drain
    pins: AnyArray  # nonzero at one state of each part that has no leak, as in `pinned_rates`


def row_scaling(rows: Rows, model: Model) -> AnyArray:
    """Units v in which a generator has the form of `rows`: diag(v)^-1 A diag(v) has it.

    Multiplied by v[i], each row of that form is a linear equation in v, once its leak is chosen. A
    free row takes the leak -A[i, i] / v[i], and a pinned state takes the unit 1.
    """
    xp = namespace(model.A, rows.base)
    rates = -xp.diag(model.A)
    M = xp.diag(rates - rows.base + rows.pins) - rows.counted * model.A
    return inverse(M) @ (rows.pins + rows.free * rates + rows.tied * model.B.sum(1))


class Layout(Module):
    """What a chart is built from, apart from its pattern.

    `typical`, `signs`, `floors` and `frozen` have the shape of the block matrix, and hold a value
    for the weight at each place. On the diagonal of A, that weight is the leak.

    Attributes:
        rows: what makes up the diagonal.
        time: that of the shifted problem.
        typical: the logarithm of a natural size.
        signs: 1, or -1 for a negative port.
        floors: the least value.
        frozen: a mask of the weights that stay at their floors, if any do.
        output_totals: the sum that each row of C must keep, if it must.
        padded: whether to add idle coordinates, so that similar patterns share a compilation.
    """

    rows: Rows
    time: Time
    typical: AnyArray
    signs: AnyArray
    floors: AnyArray
    frozen: AnyArray | None = None
    output_totals: AnyArray | None = None
    padded: bool = False

    def listed(self, pattern: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The arguments of `Weights.of` for a pattern. `weights.py` explains the roles.

        Returns:
            What each row of the block matrix is divided by, and for each role an array with an
            entry for each weight.
        """
        rows, r = self.rows, len(pattern.A)
        diagonal = np.eye(r, dtype=bool)
        # The margin keeps a row sum negative after rounding, however small the leak becomes.
        edges = rows.counted * (1 + 1e-13 * rows.free[:, None])
        drains = table(pattern, np.where(diagonal, 1, edges), rows.tied[:, None], 0)
        divisors = np.ones(len(drains))
        # In discrete time, what drains a row also divides it, so that its rate stays below the
        # fastest. In continuous time the room is infinite, and nothing divides.
        room = np.maximum(self.time.fastest - rows.base, 1e-12)
        divides = drains / np.pad(room, (0, len(pattern.C)), "edge")[:, None]
        if self.output_totals is not None:
            # Dividing a row of C by its own sum over the total leaves it with that total.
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
        has_weight = table(pattern, np.where(diagonal, rows.free, pattern.A), pattern.B, pattern.C)
        row, column = np.nonzero(has_weight)
        listed = {name: np.broadcast_to(x, drains.shape)[row, column] for name, x in roles.items()}
        return divisors, listed | {"row": row, "column": column}

    def weights(self, pattern: Model) -> tuple[Weights, np.ndarray]:
        """The weights of a pattern, and the logarithm of the typical size of each."""
        divisors, roles = self.listed(pattern)
        count, r = len(roles["row"]), len(pattern.A)
        # Padding rounds the count up to a multiple of 32, or by at most a quarter.
        grain = max(32, 1 << max(count.bit_length() - 3, 0)) if self.padded else 1
        roles = {name: np.pad(values, (0, -count % grain)) for name, values in roles.items()}
        typical = roles.pop("typical")
        return Weights.of((len(divisors), r + pattern.B.shape[1]), r, divisors, **roles), typical


def table(like: Model, for_A: DenseLike, for_B: DenseLike, for_C: DenseLike) -> np.ndarray:
    """A block matrix in the shape of `like`, from what broadcasts to each of its three blocks."""
    parts = zip((for_A, for_B, for_C), like, strict=True)
    blocks = (np.broadcast_to(x, M.shape).astype(float) for x, M in parts)
    return np.asarray(as_block(Model(*blocks)))


def typical_sizes(model: Model, fastest: float, time: Time) -> np.ndarray:
    """`Layout.typical`: the fastest rate for A, and the largest entry of each port for B and C."""
    # In discrete time a weight is a share over the self-loop's, which may be all but zero.
    rate = 1e9 if time.discrete else fastest
    ports = abs(model.B).max(0), abs(model.C).max(1, keepdims=True)
    return np.log(table(model, rate, *ports) + 1e-300)


class Chart(Structure):
    """Feasible models as the logarithms of their weights.

    Attributes:
        layout: what it was built from.
        weights: where each weight goes in the block matrix.
        typical: a natural value for each coordinate, from which `project` measures its limits.
        units: multiplying the chart's states by these gives the problem's.
        equality: what a fit must hold besides, such as the gain.
        sets: the same models as convex sets, if only signs, zeros and stability restrict them.
        others: the `alternatives`.
        transposed: whether the chart is of the dual model, which turns row sums into column sums.
        fixed_units: whether the states must stay in `units`, as for floors on the edges or states
            with a meaning. Otherwise `encode` takes a model in any units.
        label: the structure's name.
    """

    layout: Layout
    weights: Weights
    typical: AnyArray
    units: AnyArray
    equality: Equality | None = None
    sets: SignsAndZeros | None = None
    others: AnyArray | None = None
    transposed: bool = False
    fixed_units: bool = False
    label: str = "positive"

    kicks: ClassVar[int] = len(KICKS)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label

    def realize(self, coordinates: AnyArray) -> Model:
        """The generator at some coordinates, in the chart's own units and orientation."""
        A, B, C = from_block(WeightsAt(self.weights, coordinates).matrix, len(self.units))
        return Model(A - namespace(A).diag(self.layout.rows.base), B, C)

    def decode(self, coordinates: AnyArray) -> Model:
        model = rescale(self.realize(coordinates), self.units)
        return self.layout.time.native(dual(model) if self.transposed else model)

    def _oriented(self, model: Model) -> Model:
        """A problem's model as a generator in the chart's orientation, with its units unchanged."""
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
        """The coordinates of a model. A weight that is at its floor is moved just above it."""
        weights, xp = self.weights, namespace(model.A, self.units)
        values = self.values_of(rescale(self._oriented(model), 1 / self.units_of(model)))
        above_floor = xp.maximum(values - weights.floor, 1e-3 * weights.floor + 1e-300)
        return self.project(xp.log(above_floor))

    def values_of(self, model: Model) -> AnyArray:
        """The value of each weight, for a generator in the chart's units and orientation."""
        weights, rows, xp = self.weights, self.layout.rows, namespace(model.A)
        leaks = -xp.diag(model.A) - (rows.counted * model.A).sum(1) - rows.base
        A = xp.where(xp.eye(len(leaks), dtype=bool), leaks, model.A)
        values = (as_block(model._replace(A=A)) * self.layout.signs)[weights.row, weights.column]
        if not self.layout.time.discrete:
            return values
        # In discrete time a weight is its share of the row, over the self-loop's share.
        values = xp.maximum(values, 0)
        self_loops = xp.maximum(1 - weights.division(values)[:, 0], _LEAST_SELF_LOOP)
        return values / xp.where(weights.divisors > 0, self_loops, 1)[weights.row]

    def project(self, coordinates: AnyArray) -> AnyArray:
        """Keep rates where the grid can see their poles, and keep every weight from underflow."""
        weights, xp = self.weights, namespace(coordinates)
        upper = self.typical + _PORT_HEADROOM * ~weights.is_rate
        lower = self.typical - _DEPTH - _FURTHER_OUTPUT_DEPTH * (weights.row >= weights.order)
        return xp.minimum(xp.maximum(coordinates, lower), upper) * weights.moves

    @full_precision
    def equalities(self, coordinates: AnyArray) -> AnyArray | None:
        return None if self.equality is None else self.equality.mismatch(self.realize(coordinates))

    def normals(self, coordinates: AnyArray) -> AnyArray:
        assert self.equality is not None
        slopes = self.equality.slopes(self.realize(coordinates))
        return WeightsAt(self.weights, coordinates).pull(slopes)

    @full_precision
    def contains(self, model: Model) -> Flag:
        xp = namespace(model.A)
        own = rescale(self._oriented(model), 1 / self.units)
        diagonal = xp.eye(len(own.A), dtype=bool)
        signed = as_block(own._replace(A=xp.where(diagonal, 0, own.A))) * self.layout.signs
        diagonal_is_right = (xp.diag(model.A) >= 0).all() | (not self.layout.time.discrete)
        feasible = (signed >= 0).all() & diagonal_is_right
        if self.sets is not None:
            return feasible
        # Beyond signs and zeros, a model belongs if encoding and decoding leave it as it is.
        coordinates = self.encode(model)
        found = rescale(self.realize(coordinates), self.units_of(model) / self.units)
        slack = 2 * _LEAST_SELF_LOOP if self.layout.time.discrete else 1e-6
        for given, back in zip(own, found, strict=True):
            feasible &= (abs(given - back) <= slack * abs(given).max()).all()
        mismatch = self.equalities(coordinates)
        return feasible if mismatch is None else feasible & (xp.abs(mismatch) <= 10 * slack).all()

    def disturb(self, best: AnyArray, origin: AnyArray, kick: Count, uniform: AnyArray) -> AnyArray:
        return kicked(self.weights, self.realize(best), best, origin, kick, uniform)

    def alternatives(self) -> AnyArray | None:
        return self.others

    def convex(self) -> SignsAndZeros | None:
        return self.sets

    def output_coordinates(self) -> AnyArray | None:
        layout, weights = self.layout, self.weights
        # Scaling C would break an equality, or move a weight that is frozen.
        if self.equality is not None or (layout.frozen is not None and not self.transposed):
            return None
        return (weights.column if self.transposed else weights.row) >= weights.order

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
    """The `Frame` of a chart: the derivatives of its weights' matrix, as `decode` converts them.

    The conversion multiplies each row and each column by a number, and may transpose the result.
    """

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

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> AnyArray:
        if self.transposed:
            left, right = right, left
        found = self.own.factors(left * self.by_row.T, right * self.by_column)
        return combine(*(found[::-1] if self.transposed else found))
