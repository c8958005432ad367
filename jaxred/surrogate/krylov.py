"""Krylov spaces of a dissipative matrix. Every projection onto one of them is stable.

A process may hold only some of the nodes, so every sum over them goes through `Ranks`.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from jaxred.linalg.direct import Solve
from jaxred.linalg.pencil import folded
from jaxred.linalg.ranks import ALONE, Ranks
from jaxred.linalg.shifted import Resolvent
from jaxred.systems.model import Model

BASIS_BYTES = 3 * 2**30
LARGEST_ORDER = 2_400
# The fastest mode of a mesh is within about this factor of what the diagonals suggest.
_MASS_SPREAD = 3
_MOST_SEEDED_OUTPUTS = 5
# From this many entries on, a pass over the basis takes far longer than starting threads.
_LARGE_BASIS = 10_000_000


class Space(Protocol):
    """A growing subspace."""

    name: str
    exhausted: bool  # it is invariant, so its projection is exact
    capacity: int

    @property
    def size(self) -> int: ...

    def grow(self) -> None:
        """Grow by enough that the change in the projection measures the error before it."""

    def project(self) -> Model: ...

    @property
    def frontier(self) -> int:
        """How many of the last states are coupled to the rest of the network, if that is known."""


def orthonormalize(ranks: Ranks, block: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Orthonormal rows spanning those of `block`, less what is rounding beside `scales`."""
    rows: list[np.ndarray] = []
    for row, scale in zip(block, scales, strict=True):
        for _ in range(2 if rows else 0):
            for earlier in rows:
                row = la.blas.daxpy(earlier, row, a=-ranks.sum(earlier @ row))
        size = ranks.sum(row @ row) ** 0.5
        if size > 1e-12 * scale:
            row /= size
            rows.append(row)
    return np.array(rows).reshape(len(rows), block.shape[1])


def _apply(A: sp.csr_array, block: np.ndarray) -> np.ndarray:
    product = np.empty_like(block)

    def multiply(i: int) -> None:
        product[i] = A @ block[i]

    # SciPy's products release the GIL. Its LU does too, but two at once were barely faster.
    if sp.issparse(A) and A.nnz > 1_000_000 and len(block) > 1:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(multiply, range(len(block))))
    else:
        for i in range(len(block)):
            multiply(i)
    return product


def _subtract(block: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> None:
    """block -= weights @ basis, with no temporary of length n."""
    if len(block) == 1:
        la.blas.dgemv(-1.0, basis.T, weights[0], 1.0, block[0], overwrite_y=True)
    else:
        la.blas.dgemm(-1.0, basis.T, weights.T, 1.0, block.T, overwrite_c=True)


def _remove_span(ranks: Ranks, block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """One pass of Gram-Schmidt on `block`, in place. Returns what it had of each basis vector."""
    if basis.size < _LARGE_BASIS or ranks is not ALONE:
        weights = ranks.sum(block @ basis.T)
        if len(basis):
            _subtract(block, weights, basis)
        return np.asarray(weights)
    # Reading the basis from memory is all the work, and two cores read faster than one.
    halves = np.s_[:, : basis.shape[1] // 2], np.s_[:, basis.shape[1] // 2 :]
    with ThreadPoolExecutor(2) as pool:
        weights = sum(pool.map(lambda x: block[x] @ basis[x].T, halves))
        list(pool.map(lambda x: np.subtract(block[x], weights @ basis[x], out=block[x]), halves))
    return np.asarray(weights)


def seeds_both_sides(system: Model, symmetric: bool) -> bool:
    """That doubles the order of the accuracy, which is worth it unless the outputs are many."""
    return symmetric and len(system.C) <= _MOST_SEEDED_OUTPUTS * system.B.shape[1]


class Lanczos:
    """Block Lanczos from B and C', for symmetric A. It keeps two blocks, not the basis.

    Orthogonality decays, which only delays convergence: the moments are still matched.
    """

    name = "polynomial Krylov"
    capacity = LARGEST_ORDER

    def __init__(self, system: Model, ranks: Ranks) -> None:
        self.A, self.ranks = system.A, ranks
        ports = np.ascontiguousarray(np.vstack([system.B.T, system.C]))
        self.block = orthonormalize(ranks, ports.copy(), ranks.norms(ports.T))
        self.ports = ranks.sum(self.block @ ports.T)
        self.inputs = system.B.shape[1]
        self.previous = self.block[:0]
        self.diagonal: list[np.ndarray] = []
        self.couplings: list[np.ndarray] = []
        self.exhausted = False

    @property
    def size(self) -> int:
        return sum(map(len, self.diagonal))

    @property
    def frontier(self) -> int:
        return len(self.diagonal[-1])

    def grow(self) -> None:
        for _ in range(max(8, len(self.diagonal) // 4)):
            product = _apply(self.A, self.block)
            scales = self.ranks.norms(product.T)
            if self.couplings:
                _subtract(product, self.couplings[-1], self.previous)
            inner = self.ranks.sum(product @ self.block.T)
            _subtract(product, inner, self.block)
            self.diagonal.append((inner + inner.T) / 2)
            following = orthonormalize(self.ranks, product.copy(), scales)
            if len(following) == 0:
                self.exhausted = True
                return
            self.couplings.append(self.ranks.sum(following @ product.T))
            self.previous, self.block = self.block, following

    def project(self) -> Model:
        T = la.block_diag(*self.diagonal)
        ends = np.cumsum([len(block) for block in self.diagonal])
        for end, coupling in zip(ends[:-1], self.couplings, strict=False):
            below, beside = coupling.shape
            T[end : end + below, end - beside : end] = coupling
            T[end - beside : end, end : end + below] = coupling.T
        ports = np.pad(self.ports, ((0, len(T) - len(self.ports)), (0, 0)))
        return Model(T, ports[:, : self.inputs], ports[:, self.inputs :].T)


class _StoredSpace:
    """A subspace with a stored orthonormal basis, one vector a row."""

    def __init__(self, system: Model, seeds: np.ndarray, ranks: Ranks) -> None:
        self.system, self.ranks, n = system, ranks, len(system.B)
        self.capacity = min(
            LARGEST_ORDER, max(BASIS_BYTES // (8 * int(ranks.max(n))), 4 * len(seeds))
        )
        self.basis = np.empty((len(seeds), n))
        self.size = self.newest = 0
        self.exhausted = False
        self._extend(np.array(seeds, order="C"))

    @property
    def block(self) -> np.ndarray:
        return self.basis[self.newest : self.size]

    def _extend(self, block: np.ndarray) -> np.ndarray:
        """Add the new directions in `block`, and return its coordinates in the basis."""
        if self.size + len(block) > len(self.basis):
            # In place, so that the basis is never held twice. No view of it outlives a call.
            rows = self.size + len(block) + self.size // 8
            self.basis.resize((rows, self.basis.shape[1]), refcheck=False)
        known, ranks = self.basis[: self.size], self.ranks
        scales = ranks.norms(block.T)
        weights = _remove_span(ranks, block, known)
        new = orthonormalize(ranks, block.copy(), scales)
        if self.size and len(new):
            _remove_span(ranks, new, known)
            new = orthonormalize(ranks, new, np.full(len(new), 1e9))
        self.exhausted = len(new) == 0
        self.basis[self.size : self.size + len(new)] = new
        self.newest, self.size = self.size, self.size + len(new)
        return np.hstack([weights, ranks.sum(block @ new.T)])

    def _can_extend(self) -> bool:
        if self.size + len(self.block) > self.capacity:
            self.capacity = self.size
        return not self.exhausted and self.size < self.capacity

    def _with_ports(self, A: np.ndarray) -> Model:
        V = self.basis[: len(A)]
        return Model(A, self.ranks.sum(V @ self.system.B), self.ranks.sum(self.system.C @ V.T))


class Arnoldi(_StoredSpace):
    """Block Arnoldi from B."""

    name = "polynomial Krylov"

    def __init__(self, system: Model, ranks: Ranks) -> None:
        super().__init__(system, system.B.T, ranks)
        self.columns: list[np.ndarray] = []

    @property
    def frontier(self) -> int:
        return len(self.columns[-1])

    def grow(self) -> None:
        for _ in range(max(8, len(self.columns) // 4)):
            if self._can_extend():
                self.columns.append(self._extend(_apply(self.system.A, self.block)))

    def project(self) -> Model:
        rows = [np.pad(part, ((0, 0), (0, self.size - part.shape[1]))) for part in self.columns]
        H = np.vstack(rows).T
        return self._with_ports(H[: H.shape[1]])


class Rational(_StoredSpace):
    """Block rational Krylov with real points, each placed where the space is weakest."""

    frontier = 0

    def __init__(
        self,
        system: Model,
        symmetric: bool,
        resolvent: Resolvent,
        scaling: np.ndarray,
        transposed: bool,
    ) -> None:
        """`system.A` is the resolvent's matrix, scaled by `scaling` and perhaps transposed."""
        self.symmetric = symmetric
        self.resolvent, self.E = resolvent, resolvent.E
        self.transposed = transposed
        self.scaling = (1 / scaling if transposed else scaling)[:, None]
        self.points: list[float] = []
        self.projected = self.mass = np.zeros((0, 0))
        rates, both = abs(system.A.diagonal()), seeds_both_sides(system, symmetric)
        seeds = np.vstack([system.B.T, system.C]) if both else system.B.T
        self.first: Solve | None = None
        if self.E is not None:
            # B is a load, and no state. The space begins with what it gives at rest.
            self.first = resolvent.at(0.0, 24)
            seeds = self._solved(self.first, seeds)
            rates = (
                _MASS_SPREAD
                * rates[self.E.diagonal() > 0]
                / self.E.diagonal()[self.E.diagonal() > 0]
            )
        super().__init__(system, seeds, resolvent.ranks)
        self.width, self.fastest = len(self.block), 2 * self.ranks.max(rates.max())
        # A factorisation costs as much as dozens of solves, so each point is used repeatedly.
        self.repeats = int(np.clip(24 // self.width, 3, 12))
        self.staying = False  # at the last point, where factorising is dear
        self.name = f"rational Krylov ({resolvent.kind(4 * self.repeats)})"

    def grow(self) -> None:
        wanted = self.size + self.size // 4
        if self.resolvent.factorizing_is_dear:
            self._use(self.points[-1] if self.staying else self._next_point())
            # Products are solves at infinity. They cost little, and cover the fast end.
            for _ in range(self.repeats * (self.E is None)):
                if self._can_extend():
                    self._extend(_apply(self.system.A, self.block))
            return
        while True:
            # Two at least: one point alone may land where it changes nothing.
            self._use(self._next_point())
            self._use(self._next_point())
            if self.size >= wanted or not self._can_extend():
                return

    def _solved(self, solve: Solve, block: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(
            (self.scaling * solve(block.T / self.scaling, self.transposed)).T
        )

    def _use(self, point: float) -> None:
        if not self._can_extend():
            return
        solve, self.first = self.first or self.resolvent.at(point, 4 * self.repeats), None
        for _ in range(self.repeats):
            if not self._can_extend():
                return
            self._extend(
                self._solved(solve, self.block if self.E is None else _apply(self.E, self.block))
            )
            self.points.append(point)
        if self.exhausted:
            self._resume()

    def _resume(self) -> None:
        """Carry on from the residual: a point far from the slow poles can stall by rounding."""
        V = self.basis[: self.size]
        probes = np.random.default_rng(0).standard_normal((self.width, self.size)) @ V
        if self.E is not None:
            probes = self._solved(self.resolvent.at(self.fastest), _apply(self.E, probes))
        if self.size + self.width <= self.capacity:
            self._extend(_apply(self.system.A, probes) if self.E is None else probes)

    def _next_point(self) -> float:
        if not self.points:
            return 0.0
        fast = self.fastest
        poles = np.linalg.eigvals(self.project().A)
        slow = max(abs(poles).min(), 1e-15 * fast)
        # The residual at s is proportional to prod |s - point| / prod |s - pole|, after
        # Druskin and Simoncini. It is measured on the imaginary axis, where the error lives.
        grid = np.geomspace(slow / 2, fast, 200)
        axis = 1j * grid[:, None]
        used = self.size / self.width - 1
        residual = used * np.log(abs(axis - self.points)).mean(1)
        residual -= np.log(abs(axis - poles)).sum(1) / self.width
        # A residual at frequency w adds about its size over sqrt(w) to the H2 error.
        return float(grid[(residual - np.log(grid) / 2).argmax()])

    def project(self) -> Model:
        self.projected = self._extended(self.projected, self.system.A, self.symmetric)
        A, B, C = self._with_ports(self.projected)
        if self.E is None:
            return Model(A, B, C)
        self.mass = self._extended(self.mass, self.E, True)
        return Model(*folded(A, self.mass, B, C))

    def _extended(self, known: np.ndarray, A: sp.csr_array, symmetric: bool) -> np.ndarray:
        """V A V', of which a leading block is known."""
        done, V = len(known), self.basis[: self.size]
        H = np.pad(known, (0, self.size - done))
        for first in range(done, self.size, 16):
            rows = slice(first, min(first + 16, self.size))
            H[:, rows] = self.ranks.sum(V @ _apply(A, V[rows]).T)
            H[rows, :done] = (
                H[:done, rows].T if symmetric else self.ranks.sum(_apply(A.T, V[rows]) @ V[:done].T)
            )
        return (H + H.T) / 2 if symmetric else H
