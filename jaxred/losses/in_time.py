"""What the losses on responses in time share: their sampling, and their move towards minimax.

A method lowers a sum of squares, but the error that is reported is the worst at any time. So these
losses refine themselves during a fit, by moving weight to the samples that are worst.
"""

from typing import Self

import numpy as np

from jaxred.losses.protocol import RELATIVE, MisfitScale
from jaxred.losses.response import Misfit
from jaxred.systems.model import Model, shift_model
from jaxred.trees import replace
from jaxred.typing import AnyArray, Scalar

# The weights aim at the least sum of the larger errors to this power.
_POWER = 12
# Each weight moves this share of the way to its aim, in logarithms. Further, the errors swing.
_PACE = 1 / (_POWER - 1)
# Weights that would all move by less than this factor stay, and the descent goes on undisturbed.
_SETTLED = 1.15


class TimeMisfit(Misfit):
    """Weighted responses against a target, at the times of a `squaring.Schedule`.

    Attributes:
        shift: that of the problem. The responses are of the model shifted back.
        first_times, skipped: those of the schedule.
        weights, target: by octave, sequence, output and input. The weight is zero at a time that
            does not count.
        first_weights: the weights before any refinement, which make each residual relative.
    """

    shift: Scalar
    first_times: AnyArray
    skipped: int
    weights: AnyArray
    first_weights: AnyArray
    target: AnyArray

    @property
    def misfit_scale(self) -> MisfitScale:
        return RELATIVE._replace(is_worst_case=True)

    def unshifted(self, model: Model) -> Model:
        """The generator for the system as given, from a model of the shifted problem."""
        return shift_model(self.time.generator(model), -self.shift)

    def refined(self, model: Model) -> Self | None:
        weights, first = np.array(self.weights), np.asarray(self.first_weights)
        counted = first > 0
        weighted = abs(np.asarray(self.linearize(model).residual)[counted.ravel()])
        emphasis = weights[counted] / first[counted]
        if (moved := towards_minimax(emphasis, weighted / emphasis)) is None:
            return None
        weights[counted] = first[counted] * moved
        return replace(self, weights=weights)


def towards_minimax(emphasis: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """New factors for the weights, larger where the error stands out; or None if they have settled.

    This is damped, iteratively reweighted least squares. The square of an error e with the weight
    e^(p/2 - 1) is e^p, and for a large p the sum of those follows the worst error. Errors below
    their root mean square all get about the same weight.

    Args:
        emphasis: the present factor on the first weight of each sample.
        errors: the relative error of each sample.
    """
    typical = np.sqrt(np.mean(errors**2))
    if not 0 < typical < np.inf:
        return None
    aim = np.hypot(1, errors / typical) ** (_POWER / 2 - 1)
    factors = (aim / emphasis) ** _PACE
    if factors.max() < _SETTLED * factors.min():
        return None
    # The misfit of this model stays as it is, so that the history of the fit has no jump.
    moved = emphasis * factors
    return np.asarray(moved * np.linalg.norm(emphasis * errors) / np.linalg.norm(moved * errors))
