"""Two small conveniences for the JAX half of the library."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def require_x64() -> None:
    if not jax.enable_x64.value:
        raise RuntimeError(
            "jaxred needs double precision. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def static(**options: Any) -> Any:
    """A field of a `pytree` that is not a leaf: a new value means a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree.

    JAX rebuilds pytrees with placeholders for leaves, so rebuilding skips `__post_init__`.
    """
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(made)
    leaves = [field.name for field in fields if not field.metadata.get("static")]
    fixed = [field.name for field in fields if field.metadata.get("static")]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(settings: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(leaves + fixed, (*children, *settings), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`where`, on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), chosen, otherwise)
