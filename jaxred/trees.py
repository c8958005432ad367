"""`Module`, the base class of losses, structures and methods: a frozen dataclass and a pytree.

It does what Equinox's class of that name does, but is defined without importing JAX. The default
fit runs on NumPy alone, and importing JAX would take longer than many such fits. So classes wait in
a list, and are registered as soon as JAX is seen to be loaded.

Each attribute of a module is either a *child*, which JAX traces, or a *setting*, which is compiled
in. `_is_setting` decides which. This is the one module that needs to look inside arbitrary
objects, with `vars` and `getattr`.
"""

import dataclasses
import sys
from collections.abc import Hashable, Iterable
from numbers import Number
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar, dataclass_transform

from jaxred.typing import PyTree

if TYPE_CHECKING:
    from jax.tree_util import GetAttrKey

T = TypeVar("T")

_unregistered: list[type] = []


def static(**options: PyTree) -> PyTree:
    """Declare a field of a `Module` a setting, so that a new value means a new compilation.

    The options, such as `default`, are those of `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def has_dtype(value: object) -> bool:
    """Whether this is an array or a scalar of NumPy or JAX, or a description of one."""
    return hasattr(value, "dtype")


@dataclass_transform(field_specifiers=(static, dataclasses.field))
class Module:
    """Every subclass is an immutable dataclass and a pytree.

    Numbers and arrays are leaves, so new values compile nothing. Text, functions and fields
    annotated `int` or `bool` are compiled in.
    """

    def __init_subclass__(cls) -> None:
        # A subclass with no fields of its own inherits its parent's constructor.
        if any("ClassVar" not in str(kind) for kind in cls.__annotations__.values()):
            dataclasses.dataclass(eq=False, init="__init__" not in vars(cls))(cls)
        _unregistered.append(cls)
        register_modules()

    def __new__(cls, *_: object, **__: object) -> Self:
        register_modules()
        return object.__new__(cls)

    def __setattr__(self, name: str, value: object) -> None:
        # Each attribute may be set once, which lets a constructor of any form set it.
        if name in vars(self):
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        vars(self)[name] = value


def replace(module: T, **changes: object) -> T:
    """A copy with some fields changed. Unlike `dataclasses.replace`, it checks nothing again."""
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


class _Layout(NamedTuple):
    """All of a module but its children. JAX compares it to decide whether to compile again."""

    cls: type
    child_names: tuple[str, ...]
    settings: tuple[tuple[str, Hashable], ...]


def _flatten(module: Module) -> tuple[list[tuple["GetAttrKey", PyTree]], _Layout]:
    from jax.tree_util import GetAttrKey

    fields = getattr(module, "__dataclass_fields__", {})
    children, settings = {}, []
    for name, value in sorted(vars(module).items()):
        if _is_setting(fields.get(name), value):
            settings.append((name, value if isinstance(value, str | int) else _ByIdentity(value)))
        else:
            children[name] = value
    layout = _Layout(type(module), tuple(children), tuple(settings))
    return [(GetAttrKey(name), value) for name, value in children.items()], layout


def _unflatten(layout: _Layout, children: Iterable[PyTree]) -> Module:
    # JAX rebuilds pytrees with placeholders for leaves, so this skips `__post_init__`.
    module: Module = object.__new__(layout.cls)
    vars(module).update(zip(layout.child_names, children, strict=True))
    for name, setting in layout.settings:
        vars(module)[name] = setting.value if isinstance(setting, _ByIdentity) else setting
    return module


def _is_setting(field: dataclasses.Field[object] | None, value: object) -> bool:
    """Whether an attribute is compiled in. `field` is None if the class does not declare it."""
    if field is not None and field.metadata.get("static"):
        return True
    if isinstance(value, int):
        return field is None or field.type in (int, bool, "int", "bool")
    if value is None or isinstance(value, Module | float) or has_dtype(value):
        return False
    import jax

    return any(isinstance(leaf, str) or callable(leaf) for leaf in jax.tree.leaves(value))


class _ByIdentity:
    """Compares by identity, so that a setting need not be hashable."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Constant(Module):
    """A user's object as a setting."""

    # Settings are compared by identity. The object is put in a new list each time that it is given,
    # so that it is compiled again in case it has changed since.
    box: list[object] = static()


class Foreign(Module):
    """An adapter for a user's object that has a protocol's methods but subclasses nothing of ours.

    In `class _ForeignLoss(Foreign, Loss)`, a public attribute is looked up on the user's object
    first, and `Loss` supplies the rest. If the object is a pytree of numbers, it is traced.
    Otherwise it is compiled in.
    """

    def __init__(self, part: object) -> None:
        import jax

        numeric = all(isinstance(x, Number) or has_dtype(x) for x in jax.tree.leaves(part))
        self._part = part if numeric else _Constant([part])

    def __getattribute__(self, name: str) -> object:
        if not name.startswith("_") and hasattr(part := unwrapped(self), name):
            return getattr(part, name)
        return object.__getattribute__(self, name)


def unwrapped(part: PyTree) -> PyTree:
    """The user's own object if `part` is a `Foreign`, and otherwise `part` itself."""
    if isinstance(part, Foreign):
        part = part._part
    return part.box[0] if isinstance(part, _Constant) else part
