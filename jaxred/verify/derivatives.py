"""Check a gradient three ways, and the paper's Hessian formula against autodiff."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg as la

from jaxred.errors import InputError
from jaxred.losses.gramians import Objective
from jaxred.methods.blocks import BLOCKS
from jaxred.methods.problem import Problem
from jaxred.systems.model import Model, as_numpy, is_stable
from jaxred.verify.series import series_objective

_EPS = float(np.finfo(float).eps)
_HALVINGS = 14


@dataclass(frozen=True)
class BlockCheck:
    """The checks of one block. Errors are relative.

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

    @property
    def passed(self) -> bool:
        return (
            self.autodiff_error <= self.tolerance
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


def check_derivatives(
    problem: Problem,
    model: Model | None = None,
    *,
    gradient: Callable[[Model], Model] | Model | None = None,
    seed: int = 0,
) -> DerivativeReport:
    """Check the derivatives of f at `model`, by default the start.

    `gradient` is your own to check in place of the custom VJP: a function or its value.
    """
    f: Any = problem.objective
    model = f.checked(problem.start if model is None else model)
    point = as_numpy(model)
    if not is_stable(point.A):
        raise InputError("f is defined for stable models only, and this one is not")
    # Compiled afresh on every call, so that it is today's derivative rules that are checked.
    value = jax.jit(lambda f, model: f(model))
    derivatives = jax.jit(lambda f, model, along: jax.jvp(jax.grad(f), (model,), (along,)))
    series, left_out = series_objective(f, point)
    reference = as_numpy(jax.jit(jax.grad(series))(model))

    rng = np.random.default_rng(seed)
    direction = Model(*(rng.standard_normal(matrix.shape) for matrix in point))
    # Steps of this length keep A stable, however stiff it is.
    reach = abs(np.linalg.eigvals(abs(np.linalg.inv(point.A)) @ abs(direction.A))).max()
    direction = Model(
        direction.A * 0.4 / reach,
        *(d * (abs(x).max() or 1) for d, x in zip(direction[1:], point[1:], strict=True)),
    )
    analytic, terms, bounds, f_size = jax.jit(partial(_analytic))(f, model, direction.A)
    fastest = float(abs(f.system.A).max() + abs(point.A).max())
    # The norm of the inverse Lyapunov operator, which also sees a model far from normal.
    slowest = np.linalg.norm(la.solve_continuous_lyapunov(point.A, np.eye(len(point.A))), 2)
    attainable = 20 * _EPS * fastest * float(slowest) + left_out
    zero = Model(*map(np.zeros_like, point))
    given = gradient(model) if callable(gradient) else gradient

    checks, hvp_error = [], np.nan
    for i, name in enumerate(BLOCKS):
        along = zero._replace(**{name: direction[i]})
        own, product = (np.asarray(x[i]) for x in derivatives(f, model, along))
        tested = own if given is None else np.asarray(given[i])
        if tested.shape != own.shape:
            raise InputError(f"the gradient in {name} has shape {tested.shape}, not {own.shape}")
        if name == "A":
            hvp_error = _norm(analytic - product) / (_norm(product) or 1)
        # Near a minimum the gradient is a small difference of two terms, and loses digits.
        size = max(_norm(reference[i]), 1e-4 * float(terms[i])) or 1.0
        rounding = attainable * float(bounds[i]) / size

        def change(h: float, along: Model = along) -> float:
            return float(value(f, Model(*(x + h * d for x, d in zip(point, along, strict=True)))))

        slope, bend = np.vdot(tested, direction[i]), np.vdot(product, direction[i])
        scale = size * _norm(direction[i]) / np.sqrt(own.size)
        # Over steps this short f is a straight line, so what bends it is rounding.
        wobble = np.diff([change(1e-9 * k) for k in range(10)], 2)
        noise = 3 * abs(wobble).max() + 10 * _EPS * float(f_size) + rounding * scale
        checks.append(
            BlockCheck(
                name,
                _norm(tested - reference[i]) / size,
                max(1e-9, rounding),
                *_finite_differences(change, slope, bend, scale, noise),
            )
        )
    return DerivativeReport(tuple(checks), hvp_error, max(1e-8, 100 * attainable), attainable)


def _norm(x: Any) -> float:
    return float(np.linalg.norm(x))


def _analytic(f: Objective, model: Model, xi: Any) -> tuple[Any, Model, Model, Any]:
    """The paper's Hessian product, and three sizes that say how much cancels.

    They are the gradient's cross terms, the products of norms that its rounding scales with,
    and the cross term of f.
    """
    form = f.factorize(model.A)
    gramians = f.gramians(model, form)
    X, Y = gramians.X, gramians.Y
    norm = jax.numpy.linalg.norm
    terms = Model(norm(Y.T @ X), norm(Y.T @ f.system.B), norm(f.system.C @ X))
    x, p, y, q, br, cr, b, c = map(norm, (*gramians, *model[1:], *f.system[1:]))
    bounds = Model(q * p + y * x, q * br + y * b, cr * p + c * x)
    return f.hessian_product(model.A, form, gramians, xi), terms, bounds, cr * terms.C


def _finite_differences(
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
