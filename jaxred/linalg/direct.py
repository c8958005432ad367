"""Sparse LU factorisations: SuperLU, or PARDISO where it is installed and the fronts are large."""

import threading
import weakref
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxred.linalg.keeper import Kept

# Minimum degree takes time quadratic in a degree. COLAMD sets rows aside from this times sqrt(n).
_HUB = 10
# PARDISO factorises 3-D meshes eight times as fast, but gains little on flat ones and is slower at
# solving. It is used once the densest front is this wide, and costs this much for each entry of A.
_WIDE_FRONT = 500
_FRONT_WORK = 500
PARDISO_SPEED = 8


class Solve(Protocol):
    """Maps an n-by-k array to (sI - A)^-1 rhs, or to (sI - A')^-1 rhs (no conjugation)."""

    def __call__(self, rhs: np.ndarray, transpose: bool = False, /) -> np.ndarray: ...


def factorize(M: sp.csr_array) -> Any:
    """SuperLU's factors, or None if M is singular."""
    columns = M.tocsc()
    degree = max(np.diff(M.indptr).max(), np.diff(columns.indptr).max())
    ordering = "COLAMD" if degree > _HUB * M.shape[0] ** 0.5 else "MMD_AT_PLUS_A"
    try:
        # Neither an M-matrix nor a definite one needs pivoting, which leaves the ordering free.
        return splu(columns, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise MemoryError(str(error)) from error  # its other failures are allocations


def superlu(M: sp.csr_array) -> Solve | None:
    if (factors := Kept(lambda: factorize(M))).value is None:
        return None
    return lambda rhs, transpose=False: factors.value.solve(rhs, "T" if transpose else "N")


def pardiso_pays(width: int, entries: int) -> bool:
    large = width > _WIDE_FRONT and width**3 > _FRONT_WORK * entries
    return large and find_spec("pypardiso") is not None


def pardiso(M: sp.csr_array) -> Solve | None:
    """For a real matrix."""
    from pypardiso import PyPardisoSolver
    from pypardiso.pardiso_wrapper import PyPardisoError

    solver, lock, M = PyPardisoSolver(), threading.Lock(), M.sorted_indices()
    # Settings of our own: METIS's ordering, and no disturbing of pivots that are merely small.
    for setting, value in ((1, 1), (2, 2), (10, 100)):
        solver.set_iparm(setting, value)
    try:
        solver.factorize(M)
    except (PyPardisoError, ValueError) as error:
        solver.free_memory(everything=True)
        if getattr(error, "value", None) == -2:
            raise MemoryError("PARDISO could not hold its factors") from error
        return superlu(M)

    def solve(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        with lock:
            return np.asarray(solver.solve(M.T if transpose else M, rhs))

    weakref.finalize(solve, solver.free_memory, True)
    return solve
