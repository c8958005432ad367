"""A picture of the reduced network: a graph, or its matrix if a graph would be too crowded."""

from __future__ import annotations

from functools import partial
from itertools import compress
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from jaxred.pipeline.result import Result
from jaxred.report.circuit import circuit_capacities, faces_of
from jaxred.report.labels import port_names
from jaxred.report.style import FAINT, REDUCED, START, axes_or_new
from jaxred.systems.capacities import capacities_of
from jaxred.systems.faces import without_face_ports
from jaxred.systems.model import Model, off_diagonal
from jaxred.text import short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past either of these a graph cannot be read, and the matrix is shown in its place.
_MOST_ARROWS, _MOST_STATES = 110, 40
_MOST_LABELS = 64
_MOST_DECADES = 12


def _positions(pattern: np.ndarray) -> np.ndarray:
    """Where to draw each state. The pattern alone decides, so the start looks like the fit."""
    wired = off_diagonal(pattern | pattern.T)
    graph = nx.from_numpy_array(wired)
    dense = wired.sum() > 0.4 * wired.size
    spread = 2 < len(wired) <= 200 and not dense and nx.is_connected(graph)
    layout = nx.kamada_kawai_layout(graph) if spread else nx.circular_layout(graph)
    return np.array([layout[i] for i in graph])


def _edges(result: Result, model: Model) -> np.ndarray:
    """The rate of each arc; or of an RC network, the conductance of each resistor."""
    if result.capacities is None:
        return np.asarray(off_diagonal(model.A))
    capacities = circuit_capacities(result)
    inflows = capacities[:, None] * result.model.B
    return np.asarray(off_diagonal(capacities_of(model, capacities, inflows)[:, None] * model.A))


def _decades(result: Result) -> tuple[float, float]:
    """The logarithms of the weakest and the strongest edge of either model: one scale for both."""
    arcs = np.concatenate([_edges(result, x).ravel() for x in (result.initial, result.model)])
    logs = np.log10(arcs[arcs > 0]) if (arcs > 0).any() else np.zeros(1)
    return float(np.clip(logs.min(), logs.max() - _MOST_DECADES, logs.max() - 1)), float(logs.max())


def _drawn(result: Result, model: Model) -> Model:
    """Without the ports of any faces, which lie on nearly every state."""
    return without_face_ports(model, len(faces_of(result).names))


def _ports(result: Result) -> list[str]:
    """The names of the ports at each state. An output that is an input's own is not repeated."""
    (inputs, outputs), (_, B, C) = port_names(result), _drawn(result, result.pattern)
    seen = C & ~result.own_ports.any(1)[: len(C), None]
    found = ([*compress(inputs, B[i]), *compress(outputs, seen[:, i])] for i in range(len(B)))
    return [", ".join(x[:2]) + f" and {len(x) - 2} more" * (len(x) > 2) for x in found]


def network(result: Result, ax: Axes | None = None, *, initial: bool = False) -> Axes:
    """The reduced network. A dense one is shown as a matrix.

    Args:
        result: from `reduce` or `load`.
        ax: where to draw. By default a new figure is made.
        initial: draw the network at which the fit began instead.
    """
    ax, model = axes_or_new(ax), result.initial if initial else result.model
    ways, kind = (1, "arcs") if result.capacities is None else (2, "resistors between nodes")
    dense = off_diagonal(result.pattern.A).sum() > ways * _MOST_ARROWS
    (_matrix if dense or result.order > _MOST_STATES else _graph)(ax, result, model)
    count = (off_diagonal(model.A) > 0).sum() // ways
    ax.set_title(f"{'Start' if initial else 'Reduced'}: {count:,} {kind}")
    return ax


def _measure(result: Result) -> str:
    return "weight" if result.capacities is None else "conductance"


def _matrix(ax: Axes, result: Result, model: Model) -> None:
    from matplotlib.colors import LogNorm

    (low, high), r = _decades(result), result.order
    edges = np.ma.masked_less_equal(_edges(result, model), 0)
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
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.7, label=_measure(result))
    assert bar.solids is not None
    bar.solids.set_rasterized(False)
    ax.set(xlim=(-0.5, r - 0.5), ylim=(r - 0.5, -0.5), xlabel="from", ylabel="to", aspect="equal")
    if r <= _MOST_LABELS:
        names, size = [short(name, 10) for name in result.cluster_names], min(8, 260 / r)
        ax.set_xticks(range(r), names, rotation=90, size=size, parse_math=False)
        named = [f"{x}: {y}" if x else y for x, y in zip(_ports(result), names, strict=True)]
        ax.set_yticks(range(r), named, size=size, parse_math=False)
        ax.tick_params(length=0)


def _graph(ax: Axes, result: Result, model: Model) -> None:
    from matplotlib.lines import Line2D

    (A, B, C), (low, high) = _drawn(result, model), _decades(result)
    r, xy, edges = len(A), _positions(result.pattern.A), _edges(result, model)
    members = np.bincount(result.clusters, minlength=r) if len(result.clusters) else np.ones(r)
    area = min(420, 9000 / r) * (0.55 + 0.45 * np.sqrt(members / members.max()))
    directed = result.capacities is None
    for i, j in np.argwhere((edges if directed else np.triu(edges)) > 0):
        # Even the weakest arc must show.
        strength = np.clip((np.log10(edges[i, j]) - low) / (high - low), 0, 1)
        arrow = {
            "arrowstyle": "-|>" if directed else "-",
            "connectionstyle": f"arc3,rad={0.12 * directed}",
            "color": (0.2, 0.2, 0.2, 0.35 + 0.5 * strength),
            "linewidth": 0.6 + 2.2 * strength,
            "shrinkA": area[j] ** 0.5 / 2,
            "shrinkB": area[i] ** 0.5 / 2 + 1,
        }
        ax.annotate("", xy[i], xy[j], arrowprops=arrow, zorder=1)
    ax.scatter(
        xy[:, 0],
        xy[:, 1],
        s=area,
        zorder=2,
        c=np.where(B.any(1), "#f6c9a8", "white"),
        edgecolors=np.where(C.any(0), REDUCED, FAINT).tolist(),
        linewidths=np.where(C.any(0), 2.2, 1).tolist(),
    )
    patch = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.85}
    write = partial(
        ax.annotate, textcoords="offset points", ha="center", va="center", size=8, parse_math=False
    )
    for place, name, port, size in zip(xy, result.cluster_names, _ports(result), area, strict=True):
        # A label too long for its circle goes above it, on a patch that hides the arcs.
        inside, beyond = 5 * len(name) <= size**0.5, size**0.5 / 2 + 6
        write(short(name), place, (0, 0 if inside else beyond), bbox=None if inside else patch)
        if port:
            write(port, place, (0, -beyond), bbox=patch, color=REDUCED, weight="bold")
    keys = [
        Line2D([], [], ls="", marker="o", mfc="#f6c9a8", mec=START, label="has an input"),
        Line2D([], [], ls="", marker="o", mfc="white", mec=REDUCED, mew=2, label="has an output"),
        Line2D([], [], color="0.4", lw=0.6, label=f"{_measure(result)} {10**low:.1g}"),
        Line2D([], [], color="0.3", lw=2.8, label=f"{_measure(result)} {10**high:.1g}"),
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
