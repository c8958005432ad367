"""Any optimiser of optax as a step rule."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxred.arrays import norm
from jaxred.errors import InputError
from jaxred.steps.blocks import Block, StepInfo
from jaxred.steps.protocol import Rule
from jaxred.trees import static
from jaxred.typing import PyTree, Scalar

if TYPE_CHECKING:
    import optax

# Adam takes a root of each squared entry of the gradient, and at zero that has no derivative. So
# entries that cannot move are given this gradient, whose square is still a normal number.
_ALL_BUT_ZERO = 1e-100


class Optax(Rule):
    """The update of an optax transformation, projected. `Palm` wraps a bare one by itself.

    The transformation is offered `value`, `grad`, `value_fn` and `grad_fn`. The functions project
    first, so that a line search never evaluates an unstable model. The values are raised by
    |G|^2 / 2 where f is negative, since rules such as Polyak's take zero for the least value.

    Args:
        transformation: an `optax.GradientTransformation`.
        hyperparams: values that override those of `optax.inject_hyperparams`. They may be batched.
        extra: further arguments of the transformation's `update`. They may be batched too.
    """

    transformation: "optax.GradientTransformation" = static()
    hyperparams: dict[str, Scalar] | None = None
    extra: dict[str, PyTree] | None = None

    @property
    def _looks_ahead(self) -> bool:
        """Whether it is `optax.lookahead`, which wants a fast and a slow copy of the point."""
        return "lookahead.<locals>" in repr(self.transformation.update)

    def _parameters(self, point: Array, slow: Array) -> PyTree:
        import optax

        return optax.LookaheadParams(point, slow) if self._looks_ahead else point

    def without_reverse_mode(self) -> str | None:
        point = self._parameters(jnp.ones((1, 1)), jnp.ones((1, 1)))
        if _line_search_counts(jax.eval_shape(self.transformation.init, point)):
            return 'optax\'s line searches are loops of unknown length. Use "backtracking"'
        return None

    def init(self, block: Block) -> tuple[PyTree, Array]:
        """The transformation's state, and the slow copy of the point."""
        import optax

        state = self.transformation.init(self._parameters(block.point, block.point))
        values = {name: jnp.asarray(x, float) for name, x in (self.hyperparams or {}).items()}
        injected = (optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState)
        if isinstance(state, injected) and values.keys() <= state.hyperparams.keys():
            # `tree_set` would also replace the state of a schedule that has the same name.
            state = state._replace(hyperparams=state.hyperparams | values)
        elif values:
            state = optax.tree_utils.tree_set(state, **values)
        return state, block.point

    def update(
        self, block: Block, state: tuple[PyTree, Array]
    ) -> tuple[Array, tuple[PyTree, Array], StepInfo]:
        inner, slow = state
        lift = jnp.where(block.is_h2 | (block.value < 0), -block.floor, 0.0)
        gradient_calls = 0

        def gradient_at(point: Array, *_: object) -> Array:
            nonlocal gradient_calls
            gradient_calls += 1
            return block.moved(block.project(point)).gradient

        offered = {
            "value": block.value + lift,
            "grad": block.gradient,
            "value_fn": lambda point, **_: block.evaluate(block.project(point)) + lift,
            "grad_fn": gradient_at,
        }
        gradient = jnp.where(block.gradient == 0, _ALL_BUT_ZERO * ~block.mask, block.gradient)
        change, inner = self._update(gradient, inner, self._parameters(block.point, slow), offered)
        if self._looks_ahead:
            change, slow = change.fast, block.project(slow + change.slow)
        trials = _line_search_counts(inner)
        info = block.info(
            norm(change) / norm(gradient),
            gradients=gradient_calls + sum(trials),
            backtracks=sum(jnp.maximum(count - 1, 0) for count in trials),
        )
        return block.project(block.point + change), (inner, slow), info

    def _update(
        self, gradient: Array, state: PyTree, point: PyTree, offered: dict[str, PyTree]
    ) -> tuple[PyTree, PyTree]:
        """Some transformations take only the arguments that they use, so the rest are withdrawn."""
        import optax

        update = optax.with_extra_args_support(self.transformation).update
        while True:
            try:
                return update(gradient, state, point, **(offered | (self.extra or {})))
            except (TypeError, AttributeError) as error:
                unexpected = "unexpected keyword argument" in str(error).lower()
                unwanted = [x for x in offered if unexpected and f"'{x}'" in str(error)]
                if not unwanted:
                    raise InputError(
                        f"this optax transformation cannot be a step rule as it stands ({error}). "
                        "Give what it needs as steps.Optax(extra=), with lookahead outermost"
                    ) from error
                offered = {name: x for name, x in offered.items() if name not in unwanted}


def _line_search_counts(state: PyTree) -> list[Array]:
    """The trials that each line search in a transformation took at its last update."""
    import optax

    found = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
    return [count for _, count in found]
