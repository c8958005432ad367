"""An order of the nodes that does not depend on the order in which they were given.

A search with restarts magnifies rounding, so two numberings of one network can end in different
minima. In the *canonical order*, both are the same matrix to the last bit. It is found by colour
refinement, as in the Weisfeiler-Leman test of graph isomorphism, with hashes for colours.
"""

import copy

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred.linalg.graph import first_of_each, row_indices
from jaxred.systems.names import node_names
from jaxred.systems.system import System

# The work is the entries of A times the rounds of refinement. This much takes hundredths of a
# second. A network that needs more keeps the order that it was given in.
_MOST_WORK = 5_000_000
_FEWEST_ROUNDS = 20


def _mixed(x: np.ndarray) -> np.ndarray:
    """A hash of each 64-bit integer: the finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def _bits(values: np.ndarray) -> np.ndarray:
    """A hash of each float. Adding zero first makes -0.0 and 0.0 the same."""
    return _mixed((values + 0.0).view(np.uint64))


def _colors(system: System, groups: np.ndarray) -> np.ndarray | None:
    """A hash for each node, the same only for nodes that see the same network around them.

    A node begins with a hash of its ports and its capacity. Each round mixes in the colours of its
    neighbours and of its group, until no more nodes are told apart. None if that takes too long.
    """
    n, colors = system.nodes, np.zeros(system.nodes, np.uint64)
    capacities = [] if system.capacities is None else [system.capacities]
    for column in (*system.B.T, *system.C, *capacities):
        colors = _mixed(colors + _bits(column))
    matrices = [system.A, system.A.T] if system.E is None else [system.A, system.A.T, system.E]
    # The weights become odd whole numbers. Unlike floats, those add up to the same in any order.
    sides = [
        sp.csr_array((_bits(M.data) | np.uint64(1), M.indices, M.indptr), M.shape)
        for M in map(sp.csr_array, matrices)
    ]
    members = sp.csr_array((np.ones(n, np.uint64), (groups, np.arange(n))))
    distinct = 0
    for _ in range(_MOST_WORK // (system.A.nnz + n)):
        for sums in (*(side @ colors for side in sides), (members @ colors)[groups]):
            colors = _mixed(colors + _mixed(sums + np.uint64(1)))
        before, distinct = distinct, int(np.count_nonzero(np.diff(np.sort(colors)))) + 1
        if distinct in (before, n):
            return colors
    return None


def canonical_order(system: System, groups: np.ndarray | None) -> np.ndarray | None:
    """The indices of the nodes in the canonical order, or None if that would take too long to find.

    `groups` is the cluster of each node, if the user has given clusters.
    """
    n = system.nodes
    if (system.A.nnz + n) * _FEWEST_ROUNDS > _MOST_WORK:
        return None
    colors = _colors(system, np.zeros(n, int) if groups is None else groups)
    if colors is None:
        return None
    # Nodes of one colour are still tied, as in two identical branches. A breadth-first search from
    # one node of each component gives the same matrix whichever branch it enters first.
    ranked = np.argsort(colors, kind="stable")
    graph = abs(system.wiring[ranked][:, ranked])
    graph = sp.csr_array(graph + graph.T)
    roots = first_of_each(csgraph.connected_components(graph)[1])
    tails, heads = np.append(row_indices(graph), [n] * len(roots)), np.append(graph.indices, roots)
    rooted = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(n + 1, n + 1))
    return ranked[csgraph.breadth_first_order(rooted, n, return_predecessors=False)[1:]]


def renumbered(system: System, order: np.ndarray) -> System:
    """The same system with its nodes in this order. They keep their names, or their old numbers."""
    result, names = copy.copy(system), node_names(system)
    result.A = system.A[order][:, order].sorted_indices()
    result.B = np.ascontiguousarray(system.B[order])
    result.C = np.ascontiguousarray(system.C[:, order])
    result.E = None if system.E is None else system.E[order][:, order].sorted_indices()
    result.capacities = None if system.capacities is None else system.capacities[order]
    result.node_names, result.clusters = tuple(names[i] for i in order), None
    return result
