"""A reconstruction of RALM, the Riemannian augmented Lagrangian baseline of the paper.

The body and the settings of Misawa and Sato's paper were not available. This follows its
outline: stability from A = (J - R) M, with J skew and R, M positive definite, and signs and
zeros from Liu and Boumal's outer loop. The inner solver, Riemannian L-BFGS, is our choice.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxred import lapack
from jaxred.arrays import select, solve
from jaxred.errors import InputError
from jaxred.methods.lbfgs import Memory
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Iterate, Method, need_convex_sets
from jaxred.systems.model import Model

_MEMORY = 20
_PASSES = 30


class _Point(NamedTuple):
    """R = F F' and M = H H'. Tangents are relative to F and H: the affine-invariant metric."""

    J: Array
    F: Array
    H: Array
    B: Array
    C: Array

    def model(self) -> Model:
        return Model((self.J - self.F @ self.F.T) @ self.H @ self.H.T, self.B, self.C)

    def retract(self, step: "_Point") -> "_Point":
        def along(factor: Array, direction: Array) -> Array:
            # The second-order series of exp is positive definite for every symmetric argument.
            half = (direction + direction.T) / 4
            return factor @ (jnp.eye(len(half)) + half + half @ half / 2)

        return _Point(
            self.J + (step.J - step.J.T) / 2,
            along(self.F, step.F),
            along(self.H, step.H),
            self.B + step.B,
            self.C + step.C,
        )


class _State(NamedTuple):
    point: _Point
    scales: Model  # the settings are absolute, so each matrix is measured by its start
    multipliers: Array
    penalty: Array
    violation: Array
    passes: Array


class Ralm(Method):
    """The reconstructed baseline. One iteration is one pass of the outer loop.

    Its iterates are stable, but meet the signs and the zeros only in the limit. When the
    largest violation is below `feasibility`, relative to its matrix, it is rounded away;
    otherwise the status is `INFEASIBLE`.

    The outer loop starts every multiplier at 1. Unless f / |G|^2 has a large `weight` beside
    that, the first pass tears up the start and the run ends at the zero model.

    Args:
        weight: of f / |G|^2 beside the constraints.
        feasibility: the largest relative violation that is rounded away.
        inner_iterations: the most L-BFGS steps in one pass.
    """

    weight: Any = 1e4
    feasibility: Any = 1e-5
    inner_iterations: int = 200

    name: ClassVar[str] = "ralm"
    default_iterations: ClassVar[int] = _PASSES

    def check(self, problem: Problem) -> None:
        need_convex_sets(self, problem)
        if problem.objective.time.discrete:
            raise InputError(
                "ralm gets its stability from a form that holds in continuous time only"
            )

    def without_reverse_mode(self, problem: Problem) -> str | None:
        return "each pass of ralm is an inner search of unknown length. Use Palm or Lbfgs"

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, _State]:
        scales = Model(*(abs(matrix).max() for matrix in start))
        A, B, C = (matrix / scale for matrix, scale in zip(start, scales, strict=True))
        ones = jnp.ones(len(A))
        # A stable Metzler matrix has a diagonal Lyapunov function, which serves as M.
        M = solve(-A.T, ones) / solve(-A, ones)
        K = A / M
        point = _Point((K - K.T) / 2, lapack.cholesky(-(K + K.T) / 2), jnp.diag(M**0.5), B, C)
        one = jnp.array(1.0)
        multipliers = jnp.ones_like(ravel_pytree(start)[0])
        state = _State(point, scales, multipliers, one, one, jnp.array(0))
        return Iterate(start, stationarity=one, solves=2), state

    def advance(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        allowed = ravel_pytree(problem.pattern)[0]
        signed = ravel_pytree(
            problem.pattern._replace(
                A=problem.pattern.A & ~jnp.eye(len(problem.pattern.A), dtype=bool)
            )
        )[0]

        sets: Any = problem.structure.convex()
        signs = ravel_pytree(sets.signs)[0]

        def constraints(point: _Point) -> Array:
            """h where the pattern has zeros, and g elsewhere."""
            return -signs * ravel_pytree(point.model())[0]

        def active(values: Array) -> Array:
            return jnp.where(allowed, jnp.maximum(values, 0) * signed, values)

        def unscaled(model: Model) -> Model:
            return jax.tree.map(jnp.multiply, model, state.scales)

        def lagrangian(point: _Point) -> Array:
            shifted = active(constraints(point) + state.multipliers / state.penalty)
            f = self.weight * problem.loss(unscaled(point.model())) / problem.norm**2
            return f + state.penalty / 2 * shifted @ shifted

        tolerance = 1e-3 * 1e-3 ** jnp.minimum(state.passes / _PASSES, 1)
        point, slope, calls = _lbfgs(lagrangian, state.point, tolerance, self.inner_iterations)
        values = constraints(point)
        slack = jnp.maximum(values, -state.multipliers / state.penalty) * signed
        sigma = abs(jnp.where(allowed, slack, values)).max()
        multipliers = jnp.clip(active(state.multipliers + state.penalty * values), -20, 20)
        stiffen = (state.passes == 0) | (sigma > 0.8 * state.violation)
        penalty = jnp.where(stiffen, state.penalty / 0.3, state.penalty)

        flat, unflatten = ravel_pytree(point.model())
        rounded = unflatten(flat + signs * active(values))
        stable = (solve(-rounded.A, jnp.ones(len(rounded.A))) > 0).all()
        feasible = stable & (abs(active(values)).max() <= self.feasibility)
        model = unscaled(select(feasible, rounded, point.model()))
        solves, converged = iterate.solves + 4 * calls + 2, feasible & (slope <= 1e-6)
        state = _State(point, state.scales, multipliers, penalty, sigma, state.passes + 1)
        return Iterate(model, None, None, slope, solves, converged, feasible), state


class _Search(NamedTuple):
    point: _Point
    value: Array
    gradient: Array
    memory: Memory
    direction: Array
    length: Array
    accepted: Array
    calls: Array


def _lbfgs(cost: Any, start: _Point, tolerance: Array, limit: int) -> tuple[_Point, Array, Array]:
    """L-BFGS with Armijo backtracking. Relative to the factors, transport is the identity."""
    flat, unflatten = ravel_pytree(start)
    zero = jnp.zeros_like(flat)

    def attempt(s: _Search) -> _Search:
        step = s.length * s.direction
        point = s.point.retract(unflatten(step))
        value, gradient = jax.value_and_grad(lambda t: cost(point.retract(unflatten(t))))(zero)
        change = gradient - s.gradient
        memory = s.memory.remembering(step, change)
        direction = -memory.newton(gradient, 0.1 / jnp.maximum(jnp.linalg.norm(gradient), 1e-3))
        one = jnp.array(1.0)
        taken = _Search(point, value, gradient, memory, direction, one, s.accepted + 1, s.calls + 1)
        good = (value <= s.value + 1e-4 * s.gradient @ step) & jnp.isfinite(gradient).all()
        return select(good, taken, s._replace(length=s.length / 3, calls=s.calls + 1))

    def unfinished(s: _Search) -> Array:
        steep = (s.calls == 0) | (jnp.linalg.norm(s.gradient) > tolerance)
        return steep & (s.accepted < limit) & (s.length > 1e-20)

    memory = Memory.empty(_MEMORY, len(flat))
    # The first attempt has length zero and an infinite value to beat, so it only evaluates.
    first = _Search(
        start,
        jnp.array(jnp.inf),
        zero,
        memory,
        zero,
        jnp.array(1.0),
        jnp.array(-1),
        jnp.array(0),
    )
    end = lax.while_loop(unfinished, attempt, first)
    return end.point, jnp.linalg.norm(end.gradient), end.calls
