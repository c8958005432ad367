"""`LeastSquares`, by which a user's residuals become a loss that the default method can take."""

from collections.abc import Callable

from jaxred.errors import InputError
from jaxred.losses.linearization import real_vector
from jaxred.losses.protocol import Loss, MisfitScale
from jaxred.systems.model import Model
from jaxred.typing import AnyArray, PyTree


class LeastSquares(Loss):
    """Half the squared norm of a function of the model.

    Args:
        function: maps a `Model` to its residuals, as any pytree of real or complex arrays. It is
            differentiated by JAX.

    Example:
        >>> small_outputs = jaxred.losses.LeastSquares(lambda model: model.C)
        >>> float(small_outputs(jaxred.Model(-np.eye(2), np.ones((2, 1)), np.array([[3.0, 4.0]]))))
        12.5
    """

    function: Callable[[Model], PyTree]

    @property
    def misfit_scale(self) -> MisfitScale:
        return MisfitScale(floor=0.0)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"LeastSquares takes a function of the model, not {self.function!r}")

    def residuals(self, model: Model) -> AnyArray:
        return real_vector(self.function(model))
