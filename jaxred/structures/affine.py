"""Several networks on one pattern, whose sum with any nonnegative shares is a feasible model.

A model of this structure has a stack for its A: the first term alone, and then with each other
term in turn. Each weight of a chart gets a coordinate for every term that it is part of.
"""

from typing import Any

import numpy as np

from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model

# A term's weight begins no smaller than this beside the first term's, which has rounded it away.
_FAINTEST = 1e-13


class Affine(Structure):
    """It runs on NumPy's arrays."""

    chart: Any  # in fixed units
    weight: Any  # for each coordinate; the first ones are the first term's, in the chart's order
    term: Any
    terms: int

    @property
    def kicks(self) -> int:  # type: ignore[override]
        return int(self.chart.kicks)

    @property
    def _stacked(self) -> np.ndarray:
        return np.maximum(np.eye(self.terms), np.eye(self.terms)[0])

    def summed(self, coordinates: Any, shares: np.ndarray) -> tuple[Any, Any]:
        """The chart's coordinates at some shares, and what each of ours contributes to its own."""
        relative = np.exp(coordinates - coordinates[self.weight]) * shares[self.term]
        totals = np.bincount(self.weight, relative)
        return coordinates[: len(totals)] + np.log(totals), relative / totals[self.weight]

    def decode(self, coordinates: Any) -> Model:
        models = [self.chart.decode(self.summed(coordinates, x)[0]) for x in self._stacked]
        return models[0]._replace(A=np.stack([model.A for model in models]))

    def encode(self, model: Model) -> Any:
        logs = np.stack([self.chart.encode(model._replace(A=A)) for A in model.A])
        added = np.log(np.maximum(np.expm1(logs - logs[0]), _FAINTEST))
        return logs[0, self.weight] + (self.term > 0) * added[self.term, self.weight]

    def project(self, coordinates: Any) -> Any:
        """The chart's limits hold for all the terms together, and its floor for each."""
        top = self.summed(coordinates, np.ones(self.terms))[0]
        moved = coordinates + (self.chart.project(top) - top)[self.weight]
        return np.maximum(moved, (top - 60)[self.weight]) * self.chart.weights.moves[self.weight]

    def disturb(self, best: Any, origin: Any, kick: Any, uniform: Any) -> Any:
        here, first = (self.summed(x, np.full(self.terms, 0.5))[0] for x in (best, origin))
        there = self.chart.disturb(here, first, kick, uniform)
        # A term that the fit has all but removed gets another chance wherever the kick lands.
        shares = np.maximum(best - here[self.weight], origin - first[self.weight] - 3)
        return np.where((there != here)[self.weight], there[self.weight] + shares, best)

    def output_coordinates(self) -> Any:
        return None if (mask := self.chart.output_coordinates()) is None else mask[self.weight]

    def frame(self, coordinates: Any) -> Any:
        return _StackFrame(self, coordinates)


class _PointFrame:
    """The chart's frame at some shares of the terms, in our coordinates."""

    rank_one = True

    def __init__(self, structure: Affine, coordinates: Any, shares: np.ndarray) -> None:
        own, self.parts = structure.summed(coordinates, shares)
        self.inner, self.weight = structure.chart.frame(own), structure.weight
        self.size = len(coordinates)

    def _gathered(self, direction: Any) -> Any:
        return np.bincount(self.weight, self.parts * direction)

    def spread(self, by_weight: Any) -> Any:
        """From derivatives in the chart's coordinates, along the last axis."""
        return by_weight[..., self.weight] * self.parts

    def push(self, direction: Any) -> Any:
        return self.inner.push(self._gathered(direction))

    def curvature(self, direction: Any) -> Any:
        along = self._gathered(direction)
        return self.inner.curvature(along) + self.inner.push(
            self._gathered(direction**2) - along**2
        )

    def pull(self, matrices: Any) -> Any:
        return self.spread(self.inner.pull(matrices))

    def columns(self, left: Any, right: Any, combine: Any) -> Any:
        return self.spread(self.inner.columns(left, right, combine))


class _StackFrame:
    rank_one = True

    def __init__(self, structure: Affine, coordinates: Any) -> None:
        self.structure, self.coordinates, self.size = structure, coordinates, len(coordinates)
        self.frames = [self.at(shares) for shares in structure._stacked]

    def at(self, shares: np.ndarray) -> _PointFrame:
        return _PointFrame(self.structure, self.coordinates, shares)

    def push(self, direction: Any) -> Any:
        return np.stack([frame.push(direction) for frame in self.frames])

    def curvature(self, direction: Any) -> Any:
        return np.stack([frame.curvature(direction) for frame in self.frames])

    def pull(self, matrices: Any) -> Any:
        return sum(frame.pull(x) for frame, x in zip(self.frames, matrices, strict=True))
