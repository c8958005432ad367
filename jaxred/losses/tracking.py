"""States that follow their clusters: the clusters' own responses join the outputs.

H2 would weigh only the first moments, when all is still near the inputs. A state should be right
at every time, so each octave of frequency counts alike, relative to the response in it.
"""

from typing import Any

import numpy as np

from jaxred.losses.h2 import QuadratureH2
from jaxred.losses.protocol import Loss
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import triangular_response
from jaxred.surrogate.quadrature import Grid
from jaxred.trees import replace

# Below the slowest rate nothing changes. That steady state counts as this factor of frequency.
_STEADY = 10
# A state with less than this share of the response is weighted as if it had that much.
_SMALL_STATE = 0.01
# States can seldom be had as closely as outputs, so at the weight 1 their error counts for half.
_BALANCE = 0.5


def tracking(
    loss: Loss, objective: QuadratureH2, clusters: Surrogate, grid: Grid, weight: float
) -> Loss:
    """The loss, plus half the square of the states' weighted relative error.

    The outputs of the surrogate `clusters` are what the states should be.
    """
    outputs, w = objective.on_grid, grid.frequencies
    target = outputs.time.points(w)[1][:, None, None] * triangular_response(clusters.form, w)
    rates = abs(np.diag(clusters.form.A))
    octaves = grid.weights**2 / (w + rates.min() / _STEADY) / (1 + (w / rates.max()) ** 2)
    sizes = np.linalg.norm(target, axis=2, keepdims=True)
    # Squares would overlook the many small states. Over the root of each state's size, their sum
    # follows the share of the whole that is misplaced.
    by_state = (sizes / np.linalg.norm(sizes, axis=1, keepdims=True) + _SMALL_STATE) ** -0.5
    by_state /= np.linalg.norm(by_state * sizes, axis=1, keepdims=True)
    by_state *= _BALANCE * weight * np.sqrt(octaves / octaves.sum())[:, None, None]
    # With H2 for the outputs, one sweep over the frequencies serves both.
    by_output = (
        np.asarray(outputs.weights) * (loss is objective) * np.ones((grid.response.shape[1], 1))
    )
    weights: Any = np.concatenate([by_output, by_state], axis=1)
    target = np.concatenate([outputs.target, target], axis=1)
    both = replace(outputs, weights=weights, target=target, sees_states=True)
    return both if loss is objective else loss + both
