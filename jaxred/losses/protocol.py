"""What a method may ask of a loss. Only the value is required; autodiff supplies the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from jaxred.arrays import namespace
from jaxred.errors import InputError
from jaxred.systems.model import Model
from jaxred.trees import Foreign, Module, unwrapped

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxred.losses.expansion import Expansion
    from jaxred.losses.h2 import QuadratureH2
    from jaxred.losses.linearization import Linearization


class Setting(Protocol):
    """What a loss may read of the problem that it joins."""

    objective: QuadratureH2
    start: Model
    shift: Any


class Loss(Module):
    """What is minimised. Subclass it and define `__call__`, `residuals`, or both.

    Losses add, and multiply by numbers. A sum of least-squares losses is one too.
    """

    # Whether rescaling the states can change it. If so, methods and delivery keep their units.
    sees_states = True
    # Whether it runs on NumPy's arrays too, so that `reduce` need compile nothing.
    eager = False
    # Whether the norm of its linearisation's residual is a relative error.
    relative = False
    # A relative error below this says nothing about the full system.
    resolution = 0.0
    # A lower bound, if one is known.
    floor: ClassVar[Any] = None
    name: ClassVar[str] = "custom"

    def __call__(self, model: Model) -> Float[Array, ""]:
        """The value, which is inf outside the domain. By default, half the squared residuals."""
        residuals = self.residuals(model)
        return namespace(residuals).vdot(residuals, residuals).real / 2

    def residuals(self, model: Model) -> Array:
        """An array whose half squared norm is the loss, up to a constant. For Gauss-Newton."""
        raise InputError(f"{type(self).__name__} must define __call__ or residuals")

    @property
    def has_residuals(self) -> bool:
        return getattr(self.residuals, "__func__", None) is not Loss.residuals

    def bind(self, problem: Setting) -> Loss:
        """This loss for one problem. It runs once, on the host, and may read the full system."""
        return self

    def measure(self, model: Model) -> Any:
        """What `reduce` compares models by, and what a target error means."""
        return self(model)

    def value_at(self, model: Model, cost: Any) -> Any:
        """The value, given the squared norm of the linearisation's residual."""
        return self(model)

    def linearize(self, model: Model) -> Linearization:
        from jaxred.losses.linearization import ByAutodiff

        return ByAutodiff.at(self, model)

    def expand(self, model: Model) -> Expansion:
        from jaxred.losses.expansion import Expansion

        return Expansion.of(self, model)

    def __add__(self, other: Any) -> Loss:
        from jaxred.losses.sums import Sum

        return Sum((self, as_loss(other)), (1.0, 1.0))

    __radd__ = __add__
    # NumPy's numbers then leave a product to this class.
    __array_ufunc__ = None

    def __mul__(self, weight: Any) -> Loss:
        from jaxred.losses.sums import Sum

        return Sum((self,), (weight,))

    __rmul__ = __mul__


class _ForeignLoss(Foreign, Loss):
    def __call__(self, model: Model) -> Float[Array, ""]:
        part = unwrapped(self)
        return part(model) if callable(part) else Loss.__call__(self, model)


def as_loss(loss: Any) -> Loss:
    """A `Loss`, from a function of the model or any object with its methods."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) or not (callable(loss) or hasattr(loss, "residuals")):
        raise InputError(
            f"a loss is a function of the model, or an object such as losses.Step(); not {loss!r}"
        )
    return _ForeignLoss(loss)
