"""Choosing clusters: from the nodes' responses, or with a graph partitioner."""

import heapq
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred.errors import import_extra
from jaxred.linalg.ranks import ALONE, Ranks
from jaxred.systems.system import System

_POINTS = 6
_FEATURES = 48
_GROUPS = 512
_LANDMARKS = 4


class Probes(NamedTuple):
    """Where a loss looks: the real s at which nodes are compared by (sE - A)^-1 B."""

    low: float
    high: float
    # Whether a slow response counts as much as a fast one, however little energy it has. Each
    # source and sensor then needs a cluster of its own.
    relative: bool = False


class Responses(NamedTuple):
    """One row per node. Each column has length one."""

    reached: np.ndarray  # (sI - A)^-1 B at a few real s
    seen: np.ndarray  # (sI - A')^-1 C' at the same s
    ports: np.ndarray  # B and C' themselves


def node_responses(
    resolvent: Any, B: np.ndarray, C: np.ndarray, probes: Probes, ranks: Ranks = ALONE
) -> Responses:
    """How the inputs reach each node, and how it reaches the outputs."""
    unit = partial(_unit_columns, ranks)
    most = _FEATURES // _POINTS

    def mixed(ports: np.ndarray) -> np.ndarray:
        """Many ports are added up in groups, to bound the time and the memory."""
        ports = unit(ports)
        return np.stack([ports[:, i::most].sum(1) for i in range(min(most, ports.shape[1]))], 1)

    B, C = mixed(B), mixed(C.T)

    def respond(s: float) -> tuple[np.ndarray, np.ndarray]:
        solve = resolvent.at(s, B.shape[1] + C.shape[1], tolerance=1e-8)
        return unit(solve(B, False)), unit(solve(C, True))

    pairs = [respond(s) for s in np.geomspace(probes.low, probes.high, _POINTS)]
    reached, seen = (np.hstack(side) for side in zip(*pairs, strict=True))
    return Responses(reached, seen, np.hstack([B, C]))


def side_by_side(responses: list[Responses]) -> Responses:
    """Those of several points of a family, as one set in which the ports keep their weight."""
    reached, seen, ports = zip(*responses, strict=True)
    return Responses(np.hstack(reached), np.hstack(seen), ports[0] * len(responses) ** 0.5)


def set_apart(
    features: np.ndarray, groups: np.ndarray | None, order: int, ranks: Ranks = ALONE
) -> np.ndarray:
    """With each group of a mask, by node and group, made one cluster, if there are enough."""
    if groups is None or order <= groups.shape[1]:
        return features
    if 2 * ranks.sum(groups.sum(0)).max() > ranks.sum(len(groups)):
        return features  # one cluster would take most of the network
    means = ranks.sum(groups.T @ features) / ranks.sum(groups.sum(0))[:, None]
    alike = np.where(groups.any(1, keepdims=True), groups @ means, features)
    return np.hstack([alike, 2 * np.linalg.norm(ranks.norms(features)) * groups])


def feature_sets(
    responses: Responses, relative: bool = False, ranks: Ranks = ALONE
) -> Iterator[np.ndarray]:
    """Four notions of which nodes are alike. None is best on all networks.

    All take square roots, so that the nodes next to a port do not take all the clusters.
    Columns of equal length favour the few nodes that a fast response reaches. For a `relative`
    loss they have equal peaks, which leaves clusters for the slow paths.
    """
    reached, seen, ports = responses
    unit = partial(_peaked_columns if relative else _unit_columns, ranks)
    plain = unit(_root(np.hstack([reached, seen])))
    yield plain
    # This sets the ports apart from their neighbours, and from one another.
    yield np.hstack([plain, unit(_root(ports))])
    # This resolves the paths that carry the signal from the inputs to the outputs.
    carried = [
        reached * abs(seen).mean(1, keepdims=True),
        seen * abs(reached).mean(1, keepdims=True),
    ]
    yield np.hstack([plain, *(unit(_root(x)) for x in carried)])
    # This alone is the same in any units of the nodes, which cancel in each product.
    first = reached[:, : reached.shape[1] // _POINTS], seen[:, : seen.shape[1] // _POINTS]
    yield unit(
        _root(
            np.hstack(
                [reached * _combined(ranks, first[1], first[0]), seen * _combined(ranks, *first)]
            )
        )
    )


def _combined(ranks: Ranks, side: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The sum of the columns, each over what passes between it and the other side's first."""
    sizes = ranks.sum(abs(side * other[:, :1]).sum(0))
    return np.asarray(abs(side) @ np.divide(1, sizes, np.zeros(len(sizes)), where=sizes > 0))[
        :, None
    ]


def _root(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.sign(x) * np.sqrt(abs(x)))


def hop_features(system: System) -> np.ndarray:
    """Steps from the ports and from the far ends of the network, whatever the weights.

    Where rates span many decades, responses tell nodes apart by speed, and not by place.
    """
    graph = sp.csr_array(abs(system.wiring) + abs(system.wiring.T))

    def steps(sources: np.ndarray) -> np.ndarray:
        found = csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)
        return np.where(found < np.inf, found, found[found < np.inf].max() + 1)

    ports = [*system.B.T[:_LANDMARKS], *system.C[:_LANDMARKS]]
    columns = [steps(np.flatnonzero(abs(x) >= abs(x).max() / 2)) for x in ports if x.any()]
    for _ in range(2):
        nearest = np.min(columns, axis=0)
        columns.append(steps(np.flatnonzero(nearest == nearest.max())))
    return np.stack(columns, axis=1)


def _unit_columns(ranks: Ranks, matrix: np.ndarray) -> np.ndarray:
    sizes = ranks.norms(matrix)
    return matrix / np.where(sizes > 0, sizes, 1)


def _peaked_columns(ranks: Ranks, matrix: np.ndarray) -> np.ndarray:
    sizes = ranks.max(abs(matrix).max(0, initial=0))
    return matrix / np.where(sizes > 0, sizes, 1)


def ward_clusters(features: np.ndarray, order: int, ranks: Ranks = ALONE) -> np.ndarray:
    """Ward's clustering, near-linear in n: split into a few hundred groups, then merge those."""
    groups = _split(features, min(max(_GROUPS, order), ranks.sum(len(features))), ranks)
    sizes = ranks.sum(np.array([len(group) for group in groups], float))
    means = ranks.sum(np.stack([features[group].sum(0) for group in groups])) / sizes[:, None]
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


def _split(features: np.ndarray, count: int, ranks: Ranks) -> list[np.ndarray]:
    """Halve the most scattered group across its principal axis, until there are `count`."""
    heap: list[tuple[float, int, int, np.ndarray, np.ndarray]] = []

    serial = itertools.count()  # it only breaks ties, so that arrays are never compared

    def push(members: np.ndarray) -> None:
        centered, size = features[members], ranks.sum(len(members))
        centered -= ranks.sum(centered.sum(0)) / size
        scatter = ranks.sum(centered.T @ centered)
        above = centered @ np.linalg.eigh(scatter)[1][:, -1] > 0
        if ranks.sum(np.count_nonzero(above)) in (0, size):
            above = ranks.before(len(members)) + np.arange(len(members)) < size // 2
        heapq.heappush(heap, (-scatter.trace(), -size, next(serial), members, above))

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
