"""A frequency grid on which the H2 error is a finite sum of squares.

Take the all-pass function with a given set of poles. The frequencies where its phase is an odd
multiple of pi, weighted by the inverse slope of that phase, integrate |G(iw)|^2 exactly for
every G with those poles, and nearly so for poles close to them. So the grid is dense just where
resonances and long delays need it, which a grid that is even in log w is not.
"""

from typing import NamedTuple

import numpy as np

from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import triangular_response

_SIZES = (24, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# A fit may use rates this many times beyond the slowest and the fastest that are known.
REACH = 30


class Grid(NamedTuple):
    """sum(weights^2 |Gr(iw) - response|^2) is the squared relative H2 error of Gr."""

    frequencies: np.ndarray
    weights: np.ndarray
    response: np.ndarray
    norm: np.ndarray


def _choose_poles(candidates: np.ndarray, slack: np.ndarray, least: int) -> np.ndarray:
    """Poles, in pairs, each put where the all-pass function of those before is largest.

    That function's size at a candidate bounds the quadrature error for a pole there.
    """
    chosen: list[complex] = []
    level = -slack
    while True:
        count = len(chosen) // 2
        if count == _SIZES[-1] or (count in _SIZES and count >= least and level.max() < 0):
            return np.array(chosen)
        for pole in (best := candidates[level.argmax()], best.conjugate()):
            chosen.append(pole)
            ratio = abs((candidates - pole) / (candidates + pole.conjugate()))
            level = level + np.log(np.maximum(ratio, 1e-3))


def quadrature(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positive frequencies and weights for the squared H2 norm, from conjugate pairs of poles."""
    phases = np.pi * (np.arange(len(poles) // 2) + 0.5)
    low = np.full(len(phases), np.log(abs(poles.real).min()) - 20)
    high = np.full(len(phases), np.log(abs(poles).max()) + 20)
    for _ in range(60):
        middle = (low + high) / 2
        offsets = np.exp(middle)[:, None] - poles.imag
        above = np.arctan2(offsets, -poles.real).sum(1) > phases
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    slopes = (-poles.real / (offsets**2 + poles.real**2)).sum(1)
    return np.exp(middle), 1 / slopes


def build_grid(
    surrogate: Surrogate, model_poles: np.ndarray, slow: float, fast: float, least: int = 0
) -> Grid:
    """A grid of at least `least` points for the surrogate and for models like the given one.

    It also covers damped poles anywhere between the rates `slow` and `fast`, where a fit may go.
    """
    known = np.concatenate([np.diag(surrogate.form.A), model_poles])
    known = -np.maximum(abs(known.real), 1e-9 * abs(known) + 1e-3 * slow) + 1j * abs(known.imag)
    ladder = -np.geomspace(slow, fast, 200)
    candidates = np.concatenate([known, ladder, ladder * np.exp(-0.25j * np.pi)])
    slack = np.log(np.repeat([1e-5, 1e-3, 1e-2], [len(known), len(ladder), len(ladder)]))
    frequencies, weights = quadrature(_choose_poles(candidates, slack, least))
    response = triangular_response(surrogate.form, frequencies)
    norm = np.asarray(surrogate.norm)
    return Grid(frequencies, np.sqrt(weights) / norm, response, norm)


def own_grid(surrogate: Surrogate, least: int = 64) -> Grid:
    """A grid for the surrogate, and for models whose rates are not far from its own."""
    poles = np.diag(surrogate.form.A)
    return build_grid(
        surrogate, poles[:0], -poles.real.max() / REACH, abs(poles).max() * REACH, least
    )


def energy_band(surrogate: Surrogate, grid: Grid | None = None) -> tuple[float, float]:
    """The frequencies at which the system acts.

    The top is generous: fast transients hold little of the norm, but much of a good fit's error.
    """
    poles = np.diag(surrogate.form.A)
    grid = own_grid(surrogate) if grid is None else grid
    share = np.cumsum(grid.weights**2 * np.linalg.norm(grid.response, axis=(1, 2)) ** 2)
    low, high = np.exp(np.interp([0.02, 1 - 1e-6], share / share[-1], np.log(grid.frequencies)))
    return float(low), float(max(min(high, abs(poles).max()), 10 * low))
