"""Coordinates in which every point is a feasible model: logarithms of edges, leaks and ports.

A stable Metzler matrix is diagonally similar to W - diag(W 1 + d), with edges W >= 0 and leaks
d > 0, so signs are the only constraints. Each coordinate sets one weight of the block matrix
[[A, B], [C, 0]]. It enters at its own place, drains from the diagonal of its row, or both:

    an edge enters and drains, a leak only drains, a port only enters.

Leaving out the leaks of a strongly connected part holds its top eigenvalue. Letting B drain in
place of the leaks holds the steady state at all ones, which fixes the units of the states.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxred.h2.jaxtools import pytree, static
from jaxred.systems.model import Model, dual, rescale


class Rows(NamedTuple):
    """How the diagonal of A is made up, row by row."""

    counted: Any  # r-by-r: the edges that drain
    base: Any  # a fixed leak
    free: Any  # whether there is a leak to fit
    tied: Any  # whether B drains
    pins: Any  # nonzero at one state of each part that has no leak at all


def row_scaling(xp: Any, rows: Rows, model: Model) -> Any:
    """The v for which diag(v)^-1 A diag(v) has the form that `rows` describes."""
    rates = -xp.diag(model.A)
    M = xp.diag(rates - rows.base + rows.pins) - rows.counted * model.A
    return xp.linalg.solve(M, rows.pins + rows.free * rates + rows.tied * model.B.sum(1))


@pytree
class Chart:
    """One entry per coordinate, padded with entries that do nothing."""

    row: Any
    column: Any
    enters: Any
    drains: Any
    floor: Any  # a weight is floor + exp(coordinate)
    typical: Any  # the logarithm of a natural size for the weight
    rows: Rows
    units: Any  # multiplying the states by these gives the units of the start
    held: Any  # the p-by-m value of the constraint; zero entries are not enforced
    offset: Any  # the constraint is on the model with A + offset I
    resolution: Any  # an error below this says nothing about the full system
    cascade: Any  # the coordinates of a second place to descend from,
    has_cascade: Any  # if there is one
    constraint: str | None = static(default=None)  # "gain" or "long-run"
    transposed: bool = static(default=False)  # zero column sums are zero row sums of the dual
    fixed_units: bool = static(default=False)  # the floors on the edges depend on the units

    @property
    def used(self) -> Array:
        return (self.enters + self.drains) > 0

    @property
    def is_rate(self) -> Array:
        return (self.row < len(self.units)) & (self.column < len(self.units))

    def assemble(self, weights: Array) -> Array:
        """The block matrix, less the fixed leaks. Linear in the weights."""
        r, (p, m) = len(self.units), self.held.shape
        matrix = jnp.zeros((r + p, r + m)).at[self.row, self.column].add(self.enters * weights)
        drained = jnp.zeros(r + p).at[self.row].add(self.drains * weights)
        return matrix - jnp.pad(jnp.diag(drained[:r]), ((0, p), (0, m)))

    def pull_back(self, matrix: Array) -> Array:
        """The transpose of `assemble`."""
        own = jnp.minimum(self.row, len(self.units) - 1)
        return self.enters * matrix[self.row, self.column] - self.drains * matrix[own, own]

    def realize(self, theta: Array) -> Model:
        """The model at `theta`, in the chart's own units and orientation."""
        r = len(self.units)
        matrix = self.assemble(self.floor + jnp.exp(theta))
        return Model(matrix[:r, :r] - jnp.diag(self.rows.base), matrix[:r, r:], matrix[r:, :r])

    def model(self, theta: Array) -> Model:
        model = rescale(self.realize(theta), self.units)
        return dual(model) if self.transposed else model

    def coordinates(self, model: Model) -> Array:
        """The coordinates of a model. Weights on the boundary are moved just inside."""
        model = dual(model) if self.transposed else model
        v = self.units if self.fixed_units else row_scaling(jnp, self.rows, model)
        A, B, C = rescale(model, 1 / jnp.where(v > 0, v, self.units))
        leaks = -jnp.diag(A) - (self.rows.counted * A).sum(1) - self.rows.base
        A = jnp.where(jnp.eye(len(A), dtype=bool), leaks, A)
        weights = jnp.block([[A, B], [C, jnp.zeros_like(self.held)]])[self.row, self.column]
        return self.clip(jnp.log(jnp.maximum(weights - self.floor, 1e-3 * self.floor)))

    def clip(self, theta: Array) -> Array:
        """Keep rates where the grid can see their poles, and all weights from underflow."""
        upper = self.typical + jnp.where(self.is_rate, 0.0, 60.0)
        # C carries the overall gain, which a start can overstate by any factor.
        lower = self.typical - jnp.where(self.row < len(self.units), 70.0, 400.0)
        return jnp.where(self.used, jnp.clip(theta, lower, upper), 0.0)

    def held_value(self, theta: Array) -> Array:
        """The steady-state gain, or the long-run value of a Laplacian."""
        A, B, C = self.realize(theta)
        pins = self.rows.pins
        grounded = jnp.linalg.inv(jnp.diag(pins - self.offset) - A)
        if self.constraint == "gain":
            return C @ grounded @ B
        totals = jnp.where(pins > 0, grounded.sum(1), 1)
        return C @ grounded @ ((pins / totals)[:, None] * (grounded @ B))


def build_chart(
    start: Model,
    pattern: Model,
    rows: Rows,
    units: np.ndarray,
    keep: float,
    fastest: float,
    least_size: int,
    **fields: Any,
) -> Chart:
    """The chart of a pattern. Edges stay above `keep` times their weight in `start`."""
    r = len(start.A)
    A, B, C = rescale(start, 1 / units)
    diagonal = np.eye(r, dtype=bool)
    corner = np.zeros((len(C), B.shape[1]))

    def table(for_A: Any, for_B: Any, for_C: Any) -> np.ndarray:
        parts = [np.broadcast_to(x, M.shape) for x, M in ((for_A, A), (for_B, B), (for_C, C))]
        return np.block([[parts[0], parts[1]], [parts[2], corner]])

    row, column = np.nonzero(table(np.where(diagonal, rows.free, pattern.A), pattern.B, pattern.C))
    # The margin keeps a row sum negative after rounding, however small the leak becomes.
    margin = 1 + 1e-13 * rows.free[:, None]
    entries = {
        "enters": table(~diagonal, 1, 1),
        "drains": table(np.where(diagonal, 1, rows.counted * margin), rows.tied[:, None], 0),
        "floor": table(keep * A * ~diagonal, 0, 0),
        "typical": np.log(table(fastest, B.max(0), C.max(1, keepdims=True)) + 1e-300),
    }
    padding = (0, max(_padded(len(row)), least_size) - len(row))
    columns: dict[str, Any] = {
        name: np.pad(values[row, column], padding) for name, values in entries.items()
    }
    return Chart(
        np.pad(row, padding),
        np.pad(column, padding),
        rows=rows,
        units=units,
        cascade=np.zeros_like(columns["typical"]),
        has_cascade=np.False_,
        **columns,
        **fields,
    )


def _padded(count: int) -> int:
    """A few sizes, so that similar patterns share a compilation."""
    grain = max(32, 1 << max(count.bit_length() - 3, 0))
    return -(-count // grain) * grain
