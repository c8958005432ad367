"""What the losses on responses in time share: their sampling, and their move towards minimax."""

from typing import Self

import numpy as np

from jaxred.losses.response import Misfit
from jaxred.systems.model import Model, shift_model
from jaxred.trees import replace
from jaxred.typing import AnyArray, Scalar

# An error of this many times the root mean square gets more weight.
_STANDS_OUT = 3.0


class TimeMisfit(Misfit):
    """Weighted responses against a target, at the times of a `squaring.Schedule`.

    Attributes:
        shift: that of the problem. The responses are of the model shifted back.
        weights, target: by octave, sequence, output and input.
        first_weights: the weights before any refinement, which make each residual relative.
    """

    shift: Scalar
    first_times: AnyArray
    skipped: int
    weights: AnyArray
    first_weights: AnyArray
    target: AnyArray

    def unshifted(self, model: Model) -> Model:
        return shift_model(self.time.generator(model), -self.shift)

    def refined(self, model: Model) -> Self | None:
        """With more weight where the error stands out, since it is the worst that is reported.

        This is a gentle form of Lawson's iteration from least squares towards minimax.
        """
        weights, first = np.array(self.weights), np.asarray(self.first_weights)
        counted = first > 0
        weighted = abs(np.asarray(self.linearize(model).residual)[counted.ravel()])
        errors = weighted * first[counted] / weights[counted]
        typical = np.sqrt(np.mean(errors**2))
        if not errors.max() > _STANDS_OUT * typical:
            return None
        factors = (1 + (errors / (2 * typical)) ** 2) ** 0.25
        weights[counted] *= factors * np.linalg.norm(weighted) / np.linalg.norm(weighted * factors)
        return replace(self, weights=weights)
