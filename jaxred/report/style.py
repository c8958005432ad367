"""What the plots share."""

import importlib
import os
import sys
from typing import Any

from jaxred.text import short

FULL, START, REDUCED, FAINT = "#222222", "#d55e00", "#0072b2", "#999999"
PROVEN = "#009e73"


def load_matplotlib() -> None:
    """Jupyter hands its MPLBACKEND to programs that lack that backend, and the import fails."""
    try:
        importlib.import_module("matplotlib")
    except ValueError:
        for name in [name for name in sys.modules if name.partition(".")[0] == "matplotlib"]:
            del sys.modules[name]
        backend = os.environ.pop("MPLBACKEND")
        try:
            importlib.import_module("matplotlib")
        finally:
            os.environ["MPLBACKEND"] = backend


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    load_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(name: str) -> str:
    """For a legend, which would read dollar signs as TeX and hide what begins with "_"."""
    return " " * name.startswith("_") + short(name, 42).replace("$", r"\$")


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax.set_title(title, parse_math=False, fontsize="medium" if len(title) > 36 else None)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(fontsize="small", frameon=False)
    return ax
