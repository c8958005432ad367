"""The H2 error as a loss, by quadrature over frequencies. `gramians` has the paper's form."""

from typing import Any, ClassVar

import numpy as np

from jaxred.errors import InputError
from jaxred.losses.linearization import Linearization
from jaxred.losses.protocol import Loss, Setting
from jaxred.losses.response import Response
from jaxred.surrogate.compression import FINEST_TOLERANCE, Surrogate
from jaxred.surrogate.quadrature import Grid
from jaxred.systems.model import Model
from jaxred.systems.system import System
from jaxred.systems.time_domain import Time


class H2(Loss):
    """The paper's f, of whichever problem it joins. It lets `reduce` take a sum with f in it."""

    sees_states = False
    eager = True
    has_residuals = True
    name: ClassVar[str] = "h2"

    def __call__(self, model: Model) -> Any:
        raise InputError("H2() has no system yet: give it to reduce, or use problem.objective")

    def bind(self, problem: Setting) -> Loss:
        return problem.objective


class QuadratureH2(Loss):
    """f(model) = (|G - Gr|^2 - |G|^2) / 2, as a sum over a grid of frequencies."""

    system: Model  # the surrogate
    error: Any
    time: Time
    norm: Any
    samples: Response | None  # None on the exact route
    positive: bool  # whether the full impulse response is known to be nonnegative
    paired: bool  # whether output k belongs to input k
    dt: Any

    sees_states = False
    eager = True
    relative = True
    name: ClassVar[str] = "h2"

    @staticmethod
    def of(surrogate: Surrogate, grid: Grid, system: System) -> "QuadratureH2":
        error, norm = np.float64(surrogate.error), np.float64(surrogate.norm)
        samples = sampled_on(grid, surrogate.time, error)
        facts = system.is_positive, system.is_paired, system.dt
        return QuadratureH2(surrogate.native, error, surrogate.time, norm, samples, *facts)

    def __call__(self, model: Model) -> Any:
        return self.value_at(model, 2 * self.on_grid(model))

    @property
    def on_grid(self) -> Response:
        if self.samples is None:
            raise InputError(
                "this needs the surrogate's response, and the exact route has none; "
                "leave out --exact (exact=)"
            )
        return self.samples

    @property
    def has_residuals(self) -> bool:
        return self.samples is not None

    @property
    def floor(self) -> Any:
        return None if self.norm is None else -(self.norm**2) / 2

    @property
    def resolution(self) -> Any:  # type: ignore[override]
        return self.on_grid.resolution

    def value_at(self, model: Model, cost: Any) -> Any:
        return (cost - 1) * self.norm**2 / 2

    def residuals(self, model: Model) -> Any:
        return self.norm * self.on_grid.residuals(model)

    def linearize(self, model: Model) -> Linearization:
        return self.on_grid.linearize(model)


def sampled_on(grid: Grid, time: Time, error: float) -> Response:
    """The loss whose residual has the relative H2 error for its norm."""
    points, factors = time.points(grid.frequencies)
    weights: Any = (grid.weights / abs(factors))[:, None, None]
    target = factors[:, None, None] * grid.response
    return Response(points, weights, target, time, np.maximum(error, FINEST_TOLERANCE))
