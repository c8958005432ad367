"""Two losses in frequency for users: a weighted H2 error, and a fit to sampled data.

Each is only a description. `bind` turns it into a `Response` on the problem's frequencies.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from jaxred.arrays import namespace
from jaxred.errors import InputError
from jaxred.losses.protocol import Loss, Setting, Unbound
from jaxred.losses.response import Response
from jaxred.trees import replace
from jaxred.typing import DenseLike


class Weighted(Unbound):
    """The H2 error with a weight on each frequency: half the square of |W (G - Gr)| / |W G|.

    Args:
        weight: maps an array of frequencies to W there, real or complex. They are in radians per
            unit of time, or per step. W is seen only on the problem's grid, which has a few
            points a decade, so for a narrow band use `Sampled`.

    Example:
        >>> low_pass = jaxred.losses.Weighted(lambda w: 1 / (1 + 1j * w))
        >>> jaxred.reduce(jaxred.example("heat:8"), order=3, loss=low_pass, iterations=20).loss
        'weighted'
    """

    weight: Callable[[np.ndarray], DenseLike]

    name: ClassVar[str] = "weighted"

    def bind(self, problem: Setting) -> Loss:
        grid = problem.objective.on_grid
        points = np.asarray(grid.points)
        frequencies = np.angle(points) if grid.time.discrete else points.imag
        weights = _per_frequency("weight(w)", self.weight(frequencies), len(points))
        weighted = grid.weights * weights
        return _relative(_Weighted(grid.time, points, weighted, grid.target, grid.resolution, self))


class _Weighted(Response):
    """A bound `Weighted`. It remembers its source, in case the problem is given another system."""

    source: Weighted | None = None

    name: ClassVar[str] = "weighted"

    def bind(self, problem: Setting) -> Loss:
        assert self.source is not None
        if not problem.objective.keeps_grid:
            return self.source.bind(problem)
        # The new system may be traced, so the weights stay and only the target changes.
        target = problem.objective.on_grid.target
        size = namespace(target).linalg.norm((self.weights * target).ravel())
        return replace(self, weights=self.weights / size, target=target)


class Sampled(Unbound):
    """A fit to samples of a frequency response, which may be measured.

    The loss is half the sum of |weight (Gr - response)|^2, over the sum of |weight response|^2.

    Args:
        frequencies: in radians per unit of time, or per step.
        response: G there, without D, in the shape (frequencies, outputs, inputs).
        weights: one for each frequency. 1 / |G| makes the fit relative at each.
    """

    frequencies: DenseLike
    response: DenseLike
    weights: DenseLike = 1.0

    name: ClassVar[str] = "sampled"

    def bind(self, problem: Setting) -> Loss:
        w, target = np.asarray(self.frequencies), np.asarray(self.response, complex)
        if w.ndim != 1 or w.dtype.kind not in "iuf" or not np.isfinite(w).all():
            raise InputError("frequencies must be a sequence of finite real numbers")
        shape = (len(w), len(problem.start.C), problem.start.B.shape[1])
        if target.shape == shape[:1] and shape[1:] == (1, 1):
            target = target.reshape(shape)
        if target.shape != shape or not np.isfinite(target).all():
            raise InputError(f"response must be finite and of shape {shape}, not {target.shape}")
        weights, time = _per_frequency("weights", self.weights, len(w)), problem.objective.time
        # The data are of the system as given, and the problem's models are shifted.
        points = time.step * np.exp(1j * w) if time.discrete else 1j * w - problem.shift
        return _relative(Response(time, points, weights, target / time.step))


def _per_frequency(name: str, values: DenseLike, count: int) -> np.ndarray:
    """The sizes of one weight, or of one for each frequency, with the shape (count, 1, 1)."""
    weights = abs(np.asarray(values))
    if weights.shape not in ((), (count,)) or not np.isfinite(weights).all():
        raise InputError(f"{name} must be finite, with one number for each of {count} frequencies")
    return np.broadcast_to(weights, count)[:, None, None]


def _relative(loss: Response) -> Response:
    """The loss with its weights scaled, so that a model with no response has a misfit of 1."""
    size = np.linalg.norm(np.ravel(loss.weights * loss.target))
    if not size > 0:
        raise InputError("the weighted response is zero at every frequency")
    return replace(loss, weights=loss.weights / size)
