"""Sylvester equations that couple a large sparse matrix to a small dense one, on the host.

They are what the exact route of the objective solves. The Schur form of the small matrix turns
each into a few shifted systems with the large one.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from jaxred.linalg.direct import Solve
from jaxred.linalg.shifted import Resolvent, ShiftedSolver

# The most memory that kept factorisations may take. Any more are made again when needed.
_KEPT_BYTES = 12 * 2**30


class CoupledSolver:
    """Solves A X + X Ar' = Q and A'Y + Y Ar = Q, by one shifted solve per eigenvalue of Ar.

    The factorisations for the latest Ar are kept. They serve both equations, and a conjugate
    pair of eigenvalues shares one.
    """

    def __init__(self, A: sp.csr_array, solver: ShiftedSolver | str | None) -> None:
        self.resolvent = Resolvent(A, solver)
        self.small = np.zeros((0, 0))
        self.solves: dict[complex, Solve] = {}

    def solve(self, small: np.ndarray, Q: np.ndarray, transpose: bool) -> np.ndarray:
        """The n-by-r matrix X, or with `transpose` Y, for Ar = `small`."""
        if not (np.isfinite(small).all() and np.isfinite(Q).all()):
            return np.full(Q.shape, np.nan)
        if not np.array_equal(small, self.small):
            self._factorize(small)
        T, U = (self.T, self.U) if transpose else (self.T.T, self.U.conj())
        rhs = U.T @ Q.T
        solved = np.zeros_like(rhs)
        for j in range(len(T)) if transpose else reversed(range(len(T))):
            solved[j] = self._shifted(-T[j, j], T[:, j] @ solved - rhs[j], transpose)
        return (U.conj() @ solved).real.T

    def _factorize(self, small: np.ndarray) -> None:
        """Find the Schur form U T U^H of Ar, and factorise s I - A at minus each eigenvalue."""
        self.solves, self.small = {}, np.zeros((0, 0))
        real, U = la.schur(small)
        pairs = np.flatnonzero(np.diag(real, -1))
        self.T, self.U = la.rsf2csf(real, U) if len(pairs) else (real, U)
        if len(pairs):
            # Made exact, so that a pair shares a key and a real eigenvalue stays real.
            poles = np.diag(self.T).real.astype(complex)
            poles[pairs] = self.T[pairs, pairs]
            poles[pairs + 1] = poles[pairs].conj()
            np.fill_diagonal(self.T, poles)
        points = list(dict.fromkeys(_upper(-pole) for pole in np.diag(self.T)))
        kept = points[: int(_KEPT_BYTES / (24 * self.resolvent.fill))]
        self.solves = {s: self._at(s) for s in kept}
        self.small = small.copy()

    def _at(self, s: complex) -> Solve:
        return self.resolvent.at(s, solves=24, tolerance=1e-13)

    def _shifted(self, s: complex, b: np.ndarray, transpose: bool) -> np.ndarray:
        """(s I - A)^-1 b, by the factorisation at s or at its conjugate."""
        key = _upper(s)
        solve = self.solves.get(key) or self._at(key)
        if s.imag < 0:
            return solve(b.conj()[:, None], transpose)[:, 0].conj()
        if s.imag == 0 and np.iscomplexobj(b):
            return solve(np.stack([b.real, b.imag], axis=1), transpose) @ [1, 1j]
        return solve(b[:, None], transpose)[:, 0]


def _upper(s: complex) -> complex:
    """Of s and its conjugate, the one in the upper half plane."""
    return complex(s.real, abs(s.imag)) if s.imag else float(s.real)
