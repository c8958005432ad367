"""The test of whether a system is reciprocal: a network of conductances and capacities.

That means E x' = -K x + B u with a symmetric K. The structure "reciprocal" admits only these.
"""

import copy

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred.errors import InputError
from jaxred.linalg.graph import first_of_each, is_symmetric
from jaxred.systems.finite_elements import SYMMETRY, unfolded
from jaxred.systems.names import node_names
from jaxred.systems.system import System


def with_capacities(system: System) -> System:
    """The system with capacities for which K is symmetric, or an error that names an edge at fault.

    A user may give A = -E^-1 K with no E. The capacities are then recovered from A.
    """
    K = unfolded(system)
    if is_symmetric(K, SYMMETRY):
        return system
    excess = (abs(K - K.T)).tocoo()
    one_way = (K[excess.row, excess.col] == 0) | (K[excess.col, excess.row] == 0)
    if system.E is None and not one_way.any():
        result = copy.copy(system)
        result.capacities = _along_a_tree(system.A)
        if np.isfinite(result.capacities).all() and is_symmetric(unfolded(result), 1e3 * SYMMETRY):
            result.notes += (
                "A is symmetric once its rows are scaled; those scales are taken as capacities.",
            )
            return result
    # The message names the edge that is least symmetric, and among equals the heaviest.
    sizes = abs(K[excess.row, excess.col]) + abs(K[excess.col, excess.row])
    worst = (excess.data / sizes + 1e-3 * excess.data / excess.data.max()).argmax()
    i, j = excess.row[worst], excess.col[worst]
    i, j = (i, j) if K[j, i] > K[i, j] else (j, i)
    names = node_names(system)
    raise InputError(
        f"the system is not reciprocal: the edge from {names[i][:40]!r} to {names[j][:40]!r} "
        f"weighs {K[j, i]:.6g}, and the edge back {K[i, j]:.6g}. Leave out --structure reciprocal"
    )


def _along_a_tree(A: sp.csr_array) -> np.ndarray:
    """Capacities c with c[i] A[i, j] = c[j] A[j, i] on the edges of a spanning forest."""
    n = A.shape[0]
    roots = first_of_each(csgraph.connected_components(A)[1])
    parents = csgraph.dijkstra(
        abs(A), indices=roots, unweighted=True, return_predecessors=True, min_only=True
    )[1]
    children, logs = np.flatnonzero(parents >= 0), np.zeros(n)
    with np.errstate(invalid="ignore"):
        logs[children] = np.log(A[parents[children], children] / A[children, parents[children]])
    parents[roots] = roots
    # Each round doubles the stretch of the path to the root that has been added up.
    for _ in range(n.bit_length()):
        logs, parents = logs + logs[parents], parents[parents]
    return np.asarray(np.exp(logs - logs.mean()))
