"""GML, through networkx."""

import re
from pathlib import Path

from jaxred.errors import InputError
from jaxred.io.files import decode, reading
from jaxred.io.graphs.attributes import Graph, graph_from_networkx

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[^\s\[\]"#]+')
_KEPT = re.compile(r'["#].*|[A-Za-z]\w*|[+-]?(\d+|INF)', re.DOTALL)
_REAL = re.compile(r"([+-]?\d*)\.?(\d*)(?:[eEdD]([+-]?\d+))?")


def read_gml(path: Path, data: bytes) -> Graph:
    import networkx as nx

    def spelled_out(token: re.Match[str]) -> str:
        """networkx would read 2e-05 as 2, and then a key e with the value -5."""
        if _KEPT.fullmatch(token[0]):
            return re.sub(r"\s*\n\s*", " ", token[0])  # networkx stops at a blank line
        real = _REAL.fullmatch(token[0])
        if not (real and re.search(r"\d", real[1] + real[2])):
            line = token.string.count("\n", 0, token.start()) + 1
            raise InputError(f"{path}, line {line}: {token[0][:40]!r} is no GML key or number")
        return f"{real[1]}.{real[2] or 0}e{real[3] or 0}"

    with reading(path, "GML"):
        text = decode(data, path)[0].encode("ascii", "xmlcharrefreplace").decode()
        text = _TOKEN.sub(spelled_out, text)
        if not re.search(r"\bmultigraph\s+[01]\b", text):
            # networkx refuses repeated edges unless the file declares them.
            text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
        graph = graph_from_networkx(nx.parse_gml(text, label="id"))
    graph.labelled = True
    return graph
