"""Solves with sI - A: the one operation on the full system that costs more than a product."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxred.errors import InputError, SolveError
from jaxred.linalg.graph import Extent, extent
from jaxred.linalg.iterative import IterativeSolve

_MOST_FILL = 3e8


class Solve(Protocol):
    """Maps an n-by-k array to (sI - A)^-1 rhs, or to (sI - A')^-1 rhs (no conjugation)."""

    def __call__(self, rhs: np.ndarray, transpose: bool = False, /) -> np.ndarray: ...


ShiftedSolver = Callable[[sp.csr_array, complex], Solve]
"""Takes A and a point s, and does once the work that all solves with sI - A share.

If it has a parameter called E, it is given the E of sE - A there, for a system that has one.
"""


def shifted(A: sp.csr_array, s: complex, E: sp.csr_array | None = None) -> sp.csr_array:
    """sE - A, where E is the identity unless it is given."""
    return sp.csr_array(s * (sp.eye_array(A.shape[0], format="csr") if E is None else E) - A)


def factorize(M: sp.csr_array) -> Any:
    """SuperLU's factors, or None if M is singular."""
    try:
        # Neither an M-matrix nor a definite one needs pivoting, which leaves the ordering free.
        return splu(
            M.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise MemoryError(str(error)) from error  # its other failures are allocations


def _lu(M: sp.csr_array, s: complex) -> Solve:
    if (factors := factorize(M)) is None:
        raise SolveError(f"sI - A is singular at s = {s:.3g}")
    return lambda rhs, transpose=False: factors.solve(rhs, "T" if transpose else "N")


def _iterative(M: sp.csr_array, depth: int, tolerance: float) -> Solve:
    sides: dict[bool, IterativeSolve] = {}

    def solve(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose not in sides:
            sides[transpose] = IterativeSolve(
                sp.csr_array(M.T) if transpose else M, depth, tolerance
            )
        return sides[transpose](rhs)

    return solve


class Resolvent:
    """Shifted solves with one matrix, by the user's solver or by what its fill allows."""

    def __init__(
        self,
        A: sp.csr_array,
        solver: ShiftedSolver | str | None = None,
        E: sp.csr_array | None = None,
    ) -> None:
        if not (solver is None or callable(solver) or solver in ("lu", "multigrid")):
            raise InputError(f'solver must be "lu", "multigrid" or a function, not {solver!r}')
        self.A, self.E = A, E
        self.solver = solver

    @cached_property
    def extent(self) -> Extent:
        return extent(self.A if self.E is None else sp.csr_array(abs(self.A) + abs(self.E)))

    @property
    def fill(self) -> float:
        """The predicted number of entries in the LU factors, from nested dissection."""
        n, width = self.A.shape[0], self.extent.width
        return min(self.A.nnz + 4 * n * np.log2(width + 2) + 10.0 * width**2, float(n) ** 2)

    def kind(self, solves: int) -> str:
        """How a point would be handled, given the number of right-hand sides that it gets."""
        if self.solver is not None:
            return self.solver if isinstance(self.solver, str) else "custom"
        # The densest front costs width^3, and a multigrid solve some tens of sweeps.
        width = self.extent.width
        cheap = width <= 500 or width**3 <= 50 * solves * self.A.nnz
        return "lu" if cheap and self.fill <= _MOST_FILL else "multigrid"

    def at(self, s: complex, solves: int = 1, tolerance: float = 1e-11) -> Solve:
        """The solve at one point. `tolerance` is the residual left by iterative methods."""
        if callable(self.solver):
            return _checked(self._custom(self.solver, s))
        M = shifted(self.A, s, self.E)
        if self.kind(solves) == "lu":
            return _lu(M, s)
        solve = _iterative(M, self.extent.depth, tolerance)

        def with_fallback(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
            nonlocal solve
            try:
                return solve(rhs, transpose)
            except SolveError:
                if self.solver or self.fill > _MOST_FILL:
                    raise
            solve = _lu(M, s)
            return solve(rhs, transpose)

        return with_fallback

    def _custom(self, solver: Any, s: complex) -> Any:
        if self.E is None:
            return solver(self.A, s)
        if "E" in inspect.signature(solver).parameters:
            return solver(self.A, s, E=self.E)
        # A solver that knows no E is handed A - sE, at the point zero.
        return solver(-shifted(self.A, s, self.E), 0 * s)


def _checked(solve: Solve) -> Solve:
    def checked(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        x = np.asarray(solve(rhs.copy(), transpose))
        if x.shape != rhs.shape or not np.isfinite(x).all():
            raise SolveError(f"the custom solver must return a finite array of shape {rhs.shape}")
        return x

    return checked
