"""The largest curvature of a symmetric operator, from its products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred import lapack
from jaxred.arrays import norm


class Curvature(NamedTuple):
    value: Array  # the largest absolute eigenvalue, approached from below
    residual: Array  # some eigenvalue lies within this distance of it
    direction: Array


def random_direction(shape: tuple[int, ...]) -> Array:
    """The same on every call, and with no symmetry that could hide an eigenvector."""
    return jax.random.normal(jax.random.key(0), shape)


def lanczos(product: Callable[[Array], Array], mask: Array, start: Array, steps: int) -> Curvature:
    """Lanczos with full reorthogonalisation, on the entries in `mask`."""

    def unit(v: Array, scale: Array | float) -> Array:
        # Once the space is invariant, what is left is rounding, and the rest of the basis is 0.
        size = norm(v)
        return jnp.where(size > 1e-12 * scale, v / jnp.where(size > 0, size, 1), 0)

    def extend(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, images, v = state
        image = (product(v.reshape(mask.shape)) * mask).ravel()
        basis = basis.at[j].set(v)
        rest = image - (basis @ image) @ basis
        rest -= (basis @ rest) @ basis
        return basis, images.at[j].set(image), unit(rest, norm(image))

    empty = jnp.zeros((steps, mask.size))
    first = unit((start * mask).ravel(), 0.0)
    basis, images, _ = lax.fori_loop(0, steps, extend, (empty, empty, first))
    value, vector = _top_pair(basis @ images.T)
    direction = vector @ basis
    residual = norm(vector @ images - value * direction)
    return Curvature(abs(value), residual, direction.reshape(mask.shape))


def _top_pair(T: Array) -> tuple[Array, Array]:
    """With the derivative of this pair alone: that of eigh is NaN if any two eigenvalues meet."""
    values, vectors = lapack.eigh(lax.stop_gradient(T))
    top = abs(values).argmax()
    change, gaps = (
        (T + T.T - lax.stop_gradient(T + T.T)) / 2 @ vectors[:, top],
        values[top] - values,
    )
    apart = abs(gaps) > 1e-12 * abs(values[top])
    turn = vectors @ (apart * (change @ vectors) / jnp.where(apart, gaps, 1))
    return values[top] + vectors[:, top] @ change, vectors[:, top] + turn
