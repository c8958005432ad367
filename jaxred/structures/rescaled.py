"""A chart with a coordinate for the unit of each state, for losses that can tell units apart."""

from typing import Any

from jaxred.arrays import namespace
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model, rescale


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

    def within(self, pattern: Model) -> Structure:
        return Rescaled(self.chart.within(pattern))
