"""The errors that jaxred raises, and the small checks that raise them."""

import importlib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SolveError(InputError):
    """A linear solve on the full system failed, or did not converge."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the optional package {module.partition('.')[0]}; "
            f'in the jaxred checkout, run: pip install ".[{extra}]"'
        ) from error


def printable(text: str) -> str:
    """Without the control characters that XML cannot hold and that terminals obey."""
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


def listing(names: list[Any], most: int = 8) -> str:
    """The first few names, quoted, for a message."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def check_number(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> None:
    """Refuse anything but a number between `low` (itself allowed if `closed`) and `high`."""
    if not isinstance(value, Real) or not (low < float(value) < high or (closed and value == low)):
        above = f"at least {low:g}" if closed else f"above {low:g}"
        below = f" and below {high:g}" if high < math.inf else ""
        raise InputError(f"{name} must be a finite number {above}{below}, not {value!r}")


def check_count(name: str, value: Any, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {listing(list(choices))}, not {value!r}")


def check_setting(owner: Any, name: str, low: float, high: float, *, closed: bool = False) -> None:
    """Check a number of a method or a loss, unless it is an array, which may be traced."""
    value = getattr(owner, name)
    if isinstance(value, Real) or not hasattr(value, "dtype"):
        check_number(name, value, low, high, closed=closed)
        vars(owner)[name] = float(value)
