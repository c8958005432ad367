"""The stability test for a Metzler matrix: stable exactly when some v > 0 has A v < 0."""

from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.errors import SolveError
from jaxred.linalg.graph import downstream, row_indices, strong_components
from jaxred.linalg.shifted import Resolvent, ShiftedSolver

# A row sum this small, relative to the diagonal, is what adding the row up leaves of zero.
ROUNDING = 1e-13
# An eigenvalue this small, relative to the diagonal, cannot be told from zero by a solve.
_MARGIN = 1e-13
_MOST_BOUNDS = 40


class Stability(NamedTuple):
    kind: Literal["stable", "semi-stable", "growing"]
    critical: np.ndarray  # the nodes of the strongly connected parts with eigenvalue zero


def is_dominant(A: sp.csr_array) -> bool:
    """Whether no row sum is positive, beyond rounding."""
    return bool((A @ np.ones(A.shape[0]) <= ROUNDING * abs(A.diagonal())).all())


def classify(A: sp.csr_array, solver: ShiftedSolver | str | None = None) -> Stability:
    """Decide stability with no eigendecomposition, and with no solve if dominance settles it."""
    parts = strong_components(A)
    critical = _critical_nodes(_within_parts(A, parts), parts, solver)
    if critical is None:
        return Stability("growing", np.zeros(len(parts), bool))
    if not critical.any():
        return Stability("stable", critical)
    fed, rows = np.zeros(len(parts), bool), row_indices(A)
    fed[rows[(parts[rows] != parts[A.indices]) & critical[A.indices]]] = True
    # One integrator that feeds another grows like t.
    chained = (downstream(A, fed) & critical).any()
    return Stability("growing" if chained else "semi-stable", critical)


def _critical_nodes(
    A: sp.csr_array, parts: np.ndarray, solver: ShiftedSolver | str | None
) -> np.ndarray | None:
    """The nodes whose part has eigenvalue zero, or None if some part grows."""
    diagonal = A.diagonal()
    ones = np.ones(len(parts))
    for side in (A, A.T):
        if is_dominant(side):
            leaking = side @ ones < ROUNDING * diagonal
            return np.bincount(parts, leaking)[parts] == 0
    idle = (diagonal == 0) & (np.bincount(parts)[parts] == 1)
    if (diagonal[~idle] >= 0).any():
        return None
    rates = np.where(idle, 1.0, -diagonal)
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
            # Each part's margin / (margin - eigenvalue) lies between its least and largest ratio.
            if ratios.max() < 0.5:
                break
    except SolveError:
        return None
    return np.bincount(parts, ratios > 0.5)[parts] > 0


def growth_rate(A: sp.csr_array, solver: ShiftedSolver | str | None = None) -> float:
    """The largest eigenvalue of a matrix that is not stable, from above and to about 1%.

    This is Noda's iteration: each solve at the bound so far gives a v > 0, and so a new bound.
    """
    parts = strong_components(A)
    blocks = _within_parts(A, parts)
    rounding = 1e-9 * (abs(A.diagonal()).max() or abs(A).max())
    resolvent, v = Resolvent(blocks, solver), np.ones((len(parts), 1))
    upper = float((blocks @ v).max())
    for _ in range(_MOST_BOUNDS):
        if upper <= rounding:
            return 0.0
        try:
            following = resolvent.at(1.001 * upper, tolerance=1e-10)(v)
        except SolveError:
            break
        if not (following > 0).all():
            break
        bounds = 1.001 * upper - (v / following)[:, 0]
        upper, v = (
            min(upper, bounds.max()),
            following / np.bincount(parts, following[:, 0])[parts, None],
        )
        if bounds[parts == parts[bounds.argmax()]].min() > 0.99 * upper:
            break
    return float(max(upper, 0))


def _within_parts(A: sp.csr_array, parts: np.ndarray) -> sp.csr_array:
    """Arcs between strongly connected parts do not move eigenvalues."""
    between = parts[row_indices(A)] != parts[A.indices]
    if not between.any():
        return A
    blocks = A.copy()
    blocks.data[between] = 0
    blocks.eliminate_zeros()
    return blocks
