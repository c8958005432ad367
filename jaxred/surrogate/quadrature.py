"""A grid of frequencies on which the H2 error is a finite sum of squares.

For stable poles p, the all-pass function is the product of (iw + conj(p)) / (iw - p). Take the
frequencies where its phase is an odd multiple of pi, and weight each by the inverse slope of that
phase. They integrate |G(iw)|^2 exactly for every G with those poles, and nearly so for poles close
to them. So the grid is dense just where resonances and long delays need it, which a grid that is
even in log w is not.
"""

from typing import NamedTuple

import numpy as np

from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import triangular_response

# A grid has one of these sizes, so that similar problems share a compilation.
_SIZES = (24, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# A fit may use rates this many times beyond the slowest and the fastest that are known.
REACH = 30


class Grid(NamedTuple):
    """k frequencies w, for which sum(weights^2 |Gr(iw) - response|^2) = |G - Gr|^2 / |G|^2."""

    frequencies: np.ndarray  # positive; in discrete time, those of the equivalent system
    weights: np.ndarray
    response: np.ndarray  # G(iw), k-by-p-by-m
    norm: np.ndarray  # the H2 norm of G


def _choose_poles(candidates: np.ndarray, tolerances: np.ndarray, least: int) -> np.ndarray:
    """Conjugate pairs of poles, at least `least`, whose quadrature serves every candidate pole.

    The error for a pole c is bounded by the product of |c - p| / |c + conj(p)| over the chosen p.
    Each pair goes to the candidate where that is furthest above its tolerance, until none is above.
    """
    chosen: list[complex] = []
    excess = -np.log(tolerances)  # the logarithm of each bound over its tolerance
    while True:
        count = len(chosen) // 2
        if count == _SIZES[-1] or (count in _SIZES and count >= least and excess.max() < 0):
            return np.array(chosen)
        worst = candidates[excess.argmax()]
        for pole in (worst, worst.conjugate()):
            chosen.append(pole)
            ratio = abs((candidates - pole) / (candidates + pole.conjugate()))
            excess = excess + np.log(np.maximum(ratio, 1e-3))


def quadrature(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies w > 0 and weights with |G|^2 = sum(weights |G(iw)|^2), from pairs of poles.

    Half the phase is the sum of the angles of iw - p. It rises with w, so bisection in log w finds
    where it is pi / 2, 3 pi / 2, and so on.
    """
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
    """A grid that measures the distance between the surrogate and a model.

    Args:
        surrogate: the system, whose poles are covered.
        model_poles: further poles to cover, such as those of the start.
        slow, fast: well damped poles anywhere between these rates are covered too, though less
            closely, since a fit may move there.
        least: the fewest frequencies.
    """
    known = np.concatenate([np.diag(surrogate.form.A), model_poles])
    known = -np.maximum(abs(known.real), 1e-9 * abs(known) + 1e-3 * slow) + 1j * abs(known.imag)
    real = -np.geomspace(slow, fast, 200)
    oscillating = real * np.exp(-0.25j * np.pi)
    candidates = np.concatenate([known, real, oscillating])
    tolerances = np.repeat([1e-5, 1e-3, 1e-2], [len(known), len(real), len(oscillating)])
    frequencies, weights = quadrature(_choose_poles(candidates, tolerances, least))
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
    """The lowest and the highest frequency between which nearly all of the H2 norm lies.

    2% of its square is below the band, and only a millionth above: fast transients hold little of
    the norm, but much of a good fit's error. The band is at least a decade wide.
    """
    poles = np.diag(surrogate.form.A)
    grid = own_grid(surrogate) if grid is None else grid
    share = np.cumsum(grid.weights**2 * np.linalg.norm(grid.response, axis=(1, 2)) ** 2)
    low, high = np.exp(np.interp([0.02, 1 - 1e-6], share / share[-1], np.log(grid.frequencies)))
    return float(low), float(max(min(high, abs(poles).max()), 10 * low))
