"""Size limits, checked before anything of that size is allocated."""

from jaxred.errors import InputError

NODES = 50_000_000
ORDER = 1_024
PORTS = 256
PARAMETERS = 6  # each doubles the corners, and every corner is checked
DENSE_ENTRIES = 1_000_000_000
DECOMPRESSED_BYTES = 8 * 2**30
ITERATIONS = 10_000_000
# Python holds each cell of a text file as an object, which takes about this much for each byte.
_MEMORY_PER_TEXT_BYTE = 40
_ALWAYS_PLAUSIBLE = 1_000_000


def check_limit(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,}, above jaxred's limit of {limit:,}")


def check_shape(name: str, shape: tuple[int, ...], *, dense: bool) -> None:
    """Refuse a matrix by its claimed shape."""
    entries = 1
    for size in shape:
        check_limit(f"a dimension of {name}", int(size), NODES)
        entries *= int(size)
    if dense:
        check_limit(f"the number of entries of the dense matrix {name}", entries, DENSE_ENTRIES)


def check_declared(name: str, nodes: int, entries: int) -> None:
    """Refuse a size that so few entries cannot account for: a few bytes must not take gigabytes."""
    check_limit(f"the number of nodes of {name}", nodes, NODES)
    if nodes > max(_ALWAYS_PLAUSIBLE, 100 * entries):
        raise InputError(
            f"{name} declares {nodes:,} nodes, but mentions at most {2 * entries:,} of them. "
            "If that size is meant, remove the nodes that have no entries"
        )


def check_text(name: str, size: int) -> None:
    """Refuse text that this process has not the memory to parse."""
    import psutil

    memory = psutil.virtual_memory().total
    for kind in ("RLIMIT_DATA", "RLIMIT_AS"):
        if hasattr(psutil, kind) and (cap := psutil.Process().rlimit(getattr(psutil, kind))[0]) > 0:
            memory = min(memory, cap)
    if size * _MEMORY_PER_TEXT_BYTE > memory:
        raise InputError(
            f"the size of {name} is {size / 1e6:,.0f} MB of text, above the limit of "
            f"{memory / _MEMORY_PER_TEXT_BYTE / 1e6:,.0f} MB for the memory at hand. Give so large "
            "a network as MAT, .npz, Matrix Market or PETSc binary"
        )
