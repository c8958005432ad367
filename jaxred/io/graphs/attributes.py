"""Graphs whose nodes and edges have attributes, from a graph file or from networkx."""

import dataclasses
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.account import Account
from jaxred.io.clusters import labels_from_text
from jaxred.io.graphs.network import Edges, network_system
from jaxred.io.graphs.weights import WEIGHT_NAMES, as_rates, could_be_a_weight, is_resistance
from jaxred.io.options import ReadOptions
from jaxred.systems.names import Nodes, listed, positions
from jaxred.systems.system import System

if TYPE_CHECKING:
    import networkx as nx

Attribute: TypeAlias = str | int | float | bool
# Gephi gives the colour of an edge in these attributes.
_COLOURS = {"r", "g", "b"}


class Edge(NamedTuple):
    source: str
    target: str
    directed: bool
    data: dict[str, Attribute]


@dataclasses.dataclass
class Graph:
    """A graph as its file describes it: the attributes of each node by its id, and the edges."""

    nodes: dict[str, dict[str, Attribute]] = dataclasses.field(default_factory=dict)
    edges: list[Edge] = dataclasses.field(default_factory=list)
    data: dict[str, Attribute] = dataclasses.field(default_factory=dict)
    directed: bool = False
    labelled: bool = False  # whether the format means a node to be known by its label
    nested: bool = False  # whether some nodes were in groups, which have been opened
    changing: bool = False  # whether some nodes or edges are there only at some times


def graph_of_networkx(graph: "nx.Graph") -> Graph:
    node_default, edge_default = (graph.graph.get(f"{x}_default", {}) for x in ("node", "edge"))
    nodes = {str(node): node_default | data for node, data in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise InputError("two nodes have the same name once written as text; relabel them")
    directed = graph.is_directed()
    edges = [
        Edge(str(source), str(target), directed, edge_default | data)
        for source, target, data in graph.edges(data=True)
    ]
    return Graph(nodes, edges, directed=directed)


def graph_system(graph: Graph, account: Account) -> System:
    """The dynamics on the graph, with the names, rates and clusters that its attributes give."""
    if graph.changing:
        account.leave_out(["time"], "the graph changes with {}", "Export one moment of it")
    if graph.nested:
        account.say("Nested graphs are read as one. A group is a node only if it has edges.")
    for edge in graph.edges:
        graph.nodes.setdefault(edge.source, {})
        graph.nodes.setdefault(edge.target, {})
    names = _names(graph, account)
    return network_system(names, _edges(graph, account), account, _clusters(graph, names, account))


def _names(graph: Graph, account: Account) -> tuple[str, ...]:
    """The labels of the nodes, or their ids: whichever the format prefers, if the ports fit it."""
    ids = tuple(graph.nodes)
    labels = tuple(str(data.get("label", "")) for data in graph.nodes.values())
    if labels == ids or not any(labels):
        return ids
    if not all(labels) or len(set(labels)) < len(labels):
        account.say("Nodes go by their ids, since some lack a label of their own.")
        return ids
    ports = [x for x in (account.options.inputs, account.options.outputs) if x is not None]

    def fit_the_ports(names: tuple[str, ...]) -> bool:
        known = positions(names)
        return all(name in known for port in ports for name in listed(port, known))

    usual, other = (labels, ids) if graph.labelled else (ids, labels)
    names = other if fit_the_ports(other) and not fit_the_ports(usual) else usual
    account.say(f"Nodes go by their {'labels' if names is labels else 'ids'}.")
    return names


def _edges(graph: Graph, account: Account) -> Edges:
    """The edges as arrays. If only some are arcs, each of the others becomes two arcs."""
    is_arc = np.array([edge.directed for edge in graph.edges], bool)
    has_arcs = bool(is_arc.any()) if graph.edges else graph.directed
    if account.options.directed and not has_arcs:
        raise InputError("the graph says that it is undirected, so leave out --directed")
    position = {node: i for i, node in enumerate(graph.nodes)}
    edges = Edges(
        np.array([position[edge.source] for edge in graph.edges], int),
        np.array([position[edge.target] for edge in graph.edges], int),
        _weights(graph.edges, account),
        directed=has_arcs and account.options.directed is not False,
    )
    if not edges.directed or is_arc.all():
        return edges
    account.say(f"{np.count_nonzero(~is_arc):,} edges are undirected, and go both ways.")
    return edges.with_reverses(~is_arc)


def _weights(edges: list[Edge], account: Account) -> np.ndarray:
    key = _weight_attribute(edges, account)
    if key is None:
        account.say("Every edge weighs 1.")
        return np.ones(len(edges))
    lacking = [edge for edge in edges if key not in edge.data]
    # networkx, GEXF and Pajek all define a missing weight as 1. No other attribute has a default.
    if lacking and key.lower() != "weight":
        raise InputError(
            f"{len(lacking):,} edges have no {key!r}; the first is from {lacking[0].source[:40]!r} "
            f"to {lacking[0].target[:40]!r}. Give each edge one, or give --weight none (weight=)"
        )
    try:
        values = np.array([float(edge.data.get(key, 1)) for edge in edges])
    except (TypeError, ValueError) as error:
        raise InputError(f"the edge attribute {key!r} must hold numbers: {error}") from error
    defaulted = f"; {len(lacking):,} edges lack it and weigh 1" if lacking else ""
    account.say(f"Weights are the edge attribute {key!r}{defaulted}.")
    return as_rates(values, key, account)


def _weight_attribute(edges: list[Edge], account: Account) -> str | None:
    """The attribute that holds the rates, or None if every edge weighs 1.

    It is the one asked for, or one with a usual name. Any other number on the edges could be the
    rate, so the user must then choose.
    """
    account.take("weight")
    asked, present = account.options.weight, sorted({str(x) for edge in edges for x in edge.data})
    if asked == "none":
        return None
    if asked is not None:
        if asked not in present:
            known = listing(present) or "nothing"
            raise InputError(f"--weight: no edge has {asked!r}. Edges have {known}")
        return str(asked)
    usual = [key for name in WEIGHT_NAMES for key in present if key.lower() == name]
    usual = usual or [key for key in present if is_resistance(key) and len(key) > 1]
    if len(usual) > 1 and usual[0].lower() != "weight":
        raise InputError(f"the weight could be any of {listing(usual)}. Choose with --weight")
    if usual:
        return usual[0]
    numeric = {str(key) for edge in edges for key, x in edge.data.items() if _is_an_amount(x)}
    if numeric >= _COLOURS:
        numeric -= _COLOURS
    if candidates := sorted(filter(could_be_a_weight, numeric)):
        raise InputError(
            f"the edges have numbers in {listing(candidates)}. Give --weight NAME (weight=) if "
            "one of those is the rate, or --weight none for weights of 1"
        )
    return None


def _is_an_amount(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _clusters(graph: Graph, names: tuple[str, ...], account: Account) -> np.ndarray | None:
    account.take("cluster_attribute")
    if (attribute := account.options.cluster_attribute) is None:
        return None
    labels = [data.get(attribute) for data in graph.nodes.values()]
    if all(label is None for label in labels):
        present = sorted({str(key) for data in graph.nodes.values() for key in data})
        raise InputError(
            f"no node has the attribute {attribute!r}. Nodes have {listing(present) or 'none'}"
        )
    # pandas marks a missing label with NaN, which is the one value that differs from itself.
    return labels_from_text(["" if x is None or x != x else str(x) for x in labels], names)


def from_networkx(
    graph: "nx.Graph",
    inputs: Nodes | None = None,
    outputs: Nodes | None = None,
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
        inputs: the nodes that are driven, one for each input.
        outputs: the nodes that are measured, one for each output.
        dynamics: "flow" or "consensus".
        leak: the rate at which every node loses its content.
        weight: the edge attribute that holds the rates, or "none".
        invert_weights: whether the rates are its reciprocals, as for a length.
        cluster_attribute: the node attribute that holds the clusters.

    Examples:
        >>> import jaxred, networkx
        >>> jaxred.from_networkx(networkx.path_graph(5), inputs=[0], outputs=[4], leak=0.1)
        System(nodes=5, inputs=1, outputs=1)
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    options = ReadOptions(
        inputs,
        outputs,
        dynamics=dynamics,
        leak=leak,
        weight=weight,
        invert_weights=invert_weights,
        cluster_attribute=cluster_attribute,
    )
    account = Account(Path("the graph"), options)
    system = graph_system(graph_of_networkx(graph), account)
    account.close()
    system.notes = account.notes
    return system
