"""Public names that are imported on first use, so that nothing loads JAX before it must."""

from typing import Any

import lazy_loader

from jaxred.trees import register_modules


def lazy_names(package: str, file: str) -> tuple[Any, Any, list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the stub beside its file."""
    load, listed, names = lazy_loader.attach_stub(package, file)

    def find(name: str) -> Any:
        found = load(name)
        register_modules()
        return found

    return find, listed, names
