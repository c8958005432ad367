"""The H2 error as a loss, by quadrature over frequencies. `gramians` has the paper's form."""

from typing import Any, ClassVar

import numpy as np

from jaxred.arrays import is_traced
from jaxred.errors import InputError
from jaxred.losses.linearization import Linearization
from jaxred.losses.protocol import Loss, Setting, Sum, Unbound
from jaxred.losses.response import Misfit, Response
from jaxred.surrogate.compression import FINEST_TOLERANCE, Surrogate
from jaxred.surrogate.quadrature import Grid
from jaxred.surrogate.steps import StepResponses
from jaxred.surrogate.target import Target
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.systems.time_domain import Discrete
from jaxred.trees import replace


class H2(Unbound):
    """The paper's f, of whichever problem it joins. It lets `reduce` take a sum with f in it."""

    name: ClassVar[str] = "h2"

    def bind(self, problem: Setting) -> Loss:
        return problem.objective


class QuadratureH2(Misfit):
    """f(model) = (|G - Gr|^2 - |G|^2) / 2, as a sum over a grid of frequencies.

    It is also all that a loss can know of the full system, once a problem has been made.
    """

    system: Model  # the surrogate
    error: Any
    norm: Any  # None where the exact route has not been told it
    samples: Response | None  # None on the exact route
    shift: Any
    positive: bool  # whether the full impulse response is known to be nonnegative
    steps: StepResponses  # without its system, if that is the surrogate shifted back
    misfit_is_h2: bool = True  # False in a loss of a problem that has another objective
    keeps_grid: bool = False  # whether a loss that is bound again must keep its sampling too

    @staticmethod
    def of(full: Target, grid: Grid) -> "QuadratureH2":
        surrogate, steps = full.surrogate, full.steps
        time, error, shift = surrogate.time, np.float64(surrogate.error), full.shift
        points, factors = time.points(grid.frequencies)
        weights: Any = (grid.weights / abs(factors))[:, None, None]
        target = factors[:, None, None] * grid.response
        return QuadratureH2(
            time,
            surrogate.native,
            error,
            np.float64(surrogate.norm),
            Response(time, points, weights, target, np.maximum(error, FINEST_TOLERANCE)),
            np.float64(shift),
            full.is_positive,
            replace(steps, system=None) if steps.are_those_of(surrogate, shift) else steps,
        )

    @property
    def name(self) -> str:  # type: ignore[override]
        return "h2" if self.misfit_is_h2 else "custom"

    @property
    def on_grid(self) -> Response:
        if self.samples is None:
            raise InputError(
                "this needs the surrogate's response, and the exact route has none; "
                "leave out --exact (exact=)"
            )
        return self.samples

    @property
    def in_time(self) -> StepResponses:
        if self.steps.system is not None:
            return self.steps
        # Under jit, JAX would trace even the sums of arrays that are known.
        known = not any(map(is_traced, (*self.system, self.shift)))
        system, shift = (
            (as_numpy(self.system), float(self.shift)) if known else (self.system, self.shift)
        )
        time = (
            Discrete(float(self.time.step)) if known and self.time.discrete else self.on_grid.time
        )
        return replace(self.steps, system=shift_model(time.generator(system), -shift))

    @property
    def has_residuals(self) -> bool:
        return self.samples is not None

    @property
    def relative(self) -> bool:  # type: ignore[override]
        return self.norm is not None

    @property
    def floor(self) -> Any:
        return None if self.norm is None else -(self.norm**2) / 2

    @property
    def misfit_weight(self) -> Any:
        return 1.0 if self.norm is None else self.norm**2

    @property
    def resolution(self) -> Any:  # type: ignore[override]
        return 0.0 if self.samples is None else self.samples.resolution

    def with_norm(self) -> "QuadratureH2":
        return self

    def linearize(self, model: Model) -> Linearization:
        return self.on_grid.linearize(model)

    def measure(self, model: Model) -> Any:
        """With no grid, and no cancellation."""
        if self.samples is None:
            return super().measure(model)
        return Surrogate.of_native(self.system, self.time).relative_error(as_numpy(model))

    def bind(self, problem: Setting) -> Loss:
        return self if self is problem.objective else replace(self, misfit_is_h2=False)


def following(loss: Loss, objective: Loss | None) -> Loss:
    """With `H2()` for a problem's own objective, so that it follows the problem's system."""
    if isinstance(loss, Sum):
        return replace(loss, parts=tuple(following(part, objective) for part in loss.parts))
    own = isinstance(loss, QuadratureH2) and (loss is objective if objective else loss.misfit_is_h2)
    return H2() if own else loss
