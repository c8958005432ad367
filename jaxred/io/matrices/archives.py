"""Variables from NumPy's .npz and .npy files. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.matrices.variables import Unread, Value, checked_sparse

# A sparse matrix A is stored as the arrays A_data, A_indices and so on.
_SPARSE_PARTS = ("data", "indices", "indptr", "row", "col", "shape", "format")


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def read_npy(name: str, file: IO[bytes], size: int) -> np.ndarray:
    """The array in a file of `size` bytes. Its claimed shape is checked before it is allocated."""
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} is a pickled object, which jaxred never loads. Save a sparse matrix as the "
            f"arrays {name}_data, {name}_indices, {name}_indptr and {name}_shape, or use a MAT file"
        )
    if len(shape) > 1:
        limits.check_shape(name, shape, dense=True)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"{name} claims the shape {shape}, but holds {size} bytes")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


class _Archive:
    """The members of an .npz file, by name."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self.file = file
        arrays = (info for info in file.infolist() if info.filename.endswith(".npy"))
        self.members = {info.filename.removesuffix(".npy"): info for info in arrays}
        if not self.members:
            raise InputError(
                "this is a zip archive with no NumPy arrays. Unpack it; save a spreadsheet as CSV"
            )
        total = sum(info.file_size for info in self.members.values())
        limits.check_limit("the decompressed size", total, limits.DECOMPRESSED_BYTES)

    def array(self, name: str) -> np.ndarray:
        with self.file.open(self.members[name]) as file:
            return read_npy(name, file, self.members[name].file_size)

    def variable(self, name: str, wanted: bool) -> np.ndarray | Unread:
        with self.file.open(self.members[name]) as file:
            shape, dtype = _header(file)
        # Names are often saved as objects. They are not worth refusing the file for.
        if dtype.hasobject and (name.endswith("_names") or not wanted):
            return Unread(shape, "a pickled object")
        return self.array(name) if wanted else Unread(shape)

    def sparse(self, name: str, prefix: str, wanted: bool) -> sp.sparray | Unread:
        shape = tuple(map(int, self.array(prefix + "shape")))
        if not wanted:
            return Unread(shape)
        limits.check_shape(name, shape, dense=False)
        values = self.array(prefix + "data")
        if prefix + "row" in self.members:
            places = self.array(prefix + "row"), self.array(prefix + "col")
            return sp.coo_array((values, places), shape)
        kind = "csr"
        if prefix + "format" in self.members:
            kind = self.array(prefix + "format").astype(str).item()
        if kind not in ("csr", "csc"):
            raise InputError(f"{name} is in the sparse format {kind}; save it as CSR, CSC or COO")
        parts = values, self.array(prefix + "indices"), self.array(prefix + "indptr")
        compressed = sp.csr_array if kind == "csr" else sp.csc_array
        return checked_sparse(name, compressed(parts, shape=shape))


def read_npz(data: bytes, wanted: Callable[[str], bool]) -> dict[str, Value]:
    """Every variable by name: an array, a sparse matrix, or `Unread` if it is not `wanted`."""
    with zipfile.ZipFile(io.BytesIO(data)) as file:
        archive = _Archive(file)
        names = list(archive.members)
        if {"format", "shape", "data"} <= {*names}:  # as `scipy.sparse.save_npz` writes
            return {"A": archive.sparse("A", "", wanted=True)}
        stems = [name.removesuffix("_data") for name in names if name.endswith("_data")]
        sparse = [stem for stem in stems if f"{stem}_shape" in names or wanted(stem)]
        parts = {f"{stem}_{part}" for stem in sparse for part in _SPARSE_PARTS}
        return {
            **{name: archive.variable(name, wanted(name)) for name in names if name not in parts},
            **{stem: archive.sparse(stem, f"{stem}_", wanted(stem)) for stem in sparse},
        }
