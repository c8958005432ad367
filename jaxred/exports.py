"""Public names that are imported on first use, so that nothing loads JAX before it must."""

import importlib
from collections.abc import Callable
from typing import Any

from jaxred.trees import register_modules


def lazy_names(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A module's `__getattr__`. `homes` lists the names of each submodule; "" lists submodules."""
    where = {name: home for home, names in homes.items() for name in names}

    def find(name: str) -> Any:
        if name not in where:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{where[name] or name}")
        register_modules()
        return getattr(module, name) if where[name] else module

    return find
