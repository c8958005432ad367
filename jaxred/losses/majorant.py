"""A proven bound on the A-block Hessian, from positivity. docs/mathematics.md has the proof.

f = f1 - f2, where every derivative of f1 and of f2 is nonnegative and grows with each entry of the
model. So below a stable U the Hessian is bounded, entry by entry, by M = H1 + H2 taken at U.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred.errors import InputError
from jaxred.losses.gramians import GramianExpansion, Gramians, Objective
from jaxred.systems.model import Model

Product = Callable[[Array], Array]

_POWER_STEPS = 12
# Every entry of v must be positive. Far below this share of the largest, M v would be rounding.
_LEAST_ENTRY = 1e-8
# Covers rounding, and a surrogate's response being nonnegative only up to its tolerance.
_ALLOWANCE = 1 + 1e-6


def check_provable(loss: Any) -> None:
    if not isinstance(loss, Objective):
        raise InputError(
            "the bound is proven for the H2 objective, and for no other loss. "
            'Use a rule that tests its steps, such as "backtracking"'
        )
    if not loss.positive:
        raise InputError(
            "the bound is proven only for a full system that is positive, and this one has entries "
            'of the wrong sign. Use a rule that tests its steps, such as "backtracking"'
        )


def majorant_at(expansion: Any, *, own: bool = True, cross: bool = True) -> Product:
    """The product with M, or with only H1 (`own`) or H2 (`cross`): the paper's formula, with -Y."""
    assert isinstance(expansion, GramianExpansion)
    f, (X, P, Y, Q) = expansion.loss, expansion.known
    gramians = Gramians(cross * X, own * P, cross * -Y, own * Q)
    return lambda v: abs(f.hessian_product(expansion.model.A, expansion.factors, gramians, v))


def majorant(f: Any, top: Model, *, own: bool = True, cross: bool = True) -> Product:
    return majorant_at(f.expand(top), own=own, cross=cross)


def diagonal_bound(product: Product, mask: Array, v: Array) -> tuple[Array, Array]:
    """D with -D <= H <= D as quadratic forms, from any v > 0; and the v of the next power step."""
    image = product(v * mask) * mask
    largest = image.max()
    following = jnp.maximum(image / jnp.where(largest > 0, largest, 1), _LEAST_ENTRY)
    # NaN means that U is not stable, and then nothing bounds the Hessian.
    return jnp.where(jnp.isnan(largest), jnp.inf, _ALLOWANCE * image / v), following


def tightened(product: Product, mask: Array) -> tuple[Array, Array]:
    """The least of the bounds that power steps give, and the last v."""

    def step(v: Array, _: None) -> tuple[Array, Array]:
        bounds, following = diagonal_bound(product, mask, v)
        return following, bounds.max()

    v, bounds = lax.scan(step, jnp.ones(mask.shape), length=_POWER_STEPS)
    return bounds.min(), v


def proven_bound(f: Any, model: Model, upper: Array, mask: Array) -> Array:
    return tightened(majorant(f, model._replace(A=upper)), mask)[0]
