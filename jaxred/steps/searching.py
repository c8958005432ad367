"""Rules that test their step on f, and so never go uphill."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred.methods.blocks import Block, StepInfo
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

    def attempt(last: _Found) -> _Found:
        size = jnp.where(last.trials > 0, shrink * last.size, last.size)
        point = block.descend(size)
        value = block.evaluate(point)
        slope = jnp.vdot(block.gradient, point - block.point)
        # Once the predicted gain is rounding, shorter steps cannot be told from none.
        hopeless = abs(slope) <= 1e-16 * abs(block.value)
        accepted = value <= block.value + sufficient * jnp.minimum(slope, 0)
        return _Found(point, value, size, last.trials + 1, accepted | hopeless)

    stay = _Found(block.point, block.value, size, jnp.array(0), ~jnp.asarray(wanted))
    found = lax.while_loop(lambda s: ~s.accepted & (s.trials < _TRIALS), attempt, stay)
    lower = found.value < block.value
    return found._replace(
        point=jnp.where(lower, found.point, block.point),
        value=jnp.where(lower, found.value, block.value),
        accepted=lower,
    )


def _first_size(block: Block) -> Array:
    """A step about as long as the point, whatever the units."""
    size = jnp.linalg.norm(block.point) / jnp.linalg.norm(block.gradient)
    return jnp.where(jnp.isfinite(size) & (size > 0), size, 1.0)


def _next_size(block: Block, found: _Found, grow: Any) -> Array:
    """Longer after a success, but never without limit where the projection hides the length."""
    longer = jnp.minimum(grow * found.size, 1e6 * _first_size(block))
    return jnp.where(found.accepted, longer, _first_size(block))


class Backtracking(Module):
    """Shrink the step until f falls by `sufficient` times the slope; start `grow` times longer."""

    shrink: Any = 0.5
    grow: Any = 2.0
    sufficient: Any = 0.25

    def init(self, block: Block) -> Array:
        return _first_size(block)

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
        return _Secant(block.point, block.gradient, _first_size(block))

    def update(self, block: Block, state: _Secant) -> tuple[Array, _Secant, StepInfo]:
        s, y = block.point - state.point, block.gradient - state.gradient
        curvature = jnp.vdot(s, y)
        secant = jnp.clip(jnp.vdot(s, s) / curvature, 1e-3 * state.size, 1e3 * state.size)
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
        return _Momentum(block.point, jnp.array(0), _first_size(block))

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
