"""The errors that jaxred raises, and the small checks of arguments that raise them.

Bad input always raises `InputError`, which the command line prints with no traceback. In each
check, `name` is the argument as the user knows it, such as "--leak (leak=)".
"""

import importlib
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from types import ModuleType

from jaxred.trees import has_dtype


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SolveError(InputError):
    """A linear solve on the full system failed, or did not converge."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra of jaxred installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the optional package {module.partition('.')[0]}; "
            f'in the jaxred checkout, run: pip install ".[{extra}]"'
        ) from error


def printable(text: str) -> str:
    """The text with each control character replaced, since XML cannot hold them and terminals obey.

    Every piece of a user's text passes through this on its way to a page, a plot or the console.
    """
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


def listing(names: Sequence[object], most: int = 8) -> str:
    """The first few names, quoted, for a message."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def check_number(
    name: str, value: object, low: float, high: float, *, closed: bool = False
) -> None:
    """Refuse anything but a number between `low` (itself allowed if `closed`) and `high`."""
    if not isinstance(value, Real) or not (low < float(value) < high or (closed and value == low)):
        above = f"at least {low:g}" if closed else f"above {low:g}"
        below = f" and below {high:g}" if high < math.inf else ""
        raise InputError(f"{name} must be a finite number {above}{below}, not {value!r}")


def check_count(name: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number from `low` to `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse anything but one of these words."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {listing(list(choices))}, not {value!r}")


def check_setting(
    owner: object, name: str, low: float, high: float, *, closed: bool = False
) -> None:
    """Check the field `name` of a method or a loss as `check_number` does, and make it a float.

    An array is left as it is, since it may be traced. A whole number becomes a float so that 1 and
    1.0 share a compilation. The owner is a frozen `Module`, so call this only as it is made.
    """
    value = getattr(owner, name)
    if isinstance(value, Real) or not has_dtype(value):
        check_number(name, value, low, high, closed=closed)
        object.__setattr__(owner, name, float(value))
