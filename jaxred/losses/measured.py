"""The relative error at the points of a measured step response."""

from typing import Any, ClassVar

import numpy as np

from jaxred.losses.protocol import Loss, Setting, Unbound
from jaxred.losses.squaring import FIRST
from jaxred.losses.step import StepMisfit
from jaxred.start.clustering import Probes
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.quadrature import REACH
from jaxred.surrogate.steps import measured_errors
from jaxred.systems.measured import thinned
from jaxred.systems.model import Model, as_numpy


class MeasuredSteps(Unbound):
    measured: Any  # the times and the values, as two rows

    name: ClassVar[str] = "step"

    def probes(self, full: Compressor) -> Probes:
        return Probes(1 / self.measured[0, -1], 1 / self.measured[0, 0], relative=True)

    def bind(self, problem: Setting) -> Loss:
        """Each time is the end of a ladder of squarings of its own."""
        (times, values), steps = thinned(self.measured), problem.objective.in_time
        fastest = REACH * abs(np.linalg.eigvals(steps.system.A)).max()
        octaves = int(max(0, np.ceil(np.log2(times[-1] * fastest / FIRST))))
        target = values[None, :, None, None]
        weights = 1 / np.maximum(target, steps.responses(times)) / len(times) ** 0.5
        starts, time = times / 2.0**octaves, problem.objective.time
        return _MeasuredFit(time, problem.shift, starts, octaves, weights, target, self.measured)


class _MeasuredFit(StepMisfit):
    measured: Any

    name: ClassVar[str] = "step"

    def measure(self, model: Model) -> float:
        errors = measured_errors(as_numpy(self.unshifted(model)), np.asarray(self.measured))
        return float(np.nan_to_num(abs(errors).max(), nan=np.inf))
