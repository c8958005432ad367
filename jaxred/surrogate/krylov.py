"""Krylov spaces, onto which the compression projects a large dissipative system.

For orthonormal rows V, the projection V A V', V B, C V' is stable, and matches the transfer
function near the points that built the space. There are three spaces, behind the protocol `Space`:

* `Lanczos` takes only products with a symmetric A, and stores no basis.
* `Arnoldi` takes only products with any A.
* `Rational` takes solves with sI - A. Those cost more, but a stiff system needs far fewer.

Vectors are the rows of an array, and a *block* is those added in one step, one for each port. A
process may hold only some of the nodes, so every sum over the nodes goes through `Ranks`.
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

# The most memory for a stored basis, and the most vectors that dense algebra handles in seconds.
BASIS_BYTES = 3 * 2**30
LARGEST_ORDER = 2_400
# The fastest mode of a mesh is within about this factor of what the diagonals suggest.
_MASS_SPREAD = 3
# With more outputs than this for each input, a space begins from the inputs alone.
_MOST_SEEDED_OUTPUTS = 5
# From this many entries on, a pass over the basis takes far longer than starting threads.
_LARGE_BASIS = 10_000_000


class Space(Protocol):
    """A subspace of the nodes that can be grown, and onto which the system can be projected."""

    name: str  # of the route, as a result reports it
    exhausted: bool  # whether it is invariant, so that its projection is exact
    capacity: int  # the most vectors that it may have

    @property
    def size(self) -> int:
        """The number of vectors."""

    def grow(self) -> None:
        """Grow by enough that the change in the projection measures the error before it."""

    def project(self) -> Model:
        """The small dense system."""

    @property
    def frontier(self) -> int:
        """How many of the last states are coupled to the rest of the network; 0 if not known."""


def orthonormalize(ranks: Ranks, block: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span those of `block`, which is overwritten, by Gram-Schmidt twice.

    A row is dropped if what is left of it is mere rounding, beside its entry in `scales`.
    """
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
    """A times each row of `block`."""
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
    """Whether a space should begin from the outputs as well as the inputs.

    For a symmetric A that matches twice as many moments, which pays unless the outputs are many.
    """
    return symmetric and len(system.C) <= _MOST_SEEDED_OUTPUTS * system.B.shape[1]


class Lanczos:
    """Block Lanczos from B and C', for a symmetric A. The projection is block tridiagonal.

    It keeps only the last two blocks of the basis. So orthogonality decays, but that only delays
    convergence, since the moments of the transfer function are still matched.
    """

    name = "polynomial Krylov"
    capacity = LARGEST_ORDER

    def __init__(self, system: Model, ranks: Ranks) -> None:
        self.A, self.ranks = system.A, ranks
        ports = np.ascontiguousarray(np.vstack([system.B.T, system.C]))
        self.block = orthonormalize(ranks, ports.copy(), ranks.norms(ports.T))
        self.ports = ranks.sum(self.block @ ports.T)  # [B, C'] in the first block
        self.inputs = system.B.shape[1]
        self.previous = self.block[:0]
        # The blocks of the projection that lie on its diagonal, and those just below.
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
        """The vectors that were added last."""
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
            # A second pass removes the rounding of the first. A unit vector that keeps under a
            # thousandth of its length was nothing but rounding, and is dropped.
            _remove_span(ranks, new, known)
            new = orthonormalize(ranks, new, np.full(len(new), 1e9))
        self.exhausted = len(new) == 0
        self.basis[self.size : self.size + len(new)] = new
        self.newest, self.size = self.size, self.size + len(new)
        return np.hstack([weights, ranks.sum(block @ new.T)])

    def _can_extend(self) -> bool:
        """Whether another block can be added. If it would not fit, the space counts as full."""
        if self.size + len(self.block) > self.capacity:
            self.capacity = self.size
        return not self.exhausted and self.size < self.capacity

    def _with_ports(self, A: np.ndarray) -> Model:
        """The projected A, with B and C projected onto as many vectors."""
        V = self.basis[: len(A)]
        return Model(A, self.ranks.sum(V @ self.system.B), self.ranks.sum(self.system.C @ V.T))


class Arnoldi(_StoredSpace):
    """Block Arnoldi from B. The coefficients of Gram-Schmidt are the projection of A."""

    name = "polynomial Krylov"

    def __init__(self, system: Model, ranks: Ranks) -> None:
        super().__init__(system, system.B.T, ranks)
        self.columns: list[np.ndarray] = []  # A times each block, in the basis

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
    """Block rational Krylov: each block is (sE - A)^-1 E times the last, for a real s >= 0.

    Each new point s goes where the residual of the space so far is largest.

    Args:
        system: the resolvent's matrix and its ports, in scaled nodes and perhaps transposed.
        symmetric: whether `system.A` is.
        resolvent: solves with the matrix as it was before that.
        scaling: the factor by which each node was scaled.
        transposed: whether the system was transposed.
    """

    frontier = 0

    def __init__(
        self,
        system: Model,
        symmetric: bool,
        resolvent: Resolvent,
        scaling: np.ndarray,
        transposed: bool,
    ) -> None:
        self.symmetric = symmetric
        self.resolvent, self.E = resolvent, resolvent.E
        self.transposed = transposed
        self.scaling = (1 / scaling if transposed else scaling)[:, None]
        self.points: list[float] = []  # the s of each block
        self.projected = self.mass = np.zeros((0, 0))  # V A V' and V E V', as far as they are known
        rates, both = abs(system.A.diagonal()), seeds_both_sides(system, symmetric)
        seeds = np.vstack([system.B.T, system.C]) if both else system.B.T
        self.first: Solve | None = None  # the solve at s = 0, if it has been set up already
        if self.E is not None:
            # With a mass matrix, B is a load and not a state. So the seed is its steady state.
            self.first = resolvent.at(0.0, 24)
            seeds = self._solved(self.first, seeds)
            masses = self.E.diagonal()
            rates = _MASS_SPREAD * rates[masses > 0] / masses[masses > 0]
        super().__init__(system, seeds, resolvent.ranks)
        self.width, self.fastest = len(self.block), 2 * self.ranks.max(rates.max())
        # A factorisation costs as much as dozens of solves, so each point is used repeatedly.
        self.repeats = int(np.clip(24 // self.width, 3, 12))
        # Where factorising is costly, `Compression` sets this to go on with the last point.
        self.staying = False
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
        """The solve applied to each row of a block, in the scaled nodes."""
        return np.ascontiguousarray(
            (self.scaling * solve(block.T / self.scaling, self.transposed)).T
        )

    def _use(self, point: float) -> None:
        """Add `repeats` blocks at this point."""
        if not self._can_extend():
            return
        solve, self.first = self.first or self.resolvent.at(point, 4 * self.repeats), None
        for _ in range(self.repeats):
            if not self._can_extend():
                return
            loads = self.block if self.E is None else _apply(self.E, self.block)
            self._extend(self._solved(solve, loads))
            self.points.append(point)
        if self.exhausted:
            self._resume()

    def _resume(self) -> None:
        """Try to extend a space that seems invariant, from random mixtures of its vectors.

        At a point far from the slow poles, the new directions can be lost to rounding.
        """
        V = self.basis[: self.size]
        probes = np.random.default_rng(0).standard_normal((self.width, self.size)) @ V
        if self.E is not None:
            probes = self._solved(self.resolvent.at(self.fastest), _apply(self.E, probes))
        if self.size + self.width <= self.capacity:
            self._extend(_apply(self.system.A, probes) if self.E is None else probes)

    def _next_point(self) -> float:
        """The frequency at which the residual adds most to the H2 error; at first, zero."""
        if not self.points:
            return 0.0
        fast = self.fastest
        poles = np.linalg.eigvals(self.project().A)
        slow = max(abs(poles).min(), 1e-15 * fast)
        # The residual at s is proportional to prod |s - point| / prod |s - pole|, after
        # Druskin and Simoncini. The H2 error is an integral over the imaginary axis, so look there.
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
        """V A V' for the whole basis V, given its leading block `known`."""
        done, V = len(known), self.basis[: self.size]
        H = np.pad(known, (0, self.size - done))
        for first in range(done, self.size, 16):
            rows = slice(first, min(first + 16, self.size))
            H[:, rows] = self.ranks.sum(V @ _apply(A, V[rows]).T)
            H[rows, :done] = (
                H[:done, rows].T if symmetric else self.ranks.sum(_apply(A.T, V[rows]) @ V[:done].T)
            )
        return (H + H.T) / 2 if symmetric else H
