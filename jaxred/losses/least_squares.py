"""A user's residuals as a loss."""

from collections.abc import Callable
from typing import Any

from jaxred.errors import InputError
from jaxred.losses.linearization import real_vector
from jaxred.losses.protocol import Loss
from jaxred.systems.model import Model


class LeastSquares(Loss):
    """Half the squared norm of `function(model)`: any pytree of real or complex arrays."""

    function: Callable[[Model], Any]

    floor = 0.0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"LeastSquares takes a function of the model, not {self.function!r}")

    def residuals(self, model: Model) -> Any:
        return real_vector(self.function(model))
