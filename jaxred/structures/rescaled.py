"""A chart with a coordinate for the unit of each state, for losses that can tell units apart."""

from typing import Any

from jaxred.arrays import full_precision, namespace
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model, as_block, rescale


class Rescaled(Structure):
    """The chart gives one model for each transfer function, and this gives them all."""

    chart: Any

    @property
    def name(self) -> str:  # type: ignore[override]
        return str(self.chart.name)

    @property
    def kicks(self) -> int:  # type: ignore[override]
        return int(self.chart.kicks)

    def _own(self, coordinates: Any) -> Any:
        return coordinates[: len(self.chart.typical)]

    def _joined(self, own: Any, like: Any) -> Any:
        return namespace(own, like).concatenate([own, like[len(own) :]])

    @full_precision
    def encode(self, model: Model) -> Any:
        own, ratios = self.chart.encode(model), self.chart.units_of(model) / self.chart.units
        return namespace(own).concatenate([own, namespace(own).log(ratios)])

    def decode(self, coordinates: Any) -> Model:
        own = self._own(coordinates)
        return rescale(self.chart.decode(own), namespace(own).exp(coordinates[len(own) :]))

    def project(self, coordinates: Any) -> Any:
        return self._joined(self.chart.project(self._own(coordinates)), coordinates)

    def equalities(self, coordinates: Any) -> Any:
        return self.chart.equalities(self._own(coordinates))

    def contains(self, model: Model) -> Any:
        return self.chart.contains(model)

    def disturb(self, best: Any, origin: Any, kick: Any, uniform: Any) -> Any:
        own = self.chart.disturb(self._own(best), self._own(origin), kick, uniform)
        return self._joined(own, best)

    def convex(self) -> Any:
        return self.chart.convex()

    def in_weights(self) -> tuple[Structure, list[str | None]]:
        linear, names = self.chart.in_weights()
        return Rescaled(linear), names

    def within(self, pattern: Model) -> Structure:
        return Rescaled(self.chart.within(pattern))

    def output_coordinates(self) -> Any:
        if (mask := self.chart.output_coordinates()) is None:
            return None
        return namespace(mask).pad(mask, (0, len(self.chart.units)))

    def normals(self, coordinates: Any) -> Any:
        normals = self.chart.normals(self._own(coordinates))
        return namespace(normals).pad(normals, ((0, 0), (0, len(self.chart.units))))

    def frame(self, coordinates: Any) -> Any:
        return _Frame(self, coordinates)


class _Frame:
    """A unit multiplies the row of its state in the block matrix, and divides its column."""

    rank_one = True

    def __init__(self, structure: Rescaled, coordinates: Any) -> None:
        self.inner = structure.chart.frame(structure._own(coordinates))
        self.matrix, self.size = as_block(structure.decode(coordinates)), len(coordinates)
        self.xp, self.order = namespace(self.matrix), self.size - self.inner.size
        self.by_row, self.by_column = map(self.xp.exp, self._logarithms(coordinates))
        self.ratios = self.by_row[:, None] * self.by_column

    def _logarithms(self, vector: Any) -> tuple[Any, Any]:
        """What its last entries add to the logarithm of each row, and of each column."""
        units, (height, width) = vector[self.inner.size :], self.matrix.shape
        return self.xp.pad(units, (0, height - self.order)), -self.xp.pad(
            units, (0, width - self.order)
        )

    def _parts(self, direction: Any) -> tuple[Any, Any]:
        rows, columns = self._logarithms(direction)
        return self.ratios * self.inner.push(direction[: self.inner.size]), rows[:, None] + columns

    def push(self, direction: Any) -> Any:
        change, growth = self._parts(direction)
        return change + growth * self.matrix

    def curvature(self, direction: Any) -> Any:
        change, growth = self._parts(direction)
        own = self.ratios * self.inner.curvature(direction[: self.inner.size])
        return own + growth * (2 * change + growth * self.matrix)

    def pull(self, matrices: Any) -> Any:
        products, r = matrices * self.matrix, self.order
        by_unit = products.sum(-1)[..., :r] - products.sum(-2)[..., :r]
        return self.xp.concatenate([self.inner.pull(self.ratios * matrices), by_unit], -1)

    def columns(self, left: Any, right: Any, combine: Any) -> Any:
        M, r = self.matrix, self.order
        own = self.inner.columns(left * self.by_row, right * self.by_column, combine)
        by_unit = combine(left[..., :r], right @ M[:r].T) - combine(left @ M[:, :r], right[..., :r])
        return self.xp.concatenate([own, by_unit], -1)
