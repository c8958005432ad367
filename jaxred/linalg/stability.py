"""The stability of a large sparse Metzler matrix, found with no eigendecomposition.

The eigenvalue of a Metzler matrix that has the largest real part is real, and is called its *top
eigenvalue*. It is negative exactly when some v > 0 has A v < 0. The eigenvalues of the whole are
those of its strongly connected parts, so each part is judged by itself. A part is *critical* if
its top eigenvalue is zero.
"""

from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.errors import SolveError
from jaxred.linalg.graph import downstream, row_indices, strong_components
from jaxred.linalg.shifted import Resolvent, SolverChoice

# A row sum this small, relative to the diagonal, is what adding the row up leaves of zero.
ROUNDING = 1e-13
# An eigenvalue this small, relative to the diagonal, cannot be told from zero by a solve.
_MARGIN = 1e-13
_MOST_NODA_STEPS = 40


class Stability(NamedTuple):
    """Whether exp(At) tends to zero, stays bounded, or grows."""

    kind: Literal["stable", "semi-stable", "growing"]
    critical: np.ndarray  # a mask of the nodes in the critical parts


def is_dominant(A: sp.csr_array) -> bool:
    """Whether no row sum is positive, beyond rounding."""
    return bool((A @ np.ones(A.shape[0]) <= ROUNDING * abs(A.diagonal())).all())


def classify(A: sp.csr_array, solver: SolverChoice = None) -> Stability:
    """Decide the stability of a Metzler matrix. It takes no solve if A or A' is dominant."""
    parts = strong_components(A)
    critical = _critical_nodes(_within_parts(A, parts), parts, solver)
    if critical is None:
        return Stability("growing", np.zeros(len(parts), bool))
    if not critical.any():
        return Stability("stable", critical)
    # `fed` marks the nodes that an arc enters from a critical part other than their own.
    fed, rows = np.zeros(len(parts), bool), row_indices(A)
    fed[rows[(parts[rows] != parts[A.indices]) & critical[A.indices]]] = True
    # A critical part that is fed by another integrates a constant, and so grows like t.
    chained = (downstream(A, fed) & critical).any()
    return Stability("growing" if chained else "semi-stable", critical)


def _critical_nodes(A: sp.csr_array, parts: np.ndarray, solver: SolverChoice) -> np.ndarray | None:
    """A mask of the nodes in critical parts, or None if one grows. A has no arcs between parts."""
    diagonal = A.diagonal()
    ones = np.ones(len(parts))
    for side in (A, A.T):
        if is_dominant(side):
            # Such a part is stable if any of its nodes leaks, and otherwise critical.
            leaking = side @ ones < ROUNDING * diagonal
            return np.bincount(parts, leaking)[parts] == 0
    # A lone node with a zero diagonal is critical. Any other needs a negative one, or it grows.
    idle = (diagonal == 0) & (np.bincount(parts)[parts] == 1)
    if (diagonal[~idle] >= 0).any():
        return None
    rates = np.where(idle, 1.0, -diagonal)
    # Dividing each row by its rate keeps the sign of each top eigenvalue, and removes stiffness.
    jumps = Resolvent(sp.csr_array(sp.diags_array(1 / rates) @ A), solver)
    v = ones[:, None]
    try:
        solve = jumps.at(_MARGIN, solves=3, tolerance=1e-8)
        # Inverse iteration forgets its start, and with it the units of the nodes.
        for _ in range(3):
            before, v = v, _MARGIN * solve(v)
            if not (np.isfinite(v).all() and (v > 0).all()):
                return None
            ratios = (v / before)[:, 0]
            v = v / np.bincount(parts, v[:, 0])[parts, None]
            # For each part, margin / (margin - top eigenvalue) lies between its least and largest
            # ratio. That is near 1 for a critical part, and near 0 for a stable one.
            if ratios.max() < 0.5:
                break
    except SolveError:
        return None
    return np.bincount(parts, ratios > 0.5)[parts] > 0


def growth_rate(A: sp.csr_array, solver: SolverChoice = None) -> float:
    """The top eigenvalue of a Metzler matrix that is not stable, from above and to about 1%.

    This is Noda's iteration. For any v > 0, the top eigenvalue of a part lies between the least and
    the largest (A v)[i] / v[i]. A solve just above the bound so far gives a better v, and so a new
    bound.
    """
    parts = strong_components(A)
    blocks = _within_parts(A, parts)
    rounding = 1e-9 * (abs(A.diagonal()).max() or abs(A).max())
    resolvent, v = Resolvent(blocks, solver), np.ones((len(parts), 1))
    upper = float((blocks @ v).max())
    for _ in range(_MOST_NODA_STEPS):
        if upper <= rounding:
            return 0.0
        try:
            following = resolvent.at(1.001 * upper, tolerance=1e-10)(v)
        except SolveError:
            break
        if not (following > 0).all():
            break
        bounds = 1.001 * upper - (v / following)[:, 0]
        upper = min(upper, bounds.max())
        v = following / np.bincount(parts, following[:, 0])[parts, None]
        lower = bounds[parts == parts[bounds.argmax()]].min()
        if lower > 0.99 * upper:
            break
    return float(max(upper, 0))


def _within_parts(A: sp.csr_array, parts: np.ndarray) -> sp.csr_array:
    """A without the arcs between its parts, which has the same eigenvalues."""
    between = parts[row_indices(A)] != parts[A.indices]
    if not between.any():
        return A
    blocks = A.copy()
    blocks.data[between] = 0
    blocks.eliminate_zeros()
    return blocks
