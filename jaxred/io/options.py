"""The choices that settle how a file is read."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jaxred.errors import InputError


@dataclass(frozen=True)
class Layout:
    """None means that the file decides. Each field has a flag of the same name."""

    format: str | None = None
    directed: bool | None = None
    source: str | int | None = None
    target: str | int | None = None
    weight: str | int | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    comments: str | None = None
    cluster_attribute: str | None = None
    invert_weights: bool | None = None
    chain: str | None = None
    dt: float | None = None
    encoding: str | None = None
    subcircuit: str | None = None
    struct: str | None = None
    mirror: bool | None = None
    cooling: bool | None = None
    ranges: Any = None  # its flag is --range
    at: Any = None

    # --comments and --encoding are not among these, since they apply to the file of clusters too.
    FOR_TABLES: ClassVar[tuple[str, ...]] = ("source", "target", "header", "delimiter", "decimal")

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if any of these choices was made, since it would have no effect."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{reason}, so leave out {flag_of(name)}")


def flag_of(name: str) -> str:
    return "--range" if name == "ranges" else f"--{name.replace('_', '-')}"
