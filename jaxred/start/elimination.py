"""A start for an RC tree: its quickest inner nodes are eliminated, one at a time.

This is Sheehan's TICER. The neighbours are joined by the star-mesh rule and share the node's
capacity, which keeps the total capacity and every Elmore delay. With many ports, clusters cannot.
"""

import heapq
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from jaxred.start.aggregation import Start
from jaxred.start.kron import kept_start, port_nodes
from jaxred.systems.finite_elements import unfolded
from jaxred.systems.system import System

# With more edges for each node than this, eliminations fill the network in.
_TREE_LIKE = 1.1
# With fewer ports the network is all but a chain, and clusters do as well.
_FEWEST_PORTS = 3
# Each node takes some tens of microseconds.
_MOST_NODES = 200_000


def eliminated(system: System, order: int) -> Start | None:
    """None unless the network is nearly a tree, and has several ports that all fit the order."""
    n, ports = system.nodes, port_nodes(system)
    tree_like = system.A.nnz <= (1 + 2 * _TREE_LIKE) * n and system.E is None and system.is_positive
    if not (tree_like and _FEWEST_PORTS <= len(ports) <= order < n <= _MOST_NODES):
        return None
    K = sp.triu(unfolded(system), 1).tocoo()
    edges: list[dict[int, float]] = [{} for _ in range(n)]
    for i, j, g in zip(K.row.tolist(), K.col.tolist(), K.data.tolist(), strict=True):
        edges[i][j] = edges[j][i] = g
    leaks, rates = -unfolded(system).sum(1), -unfolded(system).diagonal()
    if (leaks < -1e-12 * rates).any():
        return None
    leaks, masses = np.where(leaks > 1e-12 * rates, leaks, 0), system.masses.copy()
    loads = system.loads.copy()  # only those of initial states lie at inner nodes
    inner = set(range(n)) - {*ports.tolist()}
    heirs: list[tuple[int, int]] = []

    def entry(node: int) -> tuple[float, int]:
        return masses[node] / (leaks[node] + sum(edges[node].values()) + 1e-300), node

    heap = sorted(map(entry, inner))
    while n - len(heirs) > order:
        node = (found := heapq.heappop(heap))[1]
        if node not in inner or found != entry(node):
            continue
        inner.remove(node)
        star, total = edges[node], leaks[node] + sum(edges[node].values())
        heirs.append((node, max(star, key=star.__getitem__, default=ports[0])))
        for (i, g), (j, h) in combinations(star.items(), 2):
            edges[i][j] = edges[j][i] = edges[i].get(j, 0.0) + g * h / total
        for i, g in star.items():
            del edges[i][node]
            masses[i] += masses[node] * g / total
            leaks[i] += leaks[node] * g / total
            loads[i] += loads[node] * g / total
            heapq.heappush(heap, entry(i))

    kept, owner = np.union1d(ports, [*inner]).astype(int), np.zeros(n, int)
    owner[kept] = np.arange(order)
    for node, heir in reversed(heirs):
        owner[node] = owner[heir]
    W = np.array([[edges[i].get(j, 0.0) for j in kept] for i in kept])
    A, B = W - np.diag(W.sum(1) + leaks[kept]), loads[kept]
    start = kept_start(system, A / masses[kept, None], B / masses[kept, None], kept, owner)
    note = "The start came from eliminating nodes, so an edge may join states that no edge did."
    return start._replace(notes=(note,))
