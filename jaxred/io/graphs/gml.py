"""GML, through networkx's parser. The text is first put into the one dialect that it reads."""

import re

from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.files import reading
from jaxred.io.graphs.attributes import graph_of_networkx, graph_system
from jaxred.systems.system import System

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[^\s\[\]"#]+')
# A string, a comment, a key or a whole number.
_UNDERSTOOD = re.compile(r'["#].*|[A-Za-z]\w*|[+-]?(\d+|INF)', re.DOTALL)
_REAL = re.compile(r"([+-]?\d*)\.?(\d*)(?:[eEdD]([+-]?\d+))?")


def read_gml(data: bytes, account: Account) -> System:
    import networkx as nx

    def spelled_out(token: re.Match[str]) -> str:
        """networkx would read 2e-05 as 2, and then a key e with the value -5."""
        if _UNDERSTOOD.fullmatch(token[0]):
            return re.sub(r"\s*\n\s*", " ", token[0])  # networkx stops at a blank line
        real = _REAL.fullmatch(token[0])
        if not (real and re.search(r"\d", real[1] + real[2])):
            line = token.string.count("\n", 0, token.start()) + 1
            raise InputError(
                f"{account.path}, line {line}: {token[0][:40]!r} is no GML key or number"
            )
        return f"{real[1]}.{real[2] or 0}e{real[3] or 0}"

    with reading(account.path, "GML"):
        text = account.decode(data).encode("ascii", "xmlcharrefreplace").decode()
        text = _TOKEN.sub(spelled_out, text)
        if not re.search(r"\bmultigraph\s+[01]\b", text):
            # networkx refuses repeated edges unless the file declares them.
            text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
        graph = graph_of_networkx(nx.parse_gml(text, label="id"))
    graph.labelled = True
    return graph_system(graph, account)
