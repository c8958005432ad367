"""The H2 error as a loss, by quadrature over frequencies.

As a sum of squares it suits Gauss-Newton, and it runs on NumPy. `gramians.Objective` derives from
it, and adds the paper's formulas for the same function under JAX.
"""

from typing import Any, ClassVar

import numpy as np

from jaxred.arrays import is_traced
from jaxred.errors import InputError
from jaxred.losses.linearization import Linearization
from jaxred.losses.protocol import Loss, MisfitScale, Setting, Sum, Unbound
from jaxred.losses.response import Misfit, Response
from jaxred.surrogate.compression import FINEST_TOLERANCE, Surrogate
from jaxred.surrogate.quadrature import Grid
from jaxred.surrogate.step_responses import StepResponses
from jaxred.surrogate.target import Target
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.systems.time_domain import Discrete
from jaxred.trees import replace
from jaxred.typing import Scalar


class H2(Unbound):
    """The paper's objective f = (|G - Gr|^2 - |G|^2) / 2 in H2, for whichever problem it joins.

    It stands for `problem.objective` before there is a problem, as in
    `reduce(system, loss=H2() + 0.1 * Step())`.
    """

    name: ClassVar[str] = "h2"

    def bind(self, problem: Setting) -> Loss:
        return problem.objective


class QuadratureH2(Misfit):
    """f(model) = (|G - Gr|^2 - |G|^2) / 2, as a sum over a grid of frequencies.

    It is also all that any loss can know of the full system, once a problem has been made.

    Attributes:
        system: the surrogate, as a shifted and native model.
        error: its estimated relative H2 distance from the full system.
        norm: its H2 norm. It is None on the exact route until `with_norm` is called.
        samples: its response on the grid. It is None on the exact route.
        shift: what was subtracted from the diagonal of A.
        positive: whether the full impulse response is known to be nonnegative.
        steps: what a loss in time needs. Its system is None if it is the surrogate, unshifted.
        misfit_is_h2: False if this is the loss of a problem that has another objective.
        keeps_grid: whether a loss that is bound again must keep its frequencies and times.
    """

    system: Model
    error: Scalar
    norm: Any
    samples: Response | None
    shift: Scalar
    positive: bool
    steps: StepResponses
    misfit_is_h2: bool = True
    keeps_grid: bool = False

    @staticmethod
    def of(full: Target, grid: Grid) -> "QuadratureH2":
        """The loss for a target, on a grid that was built for its surrogate."""
        surrogate, steps = full.surrogate, full.step_responses
        time, error, shift = surrogate.time, np.float64(surrogate.error), full.shift
        points, factors = time.points(grid.frequencies)
        weights = (grid.weights / abs(factors))[:, None, None]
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
        """The relative error at the grid's frequencies, which the exact route does not have."""
        if self.samples is None:
            raise InputError(
                "this needs the surrogate's response, and the exact route has none; "
                "leave out --exact (exact=)"
            )
        return self.samples

    @property
    def in_time(self) -> StepResponses:
        """`steps`, with its system filled in."""
        if self.steps.system is not None:
            return self.steps
        system, shift = self.system, self.shift
        known = not any(map(is_traced, (*system, shift)))
        if known:
            # Under jit, JAX would trace even the sums of arrays that are known, so NumPy does them.
            system, shift = as_numpy(system), float(shift)
        time = (
            Discrete(float(self.time.step)) if known and self.time.discrete else self.on_grid.time
        )
        return replace(self.steps, system=shift_model(time.generator(system), -shift))

    @property
    def has_residuals(self) -> bool:
        return self.samples is not None

    @property
    def misfit_scale(self) -> MisfitScale:
        resolution = 0.0 if self.samples is None else self.samples.resolution
        if self.norm is None:
            return MisfitScale(resolution=resolution, is_h2=self.misfit_is_h2)
        energy = self.norm**2
        return MisfitScale(True, -energy / 2, energy, resolution, self.misfit_is_h2)

    def with_norm(self) -> "QuadratureH2":
        """The same loss with `norm` known. Only the exact route has to work it out."""
        return self

    def linearize(self, model: Model) -> Linearization:
        return self.on_grid.linearize(model)

    def measure(self, model: Model) -> Scalar:
        """The relative H2 error by Hammarling's method, which needs no grid and does not cancel."""
        if self.samples is None:
            return super().measure(model)
        return Surrogate.of_native(self.system, self.time).relative_error(as_numpy(model))

    def bind(self, problem: Setting) -> Loss:
        return self if self is problem.objective else replace(self, misfit_is_h2=False)


def following(loss: Loss, objective: Loss | None) -> Loss:
    """The loss with `H2()` in place of a problem's objective, so that it follows a new system.

    If `objective` is None, that is any `QuadratureH2` which measures its problem's own error.
    """
    if isinstance(loss, Sum):
        return replace(loss, parts=tuple(following(part, objective) for part in loss.parts))
    own = isinstance(loss, QuadratureH2) and (loss is objective if objective else loss.misfit_is_h2)
    return H2() if own else loss
