"""The frequency residual of a model, its Jacobian, and damped least-squares solves with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Complex

from jaxred.optimize.chart import Chart
from jaxred.surrogate.quadrature import Grid

# The largest Jacobian that is formed, in entries, and the largest matrix that is factorised.
JACOBIAN_ENTRIES = 8_000_000
FACTORED_SIZE = 2_048
_CG_STEPS = 40


class Point(NamedTuple):
    theta: Array
    resolvent: Complex[Array, "w r r"]
    left: Complex[Array, "w p r+p"]  # the weight times [C resolvent, I]
    right: Complex[Array, "w r+m m"]  # [resolvent B; I]
    residual: Complex[Array, "w p m"]
    cost: Array  # the squared relative error


def _target(chart: Chart, grid: Grid) -> Array:
    return jnp.asarray(grid.response.mT if chart.transposed else grid.response)


def evaluate(chart: Chart, grid: Grid, theta: Array) -> Point:
    A, B, C = chart.realize(theta)
    resolvent = jnp.linalg.inv(1j * grid.frequencies[:, None, None] * jnp.eye(len(A)) - A)
    states, weights = resolvent @ B, grid.weights[:, None, None]
    residual = weights * (C @ states - _target(chart, grid))

    def identities(size: int) -> Array:
        return jnp.broadcast_to(jnp.eye(size), (len(weights), size, size))

    left = weights * jnp.concatenate([C @ resolvent, identities(len(C))], axis=2)
    right = jnp.concatenate([states, identities(B.shape[1])], axis=1)
    return Point(theta, resolvent, left, right, residual, jnp.vdot(residual, residual).real)


def with_best_gain(chart: Chart, grid: Grid, point: Point) -> Point:
    """The point with C scaled by the one factor that fits best, unless a constraint fixes it.

    A model of the wrong size otherwise shrinks by cutting edges, and does not get them back.
    """
    if chart.constraint is not None:
        return point
    r, weights = len(chart.units), grid.weights[:, None, None]
    # Not residual + target, in which a model far too small would be lost to rounding.
    own = weights * (chart.realize(point.theta).C @ point.right[:, :r])
    target = weights * _target(chart, grid)
    factor = jnp.vdot(own, target).real / jnp.vdot(own, own).real
    factor = jnp.where((factor > 0) & jnp.isfinite(factor), factor, 1.0)
    residual = factor * own - target
    return point._replace(
        theta=point.theta + jnp.log(factor) * (chart.row >= r),
        left=point.left * jnp.where(jnp.arange(point.left.shape[2]) < r, factor, 1.0),
        residual=residual,
        cost=jnp.vdot(residual, residual).real,
    )


def push(chart: Chart, point: Point, direction: Array) -> Complex[Array, "w p m"]:
    """J direction."""
    change = chart.assemble(jnp.exp(point.theta) * direction)
    # Two real products cost half of one complex product, and run on faster kernels.
    return lax.complex(point.left.real @ change, point.left.imag @ change) @ point.right


def pull(chart: Chart, point: Point, residual: Complex[Array, "w p m"]) -> Array:
    """J' residual."""
    matrix = jnp.einsum("wpi,wpj->ij", _stack(point.left), _stack(residual @ point.right.mT.conj()))
    return jnp.exp(point.theta) * chart.pull_back(matrix)


def bend(chart: Chart, point: Point, direction: Array) -> Complex[Array, "w p m"]:
    """The second derivative of the residual along a direction."""
    r = len(chart.units)
    first = chart.assemble(jnp.exp(point.theta) * direction)
    through = point.left @ first[:, :r] @ point.resolvent @ (first[:r] @ point.right)
    return 2 * through + push(chart, point, direction**2)


def _factors(chart: Chart, theta: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """At each frequency, a column of J is the outer product of two short vectors."""
    own = jnp.minimum(chart.row, len(chart.units) - 1)
    right = right.mT
    inputs = chart.enters * right[..., chart.column] - chart.drains * right[..., own]
    return left[..., chart.row] * jnp.exp(theta), inputs


def _stack(z: Array) -> Array:
    return jnp.concatenate([z.real, z.imag])


def damped_solver(
    chart: Chart, point: Point, damping: Array, tangent: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """Maps a residual e to the step d that minimises |J d + e|^2 + damping |d|^2.

    `tangent` projects the last axis of an array onto the directions that are allowed.
    """
    size, count = len(point.theta), 2 * point.residual.size
    p, m = point.residual.shape[1:]

    def factor(gram: Array) -> Callable[[Array], Array]:
        factors = cho_factor(gram + damping * jnp.eye(len(gram)), lower=True)
        return lambda rhs: cho_solve(factors, rhs)

    def gradient(residual: Array) -> Array:
        return tangent(pull(chart, point, residual))

    def over_frequencies(term: Callable[[Array, Array], Array], shape: tuple[int, ...]) -> Array:
        def add(total: Array, sides: tuple[Array, Array]) -> tuple[Array, None]:
            return total + term(*_factors(chart, point.theta, *sides)), None

        return lax.scan(add, jnp.zeros(shape), (point.left, point.right))[0]

    if size * count <= JACOBIAN_ENTRIES and min(size, count) <= FACTORED_SIZE and p * m <= 64:
        outputs, inputs = _factors(chart, point.theta, point.left, point.right)
        J = tangent(_stack((outputs[:, :, None] * inputs[:, None]).reshape(-1, size)))
        if count < size:
            in_residuals = factor(J @ J.T)
            return lambda residual: -in_residuals(_stack(residual.ravel())) @ J
        in_weights = factor(J.T @ J)
        return lambda residual: -in_weights(_stack(residual.ravel()) @ J)

    if size <= FACTORED_SIZE:
        # J'J is an entrywise product of two Gram matrices, which costs p + m in place of p m.
        gram = over_frequencies(
            lambda a, b: ((a.conj().T @ a) * (b.conj().T @ b)).real, (size, size)
        )
        in_weights = factor(tangent(tangent(gram).T))
        return lambda residual: -in_weights(gradient(residual))

    diagonal = over_frequencies(lambda a, b: (abs(a) ** 2).sum(0) * (abs(b) ** 2).sum(0), (size,))

    def normal(direction: Array) -> Array:
        return gradient(push(chart, point, direction)) + damping * direction

    def matrix_free(residual: Array) -> Array:
        return -cg(
            normal,
            gradient(residual),
            tol=1e-3,
            maxiter=_CG_STEPS,
            M=lambda x: tangent(x / (diagonal + damping)),
        )[0]

    return matrix_free
