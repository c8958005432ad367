"""Choosing clusters: from the nodes' responses, or with a graph partitioner."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.errors import import_extra
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.quadrature import energy_band
from jaxred.systems.shifted_system import ShiftedSystem

_POINTS = 6
_FEATURES = 48
_GROUPS = 512


class Responses(NamedTuple):
    """One row per node. Each column has length one."""

    reached: np.ndarray  # (sI - A)^-1 B at a few real s
    seen: np.ndarray  # (sI - A')^-1 C' at the same s
    ports: np.ndarray  # B and C' themselves


def node_responses(full: ShiftedSystem, surrogate: Surrogate) -> Responses:
    """How the inputs reach each node, and how it reaches the outputs, over the active band."""
    system, resolvent = full.system, full.resolvent
    most = _FEATURES // _POINTS

    def mixed(ports: np.ndarray) -> np.ndarray:
        """Many ports are added up in groups, to bound the time and the memory."""
        ports = _unit_columns(ports)
        return np.stack([ports[:, i::most].sum(1) for i in range(min(most, ports.shape[1]))], 1)

    B, C = mixed(system.B), mixed(system.C.T)

    def respond(s: float) -> tuple[np.ndarray, np.ndarray]:
        solve = resolvent.at(s, B.shape[1] + C.shape[1], tolerance=1e-8)
        return _unit_columns(solve(B, False)), _unit_columns(solve(C, True))

    pairs = [respond(s) for s in np.geomspace(*energy_band(surrogate), _POINTS)]
    reached, seen = (np.maximum(np.hstack(side), 0) for side in zip(*pairs, strict=True))
    return Responses(reached, seen, np.hstack([B, C]))


def feature_sets(responses: Responses) -> Iterator[np.ndarray]:
    """Three notions of which nodes are alike. None is best on all networks.

    All take square roots, so that the nodes next to a port do not take all the clusters.
    """
    reached, seen, ports = responses
    plain = _unit_columns(np.sqrt(np.hstack([reached, seen])))
    yield plain
    # This sets the ports apart from their neighbours, and from one another.
    yield np.hstack([plain, _unit_columns(np.sqrt(ports))])
    # This resolves the paths that carry the signal from the inputs to the outputs.
    carried = [reached * seen.mean(1, keepdims=True), seen * reached.mean(1, keepdims=True)]
    yield np.hstack([plain, *(_unit_columns(np.sqrt(x)) for x in carried)])


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(sizes > 0, sizes, 1)


def ward_clusters(features: np.ndarray, order: int) -> np.ndarray:
    """Ward's clustering, near-linear in n: split into a few hundred groups, then merge those."""
    groups = _split(features, min(max(_GROUPS, order), len(features)))
    sizes = np.array([len(group) for group in groups], float)
    means = np.stack([features[group].mean(0) for group in groups])
    owner = np.arange(len(groups))

    def costs_from(i: int) -> np.ndarray:
        costs = ((means - means[i]) ** 2).sum(1) * sizes * sizes[i] / (sizes + sizes[i])
        alive = owner == np.arange(len(owner))
        return np.where(alive & (owner != i), costs, np.inf)

    costs = np.stack([costs_from(i) for i in range(len(groups))])
    for _ in range(len(groups) - order):
        i, j = map(int, np.unravel_index(costs.argmin(), costs.shape))
        means[i] = (sizes[i] * means[i] + sizes[j] * means[j]) / (sizes[i] + sizes[j])
        sizes[i] += sizes[j]
        owner[owner == j] = i
        costs[j] = costs[:, j] = np.inf
        costs[i] = costs[:, i] = costs_from(i)
    # Numbered by the size of the response, so that the order of the nodes plays no part.
    kept = np.unique(owner)
    number = np.empty(len(groups), int)
    number[kept[np.argsort(-means[kept].sum(1), kind="stable")]] = np.arange(order)
    labels = np.empty(len(features), int)
    for group, cluster in zip(groups, owner, strict=True):
        labels[group] = number[cluster]
    return labels


def _split(features: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve the most scattered group across its principal axis, until there are `count`."""
    heap: list[tuple[float, int, int, np.ndarray, np.ndarray]] = []

    def push(members: np.ndarray) -> None:
        centered = features[members]
        centered -= centered.mean(0)
        scatter = centered.T @ centered
        above = centered @ np.linalg.eigh(scatter)[1][:, -1] > 0
        if above.all() or not above.any():
            above = np.arange(len(members)) < len(members) // 2
        # The first member only breaks ties, so that arrays are never compared.
        heapq.heappush(heap, (-scatter.trace(), -len(members), members[0], members, above))

    push(np.arange(len(features)))
    while len(heap) < count:
        *_, members, above = heapq.heappop(heap)
        push(members[above])
        push(members[~above])
    return [entry[3] for entry in heap]


def metis_clusters(A: sp.csr_array, order: int) -> np.ndarray:
    """Balanced clusters with few edges between them. They ignore the weights and the ports."""
    pymetis = import_extra("pymetis", "metis")
    graph = sp.csr_array(abs(A) + abs(A.T))
    graph = sp.csr_array(graph - sp.diags_array(graph.diagonal()))
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    labels = np.array(pymetis.part_graph(order, adjacency)[1])
    # METIS may leave parts empty on a small graph; each takes a node from the largest.
    for empty in np.setdiff1d(np.arange(order), labels):
        labels[np.argmax(labels == np.bincount(labels).argmax())] = empty
    return labels
