"""Formats that jaxred does not read, so that a refusal can name them."""

import re
from pathlib import Path

from jaxred.errors import InputError
from jaxred.io.files import suffix_of

_CSV = "Save it as CSV"
_EDGES = "Convert it to an edge list or GraphML"
_MATRICES = "Export its matrices as MAT, .npz or Matrix Market"
# The name, how it begins, its suffixes, and what to do.
_FORMATS = (
    (
        "a spreadsheet",
        rb"\APK.*(xl/|opendocument\.spreadsheet)|\A\xd0\xcf\x11\xe0",
        ".xlsx .xlsm .xls .ods .numbers",
        _CSV,
    ),
    (
        "SPEF chip parasitics",
        rb"^\s*\*SPEF\b",
        ".spef",
        "Export the net as a SPICE netlist of R and C",
    ),
    ("a TNTP traffic network", rb"^\s*<NUMBER OF (ZONES|NODES|LINKS)>", ".tntp", _EDGES),
    ("a Graphviz DOT graph", rb"^\s*(strict\s+)?(di)?graph\b[^\n\[]*\s*\{", ".gv", _EDGES),
    ("a DIMACS graph", rb"^p (sp|edge|col|max|min) \d+ \d+", "", _EDGES),
    ("a UCINET DL graph", rb"(?i)\A\s*dl\b[\s,]*n\s*=", "", _EDGES),
    ("a LEDA graph", rb"^LEDA\.GRAPH", "", _EDGES),
    ("an adjacency list", None, ".adjlist .metis .tgf", _EDGES),
    ("a MATPOWER case", rb"^function mpc\b", "", _MATRICES),
    (
        "a Harwell-Boeing matrix",
        rb"^[RPCrpc][SUHZRsuhzr][Aa] {8,}\d+ +\d+ +\d+",
        ".rua .rsa .hb",
        _MATRICES,
    ),
    ("a Touchstone file", rb"(?i)^#\s*[kmg]?hz\s+[syz]\b", ".s1p .s2p .s4p", _MATRICES),
    (
        "a mesh",
        rb"\A(\$MeshFormat|# vtk DataFile|ply\r?\n)",
        ".msh .vtk .vtu .stl",
        "Assemble it first. " + _MATRICES,
    ),
    ("a Parquet or Arrow table", rb"\A(PAR1|ARROW1)", ".parquet", _CSV),
    ("an SQLite database", rb"\ASQLite format", "", _CSV),
    (
        "compressed with bzip2, xz, zstd or 7-Zip",
        rb"\A(BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf)",
        "",
        "Unpack it, or use gzip",
    ),
    ("a PDF", rb"\A%PDF", "", _CSV),
    ("an HTML page", rb"(?i)\A\s*<(!doctype html|html|table)", "", _CSV),
    ("JSON", rb"\A\s*[\[{]\s*[\[{\"\d\]}-]", ".json .cyjs", _EDGES),
)


def refuse_foreign(path: Path, data: bytes) -> None:
    for name, start, suffixes, remedy in _FORMATS:
        begins_so = start and re.search(start, data[:4000], re.MULTILINE | re.DOTALL)
        if begins_so or suffix_of(path) in suffixes.split():
            raise InputError(f"{path} is {name}, which jaxred does not read. {remedy}")
