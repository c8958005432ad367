"""What is asked of a loss, and the sum of losses. Only the value is required."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Protocol

import numpy as np

from jaxred.arrays import full_precision, namespace
from jaxred.errors import InputError, check_number
from jaxred.losses.linearization import ByAutodiff, Linearization, Stacked, real_vector
from jaxred.start.clustering import Probes
from jaxred.surrogate.quadrature import energy_band
from jaxred.surrogate.steps import Window
from jaxred.surrogate.target import Target
from jaxred.systems.model import Model
from jaxred.trees import Foreign, Module, replace, unwrapped
from jaxred.typing import AnyArray, Scalar


class Setting(Protocol):
    """What a loss may read of the problem that it joins."""

    objective: Any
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
    # Whether the norm of its linearisation's residual is a relative error, the misfit. The loss
    # is then floor + misfit_weight * misfit^2 / 2.
    relative = False
    floor: ClassVar[Any] = None
    misfit_weight: ClassVar[Any] = 1.0
    # Whether the misfit is the H2 error, which the history then need not work out again.
    misfit_is_h2 = False
    # Whether `measure` is the largest of the errors whose squares it adds.
    worst_case = False
    # A misfit below this says nothing about the full system.
    resolution = 0.0
    name: ClassVar[str] = "custom"

    @full_precision
    def __call__(self, model: Model) -> Scalar:
        """The value, which is inf outside the domain. By default, half the squared residuals."""
        residuals = self.residuals(model)
        return namespace(residuals).vdot(residuals, residuals).real / 2

    def residuals(self, model: Model) -> AnyArray:
        """An array whose half squared norm is the loss, up to a constant. For Gauss-Newton."""
        raise InputError(f"{type(self).__name__} must define __call__ or residuals")

    @property
    def has_residuals(self) -> bool:
        return _overrides(self, "residuals")

    def linearize(self, model: Model) -> Linearization:
        return ByAutodiff.at(self, model)

    def bind(self, problem: Setting) -> Loss:
        """This loss for one problem. It runs on the host, and may read the full system.

        What it returns is bound again if the problem is given another system.
        """
        return self

    def probes(self, full: Target) -> Probes:
        """Where to look when clusters are chosen. By default, where the H2 norm lies."""
        return Probes(*energy_band(full.surrogate))

    def measure(self, model: Model) -> Any:
        """What `reduce` compares models by. Define it, and a target error is one of these."""
        misfit = misfit_at(self, value := self(model))
        return value if misfit is None else misfit

    def target_errors(self, model: Model) -> dict[str, float]:
        """The errors that must all meet a target, by name. There may be none."""
        known = self.relative or _overrides(self, "measure")
        return {self.name: float(self.measure(model))} if known else {}

    def refined(self, model: Model) -> Loss | None:
        """A better loss to carry on with, if this model shows that this one no longer serves."""
        return None

    @property
    def judged_window(self) -> Window | None:
        """The times over which the result's errors are to be reported; None for the default."""
        return None

    def with_time_loss(self, make: Callable[[Window | None], Loss]) -> Loss:
        """With another loss in place of each `Step` in this one, made from that one's window."""
        return self

    def __add__(self, other: Any) -> Loss:
        return Sum((self, as_loss(other)), (1.0, 1.0))

    __radd__ = __add__
    # NumPy's numbers then leave a product to this class.
    __array_ufunc__ = None

    def __mul__(self, weight: Any) -> Loss:
        return Sum((self,), (weight,))

    __rmul__ = __mul__


def _overrides(loss: Loss, name: str) -> bool:
    return getattr(getattr(loss, name), "__func__", None) is not getattr(Loss, name)


def misfit_at(loss: Loss, value: Any) -> Any:
    """The relative error behind a value of the loss; None if there is none."""
    if not loss.relative or loss.floor is None:
        return None
    squared = 2 * (value - loss.floor) / loss.misfit_weight
    xp, lost = namespace(squared), squared <= 0
    # The root has no derivative at zero.
    return xp.where(lost, 0.0, xp.sqrt(xp.where(lost, 1.0, squared)))


def value_at(loss: Loss, model: Model, cost: Any) -> Any:
    """The value, given the squared norm of the linearisation's residual."""
    if not loss.relative or loss.floor is None:
        return loss(model)
    return loss.floor + loss.misfit_weight * cost / 2


class Unbound(Loss):
    """A description of a least-squares loss, which `bind` turns into one."""

    sees_states = False
    eager = True
    has_residuals = True

    def __call__(self, model: Model) -> Any:
        raise InputError(
            f"{type(self).__name__} has no system yet: give it to reduce or problem.with_loss"
        )


def _of_parts(name: str, combine: Callable[[list[Any]], Any]) -> Any:
    return property(lambda self: combine([getattr(part, name) for part in self.parts]))


class Sum(Loss):
    """What adding and scaling losses gives. Its misfit is the root mean square of theirs."""

    parts: tuple[Loss, ...]
    weights: tuple[Any, ...]

    sees_states = _of_parts("sees_states", any)
    eager = _of_parts("eager", all)
    relative = _of_parts("relative", all)
    misfit_is_h2 = _of_parts("misfit_is_h2", all)
    worst_case = _of_parts("worst_case", all)
    has_residuals = _of_parts("has_residuals", all)
    name = _of_parts("name", lambda names: names[0] if len({*names}) == 1 else "custom")
    resolution = _of_parts("resolution", lambda x: namespace(*x).asarray(x).min())

    def __post_init__(self) -> None:
        for weight in self.weights:
            if isinstance(weight, Real) or not hasattr(weight, "dtype"):
                check_number("the weight of a loss", weight, 0, np.inf, closed=True)

    def _weighted(self, values: list[Any]) -> Any:
        return sum(weight * value for weight, value in zip(self.weights, values, strict=True))

    def _counted(self) -> list[Loss]:
        return [x for weight, x in zip(self.weights, self.parts, strict=True) if weight]

    @property
    def floor(self) -> Any:
        floors = [part.floor for part in self.parts]
        return None if any(floor is None for floor in floors) else self._weighted(floors)

    @property
    def misfit_weight(self) -> Any:
        return self._weighted([part.misfit_weight for part in self.parts]) + 1e-300

    @property
    def judged_window(self) -> Window | None:
        return next(filter(None, (part.judged_window for part in self._counted())), None)

    def with_time_loss(self, make: Callable[[Window | None], Loss]) -> Loss:
        return replace(self, parts=tuple(part.with_time_loss(make) for part in self.parts))

    def __call__(self, model: Model) -> Any:
        values = [part(model) for part in self.parts]
        xp = namespace(*values)
        # A part of weight zero still has its domain.
        return xp.where(xp.isposinf(sum(values)), xp.inf, self._weighted(values))

    @full_precision
    def residuals(self, model: Model) -> Any:
        pairs = zip(self.weights, self.parts, strict=True)
        return real_vector([w**0.5 * real_vector(part.residuals(model)) for w, part in pairs])

    def linearize(self, model: Model) -> Linearization:
        pairs, total = zip(self.weights, self.parts, strict=True), self.misfit_weight
        shares = [(w * part.misfit_weight / total) ** 0.5 for w, part in pairs]
        return Stacked.of([part.linearize(model) for part in self.parts], shares)

    def bind(self, problem: Setting) -> Loss:
        return replace(self, parts=tuple(part.bind(problem) for part in self.parts))

    def probes(self, full: Target) -> Probes:
        low, high, late = zip(*(x.probes(full) for x in self._counted() or self.parts), strict=True)
        return Probes(min(low), max(high), any(late))

    def measure(self, model: Model) -> Any:
        if not self.relative:
            return self(model)
        pairs, total = zip(self.weights, self.parts, strict=True), self.misfit_weight
        return sum(w * x.misfit_weight / total * x.measure(model) ** 2 for w, x in pairs) ** 0.5

    def target_errors(self, model: Model) -> dict[str, float]:
        errors = [x for part in self._counted() for x in part.target_errors(model).items()]
        return dict(sorted(errors))  # so that of two with one name, the larger stays

    def refined(self, model: Model) -> Loss | None:
        finer = [part.refined(model) for part in self.parts]
        parts = tuple(new or old for new, old in zip(finer, self.parts, strict=True))
        return replace(self, parts=parts) if any(finer) else None


class _ForeignLoss(Foreign, Loss):
    def __call__(self, model: Model) -> Scalar:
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
