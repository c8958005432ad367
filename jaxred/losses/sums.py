"""Weighted sums of losses, and a user's residuals as a loss."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from jaxred.arrays import namespace
from jaxred.errors import InputError, check_number
from jaxred.losses.protocol import Loss, Setting
from jaxred.systems.model import Model
from jaxred.trees import replace


def real_vector(residuals: Any) -> Any:
    """Any pytree of real or complex arrays, as one real vector of the same norm."""
    from jax.flatten_util import ravel_pytree

    flat = ravel_pytree(residuals)[0]
    return namespace(flat).concatenate([flat.real, flat.imag]) if flat.dtype.kind == "c" else flat


class LeastSquares(Loss):
    """Half the squared norm of `function(model)`: any pytree of real or complex arrays."""

    function: Callable[[Model], Any]

    floor = 0.0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"LeastSquares takes a function of the model, not {self.function!r}")

    def residuals(self, model: Model) -> Any:
        return real_vector(self.function(model))


class Sum(Loss):
    """What adding and scaling losses gives."""

    parts: tuple[Loss, ...]
    weights: tuple[Any, ...]

    def __post_init__(self) -> None:
        for weight in self.weights:
            if isinstance(weight, Real) or not hasattr(weight, "dtype"):
                check_number("the weight of a loss", weight, 0, float("inf"), closed=True)

    def _weighted(self, values: list[Any]) -> Any:
        return sum(weight * value for weight, value in zip(self.weights, values, strict=True))

    def __call__(self, model: Model) -> Any:
        values = [part(model) for part in self.parts]
        xp = namespace(*values)
        # A part of weight zero still has its domain.
        return xp.where(xp.isposinf(sum(values)), xp.inf, self._weighted(values))

    def residuals(self, model: Model) -> Any:
        pairs = zip(self.weights, self.parts, strict=True)
        return real_vector([w**0.5 * real_vector(part.residuals(model)) for w, part in pairs])

    @property
    def has_residuals(self) -> bool:
        return all(part.has_residuals for part in self.parts)

    @property
    def sees_states(self) -> bool:  # type: ignore[override]
        return any(part.sees_states for part in self.parts)

    @property
    def floor(self) -> Any:
        floors = [part.floor for part in self.parts]
        return None if any(floor is None for floor in floors) else self._weighted(floors)

    def bind(self, problem: Setting) -> Loss:
        return replace(self, parts=tuple(part.bind(problem) for part in self.parts))
