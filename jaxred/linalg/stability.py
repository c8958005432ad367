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
_MARGIN = 1e-11


class Stability(NamedTuple):
    kind: Literal["stable", "semi-stable", "growing"]
    critical: np.ndarray  # the nodes of the strongly connected parts with eigenvalue zero


def is_dominant(A: sp.csr_array) -> bool:
    """Whether no row sum is positive, beyond rounding."""
    return bool((A @ np.ones(A.shape[0]) <= ROUNDING * abs(A.diagonal())).all())


def classify(A: sp.csr_array, solver: ShiftedSolver | str | None = None) -> Stability:
    """Decide stability with no eigendecomposition, and with no solve if dominance settles it."""
    parts = strong_components(A)
    rows = row_indices(A)
    between = parts[rows] != parts[A.indices]
    # Arcs between strongly connected parts do not move eigenvalues.
    blocks = A
    if between.any():
        blocks = A.copy()
        blocks.data[between] = 0
        blocks.eliminate_zeros()
    critical = _critical_nodes(blocks, parts, solver)
    if critical is None:
        return Stability("growing", np.zeros(len(parts), bool))
    if not critical.any():
        return Stability("stable", critical)
    fed = np.zeros(len(parts), bool)
    fed[rows[between & critical[A.indices]]] = True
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
    try:
        v = jumps.at(_MARGIN, tolerance=1e-8)(ones[:, None])[:, 0]
    except SolveError:
        return None
    if not (np.isfinite(v).all() and (v > 0).all()):
        return None
    # v is about 1 / (margin - eigenvalue), so it reaches 1 / margin where the eigenvalue is zero.
    return np.bincount(parts, _MARGIN * v > 0.5)[parts] > 0
