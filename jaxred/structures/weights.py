"""A model as a table of positive weights, with the derivatives of that map.

Each weight belongs to one place in the block matrix [[A, B], [C, 0]], and does some of this:

    enters    at its own place                     an edge, a port
    drains    from the diagonal of its row         an edge, a leak
    mirrors   all that across the diagonal         a conductance
    divides   its row, with the others that do     a capacity, a share of a fixed total

So each changes the block matrix by a matrix of rank one, which makes the Jacobian cheap.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxred.arrays import add_at, namespace
from jaxred.losses.resolvents import times
from jaxred.trees import Module
from jaxred.typing import AnyArray


class Weights(Module):
    """One entry per coordinate. A weight is floor + moves * exp(coordinate)."""

    row: Any
    column: Any
    enters: Any  # its sign, or zero
    drains: Any
    floor: Any
    moves: Any
    mirrors: Any  # or None
    divides: Any  # or None
    divisors: Any  # what each row is divided by, before the weights add to it
    places: Any  # the flat indices that a weight adds to, one row for each role,
    amounts: Any  # and how much
    order: int
    width: int

    @staticmethod
    def of(shape: tuple[int, int], order: int, divisors: np.ndarray, **roles: Any) -> Weights:
        row, column, width = roles["row"], roles["column"], shape[1]
        own, other = np.minimum(row, order - 1), np.minimum(column, order - 1)
        places = [row * width + column, own * (width + 1)]
        amounts = [roles["enters"], -roles["drains"]]
        if roles["mirrors"].any():
            places += [other * width + own, other * (width + 1)]
            amounts += [roles["mirrors"] * amount for amount in amounts]
        roles |= {name: None for name in ("mirrors", "divides") if not roles[name].any()}
        roles |= {"places": np.stack(places), "amounts": np.stack(amounts)}
        return Weights(**roles, divisors=divisors, order=order, width=width)

    def roles(self) -> dict[str, np.ndarray]:
        """What `of` makes these weights from."""
        unused = np.zeros(len(self.row))
        return {
            "row": self.row,
            "column": self.column,
            "enters": self.enters,
            "drains": self.drains,
            "floor": self.floor,
            "moves": self.moves,
            "mirrors": unused if self.mirrors is None else self.mirrors,
            "divides": unused if self.divides is None else self.divides,
        }

    def padded(self, count: int) -> Weights:
        """With more weights at the end, up to `count` in all, which have no role."""
        roles = {name: np.pad(x, (0, count - len(x))) for name, x in self.roles().items()}
        return Weights.of((len(self.divisors), self.width), self.order, self.divisors, **roles)

    @property
    def is_rate(self) -> Any:
        return (self.row < self.order) & (self.column < self.order)

    def assemble(self, values: AnyArray) -> AnyArray:
        """The block matrix before its rows are divided. Linear in the values."""
        size = len(self.divisors) * self.width
        flat = add_at(self.places.ravel(), (self.amounts * values).ravel(), size)
        return flat.reshape(-1, self.width)

    def division(self, values: AnyArray) -> AnyArray:
        """What the values add to the divisor of each row, as a column."""
        return add_at(self.row, self.divides * values, len(self.divisors))[:, None]


class WeightsAt:
    """The block matrix at some coordinates, and its derivatives there."""

    def __init__(self, weights: Weights, coordinates: AnyArray) -> None:
        self.table, self.size = weights, len(coordinates)
        self.slopes = weights.moves * namespace(coordinates).exp(coordinates)
        values = weights.floor + self.slopes
        self.matrix, self.divisors = weights.assemble(values), None
        if weights.divides is not None:
            self.divisors = weights.divisors[:, None] + weights.division(values)
            self.matrix = self.matrix / self.divisors

    def push(self, direction: AnyArray) -> AnyArray:
        values = self.slopes * direction
        change = self.table.assemble(values)
        if self.divisors is None:
            return change
        return (change - self.matrix * self.table.division(values)) / self.divisors

    def curvature(self, direction: AnyArray) -> AnyArray:
        curve = self.push(direction**2)
        if self.divisors is None:
            return curve
        growth = self.table.division(self.slopes * direction) / self.divisors
        return curve - 2 * growth * self.push(direction)

    def pull(self, matrices: AnyArray) -> AnyArray:
        table = self.table
        if self.divisors is not None:
            matrices = matrices / self.divisors
        flat = matrices.reshape(*matrices.shape[:-2], -1)
        pulled = (flat[..., table.places] * table.amounts).sum(-2)
        if self.divisors is not None:
            pulled = pulled - table.divides * (matrices * self.matrix).sum(-1)[..., table.row]
        return self.slopes * pulled

    def factors(self, left: AnyArray, right: AnyArray) -> tuple[AnyArray, AnyArray]:
        table, xp = self.table, namespace(left)
        own = xp.minimum(table.row, table.order - 1)
        inputs = table.enters * right[..., table.column] - table.drains * right[..., own]
        if self.divisors is not None:
            left = left / self.divisors.T
            inputs = inputs - table.divides * times(right, self.matrix.T)[..., table.row]
        outputs = left[..., table.row]
        if table.mirrors is not None:
            outputs = outputs - table.mirrors * left[..., xp.minimum(table.column, table.order - 1)]
        return outputs * self.slopes, inputs
