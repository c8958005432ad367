"""The convex sets that the block updates project onto. Each is a box in some coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxred.arrays import namespace, solve
from jaxred.linalg.graph import strong_components
from jaxred.systems.model import Model, part_roots, rescale
from jaxred.systems.time_domain import Time
from jaxred.trees import Module

if TYPE_CHECKING:
    from jaxtyping import Array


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


def inside_box(A: np.ndarray, center: np.ndarray, pattern: np.ndarray) -> bool:
    """Whether a resumed run can keep the box of its first start."""
    roots, outer, same_part = perron_data(center)
    upper = np.where(same_part | (center == 0), center - roots[:, None] * outer, np.inf)
    return bool((upper >= A)[pattern].all())


class Bounds(Module):
    """Entrywise bounds on one block, whose coordinates are the matrix itself."""

    lower: Any
    upper: Any

    @property
    def mask(self) -> Array:
        """The entries that are free to move."""
        return self.lower < self.upper

    def project(self, point: Array) -> Array:
        # Unlike clip, this gives a point that lies on a bound its whole derivative, not half.
        xp = namespace(point, self.lower)
        inside = xp.where((point > self.upper) | ~self.mask, self.upper, point)
        return xp.where(point < self.lower, self.lower, inside)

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


class EdgesAndLeaks(Bounds):
    """A = W - diag(W 1 + d), held as one array: edges W off the diagonal and leaks d on it.

    That is A with its states divided by some units. `ratios` takes it back, entry by entry.
    """

    ratios: Any

    def project(self, point: Array) -> Array:
        point, xp = super().project(point), namespace(point)
        # A leak far below its row's edges would be rounded away in the diagonal of A.
        return _with_diagonal(point, xp.maximum(xp.diag(point), 1e-13 * point.sum(1)))

    def matrix(self, point: Array) -> Array:
        return self.ratios * _with_diagonal(point, -point.sum(1))

    def coordinates(self, matrix: Array) -> Array:
        matrix = matrix / self.ratios
        return _with_diagonal(matrix, -matrix.sum(1))

    def pull_back(self, gradient: Array) -> Array:
        gradient = self.ratios * gradient
        return _with_diagonal(gradient, 0.0) - gradient.diagonal()[:, None]

    def squared_norm(self) -> Array:
        size = self.mask.sum(1).max() + 1.0
        return (size + (size**2 - 4) ** 0.5) / 2 * (self.ratios * self.mask).max() ** 2


class Shares(Bounds):
    """In discrete time: A >= 0 with A units <= ceiling units, for a ceiling below one."""

    units: Any
    ceiling: Any

    def project(self, point: Array) -> Array:
        """Each row is lowered by a multiple of the units, and clipped at zero."""
        xp, point = namespace(point), super().project(point)
        order = xp.argsort(-point / self.units, axis=1)
        ranked = self.units[order]
        excess = xp.cumsum(xp.take_along_axis(point, order, 1) * ranked, 1)
        multiples = (excess - self.ceiling * self.units[:, None]) / xp.cumsum(ranked**2, 1)
        return super().project(point - xp.maximum(multiples.max(1, keepdims=True), 0) * self.units)


def _with_diagonal(matrix: Array, diagonal: Any) -> Array:
    return namespace(matrix).where(np.eye(len(matrix), dtype=bool), diagonal, matrix)


class SignsAndZeros(Module):
    """The models that only signs, zeros and stability restrict, and convex sets of them."""

    center: Any  # the generator of which the paper's box is made
    perron: Perron
    signs: Model
    time: Time

    def port(self, name: str, pattern: Model) -> Bounds:
        """The set of B or of C."""
        signs = getattr(self.signs, name) * getattr(pattern, name)
        xp = namespace(signs)
        return Bounds(xp.where(signs < 0, -xp.inf, 0.0), xp.where(signs > 0, xp.inf, 0.0))

    def box(self, pattern: Model, epsilon: Any, gamma: Any) -> Bounds:
        """The paper's set: -gamma I <= A <= A0 - (mu + epsilon) v w', on the pattern.

        The paper needs mu + epsilon <= 0 and gamma >= |A0|. Both constants are absolute, so in
        another unit of time they can fail, and are then replaced by values relative to A0.
        """
        A0, (roots, outer, same_part) = self.center, self.perron
        xp = namespace(A0, epsilon, gamma)
        # A margin below the rounding of A0 would be none.
        epsilon = xp.maximum(epsilon, 1e-13 * abs(A0).max())
        epsilon = xp.where(roots + epsilon <= 0, epsilon, -1e-4 * roots)
        gamma = xp.where(gamma >= abs(A0).max(), gamma, 1e4 * abs(A0).max())
        # Arcs between parts do not move eigenvalues; the cap only keeps the box compact.
        upper = xp.where(same_part, A0 - (roots + epsilon)[:, None] * outer, gamma)
        # A start with zeros inside its pattern: an arc that could close a new cycle stays at zero.
        upper = xp.where(pattern.A & (same_part | (A0 != 0)), upper, 0.0)
        if self.time.discrete:
            return Bounds(xp.zeros_like(A0), self.time.native(Model(upper, None, None)).A)
        return Bounds(-gamma * xp.eye(len(A0)), upper)

    def metzler(self, pattern: Model) -> Bounds:
        """Signs and zeros alone, for a rule that sees to stability itself."""
        xp = namespace(pattern.A)
        free = xp.eye(len(pattern.A), dtype=bool) & (not self.time.discrete)
        return Bounds(xp.where(free, -xp.inf, 0.0), xp.where(pattern.A, xp.inf, 0.0))

    def dominant(self, start: Model, pattern: Model, rescaling: bool) -> tuple[Model, Bounds]:
        """The start, and all the matrices with negative row sums in the units that suit it.

        With `rescaling`, the start is given in those units. Otherwise it keeps its own.
        """
        xp, r = namespace(start.A), len(start.A)
        v = solve(-self.time.generator(start).A, xp.ones(r))
        floor, units = 1e-6 / v.max(), v / v.max()
        if rescaling:
            start, units = rescale(start, v.max() / v), xp.ones(r)
        upper = xp.where(pattern.A, xp.inf, 0.0)
        if self.time.discrete:
            return start, Shares(xp.zeros((r, r)), upper, units, 1 - xp.maximum(floor, 1e-13))
        return start, EdgesAndLeaks(floor * xp.eye(r), upper, units[:, None] / units)
