"""States that follow their clusters: the clusters' own responses join the loss.

H2 would weigh only the first moments, when all is still near the inputs. A state should be right
at every time, so each octave of frequency counts alike. So it does for the outputs, which would
otherwise be traded away at late times.
"""

from typing import Any, ClassVar

import numpy as np

from jaxred.errors import InputError
from jaxred.losses.protocol import Loss, Setting
from jaxred.losses.response import Response
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import triangular_response
from jaxred.surrogate.quadrature import Grid
from jaxred.surrogate.steps import Steps
from jaxred.systems.model import Model, as_numpy
from jaxred.trees import replace

# Below the slowest rate nothing changes. That steady state counts as this factor of frequency.
_STEADY = 10
# A state with less than this share of the response is weighted as if it had that much.
_SMALL_STATE = 0.01
# The states and the outputs each count by their misfit over that of the start, but an error of
# the start below these is no reason to weigh them more.
_GOOD_ENOUGH = np.array([0.03, 0.003])
# At the weight 1, how they count against the loss, which is also taken over that of the start.
_BALANCE = np.array([1.0, 0.5])
# After a step, the states may end this much worse than the start's, and the outputs that much.
# A misplaced share up to the floor is always allowed.
_ALLOWED, _FLOOR = np.array([1.2, 1.02]), np.array([0.095, 1e-6])
# Within this share of what is allowed, or past it, a part is given this much more weight.
_NEAR, _RAISE = 0.95, 3.0


class _Tracking(Response):
    """The rows of the outputs, and then those of the states."""

    misfit_weight: Any = 1.0  # type: ignore[misc]
    times: Any = None
    steps: Any = None  # the responses of the same rows
    allowed: Any = None

    sees_states = True
    name: ClassVar[str] = "tracking"

    def bind(self, problem: Setting) -> Loss:
        raise InputError("tracked states follow the clusters of one system; prepare the other")

    def _step_errors(self, model: Model) -> np.ndarray:
        """The largest share that is in the wrong state, and the largest error of an output."""
        (A, B, C), full = as_numpy(self.time.generator(model)), np.asarray(self.steps)
        rows, p = Model(A * float(self.time.step), B, np.vstack([C, np.eye(len(A))])), len(C)
        found = Steps(rows, 0.0, None, 1 if self.time.discrete else None).responses(self.times)
        gaps, sizes = abs(found - full), abs(full)
        misplaced = gaps[:, p:].sum(1) / (2 * sizes[:, p:].sum(1) + 1e-300)
        peaks = np.maximum(sizes[:, :p].max(0), 1e-6 * sizes[:, :p].max())
        return np.array([misplaced.max(), (gaps[:, :p] / peaks).max()])

    def measure(self, model: Model) -> Any:
        """A model that breaks the promise is worse than any that keeps it."""
        return super().measure(model) + 1e3 * (self._step_errors(model) > self.allowed).any()

    def target_errors(self, model: Model) -> dict[str, float]:
        return {}  # a target is about the outputs

    def refined(self, model: Model) -> Loss | None:
        short = self._step_errors(model) > _NEAR * np.asarray(self.allowed)
        by_row = np.repeat(_RAISE ** short[::-1], (len(model.C), len(model.A)))
        return replace(self, weights=self.weights * by_row[:, None]) if short.any() else None


def tracking(
    problem: Any, system: Surrogate, clusters: Surrogate, grid: Grid, start: Model, weight: float
) -> Loss:
    """What to add to the problem's loss. The states should be the outputs of `clusters`."""
    outputs, w, time = problem.objective.on_grid, grid.frequencies, system.time
    states = time.points(w)[1][:, None, None] * triangular_response(clusters.form, w)
    rates = abs(np.diag(clusters.form.A))
    octaves = grid.weights**2 / (w + rates.min() / _STEADY) / (1 + (w / rates.max()) ** 2)
    octaves = np.sqrt(octaves / octaves.sum())[:, None, None]
    sizes = np.linalg.norm(states, axis=2, keepdims=True)
    # Squares would overlook the many small states. Over the root of each state's size, their sum
    # follows the share of the whole that is misplaced.
    by_state = (sizes / np.linalg.norm(sizes, axis=1, keepdims=True) + _SMALL_STATE) ** -0.5
    by_state /= np.linalg.norm(by_state * sizes, axis=1, keepdims=True)
    gains = np.linalg.norm(outputs.target, axis=2, keepdims=True).max(0)
    by_output = 1 / (gains + 1e-6 * gains.max()) / len(gains) ** 0.5
    parts = [
        octaves * np.concatenate([k * by_output + 0 * octaves, (1 - k) * by_state], axis=1)
        for k in (0, 1)
    ]
    target, loss = np.concatenate([outputs.target, states], axis=1), problem.loss
    term = _Tracking(time, outputs.points, parts[0], target, 0.0, loss.misfit_weight)
    first = [replace(term, weights=x).linearize(start).cost ** 0.5 for x in parts]
    lead = float(loss.linearize(start).cost) ** 0.5 if loss.relative else 1.0
    factors = _BALANCE * [weight, min(weight, 1)] * min(lead, 1) / np.maximum(first, _GOOD_ENOUGH)

    dt = 1 if time.discrete else None
    both = [
        Steps(x.model._replace(A=x.model.A * time.step), 0.0, np.zeros((1, 1)), dt)
        for x in (system, clusters)
    ]
    times = both[1].times(both[1].default_window())[::4]
    steps = np.concatenate([x.responses(times) for x in both], axis=1)
    term = replace(
        term, weights=factors[0] * parts[0] + factors[1] * parts[1], times=times, steps=steps
    )
    # A weight other than 1 is a wish to give up one for the other.
    leeway = np.where([weight < 1, weight != 1], np.inf, 1)
    return replace(term, allowed=leeway * np.maximum(_ALLOWED * term._step_errors(start), _FLOOR))
