"""The step-rule protocol, and the adapters that bring other objects under it."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxred.errors import InputError
from jaxred.h2.jaxtools import pytree, static
from jaxred.optimize.blocks import Block, StepInfo
from jaxred.steps.lipschitz import Curvature, Paper, Spectral
from jaxred.steps.searching import Backtracking, BarzilaiBorwein, Inertial


class StepRule(Protocol):
    """Both methods run under jit. The state is any pytree of arrays whose shapes stay fixed."""

    def init(self, block: Block) -> Any: ...

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo | None]: ...


@pytree
class Optax:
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


class _Identity:
    """Compared by identity, so that a rule need not be hashable, and may be changed later."""

    def __init__(self, rule: StepRule) -> None:
        self.rule = rule


@pytree
class _Opaque:
    """A rule that is not a pytree. Its settings are compiled in as constants."""

    held: _Identity = static()

    def init(self, block: Block) -> Any:
        return self.held.rule.init(block)

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo | None]:
        return self.held.rule.update(block, state)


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


def as_rule(step: Any) -> StepRule:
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
    numeric = (int, float, jax.Array)
    if all(isinstance(leaf, numeric) or hasattr(leaf, "dtype") for leaf in jax.tree.leaves(step)):
        return step
    return _Opaque(_Identity(step))
