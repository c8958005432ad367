"""From a path, whatever it holds, to a System."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_choice, check_number, listing
from jaxred.io.building import Content, build_system
from jaxred.io.curves.reading import read_curve
from jaxred.io.files import PathLike, in_utf8, read_bytes, reading, suffix_of
from jaxred.io.foreign import refuse_foreign
from jaxred.io.graphs.adjacency import square_table
from jaxred.io.graphs.attributes import graph_network
from jaxred.io.graphs.edge_lists import read_edge_list
from jaxred.io.graphs.gml import read_gml
from jaxred.io.graphs.pajek import read_pajek
from jaxred.io.graphs.xml_graphs import read_xml_graph
from jaxred.io.matrices.chains import CHAINS
from jaxred.io.matrices.market import market_set, read_market_set
from jaxred.io.matrices.meaning import Matrices, chain_matrices, interpret
from jaxred.io.matrices.petsc_binary import is_petsc_binary, is_petsc_data, read_rows
from jaxred.io.matrices.prism import labels_beside, read_labels, read_transitions
from jaxred.io.matrices.variables import binary_variables
from jaxred.io.netlists.cards import read_cards
from jaxred.io.netlists.reading import read_netlist
from jaxred.io.options import Layout
from jaxred.io.results.records import from_json
from jaxred.io.text.tables import read_table
from jaxred.systems.examples import example_variables, is_example
from jaxred.systems.system import System
from jaxred.text import compact_array

FORMATS = ("edges", "matrix", "spice", "prism", "step")
# The reader, its suffixes, and what shows in the first lines.
_GRAPH_FORMATS = (
    (read_xml_graph, (".graphml", ".gexf", ".xml"), rb"<graphml|<gexf|\A\s*<\?xml"),
    (read_gml, (".gml",), rb"(?m)^\s*graph\s*\["),
    (read_pajek, (), rb"(?im)^\s*\*vertices\s+\d"),
)
_NETLISTS = (".cir", ".sp", ".spi", ".spice", ".ckt", ".subckt", ".sub", ".lib")
# A dot command, or a capacitor whose value has a unit.
_NETLIST = rb"(?im)^\s*\.(subckt|ends?|tran|ac|op|include)\b|^c\w* +\S+ +\S+ +[\d.]+[munpf]f?\s*$"


def source_files(source: PathLike, encoding: str | None) -> list[Path]:
    """The files that reading `source` opens."""
    if is_example(str(source)):
        return []
    path = Path(source)
    others = [*market_set(path).values()]
    if suffix_of(path) == ".tra":
        others += filter(None, [labels_beside(path)])
    if suffix_of(path) in _NETLISTS and os.path.isfile(path):
        others += read_cards(path, in_utf8(read_bytes(path), path, encoding), encoding)[1]
    return [path, *others]


def read_source(source: PathLike, layout: Layout, as_graph: bool = False) -> Content:
    """`as_graph`: whether the user has given an option that only a graph takes."""
    if layout.cooling and layout.format is None:
        layout = replace(layout, format="step")
    content = _content(source, layout, as_graph)
    if not isinstance(content, System):
        layout.refuse("this is no curve", "cooling", *["format"] * (layout.format == "step"))
    if not isinstance(content, Matrices):
        layout.refuse("this is no matrix and no netlist", "mirror", "subcircuit", "ranges", "at")
    elif not content.is_netlist:
        layout.refuse("this is no netlist", "subcircuit")
    return content


def _content(source: PathLike, layout: Layout, as_graph: bool) -> Content:
    if layout.format is not None:
        check_choice("--format", layout.format, FORMATS)
    if layout.chain is not None:
        check_choice("--chain", layout.chain, CHAINS)
    if layout.dt is not None:
        check_number("--dt (dt=)", layout.dt, 0, np.inf, closed=True)
    as_graph |= layout.directed is not None
    if is_example(str(source)):
        layout.refuse(
            "an example is what it is", "dt", "chain", "weight", "struct", *Layout.FOR_TABLES
        )
        return Matrices(example_variables(str(source)), [])
    path = Path(source)
    if files := market_set(path):
        note = f"Read the Matrix Market set {listing([file.name for file in files.values()], 10)}."
        return interpret(path, read_market_set(files), [note], layout, as_graph)
    if str(source) != "-" and not os.path.exists(path):
        raise InputError(
            f"{str(path)[:200]} does not exist, and is not an example such as heat:100"
        )
    # A PETSc file is mapped, unless it is gzipped or piped.
    data = b"" if is_petsc_binary(path) else read_bytes(path)
    if not data or is_petsc_data(data):
        layout.refuse(f"{path} is no table", *Layout.FOR_TABLES)
        return interpret(path, read_rows(path, data=data), [], layout, as_graph)
    if layout.format is None:
        refuse_foreign(path, data)
    if (variables := binary_variables(path, data, "A")) is not None:
        layout.refuse(f"{path} is no table", *Layout.FOR_TABLES)
        return interpret(path, variables, [], layout, as_graph)
    layout.refuse(f"{path} is no MAT file", "struct")
    limits.check_text(str(path), len(data))
    return _read_text(path, in_utf8(data, path, layout.encoding), layout, as_graph)


def _read_text(path: Path, data: bytes, layout: Layout, as_graph: bool) -> Content:
    # Enough of UTF-16 survives this to tell the format.
    suffix, head = suffix_of(path), data[:4000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    for read, suffixes, start in _GRAPH_FORMATS:
        if suffix in suffixes or re.search(start, head):
            # XML names its own encoding, which no longer holds once it has been changed.
            graph = read(path, re.sub(rb"\A<\?xml.*?>", b"", data) if layout.encoding else data)
            if "jaxred" not in graph.data:
                return graph_network(graph, layout)
            with reading(path, "a result saved by jaxred"):
                saved = from_json(graph.data["jaxred"])
            variables = saved.model._asdict() | {"D": saved.D, "dt": saved.dt}
            return Matrices(variables, ["Read a saved model."])
    kind = layout.format
    if kind == "spice" or (not kind and (suffix in _NETLISTS or re.search(_NETLIST, head))):
        layout.refuse(
            "this is a SPICE netlist", "dt", "chain", "weight", "invert_weights", *Layout.FOR_TABLES
        )
        return read_netlist(path, data, layout)
    if kind == "prism" or (
        not kind and (suffix == ".tra" or re.match(rb"[dc]tmc\s|# Transitions \(", head))
    ):
        return _read_prism(path, data, layout)
    table = read_table(path, data, layout.delimiter, layout.comments)
    if kind == "step":
        return read_curve(table, layout)
    square = square_table(table, layout)
    if square is None:
        return read_edge_list(table, layout)
    names = None if square[1] is None else compact_array(square[1])
    return interpret(path, {"A": square[0], "node_names": names}, table.notes, layout, as_graph)


def _read_prism(path: Path, data: bytes, layout: Layout) -> Matrices:
    layout.refuse(
        "this is a Markov chain, by rows", "chain", "weight", "invert_weights", *Layout.FOR_TABLES
    )
    M, notes = read_transitions(path, data, None if layout.dt is None else bool(layout.dt))
    content = chain_matrices({"A": M}, "rows", layout.dt, notes)
    if file := labels_beside(path):
        content.labels = read_labels(file, M.shape[0])
        content.notes.append(f"{file.name} has the labels {listing(list(content.labels))}.")
    return content


def read_system(
    path: PathLike,
    /,
    *,
    inputs: Any = None,
    outputs: Any = None,
    dynamics: str | None = None,
    leak: float | None = None,
    negate: bool = False,
    **layout: Any,
) -> Any:
    """Read a system or a graph from a file, a folder, or an example's name such as "heat:100".

    Args:
        path: any format of the manual, gzipped or not; "-" is standard input.
        inputs, outputs: the nodes of the ports, for a graph or a file without B or C.
        dynamics: "flow" (the default) or "consensus", for a graph.
        leak: the rate at which every node of a graph loses its content.
        negate: take -A, for a Laplacian or an admittance matrix.
        layout: what an ambiguous file leaves open, named like the flags: `format`, `directed`,
            `source`, `target`, `weight`, `invert_weights`, `header`, `delimiter`, `decimal`,
            `comments`, `cluster_attribute`, `chain`, `dt`, `encoding`, `subcircuit`, `struct`,
            `mirror`, `cooling`. `ranges={"h": (500, 5e4)}` and `at={"h": 3000}` are for parameters.

    Returns:
        A `System`, or a `ParametricSystem` if some parameter is left open. Its `notes` say how
        the file was read.
    """
    choices = Layout(**layout)
    content = read_source(path, choices, as_graph=dynamics is not None or leak is not None)
    return build_system(content, choices, inputs, outputs, dynamics, leak, negate)
