"""Size limits, which readers and constructors check before they allocate anything of that size.

A damaged file can claim any size in a few bytes. With these checks it gets an error that names the
cause, where it would otherwise exhaust the memory.
"""

from jaxred.errors import InputError

NODES = 50_000_000  # of a full system
ORDER = 1_024  # the states of a model
PORTS = 256  # inputs, and likewise outputs
PARAMETERS = 6  # each doubles the corners, and every corner is checked
DENSE_ENTRIES = 1_000_000_000
DECOMPRESSED_BYTES = 8 * 2**30
ITERATIONS = 10_000_000
# Python holds each cell of a text file as an object, which takes about this much for each byte.
_MEMORY_PER_TEXT_BYTE = 40
# So many nodes take little memory, so a file may declare them however few entries it has.
_ALWAYS_PLAUSIBLE = 1_000_000


def check_limit(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,}, above jaxred's limit of {limit:,}")


def check_shape(name: str, shape: tuple[int, ...], *, dense: bool) -> None:
    """Refuse a matrix by its claimed shape. `dense` says whether every entry will be stored."""
    entries = 1
    for size in shape:
        check_limit(f"a dimension of {name}", int(size), NODES)
        entries *= int(size)
    if dense:
        check_limit(f"the number of entries of the dense matrix {name}", entries, DENSE_ENTRIES)


def check_declared(name: str, nodes: int, entries: int) -> None:
    """Refuse a sparse matrix that declares far more nodes than its stored entries can mention."""
    check_limit(f"the number of nodes of {name}", nodes, NODES)
    if nodes > max(_ALWAYS_PLAUSIBLE, 100 * entries):
        raise InputError(
            f"{name} declares {nodes:,} nodes, but mentions at most {2 * entries:,} of them. "
            "If that size is meant, remove the nodes that have no entries"
        )


def check_text(name: str, size: int) -> None:
    """Refuse a text of `size` bytes if this process has not the memory to parse it."""
    import psutil

    memory = psutil.virtual_memory().total
    # psutil knows the limits of a process only on these two systems.
    if psutil.LINUX or psutil.FREEBSD:
        for kind in (psutil.RLIMIT_DATA, psutil.RLIMIT_AS):
            if (cap := psutil.Process().rlimit(kind)[0]) > 0:
                memory = min(memory, cap)
    if size * _MEMORY_PER_TEXT_BYTE > memory:
        raise InputError(
            f"the size of {name} is {size / 1e6:,.0f} MB of text, above the limit of "
            f"{memory / _MEMORY_PER_TEXT_BYTE / 1e6:,.0f} MB for the memory at hand. Give so large "
            "a network as MAT, .npz, Matrix Market or PETSc binary"
        )
