"""What the plots share."""

from typing import Any

from jaxred.errors import printable

FULL, START, REDUCED, FAINT = "#222222", "#d55e00", "#0072b2", "#999999"


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def short(name: str, most: int = 14) -> str:
    """A user's name, cut to fit. Draw it with parse_math=False, or dollar signs are TeX."""
    name = printable(name)
    return name if len(name) <= most else name[: most - 1] + "\u2026"


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax.set_title(title, parse_math=False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(fontsize="small", frameon=False)
    return ax
