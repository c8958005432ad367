"""Matrix Market files, alone or as a set."""

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.io.files import decode, read_bytes, reading

# A.mtx, base.A, base.A.mtx or base_A.mtx; outputs may be split over C1, C2 and so on.
_MEMBER = re.compile(
    r"(?:(?P<base>.+)[._](?=\w+\.mtx)|(?P<bare>.+)\.|(?=\w+\.mtx))"
    r"(?P<role>[abdem]|c\d*|clusters|ts)(?:\.mtx)?(?:\.gz)?",
    re.IGNORECASE,
)
_FIELDS = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
# What the entry across the diagonal is multiplied by.
_SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_market(data: bytes) -> bool:
    return (
        re.match(rb"(?i)(\xef\xbb\xbf|\xff\xfe)?\s*%+ *matrixmarket", data[:80].replace(b"\0", b""))
        is not None
    )


def read_market(path: Path, data: bytes | None = None) -> Any:
    """Every token must be accounted for. SciPy's reader stops at what it does not expect."""
    data = read_bytes(path) if data is None else data
    with reading(path, "a Matrix Market file"):
        banner, _, text = decode(data, path)[0].lstrip().replace("\r", "\n").lower().partition("\n")
        _, kind, layout, field, symmetry = banner.lstrip("% ").split()
        known = layout in ("array", "coordinate") and field in _FIELDS and symmetry in _SYMMETRIES
        if kind != "matrix" or not known or (layout, field) == ("array", "pattern"):
            raise ValueError(f"{banner[:80]!r} is no banner that the format has")
        sizes, _, body = re.sub(r"%.*", "", text).lstrip().partition("\n")
        rows, columns, *count = map(int, sizes.split())
        limits.check_shape(path.name, (rows, columns), dense=layout == "array")
        mirror, width = _SYMMETRIES[symmetry], _FIELDS[field]
        if layout == "coordinate":
            (entries,), width = count, width + 2
        else:
            entries = rows * (rows + mirror) // 2 if mirror else rows * columns
            body = "\n".join(body.split()) if width == 1 else body
        if entries > len(body) or min(rows, columns) < 1 or (mirror and rows != columns):
            raise ValueError(f"it claims {entries:,} entries of a {rows:,}-by-{columns:,} matrix")
        table = _numbers(body, width)
        if len(table) != entries:
            raise ValueError(f"it claims {entries:,} entries, and has {len(table):,}")
        values = np.ones(entries) if field == "pattern" else table[:, -1]
        values = table[:, -2] + 1j * values if field == "complex" else values
        if "integer" in field and (values % 1).any():
            raise ValueError(f"its banner says integer, and it has {values[values % 1 != 0][0]:g}")
        if layout == "array" and not mirror:
            return values.reshape(columns, rows).T
        places = np.triu_indices(rows, mirror < 0)[::-1] if layout == "array" else _places(table)
        matrix = sp.coo_array((values, places), shape=(rows, columns))
        return _mirrored(matrix, mirror) if mirror else matrix


def _numbers(body: str, width: int) -> np.ndarray:
    def parsed(text: str) -> np.ndarray:
        return np.loadtxt(io.StringIO(text), comments=None, ndmin=2)

    if not body.strip():
        return np.zeros((0, width))
    try:
        table = parsed(body)
    except ValueError:
        # Fortran writes 2.5D-03, and drops the letter from an exponent of three digits.
        body = re.sub(
            r"(\.\d*)(?=[+-]\d{3}\b)", r"\1e", re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", body)
        )
        number = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
        row = re.compile(rf"\s*({number}(\s+{number}){{{width - 1}}}\s*)?")
        if line := next((x for x in body.split("\n") if not row.fullmatch(x)), None):
            raise ValueError(
                f"{line.strip()[:60]!r} is not a row of {width} plain numbers"
            ) from None
        table = parsed(body)
    if table.shape[1] != width:
        raise ValueError(f"its rows have {table.shape[1]} numbers, and its banner says {width}")
    return table


def _places(table: np.ndarray) -> tuple[np.ndarray, ...]:
    indices = table[:, :2]
    if not ((indices >= 1) & (indices <= limits.NODES) & (np.round(indices) == indices)).all():
        raise ValueError("rows and columns must be whole numbers, counted from 1")
    return tuple(indices.T.astype(np.int32) - 1)


def _mirrored(half: sp.coo_array, sign: int) -> sp.coo_array:
    """The whole of a symmetric matrix. An entry that is listed on both sides counts once."""
    if (half.row > half.col).any() and (half.row < half.col).any():
        half.sum_duplicates()
        pairs = np.maximum(half.row, half.col) * np.int64(half.shape[0]) + np.minimum(
            half.row, half.col
        )
        _, first, pair = np.unique(pairs, return_index=True, return_inverse=True)
        lower = np.where(half.row < half.col, sign * half.data.conj(), half.data)
        if (lower != lower[first][pair]).any():
            raise ValueError("it is declared symmetric, and lists two triangles that differ")
        half = sp.coo_array(
            (half.data[first], (half.row[first], half.col[first])), shape=half.shape
        )
    off = half.row != half.col
    rows, columns = np.append(half.row, half.col[off]), np.append(half.col, half.row[off])
    return sp.coo_array(
        (np.append(half.data, sign * half.data[off].conj()), (rows, columns)), shape=half.shape
    )


def _split(name: str) -> tuple[str, str] | None:
    match = _MEMBER.fullmatch(name)
    return match and (match["base"] or match["bare"] or "", match["role"].upper())


def market_set(path: Path) -> dict[str, Path]:
    """The files of the set that `path` names: a folder, a base name, or the file of A."""
    folder = path if os.path.isdir(path) else path.parent
    named = _split(path.name)
    if not os.path.isdir(folder) or (
        os.path.exists(path) and folder != path and not (named and named[1] == "A")
    ):
        return {}
    sets: dict[str, dict[str, Path]] = {}
    with reading(folder, "a folder"):
        for file in sorted(folder.iterdir()):
            if (parts := _split(file.name)) and file.is_file() and not file.name.startswith("."):
                sets.setdefault(parts[0], {}).setdefault(parts[1], file)
    sets = {base: files for base, files in sets.items() if "A" in files}
    if folder != path:
        return sets.get(named[0] if named and os.path.isfile(path) else path.name, {})
    if len(sets) != 1:
        found = f"holds several sets, {listing(list(sets))}" if sets else "has no A.mtx or NAME.A"
        files = listing(sorted(file.name for file in path.iterdir()))
        raise InputError(f"the folder {path} {found}. Name one of its files: {files}")
    return next(iter(sets.values()))


def read_market_set(files: dict[str, Path]) -> dict[str, Any]:
    variables = {role: read_market(file) for role, file in files.items()}
    numbered = sorted((role for role in files if role[1:].isdigit()), key=lambda r: int(r[1:]))
    rows = [sp.coo_array(variables.pop(role)) for role in numbered]
    if rows and "C" not in variables:
        if len({row.shape[1] for row in rows}) > 1:
            raise InputError(f"{', '.join(numbered)} must all have one column per node")
        variables["C"] = sp.vstack(rows)
    return variables
