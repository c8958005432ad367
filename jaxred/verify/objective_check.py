"""Check f's gradient four ways, and the paper's Hessian formula against autodiff."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg as la

from jaxred.compiling import jit_once
from jaxred.errors import InputError
from jaxred.losses.gramians import Objective
from jaxred.steps.blocks import BLOCKS
from jaxred.systems.model import Model, as_numpy, is_stable
from jaxred.verify.reports import (
    EPS,
    IMAGINARY_STEP,
    BlockCheck,
    DerivativeReport,
    finite_differences,
    rounding_noise,
)
from jaxred.verify.series import series_objective


@jit_once
def _value(f: Any, model: Model) -> Any:
    return f(model)


@jit_once
def _gradient(f: Any, model: Model) -> Any:
    return jax.grad(f)(model)


@jit_once
def _derivatives(f: Objective, model: Model, along: Model) -> Any:
    return jax.jvp(jax.grad(f), (model,), (along,))


def _norm(x: Any) -> float:
    return float(np.linalg.norm(x))


@jit_once
def _analytic(f: Objective, model: Model, xi: Any) -> tuple[Any, Model, Model, Any]:
    """The paper's Hessian product, and three sizes that say how much cancels.

    They are the gradient's cross terms, the products of norms that its rounding scales with,
    and the cross term of f.
    """
    form = f.factorize(model.A)
    gramians = f.gramians(model, form)
    X, Y = gramians.X, gramians.Y
    norm = jnp.linalg.norm
    terms = Model(norm(Y.T @ X), norm(Y.T @ f.system.B), norm(f.system.C @ X))
    x, p, y, q, br, cr, b, c = map(norm, (*gramians, *model[1:], *f.system[1:]))
    bounds = Model(q * p + y * x, q * br + y * b, cr * p + c * x)
    return f.hessian_product(model.A, form, gramians, xi), terms, bounds, cr * terms.C


def check_objective(
    f: Objective, model: Model, gradient: Any, hvp: Any, rng: np.random.Generator
) -> DerivativeReport:
    """At one model. `gradient` is a value, and `hvp` a function of a direction; None is our own."""
    point = as_numpy(model)
    rates = f.time.generator(point).A
    if not is_stable(rates):
        raise InputError("f is defined for stable models only, and this one is not")
    series, left_out = series_objective(f, point)
    reference = as_numpy(_gradient(series, model))
    direction = Model(*(rng.standard_normal(matrix.shape) for matrix in point))
    # Steps of this length keep A stable, however stiff it is.
    reach = abs(np.linalg.eigvals(abs(np.linalg.inv(rates)) @ abs(direction.A))).max()
    direction = Model(
        direction.A * 0.4 / reach,
        *(d * (abs(x).max() or 1) for d, x in zip(direction[1:], point[1:], strict=True)),
    )
    analytic, terms, bounds, f_size = _analytic(f, model, direction.A)
    fastest = float(abs(f.system.A).max() + abs(point.A).max())
    # The norm of the inverse Lyapunov operator, which also sees a model far from normal.
    slowest = np.linalg.norm(la.solve_continuous_lyapunov(rates, np.eye(len(rates))), 2)
    attainable = 20 * EPS * fastest * float(slowest) + left_out
    zero = Model(*map(np.zeros_like, point))

    checks, hvp_errors = [], []
    for i, name in enumerate(BLOCKS):
        along = zero._replace(**{name: direction[i]})
        own, product = map(as_numpy, _derivatives(f, model, along))
        tested = own[i] if gradient is None else np.asarray(gradient[i])
        if name == "A" and hvp is None:
            hvp_errors.append(_norm(analytic - product.A) / (_norm(product.A) or 1))
        elif hvp is not None:
            wrong = [_norm(a - b) for a, b in zip(hvp(along), product, strict=True)]
            hvp_errors.append(_norm(wrong) / (_norm([*map(_norm, product)]) or 1))
        # Near a minimum the gradient is a small difference of two terms, and loses digits.
        size = max(_norm(reference[i]), 1e-4 * float(terms[i])) or 1.0
        rounding = attainable * float(bounds[i]) / size

        def moved(h: complex, along: Model = along) -> Model:
            return Model(*(x + h * d for x, d in zip(point, along, strict=True)))

        def change(h: float) -> float:
            return float(_value(f, moved(h)))

        slope, bend = np.vdot(tested, direction[i]), np.vdot(product[i], direction[i])
        scale = size * _norm(direction[i]) / np.sqrt(tested.size)
        noise = rounding_noise(change) + 10 * EPS * float(f_size) + rounding * scale
        stepped = complex(_value(series, moved(1j * IMAGINARY_STEP))).imag / IMAGINARY_STEP
        checks.append(
            BlockCheck(
                name,
                _norm(tested - reference[i]) / size,
                max(1e-9, rounding),
                *finite_differences(change, slope, bend, scale, noise),
                float(abs(stepped - slope) / (size * _norm(direction[i]))),
            )
        )
    return DerivativeReport(
        tuple(checks), float(np.max(hvp_errors)), max(1e-8, 100 * attainable), attainable
    )
