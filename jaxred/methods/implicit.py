"""The derivative of a minimum, from the condition that holds there and not from the iterations.

At a minimum x(p) the slope g(x, p) is zero, so H dx = -dg. H is singular, since many models have
one transfer function. The solution of least length is taken, which is right for all that depends
on the transfer function alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred import lapack
from jaxred.arrays import full_precision
from jaxred.errors import InputError
from jaxred.methods.compiled import advance, begin
from jaxred.methods.loop import conclude
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import Run
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model

# A run has converged if a step could lower what is left of the loss by at most this share.
_SETTLED = 1e-5
# Below this many roundings of the largest, or as many slopes, a curvature is that of a flat valley.
_ROUNDINGS, _SLOPES = 1e4, 10.0


def excess(problem: Problem, model: Model) -> Array:
    """The loss, up to a constant. Where it has residuals, they give it without cancellation."""
    loss = problem.loss
    return (
        loss.misfit_weight * loss.linearize(model).cost / 2 if loss.has_residuals else loss(model)
    )


def loss_scale(problem: Problem, model: Model) -> Array:
    """What a gain in the loss is measured against: what is left, or else what has been won."""
    loss, value, first = problem.loss, excess(problem, model), excess(problem, problem.start)
    least = 1e6 * jnp.finfo(float).eps * (loss.misfit_weight if loss.relative else abs(first))
    if loss.has_residuals:
        return value + least
    return (abs(first - value) if loss.floor is None else abs(value - loss.floor)) + least


def _conditions(
    problem: Problem, structure: Structure, unknowns: Array, size: int, unit: Any
) -> Array:
    """The slope of the Lagrangian in the coordinates, and then the equalities."""

    def lagrangian(unknowns: Array) -> Array:
        x, multipliers = unknowns[:size], unknowns[size:]
        value, mismatch = (
            excess(problem, Model(*structure.decode(x))) / unit,
            structure.equalities(x),
        )
        return value if mismatch is None else value + multipliers @ mismatch

    return jax.grad(lagrangian)(unknowns)


class _Minimum(NamedTuple):
    unknowns: Array
    inverse: Array  # of the Hessian; NaN if this is no minimum
    unit: Array


def _minimum(problem: Problem, model: Model) -> _Minimum:
    structure = problem.structure.in_any_units()
    x, unit = structure.encode(model), loss_scale(problem, model)
    slope = jax.grad(lambda x: excess(problem, Model(*structure.decode(x))) / unit)(x)
    unknowns, normals = x, jnp.zeros((0, len(x)))
    if structure.equalities(x) is not None:
        normals = jax.jacfwd(structure.equalities)(x)
        U, s, Vt = lapack.svd(normals)
        unknowns = jnp.append(x, -U @ jnp.where(s > 1e-9 * s[0], Vt @ slope / s, 0))
    conditions = partial(_conditions, problem, structure, size=len(x), unit=unit)
    left = conditions(unknowns)
    # A coordinate that the slope presses against a bound stays there.
    pressed = structure.project(x - 1e-3 * jnp.sign(left[: len(x)])) == structure.project(x)
    free = jnp.append(~pressed | (left[: len(x)] == 0), jnp.ones(len(normals), bool))
    H, left = jax.jacfwd(conditions)(unknowns) * free * free[:, None], left * free
    values, vectors = lapack.eigh((H + H.T) / 2)
    flat = _ROUNDINGS * jnp.finfo(float).eps * abs(values).max() + _SLOPES * abs(left).max()
    curved, along = abs(values) > flat, left @ vectors
    inverses = jnp.where(curved, 1 / jnp.where(curved, values, 1), 0)
    gain = jnp.where(curved, along**2 * abs(inverses), abs(along)).sum()
    # Each equality brings one negative eigenvalue of its own.
    settled = (gain <= _SETTLED) & ((values < -flat - _SETTLED).sum() <= len(normals))
    settled &= (jnp.stack([abs(x).max() for x in model]) > 0).all()
    return _Minimum(unknowns, jnp.where(settled, (vectors * inverses) @ vectors.T, jnp.nan), unit)


@jax.custom_jvp
def _differentiated_once(x: Any) -> Any:
    return x


@_differentiated_once.defjvp
def _(*_: Any) -> Any:
    raise InputError('adjoint="implicit" gives first derivatives only')


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_minimum(search: Callable[..., Run], problem: Problem, *others: Any) -> Run:
    return search(problem, *others)


@_at_minimum.defjvp
@full_precision
def _(search: Callable[..., Run], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    problem, *others = _differentiated_once(primals)
    run = search(problem, *others)
    at = _minimum(problem, run.model)

    def moved(problem: Problem) -> tuple[Model, Array, Array]:
        structure = problem.structure.in_any_units()
        size = len(structure.encode(run.model))
        change = _conditions(problem, structure, at.unknowns, size, at.unit)
        x = at.unknowns - at.inverse @ (change - lax.stop_gradient(change))
        model, objective = Model(*structure.decode(x[:size])), problem.objective
        if objective.has_residuals:
            return model, problem.loss(model), objective.linearize(model).cost ** 0.5
        return model, problem.loss(model), problem.relative_error(objective(model))

    at_rest = jnp.where(jnp.isnan(at.inverse).any(), jnp.nan, 1.0)
    at = at._replace(inverse=jnp.nan_to_num(at.inverse))
    model, f, error = jax.tree.map(
        lambda x: at_rest * x, jax.jvp(moved, (problem,), tangents[:1])[1]
    )
    none = jax.tree.map(jax.custom_derivatives.zero_from_primal, run)
    ended = jnp.arange(len(run.history.f)) >= run.iterations
    history = none.history._replace(f=ended * f, error=ended * error)
    return run, none._replace(model=model, last=model, relative_h2_error=error, history=history)


@partial(jax.jit, static_argnames="iterations")
def implicit_run(problem: Problem, method: Method, start: Model, iterations: int) -> Run:
    def search(problem: Problem, method: Method, start: Model) -> Run:
        carry = begin(problem, method, start)
        return conclude(*advance(problem, method, carry, iterations, iterations))

    return _at_minimum(search, problem, method, start)
