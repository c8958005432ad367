"""Ward's clustering along the edges: clusters are connected, and no cycle is made."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred.errors import InputError
from jaxred.linalg.graph import strong_components

# Above this many groups, a share of them merge in each round. Below, one pair does.
_ONE_BY_ONE = 300
_SHARE = 0.2


def connected_clusters(A: sp.csr_array, features: np.ndarray, order: int) -> np.ndarray:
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
        gaps = np.concatenate(
            [
                ((means[a] - means[b]) ** 2).sum(1)
                for a, b in zip(
                    *(np.array_split(x, 1 + len(x) // 100_000) for x in (tails, heads)), strict=True
                )
            ]
        )
        # Among equal costs the small groups go first, so that none swallows the rest.
        pairs = sizes[tails] * sizes[heads] / (sizes[tails] + sizes[heads])
        ranked = np.lexsort([pairs, gaps * pairs])
        # Each group offers its cheapest edge.
        ends = np.column_stack([tails[ranked], heads[ranked]]).ravel()
        offered = ranked[np.unique(np.unique(ends, return_index=True)[1] // 2)]
        count = int(np.clip(_SHARE * len(offered), 1, max(len(sizes) - max(order, _ONE_BY_ONE), 1)))
        groups = _merged(arcs, tails[offered[:count]], heads[offered[:count]], len(sizes), acyclic)
        members = sp.csr_array((sizes, (groups, np.arange(len(sizes)))))
        sizes = members.sum(1)
        means, labels = members @ means / sizes[:, None], groups[labels]
        arcs = _distinct(groups[arcs[0]], groups[arcs[1]])
    # Numbered by the size of the response, so that the order of the nodes plays no part.
    return np.asarray(np.argsort(np.argsort(-means.sum(1), kind="stable"))[labels])


def _distinct(tails: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys = np.unique((tails.astype(np.int64) << 32 | heads)[tails != heads])
    return keys >> 32, keys & 0xFFFFFFFF


def _graph(tails: np.ndarray, heads: np.ndarray, n: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(n, n))


def _safe(arcs: tuple[np.ndarray, np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The arcs of an acyclic graph that have no detour, so that each alone may be contracted."""
    tails, heads = arcs
    leaving, waiting = np.bincount(tails, minlength=n), np.bincount(heads, minlength=n)
    safe = (leaving[tails] == 1) | (waiting[heads] == 1)
    if not safe.all():
        # An arc between neighbouring levels of the longest paths has no detour either.
        graph, levels, front = (
            _graph(tails, heads, n),
            np.zeros(n, int),
            np.flatnonzero(waiting == 0),
        )
        while len(front):
            reached, counts = np.unique(graph[front].indices, return_counts=True)
            waiting[reached] -= counts
            levels[reached] = levels[front[0]] + 1
            front = reached[waiting[reached] == 0]
        safe |= levels[heads] == levels[tails] + 1
    return tails[safe], heads[safe]


def _merged(
    arcs: tuple[np.ndarray, np.ndarray], tails: np.ndarray, heads: np.ndarray, n: int, acyclic: bool
) -> np.ndarray:
    """The new group of each old one. Contractions that together would close a cycle are undone."""
    kept = np.ones(len(tails), bool)
    while True:
        count, groups = csgraph.connected_components(
            _graph(tails[kept], heads[kept], n), directed=False
        )
        if not acyclic:
            return np.asarray(groups)
        cycles = strong_components(_graph(groups[arcs[0]], groups[arcs[1]], count))
        guilty = kept & (np.bincount(cycles)[cycles] > 1)[groups[tails]]
        if not guilty.any():
            return np.asarray(groups)
        # The costlier half goes, so that in the end the cheapest is left, which is safe.
        kept[np.flatnonzero(guilty)[guilty.sum() // 2 :]] = False
