"""GraphML and GEXF. networkx's readers drop nested graphs, and refuse mixed directions."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser

from jaxred.errors import InputError
from jaxred.io.files import reading
from jaxred.io.graphs.attributes import Edge, Graph


def read_xml_graph(path: Path, data: bytes) -> Graph:
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path} declares XML entities, which jaxred does not expand")
    with reading(path, "GraphML or GEXF"):
        parser = XMLParser(target=TreeBuilder())
        parser.feed(data.lstrip() if data[:1].isspace() else data)
        root = parser.close()
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if root.tag not in ("graphml", "gexf"):
            raise InputError(
                f"{path} is XML of the kind <{root.tag[:40]}>, and not GraphML or GEXF"
            )
        graphs = root.findall("graph")
        if len(graphs) != 1:
            raise InputError(f"{path} holds {len(graphs)} graphs. Save the one to reduce by itself")
        return (_graphml if root.tag == "graphml" else _gexf)(path, root, graphs[0])


def _typed(text: str, kind: str | None) -> Any:
    """A cell that is not of its declared type stays text, and is refused only if it is used."""
    try:
        if kind in ("int", "integer", "long") and text.strip().lstrip("+-").isdecimal():
            return int(text)
        if kind in ("int", "integer", "long", "float", "double"):
            return float(text)
    except ValueError:
        return text
    return text.strip().lower() in ("true", "1") if kind == "boolean" else text


def _without_containers(graph: Graph, containers: set[str]) -> Graph:
    if containers:
        linked = {end for edge in graph.edges for end in (edge.source, edge.target)}
        graph.nodes = {k: x for k, x in graph.nodes.items() if k in linked or k not in containers}
        graph.notes.append("Nested graphs are read as one. A group is a node only if it has edges.")
    return graph


def _graphml(path: Path, root: Element, top: Element) -> Graph:
    keys = {key.get("id"): key for key in root.findall("key")}
    for unread in ("hyperedge", "locator"):
        if top.find(f".//{unread}") is not None:
            raise InputError(f"{path} has a GraphML {unread}, which jaxred does not read")

    def named(key: Element, text: str) -> tuple[str, Any]:
        return key.get("attr.name") or key.attrib["id"], _typed(text, key.get("attr.type"))

    defaults = {
        kind: dict(
            named(key, default)
            for key in keys.values()
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("default"))
        )
        for kind in ("node", "edge", "graph")
    }

    def attributes(element: Element) -> Iterator[tuple[str, Any]]:
        yield from defaults[element.tag].items()
        for data in element.findall("data"):
            if data.get("key") not in keys:
                raise InputError(f"{path} uses the key {data.get('key')!r}, and never declares it")
            if len(data) == 0 and data.text:
                yield named(keys[data.get("key")], data.text)
            # yEd keeps the text of a node or an edge inside its drawing.
            drawn = (x.text.strip() for x in data.iter(f"{element.tag.title()}Label") if x.text)
            if label := next(filter(None, drawn), None):
                graph.labelled |= element.tag == "node"
                yield "label", _typed(label, "double" if element.tag == "edge" else None)

    graph, containers = Graph(directed=top.get("edgedefault") == "directed"), set()
    graph.data = dict(attributes(top))

    def visit(level: Element, directed: bool) -> None:
        directed = level.get("edgedefault", "directed" * directed) == "directed"
        for element in level:
            if element.tag == "node":
                graph.nodes.setdefault(element.attrib["id"], {}).update(attributes(element))
                containers.update([element.attrib["id"]] if element.findall("graph") else [])
            elif element.tag == "edge":
                arc = _typed(element.get("directed", str(directed)), "boolean")
                ends = element.attrib["source"], element.attrib["target"]
                graph.edges.append(Edge(*ends, arc, dict(attributes(element))))
            for nested in element.findall("graph"):
                visit(nested, directed)

    visit(top, False)
    return _without_containers(graph, containers)


def _gexf(path: Path, root: Element, top: Element) -> Graph:
    declared = {
        (group.get("class"), column.get("id")): column
        for group in top.findall("attributes")
        for column in group.findall("attribute")
    }

    def attributes(element: Element) -> dict[str, Any]:
        values = {
            key: text
            for (kind, key), column in declared.items()
            if kind == element.tag and (text := column.findtext("default"))
        }
        cells = [
            (x.get("for", x.get("id")), x.attrib["value"])
            for x in element.findall("attvalues/attvalue")
        ]
        if len(dict(cells)) < len(cells):
            raise InputError(f"{path} has values that change over time. Export one moment of it")

        def titled(texts: dict[Any, str]) -> Iterator[tuple[str, Any]]:
            for key, text in texts.items():
                column = declared.get((element.tag, key), Element("attribute"))
                title = column.get("title") or str(key)
                yield title, _typed(text, column.get("type"))

        kinds = {"label": None, "weight": "double"}
        own = {k: _typed(element.attrib[k], t) for k, t in kinds.items() if k in element.attrib}
        # A default stands in only for what the element does not say itself.
        defaults = {title: own.get(title.lower(), x) for title, x in titled(values)}
        return own | defaults | dict(titled(dict(cells)))

    default = top.get("defaultedgetype", "undirected")
    graph = Graph(directed=default == "directed", labelled=True)
    graph.nodes = {node.attrib["id"]: attributes(node) for node in top.iter("node")}
    for edge in top.iter("edge"):
        kind = edge.get("type", default)
        if kind not in ("directed", "undirected", "mutual"):
            raise InputError(f"{path} has an edge of the unknown type {kind[:40]!r}")
        ends = edge.attrib["source"], edge.attrib["target"]
        graph.edges.append(Edge(*ends, kind == "directed", attributes(edge)))
    if top.get("mode") == "dynamic":
        graph.notes.append("The graph changes over time. Every edge is taken as always there.")
    containers = {x.attrib["id"] for x in top.iter("node") if x.find("nodes") is not None}
    return _without_containers(graph, containers)
