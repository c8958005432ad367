"""Solves with sI - A: the one operation on the full system that costs more than a product.

Everything that needs such solves goes through a `Resolvent`, which chooses how they are done:

    solve = Resolvent(A).at(s)
    X = solve(B)              # (sI - A)^-1 B
    Y = solve(C.T, True)      # (sI - A')^-1 C'
"""

import inspect
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, SolveError
from jaxred.linalg.direct import PARDISO_SPEED, Solve, pardiso, pardiso_pays, superlu
from jaxred.linalg.graph import Extent, extent, wiring
from jaxred.linalg.iterative import IterativeSolve
from jaxred.linalg.ranks import ALONE

# The fill is the number of entries in the LU factors. This many take some gigabytes.
_MOST_FILL = 3e8
# From this fill on, a factorisation takes about a second, and as long as fifty solves.
_COSTLY_FILL = 1e7
# A dense block of this width is factorised in a moment, however few solves follow.
_NARROW = 500
# An iterative solve costs about as much as this many operations for each entry of A.
_ITERATIVE_WORK = 50


ShiftedSolver = Callable[[sp.csr_array, complex], Solve]
"""Takes A and a point s, and does once the work that all solves with sI - A share.

If it has a parameter called E, it is given the E of sE - A there, for a system that has one.
"""

SolverChoice = ShiftedSolver | str | None
"""What a user may give as `solver`: a function, "lu", "multigrid", or None to let jaxred choose."""


def shifted(A: sp.csr_array, s: complex, E: sp.csr_array | None = None) -> sp.csr_array:
    """sE - A, where E is the identity unless it is given."""
    return sp.csr_array(s * (sp.eye_array(A.shape[0], format="csr") if E is None else E) - A)


def _iterative(M: sp.csr_array, depth: int, tolerance: float) -> Solve:
    """Iterative solves with M and with its transpose. Each side is set up when it is first used."""
    sides: dict[bool, IterativeSolve] = {}

    def solve(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose not in sides:
            sides[transpose] = IterativeSolve(
                sp.csr_array(M.T) if transpose else M, depth, tolerance
            )
        return sides[transpose](rhs)

    return solve


class Resolvent:
    """Solves with sE - A for one sparse A, at any points s.

    It uses a sparse LU factorisation where it predicts that to be cheap, and otherwise iterates.
    The last factors are kept, so asking for the same point again costs nothing.

    Args:
        A: the n-by-n matrix.
        solver: what to use in place of that choice.
        E: the mass matrix, or None for the identity.
    """

    ranks = ALONE

    def __init__(
        self,
        A: sp.csr_array,
        solver: SolverChoice = None,
        E: sp.csr_array | None = None,
    ) -> None:
        if not (solver is None or callable(solver) or solver in ("lu", "multigrid")):
            raise InputError(f'solver must be "lu", "multigrid" or a function, not {solver!r}')
        self.A, self.E = A, E
        self.solver = solver
        self._latest: tuple[complex, Solve] | None = None  # the last factorisation
        self._iterations_failed = False

    @cached_property
    def extent(self) -> Extent:
        return extent(wiring(self.A, self.E))

    @property
    def fill(self) -> float:
        """The predicted number of entries in the LU factors, from nested dissection."""
        n, width = self.A.shape[0], self.extent.width
        return min(self.A.nnz + 4 * n * np.log2(width + 2) + 10.0 * width**2, float(n) ** 2)

    def kind(self, solves: int) -> str:
        """Whether a point with so many right-hand sides gets "lu", "multigrid" or "custom"."""
        if self.solver is not None:
            return self.solver if isinstance(self.solver, str) else "custom"
        # Factorising costs about the cube of the width, for the largest dense block of the factors.
        width = self.extent.width
        speed = PARDISO_SPEED if pardiso_pays(width, self.A.nnz) else 1
        cheap = width <= _NARROW or width**3 <= _ITERATIVE_WORK * speed * solves * self.A.nnz
        fits = self.fill <= _MOST_FILL
        return "lu" if fits and (cheap or self._iterations_failed) else "multigrid"

    @property
    def factorizing_is_dear(self) -> bool:
        """Whether a new point costs much more than further solves at an old one."""
        return self.kind(24) == "lu" and self.fill > _COSTLY_FILL

    def at(self, s: complex, solves: int = 1, tolerance: float = 1e-11) -> Solve:
        """The solve with sE - A. If iterations fail, it falls back on LU where that fits.

        Args:
            s: the point.
            solves: about how many right-hand sides will follow, which decides between the methods.
            tolerance: the relative residual that an iterative method may leave.
        """
        if callable(self.solver):
            return _checked(self._custom(self.solver, s))
        if (known := self._factorized(s)) is not None:
            return known
        if self.kind(solves) == "lu":
            return self._lu(s)
        solve = _iterative(shifted(self.A, s, self.E), self.extent.depth, tolerance)

        def with_fallback(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
            nonlocal solve
            try:
                return solve(rhs, transpose)
            except SolveError:
                if self.solver or self.fill > _MOST_FILL:
                    raise
            solve, self._iterations_failed = self._lu(s), True
            return solve(rhs, transpose)

        return with_fallback

    def release(self) -> None:
        """Free the last factors."""
        self._latest = None

    def _factorized(self, s: complex) -> Solve | None:
        """The last factors, if they are for this point. Real ones do not serve a complex s."""
        if (latest := self._latest) is None:
            return None
        point, solve = latest
        return solve if point == s and np.iscomplexobj(point) == np.iscomplexobj(s) else None

    def _lu(self, s: complex) -> Solve:
        self.release()  # so that two sets of factors are not held at once
        M = shifted(self.A, s, self.E)
        faster = not np.iscomplexobj(M.data) and pardiso_pays(self.extent.width, self.A.nnz)
        if (solve := (pardiso if faster else superlu)(M)) is None:
            raise SolveError(f"sI - A is singular at s = {s:.3g}")
        self._latest = s, solve
        return solve

    def _custom(self, solver: Callable[..., Solve], s: complex) -> Solve:
        if self.E is None:
            return solver(self.A, s)
        if "E" in inspect.signature(solver).parameters:
            return solver(self.A, s, E=self.E)
        # A solver that knows no E is handed A - sE, at the point zero.
        return solver(-shifted(self.A, s, self.E), 0 * s)


def _checked(solve: Solve) -> Solve:
    """A user's solve, kept from changing its right-hand side, and with its result checked."""

    def checked(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        x = np.asarray(solve(rhs.copy(), transpose))
        if x.shape != rhs.shape or not np.isfinite(x).all():
            raise SolveError(f"the custom solver must return a finite array of shape {rhs.shape}")
        return x

    return checked
