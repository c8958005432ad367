"""Pajek's .net files: a list of vertices, and then sections of edges that each begin with a star.

In a two-mode network, `*Vertices 5 2` says that the first two of five vertices are of one kind. A
`*Matrix` then has a row for each of those, and a column for each of the others.
"""

import re

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.graphs.attributes import Attribute, Edge, Graph, graph_system
from jaxred.systems.system import System

_SECTIONS = ("*network", "*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
# The keys of the drawing, which come after the weight if there is one.
_DRAWING = re.compile(r"[wcpsalh]|ap|lp|lr|lphi|lc|la|fos|font|[hak][12]", re.IGNORECASE)
# The times at which a vertex or an edge is there, such as [1-5,8].
_TIMES = re.compile(r"\s\[[\d\s,*-]+\]\s*$")


def read_pajek(data: bytes, account: Account) -> System:
    parser = _Parser(len(data))
    for number, line in enumerate(account.decode(data).splitlines(), 1):
        try:
            parser.read(line.strip())
        except (ValueError, IndexError) as error:
            cause = "a cell is missing" if isinstance(error, IndexError) else error
            raise InputError(f"{account.path}, line {number} of a Pajek file: {cause}") from error
    if parser.rows_due:
        raise InputError(
            f"{account.path} is truncated: its matrix lacks {len(parser.rows_due)} rows"
        )
    return graph_system(parser.graph, account)


class _Parser:
    """Builds the graph line by line. A fault in a line is a ValueError."""

    def __init__(self, size: int) -> None:
        self.size = size  # of the file, which bounds the vertices that it can plausibly have
        self.graph, self.section = Graph(labelled=True), ""
        self.first_mode = 0  # the number of vertices of the first kind, if there are two kinds
        self.rows_due = range(0)  # the vertices whose rows of a matrix are still to come

    def read(self, line: str) -> None:
        if not line or line.startswith("%"):
            return
        line, timed = _TIMES.subn("", line)
        self.graph.changing |= bool(timed)
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        if line.startswith("*"):
            self._begin_section(cells)
        elif self.section == "*vertices":
            self.graph.nodes[self._vertex(cells[0])] = {"label": cells[1]} if cells[1:] else {}
        elif self.section == "*matrix":
            self._read_row(cells)
        elif self.section in ("*arcslist", "*edgeslist"):
            for target in cells[1:]:
                self._add(cells[0], target, self.section == "*arcslist")
        elif self.section in ("*arcs", "*edges"):
            has_weight = cells[2:] and not _DRAWING.fullmatch(cells[2])
            self._add(cells[0], cells[1], self.section == "*arcs", cells[2] if has_weight else None)
        else:
            raise ValueError("this comes before *Vertices")

    def _begin_section(self, cells: list[str]) -> None:
        self.section, nodes = cells[0].lower(), self.graph.nodes
        if self.section not in _SECTIONS or (self.section == "*vertices" and nodes):
            raise ValueError(f"jaxred reads one Pajek network, and no {cells[0][:40]} after it")
        if self.rows_due:
            raise ValueError(f"the matrix above lacks {len(self.rows_due)} rows")
        if self.section == "*vertices":
            count = int(cells[1])
            limits.check_declared("it", count, self.size)
            nodes.update({str(k + 1): {} for k in range(count)})
            if cells[2:] and cells[2].isdecimal() and int(cells[2]) < count:
                self.first_mode = int(cells[2])
        elif self.section == "*matrix":
            self.rows_due = range(1, (self.first_mode or len(nodes)) + 1)

    def _read_row(self, cells: list[str]) -> None:
        columns = range(self.first_mode + 1, len(self.graph.nodes) + 1)
        if not self.rows_due:
            raise ValueError("the matrix has too many rows")
        if len(cells) != len(columns):
            raise ValueError(f"a row of the matrix needs {len(columns):,} numbers")
        source, self.rows_due = self.rows_due[0], self.rows_due[1:]
        for target, cell in zip(columns, cells, strict=True):
            if float(cell):
                # A two-mode matrix has no place for the way back, so its edges go both ways.
                self._add(str(source), str(target), not self.first_mode, cell)

    def _add(self, source: str, target: str, directed: bool, weight: str | None = None) -> None:
        data: dict[str, Attribute] = {} if weight is None else {"weight": float(weight)}
        self.graph.edges.append(Edge(self._vertex(source), self._vertex(target), directed, data))

    def _vertex(self, cell: str) -> str:
        if not cell.isdecimal() or str(int(cell)) not in self.graph.nodes:
            raise ValueError(f"{cell[:40]!r} is not a vertex from 1 to {len(self.graph.nodes):,}")
        return str(int(cell))
