"""The convex sets that the block updates project onto. Each is a box in some coordinates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxred.h2.jaxtools import pytree
from jaxred.sparse.graph import strong_components
from jaxred.systems.model import Model, part_roots, rescale


class Perron(NamedTuple):
    """The Perron data of a Metzler matrix, for each strongly connected part."""

    roots: Any  # of the part that each state is in
    outer: Any  # v w' with w'v = 1 inside the parts, and zero between them
    same_part: Any


def perron_data(A: np.ndarray) -> Perron:
    parts, roots = strong_components(A), part_roots(A)
    outer = np.zeros_like(A)
    for part in range(parts.max() + 1):
        members = np.flatnonzero(parts == part)
        inside = np.ix_(members, members)
        # Just above the root the resolvent is positive, and its powers tend to v w'. Unlike
        # computed eigenvectors, they keep the signs of tiny entries.
        gap = 1e-9 * abs(roots[members[0]]) + 1e-13 * abs(np.diag(A)[members]).max()
        shifted = (roots[members[0]] + gap) * np.eye(len(members)) - A[inside]
        power = abs(np.linalg.inv(shifted))
        for _ in range(4):
            power /= power.trace()
            power = power @ power
        outer[inside] = power / power.trace()
    return Perron(roots, outer, parts[:, None] == parts)


@pytree
class Bounds:
    """Entrywise bounds on one block, whose coordinates are the matrix itself."""

    lower: Any
    upper: Any

    @property
    def mask(self) -> Array:
        """The entries that are free to move."""
        return self.lower < self.upper

    def project(self, point: Array) -> Array:
        return jnp.clip(point, self.lower, self.upper)

    def matrix(self, point: Array) -> Array:
        """The linear map from coordinates to the matrix."""
        return point

    def coordinates(self, matrix: Array) -> Array:
        return matrix

    def pull_back(self, gradient: Array) -> Array:
        """The transpose of `matrix`."""
        return gradient

    def squared_norm(self) -> Array | float:
        """Of the map `matrix`: the factor by which it scales a Lipschitz constant."""
        return 1.0


@pytree
class EdgesAndLeaks(Bounds):
    """A = W - diag(W 1 + d), held as one array: edges W off the diagonal and leaks d on it."""

    def project(self, point: Array) -> Array:
        point = jnp.clip(point, self.lower, self.upper)
        # A leak far below its row's edges would be rounded away in the diagonal of A.
        return _with_diagonal(point, jnp.maximum(jnp.diag(point), 1e-13 * point.sum(1)))

    def matrix(self, point: Array) -> Array:
        return _with_diagonal(point, -point.sum(1))

    def coordinates(self, matrix: Array) -> Array:
        return self.matrix(matrix)  # the map is its own inverse

    def pull_back(self, gradient: Array) -> Array:
        return _with_diagonal(gradient, 0.0) - jnp.diag(gradient)[:, None]

    def squared_norm(self) -> Array:
        size = self.mask.sum(1).max() + 1.0
        return (size + jnp.sqrt(size**2 - 4)) / 2


def _with_diagonal(matrix: Array, diagonal: Any) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix)


def nonnegative(pattern: Array) -> Bounds:
    return Bounds(jnp.zeros(pattern.shape), jnp.where(pattern, jnp.inf, 0.0))


def perron_box(
    A0: Float[Array, "r r"], pattern: Array, perron: Perron, epsilon: Any, gamma: Any
) -> Bounds:
    """The paper's set: -gamma I <= A <= A0 - (mu + epsilon) v w', on the pattern.

    The paper needs mu + epsilon <= 0 and gamma >= |A0|. Both constants are absolute, so in
    another unit of time they can fail, and are then replaced by values relative to A0.
    """
    # A margin below the rounding of A0 would be none.
    epsilon = jnp.maximum(epsilon, 1e-13 * abs(A0).max())
    epsilon = jnp.where(perron.roots + epsilon <= 0, epsilon, -1e-4 * perron.roots)
    gamma = jnp.where(gamma >= abs(A0).max(), gamma, 1e4 * abs(A0).max())
    upper = A0 - (perron.roots + epsilon)[:, None] * perron.outer
    # Arcs between parts do not move eigenvalues; the cap only keeps the box compact.
    upper = jnp.where(perron.same_part, upper, gamma)
    # A start with zeros inside its pattern: an arc that could close a new cycle stays at zero.
    opens = pattern & (perron.same_part | (A0 != 0))
    return Bounds(-gamma * jnp.eye(len(A0)), jnp.where(opens, upper, 0.0))


def sign_set(start: Model, pattern: Array) -> tuple[Model, EdgesAndLeaks]:
    """The start rescaled to negative row sums, and the set of all such matrices."""
    v = jnp.linalg.solve(-start.A, jnp.ones(len(start.A)))
    floor = 1e-6 / v.max()
    bounds = EdgesAndLeaks(floor * jnp.eye(len(v)), jnp.where(pattern, jnp.inf, 0.0))
    return rescale(start, v.max() / v), bounds
