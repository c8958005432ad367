"""The step-rule protocol, and the adapters that bring other objects under it."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxred.arrays import norm
from jaxred.errors import InputError
from jaxred.steps.adaptive import Adaptive
from jaxred.steps.blocks import Block, StepInfo
from jaxred.steps.certified import Certified
from jaxred.steps.lipschitz import Curvature, Paper, Spectral
from jaxred.steps.searching import Backtracking, BarzilaiBorwein, Inertial
from jaxred.trees import Foreign, Module, static

_ALL_BUT_ZERO = 1e-100


class StepRule(Protocol):
    """Both methods run under jit. The state is any pytree of arrays whose shapes stay fixed."""

    def init(self, block: Block) -> Any: ...

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo | None]: ...


class Optax(Module):
    """Any optax GradientTransformation, with its update projected.

    The transformation is offered `value`, `grad`, `value_fn` and `grad_fn`, plus `extra`. The
    functions project first, so that a line search never evaluates an unstable model. The values
    are raised by |G|^2 / 2 where f is negative, since rules such as Polyak's take zero for the
    least. `hyperparams` overrides those of `optax.inject_hyperparams`; like `extra`, it holds
    leaves, so it vmaps.
    """

    transformation: Any = static()
    hyperparams: dict[str, Any] | None = None
    extra: dict[str, Any] | None = None

    @property
    def _looks_ahead(self) -> bool:
        return getattr(self.transformation.update, "__qualname__", "").startswith("lookahead.")

    def without_reverse_mode(self) -> str | None:
        import optax

        state = jax.eval_shape(lambda: self._first_state(jnp.ones((1, 1))))
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        return (
            'optax\'s line searches are loops of unknown length. Use "backtracking"'
            if searches
            else None
        )

    def _first_state(self, point: Array) -> Any:
        import optax

        return self.transformation.init(
            optax.LookaheadParams(point, point) if self._looks_ahead else point
        )

    def init(self, block: Block) -> Any:
        import optax

        state = self._first_state(block.point)
        values = {name: jnp.asarray(x, float) for name, x in (self.hyperparams or {}).items()}
        if not values.keys() <= getattr(state, "hyperparams", {}).keys():
            state = optax.tree_utils.tree_set(state, **values)
        elif values:
            state = state._replace(hyperparams=state.hyperparams | values)
        # Only lookahead uses the second part: its slow copy of the point.
        return state, block.point

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo]:
        import optax

        (state, slow), calls = state, []
        lift = jnp.where(block.is_h2 | (block.value < 0), -block.floor, 0.0)

        def gradient_at(point: Array, *_: Any) -> Array:
            calls.append(point)
            return block.moved(block.project(point)).gradient

        offered = {
            "value": block.value + lift,
            "grad": block.gradient,
            "value_fn": lambda point, **_: block.evaluate(block.project(point)) + lift,
            "grad_fn": gradient_at,
        }
        # Adam takes a root of each squared entry, and at zero that has no derivative.
        gradient = jnp.where(block.gradient == 0, _ALL_BUT_ZERO * ~block.mask, block.gradient)
        point = optax.LookaheadParams(block.point, slow) if self._looks_ahead else block.point
        change, state = self._update(gradient, state, point, offered)
        if self._looks_ahead:
            change, slow = change.fast, block.project(slow + change.slow)
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        size = norm(change) / norm(gradient)
        info = block.info(size, gradients=len(calls) + sum(count for _, count in searches))
        return block.project(block.point + change), (state, slow), info

    def _update(self, gradient: Array, state: Any, point: Any, offered: dict[str, Any]) -> Any:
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


def _adam() -> Optax:
    import optax

    return Optax(optax.adam(1e-2))


NAMED_RULES: dict[str, Any] = {
    "paper": Paper,
    "spectral": Spectral,
    "curvature": Curvature,
    "certified": Certified,
    "certified-diagonal": lambda: Certified(diagonal=True),
    "adaptive": Adaptive,
    "backtracking": Backtracking,
    "barzilai-borwein": BarzilaiBorwein,
    "inertial": Inertial,
    "adam": _adam,
}


def as_rule(step: Any) -> Any:
    """A rule that is a pytree, from a name, an optax transformation or any rule."""
    if isinstance(step, str) and step in NAMED_RULES:
        return NAMED_RULES[step]()
    if isinstance(step, type) or not (hasattr(step, "init") and hasattr(step, "update")):
        raise InputError(
            f"{step!r} is not a step rule. Use one of {', '.join(NAMED_RULES)}, an optax "
            "transformation, or an instance of a class with init and update"
        )
    if any(base.__module__.partition(".")[0] == "optax" for base in type(step).__mro__):
        return Optax(step)
    return step if isinstance(step, Module) else Foreign(step)
