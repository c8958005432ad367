"""Graphs with attributes, from any graph format or from networkx."""

import dataclasses
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.clusters import labels_from_text
from jaxred.io.graphs.weights import WEIGHT_NAMES, as_rates, is_resistance
from jaxred.io.options import Layout
from jaxred.systems.networks import Network, network_from_edges, network_system
from jaxred.systems.system import System


class Edge(NamedTuple):
    source: str
    target: str
    directed: bool
    data: dict[str, Any]


@dataclasses.dataclass
class Graph:
    """What a file holds. Edges name their nodes by id."""

    nodes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    edges: list[Edge] = dataclasses.field(default_factory=list)
    directed: bool = False
    labelled: bool = False  # whether the format means a node to be known by its label
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)


def graph_from_networkx(graph: Any) -> Graph:
    by_node, by_edge = (graph.graph.get(f"{x}_default", {}) for x in ("node", "edge"))
    nodes = {str(node): by_node | data for node, data in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise InputError("two nodes have the same name once written as text; relabel them")
    directed = graph.is_directed()
    edges = [Edge(str(u), str(v), directed, by_edge | x) for u, v, x in graph.edges(data=True)]
    return Graph(nodes, edges, directed)


def _weight_attribute(edges: list[Edge], weight: str | int | None) -> str | None:
    present = sorted({str(key) for edge in edges for key in edge.data})
    if weight == "none":
        return None
    if weight is not None:
        if weight not in present:
            raise InputError(
                f"--weight: no edge has {weight!r}. Edges have {listing(present) or 'nothing'}"
            )
        return str(weight)
    known = [key for name in WEIGHT_NAMES for key in present if key.lower() == name]
    known = known or [key for key in present if is_resistance(key) and len(key) > 1]
    if len(known) > 1 and known[0].lower() != "weight":
        raise InputError(f"the weight could be any of {listing(known)}. Choose with --weight")
    return known[0] if known else None


def _weights(edges: list[Edge], layout: Layout) -> tuple[np.ndarray, list[str]]:
    key = _weight_attribute(edges, layout.weight)
    if key is None:
        layout.refuse("the edges have no weights", "invert_weights")
        unused = sorted({str(k) for x in edges for k, v in x.data.items() if isinstance(v, Real)})
        hint = f"; --weight can name {listing(unused)}." if unused else "."
        return np.ones(len(edges)), [f"Every edge weighs 1{hint}"]
    try:
        values = np.array([float(edge.data.get(key, 1)) for edge in edges])
    except (TypeError, ValueError) as error:
        raise InputError(f"the edge attribute {key!r} must hold numbers: {error}") from error
    absent = sum(key not in edge.data for edge in edges)
    lacking = f"; {absent:,} edges lack it and weigh 1." if absent else "."
    rates, notes = as_rates(values, key, layout.invert_weights, chosen=layout.weight is not None)
    return rates, [f"Weights are the edge attribute {key!r}{lacking}", *notes]


def _names(graph: Graph) -> tuple[tuple[str, ...], tuple[str, ...] | None, list[str]]:
    """What the nodes are called, what else they may be called, and a note."""
    ids = tuple(graph.nodes)
    labels = tuple(str(data.get("label", "")) for data in graph.nodes.values())
    if labels == ids or not any(labels):
        return ids, None, []
    if not all(labels) or len(set(labels)) < len(labels):
        return ids, None, ["Nodes go by their ids, since some lack a label of their own."]
    return (labels, ids, ["Nodes go by their labels."]) if graph.labelled else (ids, labels, [])


def graph_network(graph: Graph, layout: Layout) -> Network:
    layout.refuse("this graph is no table", *Layout.FOR_TABLES)
    for edge in graph.edges:
        for end in (edge.source, edge.target):
            if end not in graph.nodes:
                graph.nodes[end] = {}
    arcs = np.array([edge.directed for edge in graph.edges], bool)
    directed = bool(arcs.any()) if len(arcs) else graph.directed
    if layout.directed and not directed:
        raise InputError("the graph says that it is undirected, so leave out --directed")
    directed = directed and layout.directed is not False
    (names, aliases, notes), (weights, about_weights) = _names(graph), _weights(graph.edges, layout)
    notes = [*graph.notes, *notes, *about_weights]
    position = {node: i for i, node in enumerate(graph.nodes)}
    sources = np.array([position[edge.source] for edge in graph.edges], int)
    targets = np.array([position[edge.target] for edge in graph.edges], int)
    if directed and not arcs.all():
        notes.append(f"{np.count_nonzero(~arcs):,} edges are undirected, and go both ways.")
        sources, targets = np.append(sources, targets[~arcs]), np.append(targets, sources[~arcs])
        weights = np.append(weights, weights[~arcs])
    network = network_from_edges(names, sources, targets, weights, directed, notes)
    return dataclasses.replace(network, aliases=aliases, clusters=_clusters(graph, layout, names))


def _clusters(graph: Graph, layout: Layout, names: tuple[str, ...]) -> np.ndarray | None:
    if layout.cluster_attribute is None:
        return None
    labels = [data.get(layout.cluster_attribute) for data in graph.nodes.values()]
    if all(label is None for label in labels):
        present = sorted({str(key) for data in graph.nodes.values() for key in data})
        raise InputError(
            f"no node has the attribute {layout.cluster_attribute!r}. "
            f"Nodes have {listing(present) or 'none'}"
        )
    return labels_from_text(["" if x is None or x != x else str(x) for x in labels], names)


def from_networkx(
    graph: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    dynamics: str = "flow",
    leak: float = 0.0,
    weight: str | None = None,
    invert_weights: bool | None = None,
    cluster_attribute: str | None = None,
) -> System:
    """Flow or consensus dynamics on any networkx graph.

    Args:
        graph: directed or not, with repeated edges or not.
        inputs, outputs: the nodes that are driven and measured, one for each port.
        dynamics: "flow" or "consensus".
        leak: the rate at which every node loses its content.
        weight: the edge attribute that holds the rates, or "none".
        invert_weights: whether the rates are its reciprocals, as for a length.
        cluster_attribute: the node attribute that holds the clusters.
    """
    if not hasattr(graph, "is_directed"):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    layout = Layout(
        weight=weight, invert_weights=invert_weights, cluster_attribute=cluster_attribute
    )
    network = graph_network(graph_from_networkx(graph), layout)
    return network_system(network, inputs, outputs, dynamics, leak)
