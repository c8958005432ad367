"""Built-in systems, each on a grid of K points a side and with its own clusters."""

import re
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError
from jaxred.systems.system import System


def _stencil(K: int, lower: float = 1.0, upper: float = 1.0) -> sp.csr_array:
    diagonals = [lower, -lower - upper, upper]
    return sp.diags_array(diagonals, offsets=[-1, 0, 1], shape=(K, K), format="csr")


def _blocks(K: int, *counts: int) -> np.ndarray:
    labels = np.zeros(1, int)
    for count in counts:
        labels = np.add.outer(labels * count, np.arange(K) * count // K).ravel()
    return labels


def _conduction(K: int) -> float:
    """The paper's conductivity over its squared mesh width, on a side of length 10."""
    return 0.0241 / (10 / (K + 1)) ** 2


def _plate(K: int) -> System:
    """The paper's plate, heated and measured at two opposite corners."""
    line = _conduction(K) * _stencil(K)
    C = np.zeros((2, K * K))
    C[[0, 1], [0, -1]] = 1
    A = sp.kronsum(line, line, format="csr")
    return System(A, _conduction(K) * C.T, C, clusters=_blocks(K, 4, 4))


def _cube(K: int) -> System:
    """A cube heated over one face. The outputs are the mean of it all and of its far half."""
    line = _conduction(K) * _stencil(K)
    A = sp.kronsum(sp.kronsum(line, line, format="csr"), line, format="csr")
    layer = np.repeat(np.arange(K), K * K)
    C = np.stack([np.ones(K**3), layer >= K // 2])
    return System(
        A, _conduction(K) * (layer == 0), C / C.sum(1, keepdims=True), clusters=_blocks(K, 4, 2, 2)
    )


def _advection(K: int) -> System:
    """Upwind transport across the unit square, from a smooth source to a smooth sensor."""
    h = 1 / (K + 1)
    diffusion = 0.02 / h**2
    along, across = (_stencil(K, diffusion + speed / h, diffusion) for speed in (1.0, 0.5))
    x = h * np.arange(1, K + 1)

    def bump(first: float, second: float) -> np.ndarray:
        return np.exp(-np.add.outer((x - first) ** 2, (x - second) ** 2) / 0.02).ravel()

    sensor = bump(0.75, 0.6)
    A = sp.kronsum(across, along, format="csr")
    return System(A, bump(0.25, 0.35), sensor / sensor.sum(), clusters=_blocks(K, 4, 4))


EXAMPLES: dict[str, tuple[Callable[[int], System], int]] = {
    "heat": (_plate, 2),
    "cube": (_cube, 3),
    "advection": (_advection, 2),
}


def is_example(name: str) -> bool:
    return ":" in name and name.partition(":")[0] in EXAMPLES


def example(name: str) -> System:
    """A built-in system: "heat:K" (the paper's plate), "cube:K" or "advection:K", for K >= 4."""
    family, _, size = name.partition(":")
    if family not in EXAMPLES:
        raise InputError(f"no example is called {name!r}; try heat:K, cube:K or advection:K")
    if not re.fullmatch(r"[0-9]{1,15}", size) or int(size) < 4:
        raise InputError(f"{name!r} needs a whole grid size of at least 4, as in {family}:100")
    build, dimensions = EXAMPLES[family]
    limits.check_limit("the number of nodes", int(size) ** dimensions, limits.NODES)
    return build(int(size))
