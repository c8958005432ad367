"""What a check of derivatives returns, and the finite differences behind it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

EPS = float(np.finfo(float).eps)
# A complex step has no cancellation, so it can be far below any curvature.
IMAGINARY_STEP = 1e-30
_HALVINGS = 14


@dataclass(frozen=True)
class BlockCheck:
    """The checks of one block, or one leaf of a pytree. Errors are relative.

    An order is the power of the step at which a Taylor remainder falls: 2 after the gradient
    term and 3 after the Hessian term. It is None where the remainder is all rounding, as the
    second always is for B and C, in which f is quadratic.
    """

    block: str
    autodiff_error: float
    tolerance: float  # 1e-9, or what conditioning allows if that is more
    finite_difference_error: float
    finite_difference_tolerance: float
    first_remainder_order: float | None
    second_remainder_order: float | None
    complex_step_error: float | None = None  # None where the function is not analytic

    @property
    def passed(self) -> bool:
        return (
            self.autodiff_error <= self.tolerance
            and (self.complex_step_error or 0) <= self.tolerance
            and self.finite_difference_error <= self.finite_difference_tolerance
            and (self.first_remainder_order is None or self.first_remainder_order > 1.5)
            and (self.second_remainder_order is None or self.second_remainder_order > 2.5)
        )


@dataclass(frozen=True)
class DerivativeReport:
    blocks: tuple[BlockCheck, ...]
    hvp_relative_error: float
    hvp_tolerance: float
    attainable_accuracy: float  # what rounding allows, given the spread of the time scales

    @property
    def gradient_relative_error(self) -> float:
        return float(np.max([check.autodiff_error for check in self.blocks]))

    @property
    def passed(self) -> bool:
        blocks = all(check.passed for check in self.blocks)
        return blocks and self.hvp_relative_error <= self.hvp_tolerance


def merged(reports: list[DerivativeReport]) -> DerivativeReport:
    """The worst over several points: a failure before any pass, and then the largest error."""
    by_block = zip(*(report.blocks for report in reports), strict=True)
    blocks = (max(x, key=lambda check: (not check.passed, check.autodiff_error)) for x in by_block)
    worst = max(
        reports, key=lambda x: np.nan_to_num(x.hvp_relative_error / x.hvp_tolerance, nan=np.inf)
    )
    attainable = max(report.attainable_accuracy for report in reports)
    return DerivativeReport(
        tuple(blocks), worst.hvp_relative_error, worst.hvp_tolerance, attainable
    )


def rounding_noise(value_at: Callable[[float], float]) -> float:
    """Over steps this short a function is a straight line, so what bends it is rounding."""
    return float(3 * abs(np.diff([value_at(1e-9 * k) for k in range(10)], 2)).max())


def finite_differences(
    value_at: Callable[[float], float], slope: float, bend: float, scale: float, noise: float
) -> tuple[float, float, float | None, float | None]:
    """The error of the slope, its tolerance, and the orders of the two Taylor remainders."""
    steps = 0.5 ** np.arange(_HALVINGS)
    ahead, behind = (np.array([value_at(sign * h) for h in steps]) for sign in (1, -1))
    central = (ahead - behind) / (2 * steps)
    extrapolated = (4 * central[1:] - central[:-1]) / 3
    # The step is chosen by the differences alone, never by agreement with the gradient.
    uncertainty = abs(np.diff(extrapolated)) + noise / steps[2:]
    best = uncertainty.argmin()
    error = abs(extrapolated[best + 1] - slope) / scale
    first = ahead - value_at(0.0) - steps * slope
    orders = (_order(abs(x), noise) for x in (first, first - steps**2 * bend / 2))
    return (
        float(error),
        float(max(1e-6, 10 * uncertainty[best] / scale)),
        next(orders),
        next(orders),
    )


def _order(remainders: np.ndarray, noise: float) -> float | None:
    """The power at which remainders fall as the step halves, just above the noise."""
    clear = remainders[: np.argmin(np.append(remainders > 10 * noise, False))]
    if len(clear) < 4:
        return None
    return float(np.median(np.log2(clear[:-1] / clear[1:])[-3:]))
