"""A picture of the reduced network."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from jaxred.pipeline.result import Result
from jaxred.report.style import FAINT, REDUCED, START, axes_or_new, short
from jaxred.systems.model import off_diagonal

_MOST_ARROWS = 200
_MOST_LABELS = 64


def _positions(pattern: np.ndarray) -> np.ndarray:
    """From the pattern alone, so that before and after can be compared."""
    wired = off_diagonal(pattern | pattern.T)
    graph = nx.from_numpy_array(wired)
    dense = wired.sum() > 0.4 * wired.size
    spread = 2 < len(wired) <= 200 and not dense and nx.is_connected(graph)
    layout = nx.kamada_kawai_layout(graph) if spread else nx.circular_layout(graph)
    return np.array([layout[i] for i in graph])


def network(result: Result, ax: Any = None, *, initial: bool = False) -> Any:
    """The reduced network, or with `initial` the starting one. Thicker arcs are stronger."""
    ax = axes_or_new(ax)
    A, B, C = result.initial if initial else result.model
    r, xy, edges = len(A), _positions(result.pattern.A), off_diagonal(A)
    targets, sources = np.nonzero(edges > 0)
    # Four decades below the strongest arc of either model, on one scale for both.
    top = max(off_diagonal(model.A).max() for model in (result.initial, result.model)) or 1
    strength = np.clip(1 + np.log10(edges[targets, sources] / top) / 4, 0, 1)
    members = np.bincount(result.clusters, minlength=r) if len(result.clusters) else np.ones(r)
    area = min(420, 9000 / r) * (0.45 + 0.55 * np.sqrt(members / members.max()))
    colors = [(0.2, 0.2, 0.2, 0.12 + 0.6 * s) for s in strength]
    widths = 0.3 + 2.2 * strength**2
    if len(strength) > _MOST_ARROWS:
        segments = np.stack([xy[sources], xy[targets]], axis=1)
        ax.add_collection(LineCollection(list(segments), colors=colors, linewidths=widths / 2))
    else:
        for i, j, color, width in zip(targets, sources, colors, widths, strict=True):
            arrow = {
                "arrowstyle": "-|>",
                "connectionstyle": "arc3,rad=0.12",
                "color": color,
                "linewidth": width,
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
    for place, name in zip(xy, result.cluster_names if r <= _MOST_LABELS else (), strict=False):
        ax.text(*place, short(name), ha="center", va="center", size=8, zorder=3, parse_math=False)
    keys = [
        Line2D([], [], ls="", marker="o", mfc="#f6c9a8", mec=START, label="has an input"),
        Line2D([], [], ls="", marker="o", mfc="white", mec=REDUCED, mew=2, label="has an output"),
    ]
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    ax.set_title(f"{'Start' if initial else 'Reduced'}: {len(strength):,} arcs")
    ax.margins(0.08)
    ax.set_axis_off()
    return ax
