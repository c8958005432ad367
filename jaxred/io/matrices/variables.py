"""Named matrices from a file of any matrix format."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.files import reading, suffix_of
from jaxred.io.matrices.archives import read_npy, read_npz
from jaxred.io.matrices.market import is_market, read_market
from jaxred.io.matrices.matlab import HDF5_SIGNATURE, Unreadable, read_mat
from jaxred.io.parameters import is_of_a_parameter

_SYSTEM_VARIABLES = {*"abcdemwpq", "adjacency", "ts", "dt", "clusters", "node_names", "jaxred"}


def _of_a_system(name: str) -> bool:
    return name.lower() in (*_SYSTEM_VARIABLES, "x0") or is_of_a_parameter(name)


def binary_variables(
    path: Path, data: bytes, lone: str, wanted: Callable[[str], bool] = _of_a_system
) -> dict[str, Any] | None:
    """The variables, or None if this is no matrix file. A file of one matrix calls it `lone`."""
    suffix = suffix_of(path)
    if data.startswith(b"PK") and (suffix == ".npz" or data[2:4] == b"\x03\x04"):
        with reading(path, "an .npz archive"):
            return read_npz(data, wanted)
    if data.startswith(b"\x93NUMPY"):
        with reading(path, "an .npy file"):
            return {lone: read_npy(lone, io.BytesIO(data), len(data))}
    if is_market(data):
        return {lone: read_market(path, data)}
    if data.startswith((b"MATLAB", HDF5_SIGNATURE)) or suffix == ".mat":
        with reading(path, "a MAT file"):
            return read_mat(data, wanted)
    if suffix in (".npz", ".npy", ".mtx"):
        raise InputError(f"{path} is damaged or not a {suffix} file: it does not begin like one")
    if suffix in (".pkl", ".pickle", ".gpickle") or data[:2] in (b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which jaxred never loads; save it as .mat or .npz")
    return None


def pick(variables: dict[str, Any], name: str) -> Any:
    """A variable by name, preferring the exact case; None if it is absent or empty."""
    spellings = [name, *(key for key in variables if key.lower() == name.lower())]
    value = next((variables[key] for key in spellings if variables.get(key) is not None), None)
    value = Unreadable("a struct") if isinstance(value, dict) else value
    if isinstance(value, Unreadable):
        if name in variables and name in ("A", "B", "C", "D", "E", "clusters"):
            raise InputError(f"the variable {name} is {value.kind}; save it as a plain array")
        return None
    if value is None or 0 in value.shape:
        return None
    if name == "clusters" and sp.issparse(value):
        limits.check_shape(name, value.shape, dense=True)
        return value.toarray()
    return value
