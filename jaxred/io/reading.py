"""`read_system`: recognise what a path holds, and hand it to the reader of that format.

To add a format of text, write a function from the file's bytes and its `Account` to a system, and
give it a row in `_TEXT_FORMATS`.
"""

import dataclasses
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_choice, check_number
from jaxred.io.account import Account
from jaxred.io.curves.reading import read_curve
from jaxred.io.files import PathLike, beginning, in_utf8, read_bytes, reading, suffix_of
from jaxred.io.foreign import refuse_foreign
from jaxred.io.graphs.attributes import graph_system
from jaxred.io.graphs.edge_lists import read_edge_list
from jaxred.io.graphs.gml import read_gml
from jaxred.io.graphs.pajek import read_pajek
from jaxred.io.graphs.xml_graphs import read_xml_graph
from jaxred.io.matrices.chains import CHAINS
from jaxred.io.matrices.containers import binary_variables, is_needed
from jaxred.io.matrices.file_sets import file_set, read_file_set
from jaxred.io.matrices.meaning import example_system, variables_system
from jaxred.io.matrices.petsc_binary import is_petsc_binary, is_petsc_data, read_rows
from jaxred.io.matrices.prism import labels_beside, read_prism
from jaxred.io.matrices.square_tables import square_table
from jaxred.io.netlists.cards import read_cards
from jaxred.io.netlists.reading import read_netlist
from jaxred.io.options import Option, ReadOptions
from jaxred.io.results.records import from_json
from jaxred.io.results.saving import load
from jaxred.io.results.writers import MANIFEST, model_variables
from jaxred.io.text.tables import read_table
from jaxred.systems.examples import is_example
from jaxred.systems.names import Nodes
from jaxred.systems.parametric import ParametricSystem
from jaxred.systems.system import System

AnySystem: TypeAlias = System | ParametricSystem
FORMATS = ("edges", "matrix", "spice", "prism", "step")


class _TextFormat(NamedTuple):
    read: Callable[[bytes, Account], AnySystem]
    name: str | None  # what --format calls it
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern that shows in its first lines


def _read_xml(data: bytes, account: Account) -> AnySystem:
    if account.options.encoding:
        # XML names its own encoding, which no longer holds once the text has been converted.
        data = re.sub(rb"\A<\?xml.*?>", b"", data)
    graph = read_xml_graph(account.path, data)
    if "jaxred" not in graph.data:
        return graph_system(graph, account)
    with reading(account.path, "a result saved by jaxred"):
        saved = from_json(graph.data["jaxred"])
    account.say("Read a saved model.")
    return variables_system(model_variables(saved), account, saved=True)


def _read_table(data: bytes, account: Account) -> AnySystem:
    """A curve, a square matrix or an edge list."""
    table = read_table(data, account)
    account.take("format")
    if account.options.format == "step":
        return read_curve(table)
    if (variables := square_table(table)) is not None:
        return variables_system(variables, account)
    return read_edge_list(table)


_NETLIST = _TextFormat(
    read_netlist,
    "spice",
    (".cir", ".sp", ".spi", ".spice", ".ckt", ".subckt", ".sub", ".lib"),
    # A dot command, or a capacitor whose value has a unit.
    rb"(?im)^\s*\.(subckt|ends?|tran|ac|op|ic|include)\b|^c\w* +\S+ +\S+ +[\d.]+[munpf]f?\s*$",
)
# The first that fits is taken. Text that fits none is a table.
_TEXT_FORMATS = (
    _TextFormat(_read_xml, None, (".graphml", ".gexf", ".xml"), rb"<graphml|<gexf|\A\s*<\?xml"),
    _TextFormat(read_gml, None, (".gml",), rb"(?m)^\s*graph\s*\["),
    _TextFormat(read_pajek, None, (), rb"(?im)^\s*\*vertices\s+\d"),
    _NETLIST,
    _TextFormat(read_prism, "prism", (".tra",), rb"\A([dc]tmc\s|# Transitions \()"),
)


def read_system(
    path: PathLike,
    /,
    *,
    inputs: Nodes | None = None,
    outputs: Nodes | None = None,
    dynamics: str | None = None,
    leak: float | None = None,
    negate: bool = False,
    **options: Option,
) -> Any:
    """Read a system or a graph from a file, a folder, or an example's name such as "heat:100".

    Args:
        path: any format of the manual, gzipped or not; "-" is standard input.
        inputs, outputs: the nodes of the ports, for a graph or a file without B or C.
        dynamics: "flow" (the default) or "consensus", for a graph.
        leak: the rate at which every node of a graph loses its content.
        negate: take -A, for a Laplacian or an admittance matrix.
        options: what an ambiguous file leaves open, named like the flags: `format`, `directed`,
            `source`, `target`, `weight`, `invert_weights`, `header`, `delimiter`, `decimal`,
            `comments`, `cluster_attribute`, `chain`, `dt`, `encoding`, `subcircuit`, `struct`,
            `mass`, `mirror`, `cooling`. `ranges={"h": (500, 5e4)}` and `at={"h": 3000}` are for
            parameters. `ignore=["M"]` names things in the file that are no part of the system.

    Returns:
        A `System`, or a `ParametricSystem` if some parameter is left open. Its `notes` say how
        the file was read.
    """
    options |= {"inputs": inputs, "outputs": outputs, "dynamics": dynamics, "leak": leak}
    return read_with_account(Account(Path(path), ReadOptions(negate=negate or None, **options)))


def read_with_account(account: Account) -> AnySystem:
    """The system at the account's path, with the account's notes before its own."""
    options = account.options
    if options.format is not None:
        check_choice("--format", options.format, FORMATS)
    if options.chain is not None:
        check_choice("--chain", options.chain, CHAINS)
    if options.dt is not None:
        check_number("--dt (dt=)", options.dt, 0, np.inf, closed=True)
    if options.cooling and options.format is None:
        account.options = dataclasses.replace(options, format="step")
    system = _read(account)
    account.close()
    noted = system.constant if isinstance(system, ParametricSystem) else system
    noted.notes = (*account.notes, *noted.notes)
    return system


def _read(account: Account) -> AnySystem:
    path = account.path
    if is_example(str(path)):
        return example_system(str(path), account)
    if files := file_set(path):
        return _read_files(files, account)
    if str(path) != "-" and not os.path.exists(path):
        raise InputError(
            f"{str(path)[:200]} does not exist, and is not an example such as heat:100"
        )
    # A PETSc file is mapped into memory, unless it is gzipped or piped.
    data = b"" if is_petsc_binary(path) else read_bytes(path)
    if not data or is_petsc_data(data):
        return variables_system(read_rows(path, data=data), account)
    refuse_foreign(path, data, format_is_given=account.options.format is not None)
    wanted = partial(is_needed, mass=account.options.mass)
    if (variables := binary_variables(path, data, "A", wanted)) is not None:
        return variables_system(variables, account, saved="jaxred" in variables)
    limits.check_text(str(path), len(data))
    return _read_text(in_utf8(data, path, account.options.encoding), account)


def _read_files(files: dict[str, Path], account: Account) -> AnySystem:
    """A matrix in each file."""
    variables, folder = read_file_set(files, account), next(iter(files.values())).parent
    if not os.path.exists(folder / MANIFEST) or files.get("A") != folder / "A.mtx":
        return variables_system(variables, account)
    # The names and the parameters of a saved model are only in its record. The file of A then
    # holds just one point of the ranges.
    result = load(folder)
    recorded = model_variables(result)
    merged = variables | recorded if result.family else recorded | variables
    return variables_system(merged, account, saved=True)


def _read_text(data: bytes, account: Account) -> AnySystem:
    asked, suffix, head = account.options.format, suffix_of(account.path), beginning(data)
    for known in _TEXT_FORMATS:
        recognised = suffix in known.suffixes or re.search(known.signature, head)
        if (asked == known.name) if asked else recognised:
            account.take("format")
            return known.read(data, account)
    return _read_table(data, account)


def source_files(source: PathLike, encoding: str | None) -> list[Path]:
    """The files that reading `source` opens, so that no output is written over one."""
    if is_example(str(source)):
        return []
    path = Path(source)
    files = [path, *file_set(path).values()]
    if suffix_of(path) == ".tra" and (labels := labels_beside(path)):
        files.append(labels)
    if suffix_of(path) in _NETLIST.suffixes and os.path.isfile(path):
        data = in_utf8(read_bytes(path), path, encoding)
        files += read_cards(data, Account(path, ReadOptions(encoding=encoding))).included
    return files
