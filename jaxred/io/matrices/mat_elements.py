"""A walk over the elements of a MAT file of version 5 to 7, before SciPy reads it.

SciPy's reader trusts every size, crashes on an unknown type, and cannot list a file that holds
MATLAB's strings or tables. After its header of 128 bytes, such a file is a row of elements. Each
begins with a tag of its type and its size. A matrix is an element that holds further elements,
the first of which has its class in the lowest byte.
"""

import struct
import zlib
from collections.abc import Iterator

from jaxred import limits

_HEADER = 128
# Types of elements.
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Classes of matrices.
_CHAR, _SPARSE, _UINT64, _FUNCTION, _OBJECT = 4, 5, 15, 16, 17
_IS_COMPLEX = 0x800
_DEEPEST = 40


def made_safe(data: bytes) -> tuple[bytes, list[str]]:
    """The file without its objects and functions, and the objects' names. Damage is refused."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    if order is None:
        return data, []  # version 4 has no elements
    data, objects = _without_objects(data, order)
    inflated = 0
    for kind, body in _elements(memoryview(data)[_HEADER:], order):
        if kind != _COMPRESSED:
            _check(kind, body, order, depth=0)
            continue
        stream = zlib.decompressobj()
        tag = stream.decompress(body, 8)
        claimed = struct.unpack(order + "II", tag)[1]
        inflated += claimed
        limits.check_limit("the decompressed size", inflated, limits.DECOMPRESSED_BYTES)
        content = memoryview(tag + stream.decompress(stream.unconsumed_tail, claimed + 8))
        for inner_kind, inner in _elements(content, order):
            _check(inner_kind, inner, order, depth=1)
    return data, objects


def _without_objects(data: bytes, order: str) -> tuple[bytes, list[str]]:
    """The file without the objects and functions at its top level, and the names of the objects."""
    kept, names, at = [data[:_HEADER]], [], _HEADER
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        element = data[at : at + 8 + size]
        at += 8 + size
        head = zlib.decompressobj().decompress(element[8:], 160) if kind == _COMPRESSED else element
        matrix_class = struct.unpack_from(order + "I", head, 16)[0] & 0xFF if len(head) >= 32 else 0
        if matrix_class == _OBJECT:
            _, name = next(_elements(memoryview(head)[24:], order))
            names.append(bytes(name).decode("latin-1"))
        elif matrix_class != _FUNCTION:
            kept.append(element)
    return b"".join([*kept, data[at:]]), names


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element in a row of them."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # a small element, whose size and content are packed into its tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            padding = 0 if kind == _COMPRESSED else -size % 8
            start, end = at + 8, at + 8 + size + padding
        if start + size > min(end, len(data)):
            raise ValueError("an element runs past the end")
        yield kind, data[start : start + size]
        at = end


def _check(kind: int, body: memoryview, order: str, depth: int) -> None:
    """Raise a ValueError if this element, or one inside it, has an unknown type or lacks data."""
    if kind in _DATA_TYPES:
        return
    if kind != _MATRIX or depth > _DEEPEST:
        raise ValueError(f"unknown element type {kind}")
    data_parts = 0
    for inner_kind, inner in _elements(body, order):
        _check(inner_kind, inner, order, depth + 1)
        data_parts += inner_kind in _DATA_TYPES
    flags = struct.unpack_from(order + "I", body, 8)[0] if len(body) >= 16 else 0
    # The flags, the shape, the name and the values; a sparse matrix has two arrays of indices too.
    promised = (6 if flags & 0xFF == _SPARSE else 4) + bool(flags & _IS_COMPLEX)
    if _CHAR <= flags & 0xFF <= _UINT64 and data_parts < promised:
        raise ValueError("a matrix lacks some of its data")
