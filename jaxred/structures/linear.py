"""A chart whose coordinates are the weights themselves, and not their logarithms.

In logarithms a weight of zero has no slope, so an edge that a fit has dropped always looks optimal.
`check_optimality` works in these coordinates, where it can see whether that edge should come back.
"""

from typing import cast

import numpy as np

from jaxred.arrays import namespace
from jaxred.structures.chart import Chart
from jaxred.structures.protocol import Structure
from jaxred.structures.rescaled import Rescaled, in_any_units
from jaxred.systems.model import Model
from jaxred.trees import replace
from jaxred.typing import AnyArray


class InWeights(Structure):
    """The models of a chart, by how far each weight is above its floor."""

    chart: Chart

    @property
    def typical(self) -> AnyArray:
        return self.chart.typical

    @property
    def units(self) -> AnyArray:
        return self.chart.units

    def units_of(self, model: Model) -> AnyArray:
        return self.chart.units_of(model)

    def _exponentiated(self, logarithms: AnyArray) -> AnyArray:
        return namespace(logarithms).exp(logarithms) * self.chart.weights.moves

    def _at(self, values: AnyArray) -> tuple[Structure, AnyArray]:
        """A chart with its floors raised by these values, and coordinates that add nothing."""
        weights = self.chart.weights
        raised = replace(weights, floor=weights.floor + weights.moves * values)
        return replace(self.chart, weights=raised), namespace(values).full(len(values), -np.inf)

    def encode(self, model: Model) -> AnyArray:
        return self._exponentiated(self.chart.encode(model))

    def decode(self, coordinates: AnyArray) -> Model:
        chart, nothing = self._at(coordinates)
        return Model(*chart.decode(nothing))

    def equalities(self, coordinates: AnyArray) -> AnyArray | None:
        chart, nothing = self._at(coordinates)
        return chart.equalities(nothing)

    def project(self, coordinates: AnyArray) -> AnyArray:
        xp = namespace(coordinates)
        return self._exponentiated(self.chart.project(xp.log(xp.maximum(coordinates, 1e-300))))

    def names(self) -> list[str | None]:
        """The name of each weight, such as "A[0, 1]" or "leak[2]", or None if it cannot move."""
        chart, r = self.chart, len(self.chart.units)

        def name(i: int, j: int, drains: float, moves: float) -> str | None:
            if not moves:
                return None
            i, j = (j, i) if chart.transposed else (i, j)
            if max(i, j) >= r:
                return f"B[{i}, {j - r}]" if j >= r else f"C[{i - r}, {j}]"
            return f"A[{i}, {j}]" if i != j else f"{'leak' if drains else 'capacity'}[{i}]"

        weights = chart.weights
        roles = weights.row, weights.column, weights.drains, weights.moves
        return list(map(name, *(np.asarray(role).tolist() for role in roles)))


def in_weights(structure: Structure) -> tuple[Structure, list[str | None]]:
    """The same feasible set in any units that it allows, with weights for its first coordinates.

    Returns:
        That structure, and the name of each weight. A structure that is no chart has none.
    """
    structure = in_any_units(structure)
    if isinstance(structure, Rescaled):
        linear = InWeights(structure.chart)
        # It has all of a chart that `Rescaled` needs to encode, decode and project.
        return Rescaled(cast(Chart, linear)), linear.names()
    if isinstance(structure, Chart):
        linear = InWeights(structure)
        return linear, linear.names()
    return structure, []
