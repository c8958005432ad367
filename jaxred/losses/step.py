"""The relative error of the step response, over all the decades of a window.

H2 sees the fast transient and misses the steady state, which is what a thermal engineer reads.
"""

from typing import Any, ClassVar

import numpy as np

from jaxred.arrays import is_traced, namespace
from jaxred.errors import InputError, check_number
from jaxred.losses.linearization import Linearization
from jaxred.losses.protocol import Loss, Setting, Unbound
from jaxred.losses.response import Misfit
from jaxred.losses.squaring import FIRST, ladders, step_linearization
from jaxred.start.clustering import Probes
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.quadrature import REACH
from jaxred.surrogate.steps import HORIZON, Steps, channel_scales
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.trees import replace

# Each octave of time is sampled this often, by as many ladders of squarings side by side.
_LADDERS = 2
# Behind a driver, the delays of a floating circuit are small differences between the late parts of
# its responses. So those parts count this many times as much; chosen on generated RC trees.
_DELAY_WEIGHT = 300.0
# The slowest time constant, as a share of the default window.
_LATE = 0.15
# An error of this many times the root mean square gets more weight.
_STANDS_OUT = 3.0


class Step(Unbound):
    """A port's own response counts against its value at the time, and any other against its peak.

    A response that rises for ever also counts against what is left of it without that ramp.

    Args:
        window: the first and the last time that matter. By default, the times over which the
            system's step response moves.
    """

    window: tuple[float, float] | None = None

    name: ClassVar[str] = "step"

    def __post_init__(self) -> None:
        if self.window is None:
            return
        if np.shape(self.window) != (2,):
            raise InputError(f"--window (window=) must be two times, not {self.window!r}")
        check_number("the start of the window", self.window[0], 0, np.inf)
        check_number("the end of the window", self.window[1], self.window[0], 1e30 * self.window[0])
        vars(self)["window"] = float(self.window[0]), float(self.window[1])

    def _window_for(self, steps: Steps) -> tuple[float, float]:
        """In discrete time it counts steps."""
        dt = float(steps.dt or 1)
        first, last = (float(t) / dt for t in self.window or steps.default_window())
        if steps.dt and last < 1:
            raise InputError(f"the window ends before the first step, at {dt:g}")
        if steps.shift * last > 3 * HORIZON:
            raise InputError(
                f"the system is known only up to a time of about {HORIZON * dt / steps.shift:.3g}, "
                "since it is shifted. End the window earlier, or give a smaller --shift"
            )
        return first, last

    def probes(self, full: Compressor) -> Probes:
        first, last = self._window_for(full.steps)
        return Probes(1 / last, 1 / first, relative=True)

    def bind(self, problem: Setting) -> Loss:
        time, steps = problem.objective.time, problem.objective.in_time
        if is_traced(steps.system.A):
            raise InputError(
                "Step chooses its times on the host; call with_loss before tracing the system"
            )
        steps = replace(
            steps,
            shift=float(steps.shift),
            own=np.asarray(steps.own),
            dt=None if steps.dt is None else float(steps.dt),
        )
        first, last = self._window_for(steps)
        rates = np.append(np.linalg.eigvals(steps.system.A), np.diag(np.asarray(problem.start.A)))
        below = max(0, np.ceil(np.log2(first * REACH * abs(rates).max() / FIRST))) + 1
        starts = first * 2 ** (np.arange(_LADDERS) / _LADDERS - below)
        starts = np.ones(1) if time.discrete else starts
        times = starts * 2.0 ** np.arange(np.ceil(np.log2(last / starts[0])) + 1)[:, None]
        # The window is covered up to the first time at or past its end.
        counted = times >= 0.999 * min(first, last / 2)
        counted &= times <= times[times >= 0.999 * last].min()
        octaves, dt = np.flatnonzero(counted.any(1)), float(steps.dt or 1)
        times, counted = dt * times[octaves], counted[octaves]
        target, weights = np.zeros((2, *times.shape, *steps.own.shape))
        target[counted] = steps.responses(times[counted])
        ramp = steps.ramp()
        scales = step_scales(steps, ramp, times[counted], target[counted], _DELAY_WEIGHT)
        if not abs(target).max() > 0:
            raise InputError("the outputs do not move within the window; end it later")
        weights[counted] = 1 / scales / scales.size**0.5
        span, skipped = dt * np.array([first, last]), int(octaves[0])
        return _StepFit(
            time, problem.shift, starts, skipped, weights, target, steps, ramp, span, self
        )


def step_scales(steps: Steps, ramp: Any, times: Any, responses: Any, weight: float) -> Any:
    """A ramp would hide the delays of a floating network, so they are judged without it."""
    xp, scales, times = namespace(responses), steps.scales(responses), times[:, None, None]
    delays = channel_scales(abs(responses - ramp * times).max(0))
    late = times / (times + _LATE * times.max()) * steps.own.any(0).all()
    return xp.where(ramp.any(), xp.minimum(scales, delays / (1 + weight * late)), scales)


class StepMisfit(Misfit):
    """Weighted step responses against a target, by octave, ladder, output and input."""

    shift: Any
    starts: Any  # the first time of each ladder
    skipped: int  # the octaves below the window
    weights: Any
    target: Any

    def unshifted(self, model: Model) -> Model:
        return shift_model(self.time.generator(model), -self.shift)

    def linearize(self, model: Model) -> Linearization:
        return step_linearization(
            self.unshifted(model), self.time, self.starts, self.skipped, self.weights, self.target
        )


class _StepFit(StepMisfit):
    steps: Steps
    ramp: Any
    span: Any
    source: Step
    plain: Any = None  # the weights before any refinement

    name: ClassVar[str] = "step"

    @property
    def window(self) -> tuple[float, float]:
        return float(self.span[0]), float(self.span[1])

    def bind(self, problem: Setting) -> Loss:
        if not (problem.objective.keeps_grid or is_traced(problem.objective.system.A)):
            return self.source.bind(problem)
        steps, counted = problem.objective.in_time, self.weights.any((2, 3), keepdims=True)
        (r, m), octaves = steps.system.B.shape, self.skipped + len(self.target)
        changes = ladders(steps.system, self.starts, octaves, self.time.discrete)[1]
        target = counted * (steps.system.C @ changes[self.skipped :, :, :r, r:])
        times = self.starts * 2.0 ** np.arange(self.skipped, octaves)[:, None] * counted[..., 0, 0]
        times, flat = (
            times.ravel() * (1 if steps.dt is None else steps.dt),
            target.reshape(-1, *target.shape[2:]),
        )
        scales = step_scales(steps, self.ramp, times, flat, _DELAY_WEIGHT).reshape(target.shape)
        weights = counted / scales / (counted.sum() * m * target.shape[2]) ** 0.5
        return replace(self, weights=weights, target=target, steps=steps)

    def refined(self, model: Model) -> Loss | None:
        """With more weight where the error stands out, since it is the worst that is reported.

        This is a gentle form of Lawson's iteration from least squares towards minimax.
        """
        plain = self.weights if self.plain is None else self.plain
        counted = np.asarray(plain > 0)
        weighted = abs(np.asarray(self.linearize(model).residual)[counted.ravel()])
        errors = weighted * plain[counted] / self.weights[counted]
        typical = np.sqrt(np.mean(errors**2))
        if not errors.max() > _STANDS_OUT * typical:
            return None
        factors, weights = (1 + (errors / (2 * typical)) ** 2) ** 0.25, np.array(self.weights)
        weights[counted] *= factors * np.linalg.norm(weighted) / np.linalg.norm(weighted * factors)
        return replace(self, weights=weights, plain=plain)

    def measure(self, model: Model) -> float:
        return self._worst(model, _DELAY_WEIGHT)

    def target_errors(self, model: Model) -> dict[str, float]:
        return {self.name: self._worst(model, 0.0)}

    def _worst(self, model: Model, weight: float) -> float:
        """The worst error in the window, on a finer grid than the fit's."""
        times = self.steps.times(self.window)
        full, own = (
            self.steps.responses(times, x) for x in (None, as_numpy(self.unshifted(model)))
        )
        errors = abs(own - full) / step_scales(
            self.steps, np.asarray(self.ramp), times, full, weight
        )
        return float(errors.max()) if np.isfinite(errors).all() else np.inf
