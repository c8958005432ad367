"""E x' = A x with an E that cannot be folded in: not diagonal, or with nodes of no capacity."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred.linalg.direct import factorize
from jaxred.linalg.shifted import Resolvent

# Beside the largest, a capacity or a pivot this small is what rounding leaves of none.
_NONE = 1e-13


def null_basis(E: sp.csr_array) -> sp.csr_array:
    """Columns of ones: each node with no capacity, and each group whose capacitors all float."""
    count, parts = csgraph.connected_components(E, directed=False)
    total, size = (np.bincount(parts, x, count) for x in (E.sum(1), E.diagonal()))
    members = sp.csr_array((np.ones(len(parts)), (np.arange(len(parts)), parts)))
    return sp.csr_array(members[:, np.flatnonzero(abs(total) <= _NONE * size)])


def is_definite(M: sp.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite, by the signs of its pivots.

    One too large to factorise passes on its diagonal. A projection will still expose it.
    """
    diagonal = M.diagonal()
    if not (diagonal > 0).all():
        return False
    if Resolvent(M).kind(1) != "lu":
        return True
    factors = factorize(M)
    if factors is None or (factors.perm_r != factors.perm_c).any():
        return False
    return bool((factors.U.diagonal()[factors.perm_c] > 1e3 * _NONE * diagonal).all())


def folded(A: np.ndarray, E: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    """A, B and C of a small pencil with no feedthrough, for a symmetric E >= 0."""
    symmetric = np.array_equal(A, A.T)
    capacities, U = np.linalg.eigh(E)
    slow = capacities > _NONE * capacities.max()
    instant, U = U[:, ~slow], U[:, slow] / np.sqrt(capacities[slow])
    # The directions with no capacity follow the others at once, and are eliminated.
    inner = instant.T @ A @ instant
    right = U - instant @ np.linalg.solve(inner, instant.T @ A @ U)
    left = U - instant @ np.linalg.solve(inner.T, instant.T @ A.T @ U)
    small = left.T @ A @ right
    return (small + small.T) / 2 if symmetric else small, left.T @ B, C @ right
