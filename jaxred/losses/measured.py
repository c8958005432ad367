"""The relative error at the points of a measured step response."""

from typing import ClassVar

import numpy as np

from jaxred.losses.protocol import Loss, Setting, Unbound
from jaxred.losses.squaring import FIRST
from jaxred.losses.step import StepMisfit, on_host
from jaxred.start.clustering import Probes
from jaxred.surrogate.quadrature import REACH
from jaxred.surrogate.steps import Window, measured_errors
from jaxred.surrogate.target import Target
from jaxred.systems.measured import thinned
from jaxred.systems.model import Model, as_numpy
from jaxred.typing import AnyArray


class MeasuredSteps(Unbound):
    """What `Step` becomes for a measured curve."""

    measured: np.ndarray  # the times and the values, as two rows
    window: Window | None  # as the user gave it

    name: ClassVar[str] = "step"

    @property
    def judged_window(self) -> Window | None:
        return self.window

    def probes(self, full: Target) -> Probes:
        return Probes(1 / self.measured[0, -1], 1 / self.measured[0, 0], relative=True)

    def bind(self, problem: Setting) -> Loss:
        """Each time is the end of a sequence of squarings of its own."""
        (times, values), steps = thinned(self.measured), on_host(problem.objective.in_time)
        fastest = REACH * abs(np.linalg.eigvals(steps.system.A)).max()
        octaves = int(max(0, np.ceil(np.log2(times[-1] * fastest / FIRST))))
        target = values[None, :, None, None]
        weights = 1 / np.maximum(target, steps.of_system(times)) / len(times) ** 0.5
        sampling = times / 2.0**octaves, octaves, weights, weights, target
        return _MeasuredFit(problem.objective.time, problem.shift, *sampling, self.measured)


class _MeasuredFit(StepMisfit):
    measured: AnyArray

    def measure(self, model: Model) -> float:
        errors = measured_errors(as_numpy(self.unshifted(model)), np.asarray(self.measured))
        return float(np.nan_to_num(abs(errors).max(), nan=np.inf))

    def refined(self, model: Model) -> None:
        """The point that stands out may be noise, so it gets no more weight."""
