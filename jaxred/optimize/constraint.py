"""Holding the steady-state gain, or a Laplacian's long-run value, during the fit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred.optimize.chart import Chart


def _mismatch(chart: Chart, theta: Array) -> Array:
    enforced = chart.held > 0
    ratio = chart.held_value(theta) / jnp.where(enforced, chart.held, 1)
    return jnp.log(jnp.where(enforced, ratio, 1)).ravel()


def _normals(chart: Chart, theta: Array) -> tuple[Array, Array, Array]:
    """The SVD of the constraint's Jacobian, without the directions that are rounding."""
    U, s, Vt = jnp.linalg.svd(jax.jacrev(_mismatch, 1)(chart, theta), full_matrices=False)
    kept = s > 1e-9 * s[0]
    return U, s, Vt * kept[:, None]


def tangent_projection(chart: Chart, theta: Array) -> Callable[[Array], Array]:
    """The projection onto the directions that keep the constraint, to first order."""
    if chart.constraint is None:
        return lambda x: x
    normals = _normals(chart, theta)[2]
    return lambda x: x - (x @ normals.T) @ normals


def restore(chart: Chart, theta: Array, steps: Array | int) -> tuple[Array, Array]:
    """Return to the constraint by Newton steps of least length, and say whether that worked."""
    if chart.constraint is None:
        return theta, jnp.array(True)
    State = tuple[Array, Array, Array]

    def newton(state: State) -> State:
        theta, mismatch, count = state
        U, s, Vt = _normals(chart, theta)
        # Damped while far away, where a bare Newton step would kill edges for good.
        inverse = s / (s**2 + 0.01 * mismatch @ mismatch + 1e-300)
        step = (inverse * (mismatch @ U)) @ Vt
        theta = chart.clip(theta - step / jnp.maximum(1, abs(step).max()))
        return theta, _mismatch(chart, theta), count + 1

    def unsettled(state: State) -> Array:
        size, count = abs(state[1]).max(), state[2]
        return (count < steps) & (size > jnp.where(count < 4, 1e-13, 1e-10))

    theta, mismatch, _ = lax.while_loop(
        unsettled, newton, (theta, _mismatch(chart, theta), jnp.array(0))
    )
    return theta, abs(mismatch).max() <= 1e-10
