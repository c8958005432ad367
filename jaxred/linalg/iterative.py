"""Iterative solves with M = sI - A, for networks whose LU factors would be too large or too slow.

No one preconditioner is best on all networks. So the cheapest is tried first, and each is replaced
by the next when it does not converge within its share of iterations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from jaxred.errors import SolveError
from jaxred.linalg.direct import superlu
from jaxred.linalg.graph import is_metzler
from jaxred.typing import Sparse

# Information crosses one edge per Jacobi sweep, so only shallow graphs do without multigrid.
_SHALLOW = 40


class _Stage(NamedTuple):
    """A preconditioner to try, and the iterations that it is allowed."""

    build: Callable[[sp.csr_array], LinearOperator | Sparse]
    iterations: int


class IterativeSolve:
    """A function that solves M x = b for each column b of an n-by-k array.

    Args:
        M: the matrix, which is best an M-matrix or positive definite.
        depth: about the diameter of its graph.
        tolerance: the residual to reach, relative to b.
    """

    def __init__(self, M: sp.csr_array, depth: int, tolerance: float) -> None:
        # PyAMG takes only 32-bit indices.
        self.M = sp.csr_array(
            (M.data, M.indices.astype(np.int32, copy=False), M.indptr.astype(np.int32)), M.shape
        )
        self.tolerance = tolerance
        self.diagonal = self.M.diagonal()
        shallow = depth <= _SHALLOW
        row_sums = abs(self.M @ np.ones(M.shape[0]))
        dominant = (row_sums > 0.01 * abs(self.diagonal)).all()
        self.stages = [_Stage(partial(_multigrid, shallow=shallow), 300)]
        if shallow or dominant:
            self.stages = [_Stage(_jacobi, 80), _Stage(_spanning_tree, 150), *self.stages]
        self.preconditioner: LinearOperator | Sparse | None = None  # that of the first stage

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        return np.stack([self._solve_column(column) for column in rhs.T], axis=1)

    def _solve_column(self, b: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(b)
        if size == 0:
            return np.zeros_like(b, self.M.dtype)
        # The breakdown tests of the Krylov methods are absolute, so they get a unit vector.
        b = b / size
        while True:
            stage = self.stages[0]
            if self.preconditioner is None:
                self.preconditioner = stage.build(self.M)
            if (x := self._iterate(b, stage.iterations)) is not None:
                return size * x
            if len(self.stages) == 1:
                raise SolveError(
                    "an iterative solve with the full system did not converge. If the system is "
                    "close to unstable, give --shift (shift=); or pass your own solver="
                )
            self.stages, self.preconditioner = self.stages[1:], None

    def _iterate(self, b: np.ndarray, limit: int) -> np.ndarray | None:
        """The solution for a unit vector b, or None if the present preconditioner is too slow."""
        common = {"rtol": self.tolerance, "M": self.preconditioner}
        with np.errstate(all="ignore"):
            # BiCGStab is the cheaper method, but it can break down on a sparse first residual.
            # GCROT then takes over from wherever it stopped.
            x = bicgstab(self.M, b, maxiter=limit, **common)[0]
            if self._is_accurate(x, b):
                return x
            guess = x if np.linalg.norm(self.M @ x - b) < 1 else None
            x = gcrotmk(self.M, b, guess, maxiter=limit // 20, k=5, **common)[0]
            return x if self._is_accurate(x, b) else None

    def _is_accurate(self, x: np.ndarray, b: np.ndarray) -> bool:
        """Judge by the true residual, allowing for the rounding of the product M x."""
        rounding = 1e-14 * np.linalg.norm(self.diagonal * x)
        return bool(np.linalg.norm(self.M @ x - b) <= min(10 * self.tolerance + rounding, 1e-2))


def _jacobi(M: sp.csr_array) -> Sparse:
    return sp.diags_array(1 / M.diagonal())


def _spanning_tree(M: sp.csr_array) -> LinearOperator | Sparse:
    """The exact solve with the diagonal of M and the edges of its heaviest spanning tree.

    A tree is factorised with no fill. Where the weights span decades, it holds most of M.
    """
    edges = sp.triu(abs(M) + abs(M.T), 1, format="csr")
    edges.data = -edges.data
    tree = csgraph.minimum_spanning_tree(edges)
    kept = M.multiply((tree + tree.T) != 0) + sp.diags_array(M.diagonal())
    solve = superlu(sp.csr_array(kept))
    return _jacobi(M) if solve is None else LinearOperator(M.shape, solve, dtype=M.dtype)


def _multigrid(M: sp.csr_array, shallow: bool) -> LinearOperator:
    """One cycle of algebraic multigrid, of the kind that suits the graph and the signs of M."""
    import pyamg

    coarsest = {"max_coarse": 300, "coarse_solver": "splu"}
    if shallow or np.iscomplexobj(M.data):
        # Interpolation makes the coarse levels of an expander dense; aggregation does not.
        hierarchy = pyamg.smoothed_aggregation_solver(
            M, symmetry="nonsymmetric", smooth=None, **coarsest
        )
    elif not is_metzler(-M):
        # Classical interpolation needs the signs of an M-matrix. Finite elements lack them.
        hierarchy = pyamg.smoothed_aggregation_solver(M, **coarsest)
    else:
        hierarchy = pyamg.ruge_stuben_solver(
            M,
            interpolation="direct",
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            **coarsest,
        )
    return hierarchy.aspreconditioner()
