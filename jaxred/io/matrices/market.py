"""One Matrix Market file. SciPy's reader is not used, as it stops silently at a bad token."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.io.files import beginning, decode, reading
from jaxred.io.matrices.entries import indices_from_one, mirrored, number_rows
from jaxred.io.matrices.variables import Matrix

# How many numbers make up a value.
_FIELDS = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
# What the entry across the diagonal is multiplied by.
_SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Banner(NamedTuple):
    is_dense: bool
    field: str
    mirror: int  # one of the values of `_SYMMETRIES`


def is_market(data: bytes) -> bool:
    return re.match(rb"(?i)\s*%+ *matrixmarket", beginning(data)) is not None


def declared_shape(data: bytes) -> tuple[int, int] | None:
    """The shape that the beginning of a Matrix Market file declares."""
    sizes = re.search(rb"(?m)^\s*(\d+)[ \t]+(\d+)", data.replace(b"\0", b""))
    return (int(sizes[1]), int(sizes[2])) if sizes and is_market(data) else None


def read_market(path: Path, data: bytes) -> Matrix:
    """The matrix of a file: dense for the layout "array", and otherwise sparse."""
    with reading(path, "a Matrix Market file"):
        text = decode(data, path)[0].lstrip().replace("\r", "\n").lower()
        first_line, _, text = text.partition("\n")
        banner = _banner(first_line)
        sizes, _, body = re.sub(r"%.*", "", text).lstrip().partition("\n")
        rows, columns, *count = map(int, sizes.split())
        limits.check_shape(path.name, (rows, columns), dense=banner.is_dense)
        width = _FIELDS[banner.field]
        if banner.is_dense:
            entries = rows * (rows + banner.mirror) // 2 if banner.mirror else rows * columns
            body = "\n".join(body.split()) if width == 1 else body
        else:
            (entries,) = count
            width += 2
        if entries > len(body) or min(rows, columns) < 1 or (banner.mirror and rows != columns):
            raise ValueError(f"it claims {entries:,} entries of a {rows:,}-by-{columns:,} matrix")
        table = number_rows(body, width)
        if len(table) != entries:
            raise ValueError(f"it claims {entries:,} entries, and has {len(table):,}")
        return _matrix(table, (rows, columns), banner)


def _banner(line: str) -> _Banner:
    words = line.lstrip("% ").split()
    _, kind, layout, field, symmetry = words if len(words) == 5 else [""] * 5
    known = layout in ("array", "coordinate") and field in _FIELDS and symmetry in _SYMMETRIES
    if kind != "matrix" or not known or (layout, field) == ("array", "pattern"):
        raise ValueError(f"{line[:80]!r} is no banner that the format has")
    return _Banner(layout == "array", field, _SYMMETRIES[symmetry])


def _matrix(table: np.ndarray, shape: tuple[int, int], banner: _Banner) -> Matrix:
    values = np.ones(len(table)) if banner.field == "pattern" else table[:, -1]
    if banner.field == "complex":
        values = table[:, -2] + 1j * values
    if "integer" in banner.field and (values % 1).any():
        raise ValueError(f"its banner says integer, and it has {values[values % 1 != 0][0]:g}")
    if banner.is_dense and not banner.mirror:
        return values.reshape(shape[::-1]).T
    if banner.is_dense:  # the lower triangle, column by column
        columns, rows = np.triu_indices(shape[0], banner.mirror < 0)
    else:
        rows, columns = indices_from_one(table[:, :2].T)
    matrix = sp.coo_array((values, (rows, columns)), shape=shape)
    if not banner.mirror:
        return matrix
    return mirrored(_each_pair_once(matrix, banner.mirror), banner.mirror)


def _each_pair_once(matrix: sp.coo_array, sign: int) -> sp.coo_array:
    """One entry for each pair of a symmetric matrix, of which some programs list both triangles."""
    if not ((matrix.row > matrix.col).any() and (matrix.row < matrix.col).any()):
        return matrix
    matrix.sum_duplicates()
    rows, columns, values = matrix.row, matrix.col, matrix.data
    pairs = np.maximum(rows, columns) * np.int64(matrix.shape[0]) + np.minimum(rows, columns)
    _, first, pair = np.unique(pairs, return_index=True, return_inverse=True)
    below = np.where(rows < columns, sign * values.conj(), values)
    if (below != below[first][pair]).any():
        raise ValueError("it is declared symmetric, and lists two triangles that differ")
    return sp.coo_array((values[first], (rows[first], columns[first])), shape=matrix.shape)
