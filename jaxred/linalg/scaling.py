"""Changes of the nodes' units under which every orthogonal projection of A is stable.

The compression projects A onto a Krylov space, which can be unstable for a directed network. But if
v, w > 0 have A v <= 0 and A'w <= 0, each with some strict entry in every strongly connected part,
then d = sqrt(w / v) gives diag(d) A diag(d)^-1 a negative definite symmetric part. Such a matrix
is called *dissipative*, and all its projections are dissipative too.
"""

import numpy as np
import scipy.sparse as sp

from jaxred.errors import SolveError
from jaxred.linalg.direct import Solve
from jaxred.linalg.graph import row_indices
from jaxred.linalg.shifted import Resolvent
from jaxred.linalg.stability import is_dominant


def similar(A: sp.csr_array, scaling: np.ndarray) -> sp.csr_array:
    """diag(scaling) A diag(scaling)^-1."""
    data = A.data * (scaling[row_indices(A)] / scaling[A.indices])
    return sp.csr_array((data, A.indices, A.indptr), shape=A.shape)


def dissipative_scaling(resolvent: Resolvent) -> np.ndarray:
    """A scaling d that makes a stable Metzler A dissipative, with a geometric mean of 1.

    v is all ones if no row sum of A is positive, and otherwise -A^-1 1. Likewise w, for the
    columns. So an A that is dominant both ways needs no solve, and keeps its units.
    """
    A = resolvent.A
    ones = np.ones((A.shape[0], 1))
    dominant = [is_dominant(A), is_dominant(A.T)]
    if all(dominant):
        return ones[:, 0]
    solve = resolvent.at(0.0, solves=2, tolerance=1e-9)
    v, w = (ones if dominant[side] else solve(ones, bool(side)) for side in (0, 1))
    scaling = _balance(v, w)
    if scaling is None:
        raise SolveError("the system is too close to unstable to compress; give --shift (shift=)")
    return scaling / np.exp(np.log(scaling).mean())


def port_scaling(resolvent: Resolvent, B: np.ndarray, C: np.ndarray) -> np.ndarray | None:
    """The scaling from v = -A^-1 B 1 and w = -A'^-1 C' 1. It undoes the decay between the ports.

    A response far below |B| |C| is lost to rounding in any orthogonal basis, but after this
    scaling it is of that size. It needs every tiny entry of v and w to full relative accuracy,
    which the LU factors of an M-matrix give. None means that the solver did not.
    """
    solve = resolvent.at(0.0, solves=2)
    # The floor keeps v and w positive at nodes that the ports reach only after underflow.
    v, w = (
        solve((total / total.max() + 1e-200)[:, None], transpose)
        for total, transpose in ((B.sum(1), False), (C.sum(0), True))
    )
    return _balance(v, w)


def _balance(v: np.ndarray, w: np.ndarray) -> np.ndarray | None:
    """sqrt(w / v) from two n-by-1 columns, or None unless both are positive and finite."""
    if not ((v > 0).all() and (w > 0).all() and np.isfinite(v + w).all()):
        return None
    return (np.sqrt(w) / np.sqrt(v))[:, 0]


def in_scaled_nodes(solve: Solve, scaling: np.ndarray) -> Solve:
    """The solve for `similar(A, scaling)`, from that for A."""

    def scaled(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        factors = (1 / scaling if transpose else scaling)[:, None]
        return np.asarray(factors * solve(rhs / factors, transpose))

    return scaled
