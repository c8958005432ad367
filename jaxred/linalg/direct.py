"""Sparse LU factorisations, by SuperLU or, where it is installed and faster, by PARDISO.

`Resolvent` chooses between these and the iterative solves. Each factorisation is handed out as a
`Solve`, a function that holds the factors for as long as it lives.
"""

import threading
import weakref
from importlib.util import find_spec
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from jaxred.linalg.keeper import Kept

# A node with more than this times sqrt(n) neighbours is a hub. The ordering by minimum degree takes
# time quadratic in a node's degree, so a graph with a hub gets COLAMD, which sets such rows aside.
_HUB = 10
# PARDISO factorises 3-D meshes eight times as fast, but gains little on flat ones and is slower at
# solving. So it is used only if the largest dense block of the factors, the front, is this wide,
# and if factorising that block takes this many operations for each entry of A.
_WIDE_FRONT = 500
_FRONT_WORK = 500
PARDISO_SPEED = 8
_PARDISO_OUT_OF_MEMORY = -2


class Solve(Protocol):
    """Maps an n-by-k array to (sI - A)^-1 rhs, or to (sI - A')^-1 rhs (no conjugation)."""

    def __call__(self, rhs: np.ndarray, transpose: bool = False, /) -> np.ndarray: ...


def factorize(M: sp.csr_array) -> SuperLU | None:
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
    """The solve with M by SuperLU, or None if M is singular."""
    factors = Kept(lambda: factorize(M))
    if factors.value is None:
        return None

    def solve(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        assert factors.value is not None
        return factors.value.solve(rhs, "T" if transpose else "N")

    return solve


def pardiso_pays(width: int, entries: int) -> bool:
    """Whether PARDISO is installed, and is faster at this `Extent.width` and count of entries."""
    large = width > _WIDE_FRONT and width**3 > _FRONT_WORK * entries
    return large and find_spec("pypardiso") is not None


def pardiso(M: sp.csr_array) -> Solve | None:
    """The solve with a real M by PARDISO, or by SuperLU if that fails. None if M is singular."""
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
        if isinstance(error, PyPardisoError) and error.value == _PARDISO_OUT_OF_MEMORY:
            raise MemoryError("PARDISO could not hold its factors") from error
        return superlu(M)

    def solve(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        with lock:
            return np.asarray(solver.solve(M.T if transpose else M, rhs))

    weakref.finalize(solve, solver.free_memory, True)
    return solve
