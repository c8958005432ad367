"""Saving and loading results."""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxred.errors import InputError, check_choice, printable
from jaxred.io.conversions import to_networkx
from jaxred.io.files import (
    PathLike,
    check_destination,
    check_writable,
    read_bytes,
    reading,
    staged,
    suffix_of,
)
from jaxred.io.matrices import binary_variables
from jaxred.io.records import FORMAT_VERSION, from_json, from_record, to_json, to_record
from jaxred.io.spice_writing import write_netlist
from jaxred.io.xml_graphs import read_xml_graph
from jaxred.pipeline.result import Result
from jaxred.text import compact_array

_MARKET = ("A", "B", "C", "D", "clusters", "capacities", "Ts")
_MANIFEST = "result.json"
NETLISTS = (".cir", ".sp", ".spice", ".subckt")
_OURS = (_MANIFEST, *(f"{name}.mtx" for name in _MARKET))


class NotAResultError(InputError):
    """The file may hold a system, but not a saved result."""


def _variables(result: Result) -> dict[str, Any]:
    arrays, settings = to_record(result)
    # The names and the error are in the JSON; these copies are for other programs.
    names = {
        key: compact_array(settings[key])
        for key in ("cluster_names", "node_names")
        if settings[key]
    }
    return (
        arrays
        | names
        | {
            "relative_h2_error": result.relative_h2_error,
            "format_version": FORMAT_VERSION,
            "jaxred": json.dumps(settings),
        }
    )


def _write_mat(result: Result, path: Path) -> None:
    variables = _variables(result)
    for key in variables.keys() & {"cluster_names", "node_names"}:
        # A cell array is what MATLAB expects, but SciPy writes a long one very slowly.
        if len(variables[key]) <= 100_000:
            variables[key] = variables[key].astype(object)
    scipy.io.savemat(path, variables, appendmat=False, do_compression=True, oned_as="column")


def _write_npz(result: Result, path: Path) -> None:
    with path.open("wb") as file:
        # Names of very uneven length would need a pickle, so those are left to the JSON.
        plain = {k: x for k, x in _variables(result).items() if getattr(x, "dtype", "") != "O"}
        np.savez_compressed(file, **plain)


def _write_market(result: Result, path: Path) -> None:
    path.mkdir()
    arrays = to_record(result)[0]
    for name in _MARKET:
        if name in arrays and arrays[name].size:
            matrix = arrays[name].reshape(len(arrays[name]), -1)
            scipy.io.mmwrite(path / f"{name}.mtx", matrix, symmetry="general")
    (path / _MANIFEST).write_text(to_json(result), encoding="ascii")


def _write_graphml(result: Result, path: Path) -> None:
    import networkx as nx

    graph = to_networkx(result)
    graph.graph["jaxred"] = to_json(result)
    for _, data in graph.nodes(data=True):
        data["label"] = printable(data["label"])
        data["members"] = json.dumps(data["members"])
        for key in ("B", "C"):
            data.update({f"{key}{port}": x for port, x in enumerate(data.pop(key))})
    nx.write_graphml(graph, path)


_WRITERS: dict[str, Callable[[Result, Path], None]] = {
    ".mat": _write_mat,
    ".npz": _write_npz,
    ".mtx": _write_market,
    ".graphml": _write_graphml,
    **dict.fromkeys(NETLISTS, write_netlist),
}


def _is_ours(manifest: Path) -> bool:
    return manifest.is_file() and b'"format_version"' in manifest.read_bytes()


def writes_folder(path: PathLike) -> bool:
    suffix = Path(path).suffix.lower()
    return (
        suffix == ".mtx"
        if suffix in _WRITERS
        else str(path).endswith(("/", "\\")) or os.path.isdir(path)
    )


def check_output(
    path: PathLike, protected: Iterable[Path] = (), pins: str | None = None
) -> Callable[[Result, Path], None]:
    """The writer for a path, if it may be written."""
    target = Path(path)
    suffix = ".mtx" if writes_folder(path) else target.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            f"cannot tell the format of {target}: end it in .mat, .npz, .graphml or .cir, "
            "or in .mtx or / for a Matrix Market folder"
        )
    check_destination(target, protected, folder=suffix == ".mtx")
    if target.is_dir():
        present = {file.name for file in target.iterdir() if file.suffix != ".html"}
        if present and not _is_ours(target / _MANIFEST):
            raise InputError(f"the folder {target} holds other files; choose a new one")
        for name in _OURS:
            check_writable(target / name)
    if pins is None:
        return _WRITERS[suffix]
    check_choice("--pins (pins=)", pins, ("nodes",))
    if suffix not in NETLISTS:
        raise InputError(f"--pins (pins=) is for a netlist, and {target} does not end in .cir")
    return partial(write_netlist, pins=pins)


def save(result: Result, path: PathLike, *, pins: str | None = None) -> None:
    """Write a result, atomically.

    Args:
        result: from `reduce` or `load`.
        path: its ending chooses the format. .mat, .npz and .graphml hold the whole result, as does
            a Matrix Market folder, named with .mtx or /. .cir is the model as a SPICE subcircuit.
        pins: "nodes" makes a subcircuit of plain resistors and capacitors, whose pins are the
            inputs, then each output that is no input's own, then the reference.
    """
    if not isinstance(result, Result):
        raise InputError(f"save takes a Result and then a path, not {type(result).__name__}")
    write = check_output(path, pins=pins)
    with staged(Path(path)) as scratch:
        write(result, scratch)
        if os.path.isdir(path):
            # The folder is replaced as a whole, so what else it holds goes into the new one.
            def ours(folder: str, _: Any) -> tuple[str, ...]:
                return _OURS if Path(folder) == Path(path) else ()

            shutil.copytree(path, scratch, symlinks=True, ignore=ours, dirs_exist_ok=True)


def load(path: PathLike) -> Result:
    """Read back a result that `save` wrote."""
    path = Path(path)
    with reading(path, "a result saved by jaxred"):
        if path.is_dir():
            if not (path / _MANIFEST).exists():
                raise NotAResultError(f"{path} has no {_MANIFEST}, so it is not a saved result")
            return from_json(read_bytes(path / _MANIFEST).decode())
        data = read_bytes(path)
        if suffix_of(path) == ".graphml":
            attributes = read_xml_graph(path, data).data
            if "jaxred" in attributes:
                return from_json(attributes["jaxred"])
        variables = binary_variables(path, data, "A", lambda name: not name.endswith("_names"))
        if not variables or "jaxred" not in variables:
            raise NotAResultError(
                f"{path} is not a result saved by jaxred; read_system reads systems"
            )
        return from_record(variables, json.loads(variables["jaxred"].item()))
