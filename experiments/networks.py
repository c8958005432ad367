"""Seeded systems that the experiments generate, each as the variables of a MAT file."""

from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import jaxred

Variables = dict[str, Any]


def _flow(W: sp.sparray, leak: float) -> sp.csr_array:
    return sp.csr_array(W.T - sp.diags_array(W.sum(1) + leak))


def _at(nodes: ArrayLike, n: int) -> np.ndarray:
    return 1.0 * (np.arange(n)[:, None] == np.asarray(nodes))


def random_graph(n: int) -> Variables:
    """Flow on ten random arcs a node, with two inputs, two outputs and no clusters."""
    rng = np.random.default_rng(0)
    arcs = (np.repeat(np.arange(n), 10), rng.integers(n, size=10 * n))
    W = sp.csr_array((rng.uniform(0.5, 1.5, 10 * n), arcs), shape=(n, n))
    C = np.stack([np.eye(1, n)[0], np.arange(n) >= n // 2])
    return {"A": _flow(W, 0.5), "B": np.eye(n, 2), "C": C}


def star(n: int) -> Variables:
    """One hub, with spokes whose weights span four decades."""
    spokes = 10 ** np.random.default_rng(0).uniform(-2, 2, n - 1)
    W = sp.csr_array((spokes, (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    clusters = np.append(0, 1 + np.arange(n - 1) % 4)
    return {"A": _flow(W + W.T, 0.01), "B": _at([1], n), "C": _at([2], n).T, "clusters": clusters}


def scale_free(n: int) -> Variables:
    """Preferential attachment with three edges a node, whose weights span six decades."""
    edges = np.array(nx.barabasi_albert_graph(n, 3, seed=0).edges)
    weights = 10 ** np.random.default_rng(0).uniform(-3, 3, len(edges))
    W = sp.csr_array((weights, tuple(edges.T)), shape=(n, n))
    ports = {"B": _at([0, n // 2], n), "C": _at([1, n - 1], n).T}
    return {"A": _flow(W + W.T, 0.01), **ports, "clusters": np.arange(n) * 8 // n}


def many_ports(side: int, ports: int) -> Variables:
    """A plate in side-by-side blocks of 16 nodes, driven and measured at random nodes."""
    A, K = jaxred.example(f"heat:{4 * side}").A, 4 * side
    inputs, outputs = np.random.default_rng(0).choice(K * K, (2, ports), replace=False)
    row, column = np.divmod(np.arange(K * K), K)
    clusters = row // 4 * side + column // 4
    return {"A": A, "B": _at(inputs, K * K), "C": _at(outputs, K * K).T, "clusters": clusters}


def neighbours(seed: int, n: int = 80) -> Variables:
    """Random points in a square, each flowing to its five nearest, in a three-by-three board."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort(1).argsort(1)
    W = sp.csr_array(((ranks > 0) & (ranks <= 5)) * rng.uniform(0.2, 2, (n, n)))
    clusters = (points.argsort(0).argsort(0) * 3 // n) @ [3, 1]
    B = _at(rng.choice(n, 2, replace=False), n)
    C = np.stack([points[:, 0] < 0.5, points[:, 1] < 0.5]) * 1.0
    return {"A": _flow(W, 0.1), "B": B, "C": C, "clusters": clusters}


def mesh(dimension: int, points: int) -> Variables:
    """Heat on a skewed mesh, by scikit-fem: quadratic triangles, or linear tetrahedra.

    Two balls are heated, and their mean temperatures are measured.
    """
    import skfem
    from skfem.models import laplace, mass

    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    element = skfem.ElementTriP2() if dimension == 2 else skfem.ElementTetP1()
    grid = kind.init_tensor(*[np.linspace(0, 1, points)] * dimension)
    basis = skfem.Basis(grid.morphed(lambda x: x[0] + 0.6 * x[1]), element)
    E, places = mass.assemble(basis), basis.doflocs
    balls = np.stack([np.linalg.norm(places - x, axis=0) < 0.25 for x in (0.35, 0.8)], axis=1)
    B = E @ balls
    return {"A": -laplace.assemble(basis) - E, "B": B, "C": (B / B.sum(0)).T, "E": E}
