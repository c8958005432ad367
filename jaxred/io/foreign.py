"""Formats that jaxred does not read, so that a refusal can name them and the way out."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxred.errors import InputError
from jaxred.io.files import suffix_of

_CSV = "Save it as CSV"
_EDGES = "Convert it to an edge list or GraphML"
_MATRICES = "Export its matrices as MAT, .npz or Matrix Market"


class _Foreign(NamedTuple):
    name: str
    remedy: str
    signature: bytes | None  # a pattern that shows in its first lines
    suffixes: tuple[str, ...] = ()


# These would pass for a table of numbers, so they are refused whatever --format says.
_UNMISTAKABLE = (
    _Foreign(
        "a raw T3Ster log, in microseconds and counts of its converter",
        "Export Zth against the time in seconds from the T3Ster software, and give --format step",
        rb"(?i)\A\W*T3Ster\W+TIME RESPONSE",
    ),
    _Foreign(
        "in Octave's own format",
        "In Octave, save it again with: save -v7 FILE.mat",
        rb"\A(# Created by Octave|Octave-1-[LB])|^# name: \w+\s+# type: ",
    ),
)
_LIKELY = (
    _Foreign(
        "a spreadsheet",
        _CSV,
        rb"\APK.*(xl/|opendocument\.spreadsheet)|\A\xd0\xcf\x11\xe0",
        (".xlsx", ".xlsm", ".xls", ".ods", ".numbers"),
    ),
    _Foreign(
        "SPEF chip parasitics",
        "Export the net as a SPICE netlist of R and C",
        rb"^\s*\*SPEF\b",
        (".spef",),
    ),
    _Foreign("a TNTP traffic network", _EDGES, rb"^\s*<NUMBER OF (ZONES|NODES|LINKS)>", (".tntp",)),
    _Foreign(
        "a Graphviz DOT graph", _EDGES, rb"^\s*(strict\s+)?(di)?graph\b[^\n\[]*\s*\{", (".gv",)
    ),
    _Foreign("a DIMACS graph", _EDGES, rb"^p (sp|edge|col|max|min) \d+ \d+"),
    _Foreign("a UCINET DL graph", _EDGES, rb"(?i)\A\s*dl\b[\s,]*n\s*="),
    _Foreign("a LEDA graph", _EDGES, rb"^LEDA\.GRAPH"),
    _Foreign("an adjacency list", _EDGES, None, (".adjlist", ".metis", ".tgf")),
    _Foreign("a MATPOWER case", _MATRICES, rb"^function mpc\b"),
    _Foreign(
        "a Harwell-Boeing matrix",
        _MATRICES,
        rb"^[RPCrpc][SUHZRsuhzr][Aa] {8,}\d+ +\d+ +\d+",
        (".rua", ".rsa", ".hb"),
    ),
    _Foreign(
        "a Touchstone file", _MATRICES, rb"(?i)^#\s*[kmg]?hz\s+[syz]\b", (".s1p", ".s2p", ".s4p")
    ),
    _Foreign(
        "a mesh",
        f"Assemble it first. {_MATRICES}",
        rb"\A(\$MeshFormat|# vtk DataFile|ply\r?\n)",
        (".msh", ".vtk", ".vtu", ".stl"),
    ),
    _Foreign("a Parquet or Arrow table", _CSV, rb"\A(PAR1|ARROW1)", (".parquet",)),
    _Foreign("an SQLite database", _CSV, rb"\ASQLite format"),
    _Foreign(
        "compressed with bzip2, xz, zstd or 7-Zip",
        "Unpack it, or use gzip",
        rb"\A(BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf)",
    ),
    _Foreign("a PDF", _CSV, rb"\A%PDF"),
    _Foreign("an HTML page", _CSV, rb"(?i)\A\s*<(!doctype html|html|table)"),
    _Foreign("JSON", _EDGES, rb"\A\s*[\[{]\s*[\[{\"\d\]}-]", (".json", ".cyjs")),
)


def refuse_foreign(path: Path, data: bytes, *, format_is_given: bool = False) -> None:
    """Refuse a file of one of these formats. --format overrules a guess that could be wrong."""
    for name, remedy, signature, suffixes in _UNMISTAKABLE + (() if format_is_given else _LIKELY):
        begins_so = signature and re.search(signature, data[:4000], re.MULTILINE | re.DOTALL)
        if begins_so or suffix_of(path) in suffixes:
            raise InputError(f"{path} is {name}, which jaxred does not read. {remedy}")
