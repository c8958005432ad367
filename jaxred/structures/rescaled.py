"""A chart with one more coordinate for the unit of each state.

Rescaling the states leaves the transfer function as it is, so a `Chart` fixes their units and gives
one model for each transfer function. A loss that reads the entries of the model, such as a price on
edges, can tell units apart, and must be free to choose them.
"""

from typing import cast

from jaxred.arrays import full_precision, namespace
from jaxred.losses.linearization import Combine, Frame
from jaxred.structures.chart import Chart
from jaxred.structures.convex import SignsAndZeros
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model, as_block, rescale
from jaxred.typing import AnyArray, Count, Flag


class Rescaled(Structure):
    """The chart's coordinates, followed by the logarithm of a factor on each of the r states."""

    chart: Chart

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.chart.name

    @property
    def kicks(self) -> int:  # type: ignore[override]
        return self.chart.kicks

    def _own(self, coordinates: AnyArray) -> AnyArray:
        """The coordinates that are the chart's."""
        return coordinates[: len(self.chart.typical)]

    def _joined(self, own: AnyArray, like: AnyArray) -> AnyArray:
        """New coordinates of the chart, followed by the units of `like`."""
        return namespace(own, like).concatenate([own, like[len(own) :]])

    @full_precision
    def encode(self, model: Model) -> AnyArray:
        own, ratios = self.chart.encode(model), self.chart.units_of(model) / self.chart.units
        return namespace(own).concatenate([own, namespace(own).log(ratios)])

    def decode(self, coordinates: AnyArray) -> Model:
        own = self._own(coordinates)
        return rescale(self.chart.decode(own), namespace(own).exp(coordinates[len(own) :]))

    def project(self, coordinates: AnyArray) -> AnyArray:
        return self._joined(self.chart.project(self._own(coordinates)), coordinates)

    def equalities(self, coordinates: AnyArray) -> AnyArray | None:
        return self.chart.equalities(self._own(coordinates))

    def contains(self, model: Model) -> Flag:
        return self.chart.contains(model)

    def disturb(self, best: AnyArray, origin: AnyArray, kick: Count, uniform: AnyArray) -> AnyArray:
        own = self.chart.disturb(self._own(best), self._own(origin), kick, uniform)
        return self._joined(own, best)

    def convex(self) -> SignsAndZeros | None:
        return self.chart.convex()

    def within(self, pattern: Model) -> Structure:
        return Rescaled(cast(Chart, self.chart.within(pattern)))

    def output_coordinates(self) -> AnyArray | None:
        if (mask := self.chart.output_coordinates()) is None:
            return None
        return namespace(mask).pad(mask, (0, len(self.chart.units)))

    def normals(self, coordinates: AnyArray) -> AnyArray:
        normals = self.chart.normals(self._own(coordinates))
        return namespace(normals).pad(normals, ((0, 0), (0, len(self.chart.units))))

    def frame(self, coordinates: AnyArray) -> Frame:
        return _Frame(self, coordinates)


class _Frame:
    """The `Frame` of a `Rescaled`.

    A unit multiplies the row of its state in the block matrix, and divides its column. So the
    matrix is the chart's times exp(g), entry by entry, where g is linear in the last coordinates.
    The derivatives follow by the product rule.
    """

    rank_one = True

    def __init__(self, structure: Rescaled, coordinates: AnyArray) -> None:
        self.inner: Frame = structure.chart.frame(structure._own(coordinates))
        self.matrix, self.size = as_block(structure.decode(coordinates)), len(coordinates)
        self.xp, self.order = namespace(self.matrix), self.size - self.inner.size
        self.by_row, self.by_column = map(self.xp.exp, self._logarithms(coordinates))
        self.ratios = self.by_row[:, None] * self.by_column

    def _logarithms(self, vector: AnyArray) -> tuple[AnyArray, AnyArray]:
        """What the last entries of a vector add to the logarithm of each row and each column."""
        units, (height, width) = vector[self.inner.size :], self.matrix.shape
        rows = self.xp.pad(units, (0, height - self.order))
        columns = -self.xp.pad(units, (0, width - self.order))
        return rows, columns

    def _parts(self, direction: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Along a direction: the change that the chart's coordinates make, and the change of g."""
        rows, columns = self._logarithms(direction)
        return self.ratios * self.inner.push(direction[: self.inner.size]), rows[:, None] + columns

    def push(self, direction: AnyArray) -> AnyArray:
        change, growth = self._parts(direction)
        return change + growth * self.matrix

    def curvature(self, direction: AnyArray) -> AnyArray:
        change, growth = self._parts(direction)
        own = self.ratios * self.inner.curvature(direction[: self.inner.size])
        return own + growth * (2 * change + growth * self.matrix)

    def pull(self, matrices: AnyArray) -> AnyArray:
        products, r = matrices * self.matrix, self.order
        by_unit = products.sum(-1)[..., :r] - products.sum(-2)[..., :r]
        return self.xp.concatenate([self.inner.pull(self.ratios * matrices), by_unit], -1)

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> AnyArray:
        M, r = self.matrix, self.order
        own = self.inner.columns(left * self.by_row, right * self.by_column, combine)
        # A unit changes one row and one column, which are two terms of rank one.
        by_unit = combine(left[..., :r], right @ M[:r].T) - combine(left @ M[:, :r], right[..., :r])
        return self.xp.concatenate([own, by_unit], -1)


def in_any_units(structure: Structure) -> Structure:
    """The same feasible set, with every scaling of the states that it allows.

    Only a chart leaves out models that differ in their units. Any other structure has all its own.
    """
    if isinstance(structure, Chart) and not structure.fixed_units:
        return Rescaled(structure)
    return structure
