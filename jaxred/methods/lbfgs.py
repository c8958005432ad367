"""L-BFGS on all the blocks at once, in the structure's coordinates, where nothing is projected."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred import limits
from jaxred.arrays import norm, select
from jaxred.errors import check_count, check_setting
from jaxred.losses.linearization import with_best_gain
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Iterate, Method
from jaxred.structures.equalities import along, normal_basis, restore
from jaxred.systems.model import Model

# In logarithms, a longer step kills edges that descent would not bring back.
_LONGEST_STEP = 2.0
_TRIALS = 30
_SHRINK = 0.4


class Memory(NamedTuple):
    """The latest steps and changes of the gradient, newest first. Unused rows are zero."""

    steps: Array
    changes: Array

    @staticmethod
    def empty(length: int, size: int) -> "Memory":
        return Memory(jnp.zeros((length, size)), jnp.zeros((length, size)))

    def remembering(self, step: Array, change: Array) -> "Memory":
        curved = step @ change > 1e-10 * norm(step) * norm(change)
        rolled = (
            jnp.roll(old, 1, 0).at[0].set(new)
            for old, new in zip(self, (step, change), strict=True)
        )
        return select(curved, Memory(*rolled), self)

    def newton(self, gradient: Array, first: Any) -> Array:
        """The inverse Hessian times the gradient. With no memory, that is `first` times it."""
        products = (self.steps * self.changes).sum(1)
        known = products > 0
        inverse = known / jnp.where(known, products, 1)

        def newest_first(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            s, y, rho = pair
            alpha = rho * (s @ q)
            return q - alpha * y, alpha

        def oldest_first(q: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            s, y, rho, alpha = pair
            return q + (alpha - rho * (y @ q)) * s, None

        q, alphas = lax.scan(newest_first, gradient, (*self, inverse))
        squared = jnp.where(known[0], self.changes[0] @ self.changes[0], 1)
        q *= jnp.where(known[0], products[0] / squared, first)
        return lax.scan(oldest_first, q, (*self, inverse, alphas), reverse=True)[0]


class _State(NamedTuple):
    coordinates: Array
    f: Array
    gradient: Array  # of the loss over `unit`, along the equalities
    memory: Memory
    unit: Array


class Lbfgs(Method):
    """For any smooth loss, on any structure. Every iterate is feasible and descends.

    Args:
        memory: how many steps shape the curvature.
        tolerance: stop when the gradient has fallen to this share of that at the start.
    """

    memory: int = 30
    tolerance: Any = 1e-9

    name: ClassVar[str] = "lbfgs"

    def __post_init__(self) -> None:
        check_count("memory", self.memory, 1, limits.ORDER)
        check_setting(self, "tolerance", 0, 1, closed=True)

    def without_reverse_mode(self, problem: Problem) -> str | None:
        structure = problem.structure
        if structure.equalities(structure.encode(problem.start)) is None:
            return None
        return "each step returns to the structure's equalities by a loop of its own"

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, _State]:
        coordinates, feasible = restore(problem.structure, problem.structure.encode(start), 100)
        first = problem.structure.decode(coordinates)
        outputs = problem.structure.output_coordinates()
        if outputs is not None and problem.loss.relative and problem.loss.has_residuals:
            # A model of the wrong size would otherwise shrink towards zero, where all is flat.
            coordinates += jnp.log(with_best_gain(problem.loss.linearize(first))[1]) * outputs
        _, f, gradient = _evaluate(problem, coordinates)
        unit = jnp.where(norm(gradient) > 0, norm(gradient), 1.0)
        state = _State(
            coordinates, f, gradient / unit, Memory.empty(self.memory, len(gradient)), unit
        )
        return Iterate(first, None, None, norm(state.gradient), 8, feasible=feasible), state

    def advance(self, problem: Problem, iterate: Iterate, state: _State) -> tuple[Iterate, _State]:
        structure, gradient = problem.structure, state.gradient
        direction = -state.memory.newton(gradient, 1 / (norm(gradient) + 1e-30))
        direction = along(normal_basis(structure, state.coordinates))(direction)
        direction /= jnp.maximum(abs(direction).max() / _LONGEST_STEP, 1)

        def moved(start: Array, direction: Array, trials: Array) -> tuple[Array, Any]:
            return restore(structure, structure.project(start + _SHRINK**trials * direction), 8)

        # The search only counts its trials, so the step stays differentiable.
        here, way, value, slope = lax.stop_gradient(
            (state.coordinates, direction, state.f, state.unit * gradient @ direction)
        )

        def attempt(search: tuple[Array, Array]) -> tuple[Array, Array]:
            trials = search[0] + 1
            coordinates, feasible = moved(here, way, trials)
            f = problem.loss(Model(*structure.decode(coordinates)))
            lower = (f < value) & (f <= value + 1e-4 * _SHRINK**trials * slope)
            return trials, feasible & (lower | ~iterate.feasible)

        trials, found = lax.while_loop(
            lambda s: ~s[1] & (s[0] < _TRIALS), attempt, (jnp.array(-1), jnp.array(False))
        )
        coordinates = jnp.where(
            found, moved(state.coordinates, direction, trials)[0], state.coordinates
        )
        model, f, following = _evaluate(problem, coordinates)
        following /= state.unit
        memory = state.memory.remembering(coordinates - state.coordinates, following - gradient)
        # A failed search is tried once more along the gradient, with the memory cleared.
        stuck = ~found & ~state.memory.steps.any()
        memory = select(found, memory, Memory.empty(self.memory, len(gradient)))
        size, solves = norm(following), iterate.solves + 2 * (trials + 1) + 4
        converged, feasible = stuck | (size <= self.tolerance), iterate.feasible | found
        reported = Iterate(model, f, None, size, solves, converged, feasible)
        return reported, _State(coordinates, f, following, memory, state.unit)


def _evaluate(problem: Problem, coordinates: Array) -> tuple[Model, Array, Array]:
    """The model, the loss and its gradient along the equalities."""
    structure = problem.structure
    f, gradient = jax.value_and_grad(lambda x: problem.loss(Model(*structure.decode(x))))(
        coordinates
    )
    return structure.decode(coordinates), f, along(normal_basis(structure, coordinates))(gradient)
