"""Variables from MAT files, v4 to v7.3."""

import io
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError
from jaxred.text import compact_array

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATRIX, _COMPRESSED = 14, 15
_FUNCTION, _OBJECT = 16, 17
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


class Unreadable(NamedTuple):
    """A variable that is no matrix. That is an error only if the variable is needed."""

    kind: str


def read_mat(data: bytes, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """Every variable by name, with a dict for a struct. Those not `wanted` are None."""
    if HDF5_SIGNATURE in (data[:8], data[512:520]):
        return _read_hdf5(data, wanted)
    objects: list[str] = []
    if data[126:128] in (b"IM", b"MI"):
        order = "<" if data[126:128] == b"IM" else ">"
        data, objects = _without_objects(data, order)
        _check_elements(memoryview(data)[128:], order, [0])
    listed = scipy.io.whosmat(io.BytesIO(data))
    names = [name for name, _, _ in listed]
    chosen = []
    for name, shape, kind in listed:
        if wanted(name) or (kind == "struct" and shape == (1, 1)):
            if kind != "char":
                limits.check_shape(name, shape, dense=kind not in ("sparse", "logical"))
            chosen.append(name)
    loaded = (
        scipy.io.loadmat(io.BytesIO(data), variable_names=chosen, spmatrix=False) if chosen else {}
    )

    def variable(name: str, value: Any) -> Any:
        if (fields := value.dtype.names) and value.shape == (1, 1):
            return {key: variable(key, value[0, 0][key]) for key in fields}
        return _plain(name, value) if wanted(name) else None

    unread = dict.fromkeys(names) | dict.fromkeys(objects, Unreadable("a MATLAB object"))
    return unread | {name: variable(name, loaded[name]) for name in chosen}


def _without_objects(data: bytes, order: str) -> tuple[bytes, list[str]]:
    """The file without its strings, tables and functions, which SciPy cannot list; their names."""
    kept, names, at = [data[:128]], [], 128
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        element, at = data[at : at + 8 + size], at + 8 + size
        head = zlib.decompressobj().decompress(element[8:], 160) if kind == _COMPRESSED else element
        flags = struct.unpack_from(order + "I", head, 16)[0] & 0xFF if len(head) >= 32 else 0
        if flags == _OBJECT:
            tag, length = struct.unpack_from(order + "II", head, 24)
            name = head[28 : 28 + (tag >> 16)] if tag >> 16 else head[32 : 32 + length]
            names.append(name.decode("latin-1"))
        elif flags != _FUNCTION:
            kept.append(element)
    return b"".join([*kept, data[at:]]), names


def _plain(name: str, value: Any) -> Any:
    """Sparse matrices checked, and cell arrays or padded rows of text as arrays of text."""
    if sp.issparse(value):
        return checked_sparse(name, value)
    if value.dtype.kind == "U":
        return np.char.rstrip(value)
    if value.dtype.kind == "O" and all(np.size(cell) <= 1 for cell in value.flat):
        return compact_array([cell.item() if cell.size else "" for cell in value.flat])
    return Unreadable("a struct, a cell array or an object") if value.dtype.kind in "OV" else value


def checked_sparse(name: str, matrix: Any) -> Any:
    """SciPy's kernels trust their indices, and a damaged file must not reach them."""
    limits.check_shape(name, matrix.shape, dense=False)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _check_elements(data: memoryview, order: str, inflated: list[int], depth: int = 0) -> None:
    """Walk the tags first: SciPy's reader crashes on an unknown type, and trusts every size."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:
            kind, size, body, at = kind & 0xFFFF, kind >> 16, data[at + 4 : at + 8], at + 8
        else:
            body = data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if len(body) < size or depth > 40:
            raise ValueError("an element runs past the end")
        if kind == _COMPRESSED and depth == 0:
            stream = zlib.decompressobj()
            head = stream.decompress(body, 8)
            claimed = struct.unpack(order + "II", head)[1]
            inflated[0] += claimed
            limits.check_limit("the decompressed size", inflated[0], limits.DECOMPRESSED_BYTES)
            content = head + stream.decompress(stream.unconsumed_tail, claimed + 8)
            _check_elements(memoryview(content), order, inflated, depth + 1)
        elif kind == _MATRIX:
            _check_matrix(body, order)
            _check_elements(body, order, inflated, depth + 1)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"unknown element type {kind}")


def _check_matrix(body: memoryview, order: str) -> None:
    """A numeric or sparse matrix must hold as many parts as its flags promise, and only data."""
    if len(body) < 16:
        return
    flags = struct.unpack_from(order + "I", body, 8)[0]
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    if not 4 <= kind <= 15:
        return
    at, parts = 0, 0
    while at + 8 <= len(body):
        tag, size = struct.unpack_from(order + "II", body, at)
        at += 8 if tag >> 16 else 8 + size + -size % 8
        parts += (tag & 0xFFFF) in _DATA_TYPES
    if parts < (6 if kind == 5 else 4) + is_complex:
        raise ValueError("a matrix lacks some of its data")


def _read_hdf5(data: bytes, wanted: Callable[[str], bool]) -> dict[str, Any]:
    import h5py

    def member(group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError(f"the variable {name} is a link, which jaxred does not follow")
        return group[name]

    def array(name: str, dataset: Any) -> np.ndarray:
        if dataset.is_virtual or dataset.external:
            raise InputError(f"the variable {name} is stored in another file")
        limits.check_limit(f"the size of {name}", int(dataset.nbytes), limits.DECOMPRESSED_BYTES)
        values = np.asarray(dataset[()])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def variable(name: str, node: Any) -> Any:
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(member(node, "jc")) - 1)
            limits.check_shape(name, shape, dense=False)
            if "data" not in node:
                return sp.csc_array(shape)
            parts = (array(name, member(node, key)).ravel() for key in ("data", "ir", "jc"))
            return checked_sparse(name, sp.csc_array(tuple(parts), shape=shape))
        if not isinstance(node, h5py.Dataset) or "MATLAB_object_decode" in node.attrs:
            return Unreadable("a struct or an object")
        if node.attrs.get("MATLAB_empty", 0):
            return np.zeros((0, 0))
        limits.check_shape(name, node.shape, dense=True)
        # MATLAB stores columns first, so HDF5 sees the transpose.
        values, kind = array(name, node).T, node.attrs.get("MATLAB_class")
        if kind == b"cell":
            cells = [variable(name, node.file[ref]) for ref in values.flat]
            if not all(isinstance(cell, np.ndarray) and cell.size <= 1 for cell in cells):
                return Unreadable("a cell array")
            return compact_array([cell.item() if cell.size else "" for cell in cells])
        if kind == b"char":
            return np.array(["".join(map(chr, row)).rstrip() for row in values])
        return values

    def members(group: Any, depth: int = 0) -> dict[str, Any]:
        found: dict[str, Any] = dict.fromkeys(name for name in group if not name.startswith("#"))
        for name in found:
            linked = not isinstance(group.get(name, getlink=True), h5py.HardLink)
            node = None if linked else group[name]
            if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs and depth < 2:
                found[name] = members(node, depth + 1)
            elif wanted(name):
                found[name] = variable(name, member(group, name))
        return found

    with h5py.File(io.BytesIO(data), "r") as file:
        if data[:8] == HDF5_SIGNATURE:
            raise InputError("this is a plain HDF5 file; save it as MAT (v7.3 will do) or .npz")
        return members(file)
