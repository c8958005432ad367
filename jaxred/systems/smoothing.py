"""Smooth responses through measured points, by nonnegative least squares.

A measured system needs matrices, for its norms and for its steady state. They come from a sum of
step responses whose time constants lie on a logarithmic grid. With no negative weight the sum
rises steadily, however noisy the points are.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

_PER_DECADE = 8
# A longer curve is averaged over so many stretches of logarithmic time before it is fitted.
MOST_POINTS = 200
# A term this many times faster than the first point is a constant within the curve.
_BEFORE_FIRST = 4.0
# The grid ends at this multiple of the last time.
_AFTER_LAST = 8.0
# A slow term adds to the steady state more than the points show. So the sum is first made of the
# terms that have risen by the first of these shares at the last point, and takes in more only while
# that improves the fit.
_RISEN = (0.9999, 0.98, 0.86, 0.6, 0.4, 0.2, 0.1)
# Terms that have risen by less than the first number must divide the squares by the second.
_SEEN, _CONVINCING = 0.6, 2.0
# Noise alone seldom lowers the sum of squares by this many times its mean, for a term or two more.
_CHANCE = 10.0
# A relative misfit below this is the coarseness of the grid.
_EXACT = 1e-4


def thinned(points: np.ndarray) -> np.ndarray:
    """Rows that begin with rising times, averaged down to `MOST_POINTS` columns or fewer."""
    times = points[0]
    if len(times) <= MOST_POINTS:
        return points
    stretch = np.searchsorted(np.geomspace(times[0], times[-1], MOST_POINTS), times)
    counts = np.bincount(stretch)
    return np.array([np.bincount(stretch, row)[counts > 0] / counts[counts > 0] for row in points])


def time_constants(first: float, last: float, per_decade: int = _PER_DECADE) -> np.ndarray:
    """The rising grid for points from the first time to the last."""
    low, high = first / _BEFORE_FIRST, last * _AFTER_LAST
    return np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low)))


def foster_rises(times: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """1 - exp(-t / tau), by time and constant."""
    return np.asarray(-np.expm1(-times[:, None] / constants))


def cascade(constants: np.ndarray) -> np.ndarray:
    """The A of first-order lags in a row, each with a gain of one. The first is driven."""
    return np.diag(-1 / constants) + np.diag(1 / constants[1:], -1)


def cascade_rises(times: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """The step response of each stage of a `cascade`, by time and stage.

    Each stage lags behind the one before, so their sums can start late, as a mutual curve does.
    With the fastest stage first, they also include every Foster sum on these constants.
    """
    rates, vectors = la.eig(cascade(constants))
    residues = vectors * la.solve(vectors, np.ones(len(constants)))
    return np.asarray(foster_rises(times, -1 / rates.real) @ residues.real.T)


def fit_weights(
    rises: np.ndarray, values: np.ndarray, scales_of: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The weights w >= 0 with which rises @ w passes closest to the values.

    Args:
        rises: the step response of each term, by point and term. The fastest term is first.
        values: at the points, whose times rise.
        scales_of: from the values at the points to what the error at each is divided by.
    """
    from scipy.optimize import nnls

    points, terms = rises.shape

    def fit(risen: float, scales: np.ndarray) -> tuple[np.ndarray, float]:
        count = max(np.count_nonzero(rises[-1] >= risen), 1)
        weights, misfit = nnls(
            rises[:, :count] / scales[:, None], values / scales, maxiter=100 * terms
        )
        return np.pad(weights, (0, terms - count)), misfit**2 + points * _EXACT**2

    scales = scales_of(values)
    for _ in range(2):
        # A point that noise has put near zero must not outweigh the rest.
        scales = scales_of(np.maximum(values, rises @ fit(_RISEN[-1], scales)[0]))
    fits = {risen: fit(risen, scales) for risen in _RISEN}
    is_rising = _CONVINCING * fits[_RISEN[-1]][1] < fits[_SEEN][1]
    best, least = fits[_RISEN[-1] if is_rising else _SEEN]
    enough = least * (1 + _CHANCE / max(points - np.count_nonzero(best), 1))
    weights = next(weights for weights, squares in fits.values() if squares <= enough)
    return np.where((weights * rises / scales[:, None]).max(0) > 1e-6, weights, 0)
