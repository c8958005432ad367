"""What the plots share: their colours, their axes, and the safe display of users' names."""

from __future__ import annotations

import importlib
import os
import sys
from typing import TYPE_CHECKING

from jaxred.text import short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FULL, START, REDUCED, FAINT = "#222222", "#d55e00", "#0072b2", "#999999"
PROVEN = "#009e73"


def load_matplotlib() -> None:
    """Import matplotlib, even if MPLBACKEND names a backend that is not installed.

    Jupyter passes its own backend on to the programs that it starts, and their import then fails.
    """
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


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    load_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(name: str) -> str:
    """A name for a legend, which would read dollar signs as TeX and hide what begins with "_"."""
    return " " * name.startswith("_") + short(name, 42).replace("$", r"\$")


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    """Add the texts, a grid and the legend."""
    ax.set_title(title, parse_math=False, fontsize="medium" if len(title) > 36 else None)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(fontsize="small", frameon=False)
    return ax
