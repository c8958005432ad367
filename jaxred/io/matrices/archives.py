"""Variables from NumPy's .npz and .npy files. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.matrices.matlab import checked_sparse


def read_npy(name: str, file: IO[bytes], size: int) -> np.ndarray:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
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


def read_npz(data: bytes, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """Every variable by name. Those not `wanted` are not loaded, and are None."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {
            info.filename.removesuffix(".npy"): info
            for info in archive.infolist()
            if info.filename.endswith(".npy")
        }
        if not members:
            raise InputError(
                "this is a zip archive with no NumPy arrays. Unpack it; save a spreadsheet as CSV"
            )
        total = sum(info.file_size for info in members.values())
        limits.check_limit("the decompressed size", total, limits.DECOMPRESSED_BYTES)

        def load(name: str) -> np.ndarray:
            with archive.open(members[name]) as file:
                return read_npy(name, file, members[name].file_size)

        def sparse(name: str, prefix: str) -> Any:
            shape = tuple(map(int, load(prefix + "shape")))
            limits.check_shape(name, shape, dense=False)
            values = load(prefix + "data")
            kind = (
                load(prefix + "format").astype(str).item()
                if prefix + "format" in members
                else "csr"
            )
            if prefix + "row" in members:
                return sp.coo_array((values, (load(prefix + "row"), load(prefix + "col"))), shape)
            if kind not in ("csr", "csc"):
                raise InputError(
                    f"{name} is in the sparse format {kind}; save it as CSR, CSC or COO"
                )
            parts = (values, load(prefix + "indices"), load(prefix + "indptr"))
            return checked_sparse(name, getattr(sp, f"{kind}_array")(parts, shape=shape))

        if {"format", "shape", "data"} <= members.keys():
            return {"A": sparse("A", "")}
        variables: dict[str, Any] = {name: load(name) if wanted(name) else None for name in members}
        for member in members:
            name = member.removesuffix("_data")
            if name != member and wanted(name):
                variables[name] = sparse(name, f"{name}_")
        return variables
