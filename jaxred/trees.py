"""Pytrees by subclassing, defined without importing JAX.

The default fit runs on NumPy alone, and importing JAX would take longer than many such fits. So
classes wait in a list, and are registered as soon as JAX is seen to be loaded.
"""

import dataclasses
import sys
from numbers import Number
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

_unregistered: list[type] = []


def static(**options: Any) -> Any:
    """A field of a `Module` that is not a leaf: a new value means a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Module:
    """Every subclass is an immutable dataclass and a pytree.

    Numbers and arrays are leaves, so new values compile nothing. Text, functions and fields
    annotated `int` or `bool` are compiled in.
    """

    def __init_subclass__(cls) -> None:
        if any("ClassVar" not in str(kind) for kind in cls.__annotations__.values()):
            dataclasses.dataclass(eq=False, init="__init__" not in vars(cls))(cls)
        _unregistered.append(cls)
        register_modules()

    def __new__(cls, *_: Any, **__: Any) -> Any:
        register_modules()
        return object.__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        vars(self)[name] = value


def replace(module: T, **changes: Any) -> T:
    """A copy with other fields. Unlike `dataclasses.replace`, it checks nothing again."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **changes)
    return copy


def register_modules() -> None:
    """Make pytrees of the classes defined so far, if JAX is loaded."""
    if _unregistered and "jax" in sys.modules:
        import jax

        while _unregistered:
            cls = _unregistered.pop()
            jax.tree_util.register_pytree_with_keys(cls, _flatten, _unflatten)


def _flatten(module: Module) -> tuple[list[Any], Any]:
    from jax.tree_util import GetAttrKey

    fields = getattr(module, "__dataclass_fields__", {})
    children, settings = [], []
    for name, value in sorted(vars(module).items()):
        if _is_setting(fields.get(name), value):
            settings.append((name, value if isinstance(value, str | int) else _Same(value)))
        else:
            children.append((GetAttrKey(name), value))
    return children, (type(module), tuple(key.name for key, _ in children), tuple(settings))


def _unflatten(layout: Any, children: Any) -> Any:
    # JAX rebuilds pytrees with placeholders for leaves, so this skips `__post_init__`.
    cls, names, settings = layout
    module = object.__new__(cls)
    vars(module).update(zip(names, children, strict=True))
    vars(module).update((name, x.value if isinstance(x, _Same) else x) for name, x in settings)
    return module


def _is_setting(field: dataclasses.Field[Any] | None, value: Any) -> bool:
    if field is not None and field.metadata.get("static"):
        return True
    if isinstance(value, int):
        return field is None or field.type in (int, bool, "int", "bool")
    if value is None or isinstance(value, Module | float) or hasattr(value, "dtype"):
        return False
    import jax

    return any(isinstance(leaf, str) or callable(leaf) for leaf in jax.tree.leaves(value))


class _Same:
    """Compares by identity, so that a setting need not be hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Constant(Module):
    # A new list each time, so that a user's object that has changed since is compiled again.
    box: list[Any] = static()


class Foreign(Module):
    """A user's object that subclasses nothing of ours. Mix this in before the protocol.

    The object answers where it can, and the protocol supplies the rest. A pytree of numbers is
    traced; anything else is compiled in.
    """

    def __init__(self, part: Any) -> None:
        import jax

        numeric = all(isinstance(x, Number) or hasattr(x, "dtype") for x in jax.tree.leaves(part))
        self._part = part if numeric else _Constant([part])

    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(part := unwrapped(self), name):
            return getattr(part, name)
        return object.__getattribute__(self, name)


def unwrapped(part: Any) -> Any:
    """The user's own object, if `part` stands for one."""
    if isinstance(part, Foreign):
        part = part._part
    return part.box[0] if isinstance(part, _Constant) else part
