"""Saving and loading results."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from jaxred.errors import InputError, printable
from jaxred.io.export.c_code import check_c, write_c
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
from jaxred.io.matrices.variables import binary_variables
from jaxred.io.options import flag_of
from jaxred.io.results.records import FORMAT_VERSION, from_json, from_record, to_json, to_record
from jaxred.io.export.spice import check_netlist, write_netlist
from jaxred.io.graphs.xml_graphs import read_xml_graph
from jaxred.pipeline.result import Result
from jaxred.text import compact_array

_MARKET = ("A", "B", "C", "D", "clusters", "capacities", "Ts")
_MANIFEST = "result.json"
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
    if result.family is not None:
        # Other programs, and read_system, then find A + h A_h as in any file of a family.
        arrays["A"], slopes = result.family.affine()
        arrays |= {f"A_{name}": x for name, x in slopes.items()}
        arrays |= {f"range_{name}": np.array(x) for name, x in result.family.ranges.items()}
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


class _Format(NamedTuple):
    write: Callable[..., None]
    options: tuple[str, ...] = ()
    # Refuses a model by its sampling time and its parameters, which are known before the fit.
    check: Callable[..., None] = lambda dt, parameters: None


_FORMATS = {
    ".mat": _Format(_write_mat),
    ".npz": _Format(_write_npz),
    ".mtx": _Format(_write_market),
    ".graphml": _Format(_write_graphml),
    ".c": _Format(write_c, ("sample_time", "at"), check_c),
    **dict.fromkeys(
        (".cir", ".sp", ".spice", ".subckt"), _Format(write_netlist, ("pins", "at"), check_netlist)
    ),
}


def _is_ours(manifest: Path) -> bool:
    return manifest.is_file() and b'"format_version"' in manifest.read_bytes()


def writes_folder(path: PathLike) -> bool:
    suffix = Path(path).suffix.lower()
    return (
        suffix == ".mtx"
        if suffix in _FORMATS
        else str(path).endswith(("/", "\\")) or os.path.isdir(path)
    )


def format_of(path: PathLike) -> _Format:
    suffix = ".mtx" if writes_folder(path) else Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"cannot tell the format of {path}: end it in .mat, .npz, .graphml, .cir or .c, "
            "or in .mtx or / for a Matrix Market folder"
        )
    return _FORMATS[suffix]


def check_output(path: PathLike, protected: Iterable[Path] = (), **options: Any) -> _Format:
    """The format of a path, if it may be written, and with these options."""
    target, chosen = Path(path), format_of(path)
    check_destination(target, protected, folder=writes_folder(path))
    if target.is_dir():
        present = {file.name for file in target.iterdir() if file.suffix != ".html"}
        if present and not _is_ours(target / _MANIFEST):
            raise InputError(f"the folder {target} holds other files; choose a new one")
        for name in _OURS:
            check_writable(target / name)
    for name in options.keys() - chosen.options:
        ending = next(key for key, x in _FORMATS.items() if name in x.options)
        raise InputError(
            f"{flag_of(name)} ({name}=) is for a file that ends in {ending}, not {target}"
        )
    return chosen


def save(
    result: Result,
    path: PathLike,
    *,
    pins: str | None = None,
    sample_time: float | None = None,
    at: Mapping[str, float] | None = None,
) -> None:
    """Write a result, atomically.

    Args:
        result: from `reduce` or `load`.
        path: its ending chooses the format. .mat, .npz and .graphml hold the whole result, as does
            a Matrix Market folder, named with .mtx or /. .cir is the model as a SPICE subcircuit,
            and .c is the model as the C function `net_step`.
        pins: "nodes" makes a subcircuit of plain resistors and capacitors, whose pins are the
            inputs, then each output that is no input's own, then the reference.
        sample_time: the time that one step of the C function takes.
        at: a value for each parameter, to export one point of a parametric model.
    """
    if not isinstance(result, Result):
        raise InputError(f"save takes a Result and then a path, not {type(result).__name__}")
    options: dict[str, Any] = {"pins": pins, "sample_time": sample_time, "at": at}
    options = {name: x for name, x in options.items() if x is not None}
    chosen = check_output(path, **options)
    if options.pop("at", None) is not None:
        result = replace(result, model=result.at(**(at or {})), family=None)
    chosen.check(result.dt, [*(result.family.ranges if result.family else ())], **options)
    with staged(Path(path)) as scratch:
        chosen.write(result, scratch, **options)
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
        variables = binary_variables(
            path, data, "A", lambda name: not (name.endswith("_names") or name.startswith("A_"))
        )
        if not variables or "jaxred" not in variables:
            raise NotAResultError(
                f"{path} is not a result saved by jaxred; read_system reads systems"
            )
        return from_record(variables, json.loads(variables["jaxred"].item()))
