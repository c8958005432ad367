"""A picture of the reduced network."""

from typing import Any

import networkx as nx
import numpy as np

from jaxred.pipeline.result import Result
from jaxred.report.style import FAINT, REDUCED, START, axes_or_new, short
from jaxred.systems.model import Model, off_diagonal

# Past either of these a drawing is a hairball, and the matrix is shown in its place.
_MOST_ARROWS, _MOST_STATES = 110, 40
_MOST_LABELS = 64
_MOST_DECADES = 12


def _positions(pattern: np.ndarray) -> np.ndarray:
    """From the pattern alone, so that before and after can be compared."""
    wired = off_diagonal(pattern | pattern.T)
    graph = nx.from_numpy_array(wired)
    dense = wired.sum() > 0.4 * wired.size
    spread = 2 < len(wired) <= 200 and not dense and nx.is_connected(graph)
    layout = nx.kamada_kawai_layout(graph) if spread else nx.circular_layout(graph)
    return np.array([layout[i] for i in graph])


def _decades(result: Result) -> tuple[float, float]:
    """The logarithms of the weakest and the strongest arc of either model: one scale for both."""
    arcs = np.concatenate([off_diagonal(x.A).ravel() for x in (result.initial, result.model)])
    logs = np.log10(arcs[arcs > 0]) if (arcs > 0).any() else np.zeros(1)
    return float(np.clip(logs.min(), logs.max() - _MOST_DECADES, logs.max() - 1)), float(logs.max())


def network(result: Result, ax: Any = None, *, initial: bool = False) -> Any:
    """The reduced network, or with `initial` the starting one. A dense one is shown as a matrix."""
    ax, model = axes_or_new(ax), result.initial if initial else result.model
    dense = off_diagonal(result.pattern.A).sum() > _MOST_ARROWS or result.order > _MOST_STATES
    (_matrix if dense else _graph)(ax, result, model)
    ax.set_title(f"{'Start' if initial else 'Reduced'}: {(off_diagonal(model.A) > 0).sum():,} arcs")
    return ax


def _matrix(ax: Any, result: Result, model: Model) -> None:
    from matplotlib.colors import LogNorm

    (low, high), r = _decades(result), result.order
    edges = np.ma.masked_less_equal(off_diagonal(model.A), 0)
    rows, columns = np.nonzero(~np.ma.getmaskarray(edges))
    # Squares, and not an image, so that the page needs no embedded file.
    size = (250 / r) ** 2
    drawn = ax.scatter(
        columns,
        rows,
        size,
        edges.compressed(),
        marker="s",
        linewidths=0,
        cmap="viridis_r",
        norm=LogNorm(10**low, 10**high),
    )
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.7, label="weight")
    bar.solids.set_rasterized(False)
    ax.set(xlim=(-0.5, r - 0.5), ylim=(r - 0.5, -0.5), xlabel="from", ylabel="to", aspect="equal")
    if r <= _MOST_LABELS:
        names, size = [short(name, 10) for name in result.cluster_names], min(8, 260 / r)
        ax.set_xticks(range(r), names, rotation=90, size=size, parse_math=False)
        ax.set_yticks(range(r), names, size=size, parse_math=False)
        ax.tick_params(length=0)


def _graph(ax: Any, result: Result, model: Model) -> None:
    from matplotlib.lines import Line2D

    (A, B, C), (low, high) = model, _decades(result)
    r, xy, edges = len(A), _positions(result.pattern.A), off_diagonal(A)
    members = np.bincount(result.clusters, minlength=r) if len(result.clusters) else np.ones(r)
    area = min(420, 9000 / r) * (0.55 + 0.45 * np.sqrt(members / members.max()))
    for i, j in np.argwhere(edges > 0):
        # Even the weakest arc must show.
        strength = np.clip((np.log10(edges[i, j]) - low) / (high - low), 0, 1)
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",
            "color": (0.2, 0.2, 0.2, 0.35 + 0.5 * strength),
            "linewidth": 0.6 + 2.2 * strength,
            "shrinkA": area[j] ** 0.5 / 2,
            "shrinkB": area[i] ** 0.5 / 2 + 1,
        }
        ax.annotate("", xy[i], xy[j], arrowprops=arrow, zorder=1)
    ax.scatter(
        *xy.T,
        s=area,
        zorder=2,
        c=np.where(B.any(1), "#f6c9a8", "white"),
        edgecolors=np.where(C.any(0), REDUCED, FAINT),
        linewidths=np.where(C.any(0), 2.2, 1),
    )
    for place, name, size in zip(xy, result.cluster_names, area, strict=True):
        # A label too long for its circle goes above it, on a patch that hides the arcs.
        inside = 5 * len(name) <= size**0.5
        patch = (
            None
            if inside
            else {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.85}
        )
        ax.annotate(
            short(name),
            place,
            (0, 0 if inside else size**0.5 / 2 + 6),
            textcoords="offset points",
            ha="center",
            va="center",
            size=8,
            zorder=3,
            bbox=patch,
            parse_math=False,
        )
    keys = [
        Line2D([], [], ls="", marker="o", mfc="#f6c9a8", mec=START, label="has an input"),
        Line2D([], [], ls="", marker="o", mfc="white", mec=REDUCED, mew=2, label="has an output"),
        Line2D([], [], color="0.4", lw=0.6, label=f"weight {10**low:.1g}"),
        Line2D([], [], color="0.3", lw=2.8, label=f"weight {10**high:.1g}"),
    ]
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    ax.margins(0.08)
    ax.set_axis_off()
