"""Rules that test their step on f, and so never go uphill."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred.arrays import norm
from jaxred.steps.blocks import Block, StepInfo
from jaxred.trees import Module

_TRIALS = 50


class _Found(NamedTuple):
    point: Array
    value: Array
    size: Array
    trials: Array
    accepted: Array


def _search(block: Block, size: Array, shrink: Any, sufficient: Any, wanted: Any = True) -> _Found:
    """Armijo's rule along the projection arc. If it finds nothing, the block stays put."""
    # The loop only counts its trials, so that the step can be differentiated in reverse mode.
    fixed, first, factor = lax.stop_gradient((block, size, shrink))

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = fixed.descend(first * factor ** last[0])
        value = fixed.evaluate(point)
        slope = jnp.vdot(fixed.gradient, point - fixed.point)
        # Once the predicted gain is rounding, shorter steps cannot be told from none.
        hopeless = abs(slope) <= 1e-16 * abs(fixed.value)
        accepted = value <= fixed.value + sufficient * jnp.minimum(slope, 0)
        # f is zero for a model with no response. That beats a poor start, but has no way down.
        silenced = fixed.is_silent(value) & ~fixed.is_silent(fixed.value)
        return last[0] + 1, value, (accepted & ~silenced) | hopeless

    stay = (jnp.array(0), fixed.value, ~jnp.asarray(wanted))
    trials, value, _ = lax.stop_gradient(
        lax.while_loop(lambda s: ~s[2] & (s[0] < _TRIALS), attempt, stay)
    )
    lower, size = value < fixed.value, size * shrink ** jnp.maximum(trials - 1, 0)
    point = jnp.where(lower, block.descend(size), block.point)
    return _Found(point, jnp.where(lower, value, fixed.value), size, trials, lower)


def first_size(block: Block) -> Array:
    """A step about as long as the point, whatever the units."""
    length, slope = norm(block.point), norm(block.gradient)
    known = (length > 0) & (slope > 1e-300 * length)
    return jnp.where(known, length / jnp.where(known, slope, 1.0), 1.0)


def _next_size(block: Block, found: _Found, grow: Any) -> Array:
    """Longer after a success, but never without limit where the projection hides the length."""
    longer = jnp.minimum(grow * found.size, 1e6 * first_size(block))
    return jnp.where(found.accepted, longer, first_size(block))


class Backtracking(Module):
    """Shrink the step until f falls by `sufficient` times the slope; start `grow` times longer."""

    shrink: Any = 0.5
    grow: Any = 2.0
    sufficient: Any = 0.25

    def init(self, block: Block) -> Array:
        return first_size(block)

    def update(self, block: Block, state: Array) -> tuple[Array, Array, StepInfo]:
        found = _search(block, state, self.shrink, self.sufficient)
        return (
            found.point,
            _next_size(block, found, self.grow),
            block.info(found.size, found.trials),
        )


class _Secant(NamedTuple):
    point: Array
    gradient: Array
    size: Array


class BarzilaiBorwein(Module):
    """The secant step s's / s'y, safeguarded by backtracking.

    The other blocks move between two visits, so y can mislead: without positive curvature the
    rule falls back on doubling its last step.
    """

    shrink: Any = 0.5
    sufficient: Any = 1e-4

    def init(self, block: Block) -> _Secant:
        return _Secant(block.point, block.gradient, first_size(block))

    def update(self, block: Block, state: _Secant) -> tuple[Array, _Secant, StepInfo]:
        s, y = block.point - state.point, block.gradient - state.gradient
        curvature = jnp.vdot(s, y)
        secant = jnp.clip(
            jnp.vdot(s, s) / jnp.where(curvature > 0, curvature, 1),
            1e-3 * state.size,
            1e3 * state.size,
        )
        size = jnp.where(curvature > 0, secant, state.size)
        found = _search(block, size, self.shrink, self.sufficient)
        state = _Secant(block.point, block.gradient, _next_size(block, found, 2.0))
        return found.point, state, block.info(found.size, found.trials)


class _Momentum(NamedTuple):
    previous: Array
    streak: Array
    size: Array


class Inertial(Module):
    """Inertial PALM: step from a point extrapolated by k / (k + 3), capped at `momentum`.

    When that ends higher than the block began, the momentum restarts with a plain step.
    """

    momentum: Any = 0.95
    shrink: Any = 0.5
    grow: Any = 1.5

    def init(self, block: Block) -> _Momentum:
        return _Momentum(block.point, jnp.array(0), first_size(block))

    def update(self, block: Block, state: _Momentum) -> tuple[Array, _Momentum, StepInfo]:
        weight = jnp.minimum(self.momentum, state.streak / (state.streak + 3))
        ahead = block.moved(block.project(block.point + weight * (block.point - state.previous)))
        bold = _search(ahead, state.size, self.shrink, 0.5)
        restart = ~(bold.value <= block.value)
        plain = _search(block, state.size, self.shrink, 0.5, wanted=restart)
        found = _Found(*(jnp.where(restart, a, b) for a, b in zip(plain, bold, strict=True)))
        streak = jnp.where(restart, 0, state.streak + 1)
        state = _Momentum(block.point, streak, _next_size(block, found, self.grow))
        return found.point, state, block.info(found.size, bold.trials + plain.trials, gradients=1)
