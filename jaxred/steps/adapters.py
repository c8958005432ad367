"""The step-rule protocol, and the adapters that bring other objects under it."""

from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from jaxred.errors import InputError
from jaxred.methods.blocks import Block, StepInfo
from jaxred.steps.lipschitz import Curvature, Paper, Spectral
from jaxred.steps.searching import Backtracking, BarzilaiBorwein, Inertial
from jaxred.trees import Foreign, Module, static


class StepRule(Protocol):
    """Both methods run under jit. The state is any pytree of arrays whose shapes stay fixed."""

    def init(self, block: Block) -> Any: ...

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo | None]: ...


class Optax(Module):
    """Any optax GradientTransformation, with its update projected.

    The transformation is offered `value`, `grad` and `value_fn`, plus `extra`. `value_fn`
    projects first, so that a line search never evaluates an unstable model. `hyperparams`
    overrides those of `optax.inject_hyperparams`; like `extra`, it holds leaves, so it vmaps.
    """

    transformation: Any = static()
    hyperparams: dict[str, Any] | None = None
    extra: dict[str, Any] | None = None

    def init(self, block: Block) -> Any:
        import optax

        state = self.transformation.init(block.point)
        if not self.hyperparams:
            return state
        values = {name: jnp.asarray(value, float) for name, value in self.hyperparams.items()}
        if not values.keys() <= getattr(state, "hyperparams", {}).keys():
            return optax.tree_utils.tree_set(state, **values)
        return state._replace(hyperparams=state.hyperparams | values)

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo]:
        import optax

        offered = {
            "value": block.value,
            "grad": block.gradient,
            "value_fn": lambda point, **_: block.evaluate(block.project(point)),
        }
        change, state = optax.with_extra_args_support(self.transformation).update(
            block.gradient, state, block.point, **(offered | (self.extra or {}))
        )
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        size = jnp.linalg.norm(change) / jnp.linalg.norm(block.gradient)
        info = block.info(size, gradients=sum(count for _, count in searches))
        return block.project(block.point + change), state, info


def _adam() -> Optax:
    import optax

    return Optax(optax.adam(1e-2))


NAMED_RULES: dict[str, Any] = {
    "paper": Paper,
    "spectral": Spectral,
    "curvature": Curvature,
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
