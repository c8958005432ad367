"""Graphs through networkx: its own objects, GraphML and GML."""

import dataclasses
import io
import re
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.clusters import labels_from_text
from jaxred.io.edge_lists import WEIGHT_NAMES
from jaxred.io.files import decode, reading
from jaxred.io.options import Layout
from jaxred.systems.networks import Network, network_from_edges, network_system
from jaxred.systems.system import System


def parse_graphml(path: Path, data: bytes) -> Any:
    import networkx as nx

    if b"<!ENTITY" in data:
        raise InputError(f"{path} declares XML entities, which jaxred does not expand")
    with reading(path, "GraphML"):
        return nx.read_graphml(io.BytesIO(data))


def parse_gml(path: Path, data: bytes) -> Any:
    import networkx as nx

    with reading(path, "GML"):
        text = decode(data, path)[0].encode("ascii", "xmlcharrefreplace").decode()
        if not re.search(r"\bmultigraph\s+[01]\b", text):
            # networkx refuses repeated edges unless the file declares them.
            text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
        graph = nx.parse_gml(text, label="id")
        labels = {node: str(x) for node, x in nx.get_node_attributes(graph, "label").items()}
        return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph


def _weight_attribute(edges: list[Any], weight: str | int | None) -> str | None:
    present = sorted({str(key) for *_, data in edges for key in data})
    if weight == "none":
        return None
    if weight is not None:
        if weight not in present:
            raise InputError(
                f"--weight: no edge has {weight!r}. Edges have {listing(present) or 'nothing'}"
            )
        return str(weight)
    known = [key for name in WEIGHT_NAMES for key in present if key.lower() == name]
    if len(known) > 1 and known[0].lower() != "weight":
        raise InputError(f"the weight could be any of {listing(known)}. Choose with --weight")
    return known[0] if known else None


def graph_network(graph: Any, layout: Layout) -> Network:
    names = [str(node) for node in graph]
    if len(set(names)) < len(names):
        raise InputError("two nodes have the same name once written as text; relabel them")
    if layout.directed and not graph.is_directed():
        raise InputError("the graph says that it is undirected, so leave out --directed")
    position = {node: i for i, node in enumerate(graph)}
    defaults = graph.graph.get("edge_default", {})
    edges = [(position[u], position[v], defaults | data) for u, v, data in graph.edges(data=True)]
    key = _weight_attribute(edges, layout.weight)
    try:
        weights = np.array([float(data.get(key, 1)) for *_, data in edges])
    except (TypeError, ValueError) as error:
        raise InputError(f"the edge attribute {key!r} must hold numbers: {error}") from error
    if key:
        absent = sum(key not in data for *_, data in edges)
        note = f"Weights are the edge attribute {key!r}" + (
            f"; {absent:,} edges lack it and weigh 1." if absent else "."
        )
    else:
        unused = sorted(
            {str(k) for *_, data in edges for k, x in data.items() if isinstance(x, Real)}
        )
        note = "Every edge weighs 1" + (
            f"; --weight can name {listing(unused)}." if unused else "."
        )
    sources, targets = (np.array([edge[end] for edge in edges], int) for end in (0, 1))
    directed = graph.is_directed() and layout.directed is not False
    network = network_from_edges(names, sources, targets, weights, directed, [note])
    if layout.cluster_attribute is None:
        return network
    default = graph.graph.get("node_default", {}).get(layout.cluster_attribute)
    labels = [x for _, x in graph.nodes(data=layout.cluster_attribute, default=default)]
    if all(label is None for label in labels):
        present = sorted({str(key) for _, data in graph.nodes(data=True) for key in data})
        raise InputError(
            f"no node has the attribute {layout.cluster_attribute!r}. "
            f"Nodes have {listing(present) or 'none'}"
        )
    text = ["" if label is None or label != label else str(label) for label in labels]
    return dataclasses.replace(network, clusters=labels_from_text(text, tuple(names)))


def from_networkx(
    graph: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    dynamics: str = "flow",
    leak: float = 0.0,
    weight: str | None = None,
    cluster_attribute: str | None = None,
) -> System:
    """Flow or consensus dynamics on any networkx graph. Each input and output is one node.

    `weight` names an edge attribute, or is "none". `cluster_attribute` names a node attribute.
    """
    if not hasattr(graph, "is_directed"):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    network = graph_network(graph, Layout(weight=weight, cluster_attribute=cluster_attribute))
    return network_system(network, inputs, outputs, dynamics, leak)
