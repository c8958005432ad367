"""Finite differences of a function along one line, for the checks of derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
# A complex step has no cancellation, so it can be far below any curvature.
IMAGINARY_STEP = 1e-30
# The steps are 1, 1/2, 1/4 and so on, this many in all.
_HALVINGS = 14

Line = Callable[[float], float]
"""Maps h to the function's value at the point plus h times a direction."""


class Differences(NamedTuple):
    """How a claimed slope and second derivative compare with a function's values.

    Attributes:
        error: that of the slope against extrapolated central differences, relative.
        tolerance: what the uncertainty of those differences allows.
        first_order: the power of h at which f(h) - f(0) - h slope falls; None if it is rounding.
        second_order: likewise, after the term h^2 bend / 2 is taken off too.
    """

    error: float
    tolerance: float
    first_order: float | None
    second_order: float | None


def rounding_noise(line: Line) -> float:
    """The size of the rounding in a function's values.

    It comes from second differences over steps so short that the function is a straight line.
    """
    return float(3 * abs(np.diff([line(1e-9 * k) for k in range(10)], 2)).max())


def extrapolated(central: np.ndarray) -> np.ndarray:
    """Richardson's fourth-order values, from central differences at steps that halve."""
    return (4 * central[1:] - central[:-1]) / 3


def finite_differences(
    line: Line, slope: float, bend: float, scale: float, noise: float
) -> Differences:
    """Compare a slope and a second derivative `bend` with a function's values.

    Errors are relative to `scale`, and `noise` is the size of the rounding in a value.
    """
    steps = 0.5 ** np.arange(_HALVINGS)
    ahead, behind = (np.array([line(sign * h) for h in steps]) for sign in (1, -1))
    slopes = extrapolated((ahead - behind) / (2 * steps))
    # The step is chosen by the differences alone, never by agreement with the gradient.
    uncertainty = abs(np.diff(slopes)) + noise / steps[2:]
    best = uncertainty.argmin()
    remainder = ahead - line(0.0) - steps * slope
    return Differences(
        error=float(abs(slopes[best + 1] - slope) / scale),
        tolerance=float(max(1e-6, 10 * uncertainty[best] / scale)),
        first_order=_order(abs(remainder), noise),
        second_order=_order(abs(remainder - steps**2 * bend / 2), noise),
    )


def _order(remainders: np.ndarray, noise: float) -> float | None:
    """The power at which remainders fall as the step halves, just above the noise."""
    clear = remainders[: np.argmin(np.append(remainders > 10 * noise, False))]
    if len(clear) < 4:
        return None
    return float(np.median(np.log2(clear[:-1] / clear[1:])[-3:]))
