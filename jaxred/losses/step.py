"""The relative error of the step response, over all the decades of a window.

H2 sees the fast transient and misses the steady state, which is what a thermal engineer reads.
The responses come from squaring: D = exp(Z t) - I at twice the time is 2 D + D D, where
Z = [[A, B], [0, 0]]. That needs no eigenvectors, so repeated rates do its derivatives no harm.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxred.arrays import namespace, scan
from jaxred.errors import InputError, check_number
from jaxred.losses.frequency import Unbound
from jaxred.losses.linearization import Frame, Linearization, best_factor
from jaxred.losses.protocol import Loss, Setting
from jaxred.losses.response import inside_domain
from jaxred.surrogate.quadrature import REACH
from jaxred.surrogate.steps import default_window, step_responses, step_scales, worst_step_error
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.systems.time_domain import Time
from jaxred.trees import replace

if TYPE_CHECKING:
    from jaxtyping import Array

# Each octave of time is sampled this often, by as many ladders of squarings side by side.
_LADDERS = 2
# The first time, against the fastest rate that a fit may use. Three terms of a series then do.
_FIRST = 1e-2


class Step(Unbound):
    """A port's own response counts against its value at the time, and any other against its peak.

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

    def bind(self, problem: Setting) -> Loss:
        objective = problem.objective
        time, dt = objective.on_grid.time, objective.dt or 1.0
        stable = time.generator(as_numpy(objective.system))
        system = shift_model(stable, -float(problem.shift))
        if self.window is None:
            first, last = default_window(stable, time.discrete)
        else:
            first, last = (float(t / dt) for t in self.window)
        if time.discrete and last < 1:
            raise InputError(f"the window ends before the first step, at {dt:g}")
        if problem.shift * last > 30:
            raise InputError(
                f"the system is known only up to a time of about {10 * dt / problem.shift:.3g}, "
                "since it is shifted. End the window earlier, or give a smaller --shift"
            )
        fastest = REACH * max(
            abs(np.linalg.eigvals(stable.A)).max(), abs(np.diag(problem.start.A)).max()
        )
        if time.discrete:
            starts = np.ones(1)
        else:
            below = max(0, np.ceil(np.log2(first * fastest / _FIRST))) + 1
            starts = first * 2 ** (np.arange(_LADDERS) / _LADDERS - below)
        times = starts * 2.0 ** np.arange(1, np.ceil(np.log2(last / starts[0])) + 2)[:, None] / 2
        # The window is covered up to the first time at or past its end.
        counted = (times >= 0.999 * min(first, last / 2)) & (
            times <= times[times >= 0.999 * last].min()
        )
        octaves = np.flatnonzero(counted.any(1))
        times, counted = times[octaves], counted[octaves]
        target = np.zeros((*times.shape, len(system.C), system.B.shape[1]))
        weights = np.zeros_like(target)
        target[counted] = step_responses(system, times[counted], time.discrete)
        weights[counted] = (
            1 / step_scales(target[counted], objective.paired) / target[counted].size ** 0.5
        )
        if not np.isfinite(weights).all():
            raise InputError("the outputs do not move within the window; end it later")
        return StepFit(
            starts,
            weights,
            target,
            system,
            np.array([first, last]),
            time,
            problem.shift,
            int(octaves[0]),
            objective.paired,
        )


class StepFit(Loss):
    starts: Any  # the first time of each ladder
    weights: Any  # by octave, ladder, output and input
    target: Any
    system: Model
    window: Any
    time: Time
    shift: Any
    skipped: int  # the octaves below the window
    paired: bool

    sees_states = False
    eager = True
    relative = True
    floor: ClassVar[Any] = 0.0
    name: ClassVar[str] = "step"

    def __call__(self, model: Model) -> Any:
        return inside_domain(self.linearize(model).cost / 2, model, self.time)

    def value_at(self, model: Model, cost: Any) -> Any:
        return cost / 2

    def residuals(self, model: Model) -> Array:
        return self.linearize(model).residual

    def _unshifted(self, model: Model) -> Model:
        return shift_model(self.time.generator(model), -self.shift)

    def measure(self, model: Model) -> float:
        """The worst error in the window, on a finer grid than the fit's."""
        own, window = (
            as_numpy(self._unshifted(model)),
            (float(self.window[0]), float(self.window[1])),
        )
        return worst_step_error(as_numpy(self.system), own, window, self.time.discrete, self.paired)

    def linearize(self, model: Model) -> _StepLinearization:
        (A, B, C), xp = self._unshifted(model), namespace(*model, self.starts)
        r, m = B.shape
        small = self.starts[:, None, None] * xp.concatenate(
            [xp.concatenate([A, B], 1), xp.zeros((m, r + m))]
        )
        first = small if self.time.discrete else small + small @ (small / 2 + small @ small / 6)
        octaves = xp.arange(self.skipped + len(self.target))
        changes = scan(lambda D, _: (2 * D + D @ D, D), first, octaves)[1]
        own = self.weights * (C @ changes[self.skipped :, :, :r, r:])
        target = self.weights * self.target
        scale = xp.concatenate([xp.ones(r) / self.time.step, xp.ones(m)])
        return _StepLinearization(
            (own - target).ravel(),
            changes,
            small,
            C,
            own,
            target,
            self.weights,
            self.starts,
            scale,
            self.time.discrete,
        )


class _StepLinearization(Linearization):
    changes: Any  # D, by octave and ladder
    small: Any  # Z times the first time of each ladder
    C: Any
    own: Any
    target: Any
    weights: Any
    starts: Any
    scale: Any  # what a column of Z changes by, for a change of the model
    discrete: bool

    @property
    def _skipped(self) -> int:
        return len(self.changes) - len(self.weights)

    @property
    def _states(self) -> Array:
        r = self.C.shape[1]
        return self.changes[self._skipped :, :, :r, r:]

    def _first(self, small: Array, change: Array) -> Array:
        """The derivative of the series behind the first D."""
        if self.discrete:
            return change
        ahead, behind = small @ change, change @ small
        return change + (ahead + behind) / 2 + (small @ (ahead + behind) + behind @ small) / 6

    def _entered(self, change: Array) -> tuple[Array, Array]:
        """The changes of each ladder's small Z and of C, for a change of the block matrix."""
        xp, r = namespace(change), self.C.shape[1]
        rows = xp.concatenate(
            [change[:r] * self.scale, xp.zeros((change.shape[1] - r, change.shape[1]))]
        )
        return self.starts[:, None, None] * rows, change[r:, :r]

    def _outputs(self, C: Array, changes: Array) -> Array:
        r = C.shape[1]
        return C @ changes[self._skipped :, :, :r, r:]

    def _tangents(self, dZ: Array) -> Array:
        return scan(
            lambda F, D: (2 * F + D[0] @ F + F @ D[0], F), self._first(self.small, dZ), self.changes
        )[1]

    def push(self, change: Array) -> Array:
        dZ, dC = self._entered(change)
        return (
            self.weights * (self._outputs(self.C, self._tangents(dZ)) + dC @ self._states)
        ).ravel()

    def bend(self, change: Array, curve: Array) -> Array:
        (dZ, dC), (ddZ, ddC) = self._entered(change), self._entered(curve)
        tangents = self._tangents(dZ)

        def double(G: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            D, F = known
            return 2 * (G + F @ F) + D @ G + G @ D, G

        first = self._first(self.small, ddZ) + (not self.discrete) * dZ @ dZ
        seconds = scan(double, first, self.changes, tangents)[1]
        outputs = (
            self._outputs(self.C, seconds) + 2 * self._outputs(dC, tangents) + ddC @ self._states
        )
        return (self.weights * outputs).ravel()

    def _left(self, by_Z: Array, by_C: Array) -> Array:
        """From derivatives in Z and in C to those in the block matrix."""
        xp, r = namespace(by_Z), self.C.shape[1]
        corner = xp.zeros((*by_C.shape[:-1], by_Z.shape[-1] - r))
        return xp.concatenate(
            [by_Z[..., :r, :] * self.scale, xp.concatenate([by_C, corner], -1)], -2
        )

    def pull(self, residual: Array) -> Array:
        xp, (r, m) = namespace(residual), self._states.shape[2:]
        seeds = self.weights * residual.reshape(self.weights.shape)
        added = xp.pad(self.C.T @ seeds, ((self._skipped, 0), (0, 0), (0, m), (r, 0)))

        def halve(G: Array, known: tuple[Array, Array]) -> tuple[Array, None]:
            D, seed = known
            return 2 * G + D.mT @ G + G @ D.mT + seed, None

        G = scan(halve, 0 * self.small, self.changes[::-1], added[::-1])[0]
        by_Z = (self.starts[:, None, None] * self._first(self.small.mT, G)).sum(0)
        return self._left(by_Z, (seeds @ self._states.mT).sum((0, 1)))

    def jacobian(self, frame: Frame) -> Array:
        """The gradient of one response is the derivative of D' along one matrix, for all times."""
        xp, (p, r), m = namespace(self.C), self.C.shape, self.weights.shape[-1]
        seen, driven = xp.pad(self.C, ((0, 0), (0, m))), xp.eye(m, r + m, r)
        along = self.starts[:, None, None, None, None] * seen[:, None, :, None] * driven[:, None, :]

        def double(F: Array, D: tuple[Array]) -> tuple[Array, Array]:
            turned = D[0].mT[:, None, None]
            return 2 * F + turned @ F + F @ turned, F

        first = self._first(self.small.mT[:, None, None], along)
        first = (
            scan(lambda F, D: (double(F, D)[0], None), first, self.changes[: self._skipped])[0]
            if self._skipped
            else first
        )
        by_Z = scan(double, first, self.changes[self._skipped :])[1]
        by_C = xp.eye(p)[:, None, :, None] * self._states.mT[:, :, None, :, None, :]
        J = frame.pull(self._left(by_Z, by_C))
        return (self.weights[..., None] * J).reshape(-1, frame.size)

    def jacobian_entries(self, frame: Frame) -> int:
        return len(self.residual) * max(frame.size, self.small[0].size)

    def with_best_gain(self) -> tuple[Linearization, Any]:
        factor = best_factor(self.own, self.target)
        own = factor * self.own
        return replace(
            self, residual=(own - self.target).ravel(), own=own, C=factor * self.C
        ), factor
