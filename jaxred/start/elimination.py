"""A start for an RC tree, made by eliminating its quickest inner nodes one at a time.

This is Sheehan's TICER. The neighbours of a node are joined by the star-mesh rule and share its
capacity, which keeps the total capacity and every Elmore delay. With many ports, clusters cannot
do that. `Reciprocal` offers this start as a rival to those from clusters.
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
    """The start that is left after eliminating nodes of a reciprocal system down to `order`.

    It is None unless the network is nearly a tree, and has several ports that all fit the order.
    """
    n, ports = system.nodes, port_nodes(system)
    tree_like = system.A.nnz <= (1 + 2 * _TREE_LIKE) * n and system.E is None and system.is_positive
    if not (tree_like and _FEWEST_PORTS <= len(ports) <= order < n <= _MOST_NODES):
        return None
    K = unfolded(system)
    leaks, rates = -K.sum(1), -K.diagonal()
    if (leaks < -1e-12 * rates).any():
        return None
    circuit = _Circuit(system, K, np.where(leaks > 1e-12 * rates, leaks, 0))
    inner = set(range(n)) - {*ports.tolist()}
    heirs: list[tuple[int, int]] = []  # each eliminated node, and its most strongly tied neighbour

    heap = sorted((circuit.time_constant(node), node) for node in inner)
    while n - len(heirs) > order:
        time_constant, node = heapq.heappop(heap)
        if node not in inner or time_constant != circuit.time_constant(node):
            continue  # the entry is from before a neighbour was eliminated
        inner.remove(node)
        star = circuit.edges[node]
        heirs.append((node, max(star, key=star.__getitem__, default=ports[0])))
        circuit.eliminate(node)
        for neighbour in star:
            heapq.heappush(heap, (circuit.time_constant(neighbour), neighbour))

    kept, owner = np.union1d(ports, [*inner]).astype(int), np.zeros(n, int)
    owner[kept] = np.arange(order)
    for node, heir in reversed(heirs):
        owner[node] = owner[heir]
    start = kept_start(system, *circuit.matrices(kept), kept, owner)
    note = "The start came from eliminating nodes, so an edge may join states that no edge did."
    return start._replace(notes=(note,))


class _Circuit:
    """A network of conductances, leaks and capacities, from which nodes can be removed."""

    def __init__(self, system: System, K: sp.csr_array, leaks: np.ndarray) -> None:
        # For each node, the conductance to each neighbour.
        self.edges: list[dict[int, float]] = [{} for _ in range(system.nodes)]
        upper = sp.triu(K, 1).tocoo()
        for i, j, g in zip(
            upper.row.tolist(), upper.col.tolist(), upper.data.tolist(), strict=True
        ):
            self.edges[i][j] = self.edges[j][i] = g
        self.leaks, self.masses = leaks, system.masses.copy()
        self.loads = system.loads.copy()  # only those of initial states lie at inner nodes

    def _conductance(self, node: int) -> float:
        return self.leaks[node] + sum(self.edges[node].values())

    def time_constant(self, node: int) -> float:
        return self.masses[node] / (self._conductance(node) + 1e-300)

    def eliminate(self, node: int) -> None:
        """Join each two neighbours by g h / total, and give each the share g / total of the rest.

        Here g and h are their conductances to the node, and the total includes its leak.
        """
        star, total = self.edges[node], self._conductance(node)
        for (i, g), (j, h) in combinations(star.items(), 2):
            self.edges[i][j] = self.edges[j][i] = self.edges[i].get(j, 0.0) + g * h / total
        for i, g in star.items():
            del self.edges[i][node]
            self.masses[i] += self.masses[node] * g / total
            self.leaks[i] += self.leaks[node] * g / total
            self.loads[i] += self.loads[node] * g / total

    def matrices(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and B for the nodes that are left, with the capacities folded in."""
        W = np.array([[self.edges[i].get(j, 0.0) for j in kept] for i in kept])
        masses = self.masses[kept, None]
        return (W - np.diag(W.sum(1) + self.leaks[kept])) / masses, self.loads[kept] / masses
