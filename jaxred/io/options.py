"""The choices that settle how a file is read."""

from dataclasses import dataclass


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
