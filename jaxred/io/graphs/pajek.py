"""Pajek's .net files."""

import re
from pathlib import Path

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.files import decode
from jaxred.io.graphs.attributes import Edge, Graph

_SECTIONS = ("*network", "*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_DRAWING = {*"wcpsalh", "ap", "lp", "lr", "lphi", "lc", "la", "fos", "font"}
_DRAWING |= {f"{key}{end}" for key in "hak" for end in "12"}


def read_pajek(path: Path, data: bytes) -> Graph:
    text, notes = decode(data, path)
    graph, section, row = Graph(labelled=True, notes=notes), "", 0

    def node(cell: str) -> str:
        if not cell.isdecimal() or str(int(cell)) not in graph.nodes:
            raise ValueError(f"{cell[:40]!r} is not a vertex from 1 to {len(graph.nodes):,}")
        return str(int(cell))

    for number, line in enumerate(text.splitlines(), 1):
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        if not cells or line.lstrip().startswith("%"):
            continue
        try:
            if line.lstrip().startswith("*"):
                section, row = cells[0].lower(), 0
                if section not in _SECTIONS or (section == "*vertices" and graph.nodes):
                    raise ValueError(
                        f"jaxred reads one Pajek network, and no {cells[0][:40]} after it"
                    )
                if section == "*vertices":
                    limits.check_declared(path.name, int(cells[1]), len(data))
                    graph.nodes = {str(k + 1): {} for k in range(int(cells[1]))}
            elif section == "*vertices":
                graph.nodes[node(cells[0])] = {"label": cells[1]} if cells[1:] else {}
            elif section == "*matrix":
                if len(cells) != len(graph.nodes):
                    raise ValueError(f"a row of the matrix needs {len(graph.nodes):,} numbers")
                source = node(str(row := row + 1))
                entries = [(str(j), x) for j, x in enumerate(map(float, cells), 1) if x]
                graph.edges += [Edge(source, j, True, {"weight": x}) for j, x in entries]
            elif section.endswith("list"):
                arc = section == "*arcslist"
                graph.edges += [Edge(node(cells[0]), node(x), arc, {}) for x in cells[1:]]
            elif section in ("*arcs", "*edges"):
                # The keys and values of the drawing come after the weight, if there is one.
                weighted = cells[2:] and cells[2].lower() not in _DRAWING
                weight = {"weight": float(cells[2])} if weighted else {}
                graph.edges.append(Edge(node(cells[0]), node(cells[1]), section == "*arcs", weight))
            else:
                raise ValueError("this comes before *Vertices")
        except (ValueError, IndexError) as error:
            cause = "a cell is missing" if isinstance(error, IndexError) else error
            raise InputError(f"{path}, line {number} of a Pajek file: {cause}") from error
    if section == "*matrix" and row < len(graph.nodes):
        raise InputError(f"{path} is truncated: its matrix has {row} of {len(graph.nodes)} rows")
    return graph
