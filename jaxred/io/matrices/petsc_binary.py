"""PETSc's binary files, of which a process may read only its own rows.

Such a file is a row of objects in big-endian numbers. Each begins with a code for its class and its
size. A sparse matrix goes on with the lengths of its rows, its column indices and its values.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.files import reading
from jaxred.io.matrices.variables import Matrix

_MATRIX, _VECTOR, _INDICES = 1211216, 1211214, 1211218
_DENSE = -1
_CHUNK = 2**22
_ORDER = "A, B and C in that order, and then perhaps the clusters"


def _index_type(head: bytes) -> str | None:
    """The integer type of a file that begins so, of 32 or 64 bits; or None if it is not PETSc's."""
    for code, width in ((">i4", 4), (">i8", 8)):
        if int.from_bytes(head[:width], "big") in (_MATRIX, _VECTOR, _INDICES):
            return code
    return None


def is_petsc_data(data: bytes) -> bool:
    return _index_type(data[:8]) is not None


def is_petsc_binary(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with reading(path, "a PETSc binary file"), path.open("rb") as file:
        return is_petsc_data(file.read(8))


class Stored(NamedTuple):
    """A matrix or a vector, mapped from its file."""

    shape: tuple[int, ...]
    values: np.ndarray
    lengths: np.ndarray | None = None  # of the rows of a sparse matrix
    columns: np.ndarray | None = None

    def rows(self, rows: range) -> sp.csr_array:
        """Some of its rows. A vector counts as one column."""
        if self.lengths is None or self.columns is None:
            dense = self.values.reshape(self.shape[0], -1)[rows.start : rows.stop]
            return sp.csr_array(dense.astype(float))
        starts = np.append(0, np.cumsum(self.lengths[rows.start : rows.stop], dtype=np.int64))
        first = int(self.lengths[: rows.start].sum(dtype=np.int64))
        part = slice(first, first + starts[-1])
        entries = self.values[part].astype(float), self.columns[part].astype(np.int64), starts
        matrix = sp.csr_array(entries, (len(rows), self.shape[1]))
        matrix.check_format()
        return matrix

    def transposed_rows(self, rows: range) -> np.ndarray:
        """Some rows of its transpose, for a matrix with few rows. A vector counts as one row."""
        if self.lengths is None or self.columns is None:
            dense = self.values.reshape(-1, self.shape[-1])
            return dense[:, rows.start : rows.stop].T.astype(float)
        result, ends = np.zeros((len(rows), self.shape[0])), np.cumsum(self.lengths)
        for first in range(0, len(self.columns), _CHUNK):
            columns = self.columns[first : first + _CHUNK]
            if columns.min() < 0 or columns.max() >= self.shape[1]:
                raise ValueError("a column index is out of range")
            at = np.flatnonzero((columns >= rows.start) & (columns < rows.stop))
            where = columns[at] - rows.start, np.searchsorted(ends, first + at, "right")
            np.add.at(result, where, self.values[first + at])
        return result


def stored_objects(path: Path, content: bytes = b"") -> list[Stored]:
    """The objects of a file, or of its `content` if that is given. Nothing large is read yet."""
    data = np.frombuffer(content, np.uint8) if content else np.memmap(path, mode="r")
    index = _index_type(bytes(data[:8])) or ">i4"
    found, at = [], 0

    def take(code: str, count: int) -> np.ndarray:
        nonlocal at
        begin, at = at, at + np.dtype(code).itemsize * count
        if count < 0 or at > len(data):
            raise ValueError("it ends too soon")
        return np.asarray(data[begin:at]).view(code)

    while at < len(data):
        kind, size = map(int, take(index, 2))
        if kind in (_VECTOR, _INDICES):
            found.append(Stored((size,), take(">f8" if kind == _VECTOR else index, size)))
            continue
        if kind != _MATRIX:
            raise ValueError("it holds something other than real matrices and vectors")
        width, entries = map(int, take(index, 2))
        if min(size, width) < 1:
            raise ValueError("a matrix is empty")
        if entries == _DENSE:
            found.append(Stored((size, width), take(">f8", size * width)))
            continue
        lengths, columns = take(index, size), take(index, entries)
        if lengths.min() < 0 or lengths.sum(dtype=np.int64) != entries:
            raise ValueError("the lengths of the rows do not add up")
        found.append(Stored((size, width), take(">f8", entries), lengths, columns))
    return found


def read_rows(
    path: Path, share: Callable[[int], range] = range, data: bytes = b""
) -> dict[str, Matrix]:
    """A, and B, C and the clusters as far as the file has them, for the nodes `share(n)` only."""
    with reading(path, "a PETSc binary file"):
        objects = stored_objects(path, data)
        n = _checked_size(path, [stored.shape for stored in objects])
        rows = share(n)
        for ports in objects[1:3]:
            count = math.prod(ports.shape) // n
            limits.check_limit("the number of ports", count, limits.PORTS)
            limits.check_shape("the ports", (len(rows), count), dense=True)
        variables = {"A": objects[0].rows(rows)}
        if len(objects) > 1:
            variables["B"] = objects[1].rows(rows).toarray()
        if len(objects) > 2:
            variables["C"] = objects[2].transposed_rows(rows).T
        if len(objects) > 3:
            variables["clusters"] = objects[3].values[rows.start : rows.stop].astype(float)
        return variables


def _checked_size(path: Path, shapes: list[tuple[int, ...]]) -> int:
    """The number of nodes, if these are the shapes of A, and perhaps of B, C and the clusters."""
    n = shapes[0][0]
    fits = (
        shapes[0] == (n, n)
        and all(B[0] == n for B in shapes[1:2])
        and all(C[-1] == n for C in shapes[2:3])
        and shapes[3:] in ([], [(n,)])
    )
    if not fits:
        raise InputError(f"{path} must hold {_ORDER}, but its objects have the shapes {shapes}")
    return n
