"""Clusters that are connected, for --connected: Ward's method, merging only along edges.

If the network has no cycle, as a river has none, then the clusters form none either. Arcs are held
as two arrays, their tails and their heads.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred.errors import InputError
from jaxred.linalg.graph import first_of_each, strong_components

_Arcs = tuple[np.ndarray, np.ndarray]

# Above this many groups, a share of the cheapest mergers are made in each round. Below, one is.
_ONE_BY_ONE = 300
_SHARE = 0.2


def connected_clusters(A: sp.csr_array, features: np.ndarray, order: int) -> np.ndarray:
    """A label from 0 to order - 1 for each node, such that every cluster is connected in A."""
    parts = csgraph.connected_components(A, connection="weak")[0]
    if parts > order:
        raise InputError(
            f"the network falls into {parts:,} separate parts, so {order} connected clusters "
            "cannot cover it. Raise --order, or leave out --connected"
        )
    entries = A.tocoo()
    arcs, labels = _distinct(entries.col, entries.row), np.arange(len(features))
    acyclic = strong_components(A).max() + 1 == len(features)
    sizes, means = np.ones(len(features)), features
    while len(sizes) > order:
        tails, heads = _safe(arcs, len(sizes)) if acyclic else arcs
        offered = _cheapest_arcs(tails, heads, sizes, means)
        most = max(len(sizes) - max(order, _ONE_BY_ONE), 1)
        chosen = offered[: int(np.clip(_SHARE * len(offered), 1, most))]
        groups = _merged(arcs, tails[chosen], heads[chosen], len(sizes), acyclic)
        members = sp.csr_array((sizes, (groups, np.arange(len(sizes)))))
        sizes = members.sum(1)
        means, labels = members @ means / sizes[:, None], groups[labels]
        arcs = _distinct(groups[arcs[0]], groups[arcs[1]])
    # Numbered by the size of the response, so that the order of the nodes plays no part.
    return np.asarray(np.argsort(np.argsort(-means.sum(1), kind="stable"))[labels])


def _cheapest_arcs(
    tails: np.ndarray, heads: np.ndarray, sizes: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """The index of the arc along which each group merges most cheaply, with the cheapest first."""
    pieces = 1 + len(tails) // 100_000  # to bound the memory
    ends = zip(np.array_split(tails, pieces), np.array_split(heads, pieces), strict=True)
    gaps = np.concatenate([((means[a] - means[b]) ** 2).sum(1) for a, b in ends])
    weights = sizes[tails] * sizes[heads] / (sizes[tails] + sizes[heads])
    # Among equal costs the small groups go first, so that no one group takes all the rest.
    ranked = np.lexsort([weights, gaps * weights])
    groups_in_turn = np.column_stack([tails[ranked], heads[ranked]]).ravel()
    first_arcs = first_of_each(groups_in_turn) // 2
    return ranked[np.unique(first_arcs)]


def _distinct(tails: np.ndarray, heads: np.ndarray) -> _Arcs:
    """The arcs without repeats and without self-loops."""
    keys = np.unique((tails.astype(np.int64) << 32 | heads)[tails != heads])
    return keys >> 32, keys & 0xFFFFFFFF


def _graph(tails: np.ndarray, heads: np.ndarray, n: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(n, n))


def _safe(arcs: _Arcs, n: int) -> _Arcs:
    """The arcs of an acyclic graph that have no other path beside them, and so may be merged."""
    tails, heads = arcs
    leaving, waiting = np.bincount(tails, minlength=n), np.bincount(heads, minlength=n)
    safe = (leaving[tails] == 1) | (waiting[heads] == 1)
    if not safe.all():
        # A node's level is the length of the longest path to it. An arc between neighbouring
        # levels has no other path beside it either.
        graph, levels = _graph(tails, heads, n), np.zeros(n, int)
        front = np.flatnonzero(waiting == 0)
        while len(front):
            reached, counts = np.unique(graph[front].indices, return_counts=True)
            waiting[reached] -= counts
            levels[reached] = levels[front[0]] + 1
            front = reached[waiting[reached] == 0]
        safe |= levels[heads] == levels[tails] + 1
    return tails[safe], heads[safe]


def _merged(arcs: _Arcs, tails: np.ndarray, heads: np.ndarray, n: int, acyclic: bool) -> np.ndarray:
    """The new group of each old one, after merging from each of `tails` to its head.

    The mergers come cheapest first. If the graph is acyclic, those that together would close a
    cycle are left out.
    """
    kept = np.ones(len(tails), bool)
    while True:
        count, groups = csgraph.connected_components(
            _graph(tails[kept], heads[kept], n), directed=False
        )
        if not acyclic:
            return np.asarray(groups)
        cycles = strong_components(_graph(groups[arcs[0]], groups[arcs[1]], count))
        on_cycle = kept & (np.bincount(cycles)[cycles] > 1)[groups[tails]]
        if not on_cycle.any():
            return np.asarray(groups)
        # The costlier half is left out. At worst the cheapest remains, and that alone is safe.
        kept[np.flatnonzero(on_cycle)[on_cycle.sum() // 2 :]] = False
