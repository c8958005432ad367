"""Public names that are imported on first use, so that nothing loads JAX before it must.

A package lists its names in a stub, `__init__.pyi`, which type checkers and editors read too.
"""

from collections.abc import Callable

import lazy_loader

from jaxred.trees import register_modules


def lazy_names(
    package: str, file: str
) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from its `__name__` and `__file__`."""
    load, listed, names = lazy_loader.attach_stub(package, file)

    def find(name: str) -> object:
        found = load(name)
        # The import may have loaded JAX, which must then be told of the pytrees defined earlier.
        register_modules()
        return found

    return find, listed, names
