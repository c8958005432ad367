"""A chart in the weights themselves. In logarithms, a weight of zero has no slope."""

from typing import Any

import numpy as np

from jaxred.arrays import namespace
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model
from jaxred.trees import replace


class InWeights(Structure):
    chart: Any

    @property
    def typical(self) -> Any:
        return self.chart.typical

    @property
    def units(self) -> Any:
        return self.chart.units

    def units_of(self, model: Model) -> Any:
        return self.chart.units_of(model)

    def _raised(self, logarithms: Any) -> Any:
        return namespace(logarithms).exp(logarithms) * self.chart.weights.moves

    def _at(self, values: Any) -> tuple[Any, Any]:
        weights = self.chart.weights
        raised = replace(weights, floor=weights.floor + weights.moves * values)
        return replace(self.chart, weights=raised), namespace(values).full(len(values), -np.inf)

    def encode(self, model: Model) -> Any:
        return self._raised(self.chart.encode(model))

    def decode(self, coordinates: Any) -> Model:
        chart, nothing = self._at(coordinates)
        return Model(*chart.decode(nothing))

    def equalities(self, coordinates: Any) -> Any:
        chart, nothing = self._at(coordinates)
        return chart.equalities(nothing)

    def project(self, coordinates: Any) -> Any:
        xp = namespace(coordinates)
        return self._raised(self.chart.project(xp.log(xp.maximum(coordinates, 1e-300))))

    def names(self) -> list[str | None]:
        """Of each weight; None for one that cannot move."""
        chart, r = self.chart, len(self.chart.units)

        def name(i: int, j: int, divides: bool) -> str:
            i, j = (j, i) if chart.transposed else (i, j)
            if max(i, j) >= r:
                return f"B[{i}, {j - r}]" if j >= r else f"C[{i - r}, {j}]"
            return f"A[{i}, {j}]" if i != j else f"{'capacity' if divides else 'leak'}[{i}]"

        weights = chart.weights
        columns = (
            np.asarray(x).tolist()
            for x in (weights.row, weights.column, weights.drains == 0, weights.moves)
        )
        return [name(*x) if moves else None for *x, moves in zip(*columns, strict=True)]
