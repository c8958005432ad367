"""GraphML and GEXF, read into a `Graph`.

networkx's readers are not used: they drop nested graphs in silence, and refuse a graph that has
both arcs and edges.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser

from jaxred.errors import InputError
from jaxred.io.files import reading
from jaxred.io.graphs.attributes import Attribute, Edge, Graph

_INTEGERS = ("int", "integer", "long")
# With one of these, a node or an edge of GEXF is there only at some times.
_TIMES = frozenset(["start", "end", "startopen", "endopen", "timestamp", "timestamps", "intervals"])


def read_xml_graph(path: Path, data: bytes) -> Graph:
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path} declares XML entities, which jaxred does not expand")
    with reading(path, "GraphML or GEXF"):
        parser = XMLParser(target=TreeBuilder())
        parser.feed(data.lstrip() if data[:1].isspace() else data)
        root = parser.close()
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]  # without its namespace
        if root.tag not in ("graphml", "gexf"):
            raise InputError(
                f"{path} is XML of the kind <{root.tag[:40]}>, and not GraphML or GEXF"
            )
        graphs = root.findall("graph")
        if len(graphs) != 1:
            raise InputError(f"{path} holds {len(graphs)} graphs. Save the one to reduce by itself")
        if root.tag == "gexf":
            return _gexf(path, graphs[0])
        return _GraphML(path, root, graphs[0]).graph


def _typed(text: str, kind: str | None) -> Attribute:
    """The value in its declared type. Text that does not fit stays text, and is refused if used."""
    try:
        if kind in _INTEGERS and text.strip().lstrip("+-").isdecimal():
            return int(text)
        if kind in (*_INTEGERS, "float", "double"):
            return float(text)
    except ValueError:
        return text
    return text.strip().lower() in ("true", "1") if kind == "boolean" else text


def _drop_groups(graph: Graph, groups: set[str]) -> None:
    """Remove the nodes that only hold other nodes, and have no edge of their own."""
    linked = {end for edge in graph.edges for end in (edge.source, edge.target)}
    for group in groups - linked:
        del graph.nodes[group]
    graph.nested = bool(groups)


class _GraphML:
    """Reads the graph. Each attribute is declared by a <key>, and given by a <data>."""

    def __init__(self, path: Path, root: Element, top: Element) -> None:
        for unread in ("hyperedge", "locator"):
            if top.find(f".//{unread}") is not None:
                raise InputError(f"{path} has a GraphML {unread}, which jaxred does not read")
        self.path, self.keys = path, {key.get("id"): key for key in root.findall("key")}
        self.defaults = {tag: dict(self._defaults(tag)) for tag in ("node", "edge", "graph")}
        self.graph = Graph(directed=top.get("edgedefault") == "directed")
        self.graph.data = dict(self._attributes(top))
        self.groups: set[str] = set()
        self._visit(top, directed=False)
        _drop_groups(self.graph, self.groups)

    @staticmethod
    def _named(key: Element, text: str) -> tuple[str, Attribute]:
        return key.get("attr.name") or key.attrib["id"], _typed(text, key.get("attr.type"))

    def _defaults(self, tag: str) -> Iterator[tuple[str, Attribute]]:
        for key in self.keys.values():
            if key.get("for", "all") in (tag, "all") and (default := key.findtext("default")):
                yield self._named(key, default)

    def _attributes(self, element: Element) -> Iterator[tuple[str, Attribute]]:
        yield from self.defaults[element.tag].items()
        for data in element.findall("data"):
            if (key := data.get("key")) not in self.keys:
                raise InputError(f"{self.path} uses the key {key!r}, and never declares it")
            if len(data) == 0 and data.text:
                yield self._named(self.keys[key], data.text)
            # yEd keeps the text of a node or an edge inside its drawing.
            drawn = (x.text.strip() for x in data.iter(f"{element.tag.title()}Label") if x.text)
            if label := next(filter(None, drawn), None):
                self.graph.labelled |= element.tag == "node"
                yield "label", _typed(label, "double" if element.tag == "edge" else None)

    def _visit(self, level: Element, directed: bool) -> None:
        if "edgedefault" in level.attrib:
            directed = level.get("edgedefault") == "directed"
        for element in level:
            nested = element.findall("graph")
            if element.tag == "node":
                name = element.attrib["id"]
                self.graph.nodes.setdefault(name, {}).update(self._attributes(element))
                if nested:
                    self.groups.add(name)
            elif element.tag == "edge":
                is_arc = bool(_typed(element.get("directed", str(directed)), "boolean"))
                ends = element.attrib["source"], element.attrib["target"]
                self.graph.edges.append(Edge(*ends, is_arc, dict(self._attributes(element))))
            for inner in nested:
                self._visit(inner, directed)


def _gexf(path: Path, top: Element) -> Graph:
    columns: dict[str | None, dict[str | None, Element]] = {"node": {}, "edge": {}}
    for group in top.findall("attributes"):
        declared = {column.get("id"): column for column in group.findall("attribute")}
        columns.setdefault(group.get("class"), {}).update(declared)
    default_type = top.get("defaultedgetype", "undirected")
    graph = Graph(directed=default_type == "directed", labelled=True)
    for node in top.iter("node"):
        graph.nodes[node.attrib["id"]] = _gexf_attributes(path, node, columns["node"])
    for edge in top.iter("edge"):
        edge_type = edge.get("type", default_type)
        if edge_type not in ("directed", "undirected", "mutual"):
            raise InputError(f"{path} has an edge of the unknown type {edge_type[:40]!r}")
        ends = edge.attrib["source"], edge.attrib["target"]
        attributes = _gexf_attributes(path, edge, columns["edge"])
        graph.edges.append(Edge(*ends, edge_type == "directed", attributes))
    graph.changing = any(
        not _TIMES.isdisjoint(element.attrib) or element.find("spells") is not None
        for element in (*top.iter("node"), *top.iter("edge"))
    )
    _drop_groups(graph, {x.attrib["id"] for x in top.iter("node") if x.find("nodes") is not None})
    return graph


def _gexf_attributes(
    path: Path, element: Element, columns: Mapping[str | None, Element]
) -> dict[str, Attribute]:
    """The attributes of a node or an edge. `columns` declare their titles, types and defaults."""

    def titled(key: str | None, text: str) -> tuple[str, Attribute]:
        column = columns.get(key, Element("attribute"))
        return column.get("title") or str(key), _typed(text, column.get("type"))

    built_in = {"label": None, "weight": "double"}
    found = {x: _typed(element.attrib[x], built_in[x]) for x in built_in if x in element.attrib}
    for key, column in columns.items():
        if default := column.findtext("default"):
            title, value = titled(key, default)
            # A default stands in only for what the element does not say itself.
            found[title] = found.get(title.lower(), value)
    cells = element.findall("attvalues/attvalue")
    texts = {cell.get("for", cell.get("id")): cell.attrib["value"] for cell in cells}
    if len(texts) < len(cells):
        raise InputError(f"{path} has values that change over time. Export one moment of it")
    return found | dict(titled(key, text) for key, text in texts.items())
