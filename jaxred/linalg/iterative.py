"""Preconditioned Krylov solves with an M-matrix, for when LU would fill in."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from jaxred.errors import SolveError
from jaxred.linalg.direct import superlu
from jaxred.linalg.graph import is_metzler

# Information crosses one edge per Jacobi sweep, so only shallow graphs do without multigrid.
_SHALLOW = 40


class IterativeSolve:
    """Solves M x = b, moving on to a dearer preconditioner whenever one is seen to be slow."""

    def __init__(self, M: sp.csr_array, depth: int, tolerance: float) -> None:
        self.M = sp.csr_array(
            (M.data, M.indices.astype(np.int32, copy=False), M.indptr.astype(np.int32)), M.shape
        )
        self.tolerance = tolerance
        self.shallow = depth <= _SHALLOW
        self.diagonal = self.M.diagonal()
        sums = abs(self.M @ np.ones(M.shape[0]))
        dominant = bool((sums > 0.01 * abs(self.diagonal)).all())
        # Each with the iterations that it is allowed.
        self.ladder = [("jacobi", 80), ("tree", 150)] * (self.shallow or dominant)
        self.ladder.append(("multigrid", 300))
        self.preconditioner: Any = None

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        return np.stack([self._column(column) for column in rhs.T], axis=1)

    def _column(self, b: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(b)
        if size == 0:
            return np.zeros_like(b, self.M.dtype)
        # The breakdown tests of the Krylov methods are absolute, so they get a unit vector.
        b = b / size
        while True:
            name, limit = self.ladder[0]
            if self.preconditioner is None:
                self.preconditioner = getattr(self, f"_{name}")()
            if (x := self._iterate(b, self.preconditioner, limit)) is not None:
                return size * x
            if len(self.ladder) == 1:
                raise SolveError(
                    "an iterative solve with the full system did not converge. If the system is "
                    "close to unstable, give --shift (shift=); or pass your own solver="
                )
            self.ladder, self.preconditioner = self.ladder[1:], None

    def _iterate(self, b: np.ndarray, preconditioner: Any, limit: int) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            # BiCGStab is the cheaper method, but it can break down on a sparse first residual.
            # GCROT then takes over from wherever it stopped.
            x = bicgstab(self.M, b, rtol=self.tolerance, maxiter=limit, M=preconditioner)[0]
            if self._accurate(x, b):
                return x
            guess = x if np.linalg.norm(self.M @ x - b) < 1 else None
            x = gcrotmk(
                self.M, b, guess, rtol=self.tolerance, maxiter=limit // 20, M=preconditioner, k=5
            )[0]
            return x if self._accurate(x, b) else None

    def _accurate(self, x: np.ndarray, b: np.ndarray) -> bool:
        rounding = 1e-14 * np.linalg.norm(self.diagonal * x)
        return bool(np.linalg.norm(self.M @ x - b) <= min(10 * self.tolerance + rounding, 1e-2))

    def _jacobi(self) -> Any:
        return sp.diags_array(1 / self.diagonal)

    def _tree(self) -> Any:
        """The diagonal and the heaviest spanning tree: most of M, if its weights span decades."""
        edges = sp.triu(abs(self.M) + abs(self.M.T), 1, format="csr")
        edges.data = -edges.data
        tree = csgraph.minimum_spanning_tree(edges)
        kept = self.M.multiply((tree + tree.T) != 0) + sp.diags_array(self.diagonal)
        solve = superlu(sp.csr_array(kept))
        if solve is None:
            return self._jacobi()
        return LinearOperator(self.M.shape, solve, dtype=self.M.dtype)

    def _multigrid(self) -> Any:
        import pyamg

        if self.shallow or np.iscomplexobj(self.M.data):
            # Interpolation makes the coarse levels of an expander dense; aggregation does not.
            hierarchy = pyamg.smoothed_aggregation_solver(
                self.M, symmetry="nonsymmetric", smooth=None, max_coarse=300, coarse_solver="splu"
            )
        elif not is_metzler(-self.M):
            # Classical interpolation needs the signs of an M-matrix. Finite elements lack them.
            hierarchy = pyamg.smoothed_aggregation_solver(
                self.M, max_coarse=300, coarse_solver="splu"
            )
        else:
            hierarchy = pyamg.ruge_stuben_solver(
                self.M,
                interpolation="direct",
                presmoother=("gauss_seidel", {"sweep": "forward"}),
                postsmoother=("gauss_seidel", {"sweep": "backward"}),
                max_coarse=300,
                coarse_solver="splu",
            )
        return hierarchy.aspreconditioner()
