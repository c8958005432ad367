"""From a path, whatever it holds, to a System."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.adjacency import adjacency_network, square_table
from jaxred.io.edge_lists import read_edge_list
from jaxred.io.files import PathLike, read_bytes, suffix_of
from jaxred.io.graphs import graph_network, parse_gml, parse_graphml
from jaxred.io.market import market_set, read_market_set
from jaxred.io.matrices import binary_variables, pick
from jaxred.io.options import Layout
from jaxred.io.results import load
from jaxred.io.tables import read_table
from jaxred.systems.examples import example, is_example
from jaxred.systems.networks import Network, network_system, port_matrix
from jaxred.systems.system import System, square_matrix

FORMATS = ("edges", "matrix")


@dataclass
class Matrices:
    """The variables of a file that holds a system, perhaps without its ports."""

    variables: dict[str, Any]
    notes: list[str]


def source_files(source: PathLike) -> list[Path]:
    """The files that reading `source` opens."""
    return [] if is_example(str(source)) else [Path(source), *market_set(Path(source)).values()]


def read_source(source: PathLike, layout: Layout) -> Network | Matrices:
    if layout.format not in (None, *FORMATS):
        raise InputError(f"--format must be one of {listing(list(FORMATS))}, not {layout.format!r}")
    if is_example(str(source)):
        built = example(str(source))
        return Matrices({"A": built.A, "B": built.B, "C": built.C, "clusters": built.clusters}, [])
    path = Path(source)
    if files := market_set(path):
        note = f"Read the Matrix Market set {listing([file.name for file in files.values()], 10)}."
        return _interpret(path, read_market_set(files), [note], layout)
    if not path.exists():
        raise InputError(f"{path} does not exist, and is not an example such as heat:100")
    data = read_bytes(path)
    if (variables := binary_variables(path, data, "A")) is not None:
        return _interpret(path, variables, [], layout)
    suffix, head = suffix_of(path), data[:2000]
    if suffix in (".graphml", ".xml") or b"<graphml" in head:
        graph = parse_graphml(path, data)
        if "jaxred" in graph.graph:
            saved = load(path)
            return Matrices(saved.model._asdict() | {"D": saved.D}, ["Read a saved model."])
        return graph_network(graph, layout)
    if suffix == ".gml" or re.search(rb"(?m)^\s*graph\s*\[", head):
        return graph_network(parse_gml(path, data), layout)
    if head.lstrip().startswith((b"{", b"[", b"<", b"%PDF")):
        raise InputError(f"{path} looks like JSON, XML, HTML or PDF, which jaxred does not read")
    table = read_table(path, data, layout.delimiter, layout.comments)
    square = square_table(table, layout)
    if square is None:
        return read_edge_list(table, layout)
    names = None if square[1] is None else np.array(square[1])
    return _interpret(path, {"A": square[0], "node_names": names}, table.notes, layout)


def _refuse_discrete_time(path: Path, variables: dict[str, Any]) -> None:
    for name in ("Ts", "dt"):
        period = pick(variables, name)
        if period is not None and period.size == 1 and period.dtype.kind in "biuf" and period.sum():
            raise InputError(
                f"{path} is a discrete-time system ({name} = {period.sum():g}), and jaxred reduces "
                f"continuous-time ones. If {name} is not a sampling time, remove it from the file"
            )


def _select(path: Path, variables: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The variables that make up a system, under their proper names."""
    spellings = (pick(variables, name) for name in ("A", "adjacency", "W"))
    A = next((matrix for matrix in spellings if matrix is not None), None)
    if A is None:
        present = listing(list(variables), 12) or "none"
        raise InputError(f"{path} has no matrix A. Its variables are: {present}")
    found = {name: pick(variables, name) for name in ("B", "C", "D", "E", "clusters")}
    found["A"] = square_matrix("A", A)
    n = found["A"].shape[0]
    for name in "BCDE":
        # Beside a capital A, a lower-case name of the wrong shape is some script's leftover.
        stray = "A" in variables and name not in variables and found[name] is not None
        if stray and not {"D": False, "E": found[name].shape == (n, n)}.get(
            name, n in found[name].shape
        ):
            notes.append(f"Ignored the variable {name.lower()!r}; call it {name!r} to use it.")
            found[name] = None
    if found["clusters"] is not None and found["clusters"].size != n:
        # A saved result lists the nodes of the system that it came from.
        if "jaxred" not in variables and not (path / "result.json").exists():
            count = found["clusters"].size
            notes.append(f"Ignored 'clusters', which has {count:,} entries for {n:,} nodes.")
        found["clusters"] = None
    names = pick(variables, "node_names")
    usable = isinstance(names, np.ndarray) and names.size == n and "jaxred" not in variables
    return found | {"node_names": [str(name) for name in names.flat] if usable else None}


def _interpret(
    path: Path, variables: dict[str, Any], notes: list[str], layout: Layout
) -> Network | Matrices:
    """A lone nonnegative matrix is a graph; anything else is the A of a system."""
    found = _select(path, variables, notes)
    _refuse_discrete_time(path, variables)
    A, names = found["A"], found["node_names"]
    if any(found[name] is not None for name in "BCE") or (A.data < 0).any():
        return Matrices(found, notes)
    if names is None:
        names = [str(i) for i in range(A.shape[0])]
        notes.append("Nodes are numbered from 0.")
    return replace(adjacency_network(A, names, layout.directed, notes), clusters=found["clusters"])


def build_system(
    content: Network | Matrices,
    layout: Layout,
    inputs: Any,
    outputs: Any,
    dynamics: str | None,
    leak: float | None,
    negate: bool,
) -> System:
    if layout.cluster_attribute and (isinstance(content, Matrices) or content.clusters is None):
        raise InputError("--cluster-attribute is for GraphML and GML; give --clusters FILE")
    if isinstance(content, Network):
        if negate:
            raise InputError("--negate is for the A of a system, and this file is a graph")
        return network_system(content, inputs, outputs, dynamics, leak)
    if dynamics is not None or leak is not None or layout.directed is not None:
        raise InputError(
            "--leak, --dynamics and --directed are for graphs. This is the A of a system, since it "
            "has negative entries or comes with B or C; --shift moves its diagonal"
        )
    found, notes = dict(content.variables), list(content.notes)
    ports: dict[str, Any] = {}
    for name, role, wanted in (("B", "inputs", inputs), ("C", "outputs", outputs)):
        if wanted is not None or found.get(name) is None:
            names = tuple(map(str, found.get("node_names") or range(found["A"].shape[0])))
            matrix, ports[f"{role[:-1]}_names"] = port_matrix(names, wanted, role)
            replaced = "" if found.get(name) is None else f", in place of the file's {name} and D"
            numbered = "" if found.get("node_names") else ", counting from 0"
            notes.append(f"The {role} are the nodes given{numbered}{replaced}.")
            found["D"] = None if replaced else found.get("D")
            found[name] = matrix if name == "B" else matrix.T
    if negate:
        found["A"] = -found["A"]
    return System(**found, **ports, notes=notes)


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
) -> System:
    """Read a system or a graph from a file, a folder, or an example's name such as "heat:100".

    Args:
        inputs, outputs: the nodes of the ports, for a graph or a file without B or C.
        dynamics: "flow" (the default) or "consensus", for a graph.
        leak: the rate at which every node of a graph loses its content.
        negate: take -A, for a Laplacian or an admittance matrix.
        layout: what an ambiguous file leaves open, named like the flags: `format`, `directed`,
            `source`, `target`, `weight`, `header`, `delimiter`, `decimal`, `comments`,
            `cluster_attribute`.

    The result's `notes` say how the file was read.
    """
    choices = Layout(**layout)
    return build_system(
        read_source(path, choices), choices, inputs, outputs, dynamics, leak, negate
    )
