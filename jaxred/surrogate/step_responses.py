"""Step responses of small systems, and the relative error between two of them.

This module defines the step error that losses lower and assessments report: `Ports` says what each
error is divided by, and `StepResponses` at which times it is taken.

Models here are generators for the system as given. In discrete time the functions count steps,
while `StepResponses` takes times.
"""

from typing import NamedTuple

import numpy as np

from jaxred.arrays import eigenpairs, namespace
from jaxred.linalg.exponential import change_over, doubled, with_held_inputs
from jaxred.surrogate.compression import Surrogate
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.trees import Module, replace
from jaxred.typing import AnyArray, Scalar

Window = tuple[float, float]
"""The first and the last time at which a response counts."""

_PER_OCTAVE = 6
# The default window runs from when a response has this share of its size, until each lacks only
# this share of it.
BEGUN, SETTLED = 1e-2, 1e-3
# A response below this share of the strongest at both of its ports counts as that large.
_WEAK = 1e-2
# Below this share of the strongest of all, a response is lost in the error of the surrogate.
_UNRESOLVED = 1e-6
# Shifting back multiplies the surrogate's error by exp(shift t), so it serves up to this shift t.
HORIZON = 10
# The eigenvectors are used if their condition number, times the spread of the rates, is below this.
_MODAL_CONDITION = 1e9


def step_times(window: Window, discrete: bool, density: int = _PER_OCTAVE) -> np.ndarray:
    """Times over a window, `density` in each octave, each twice the one an octave before."""
    octaves = 2.0 ** np.arange(np.log2(window[1] / window[0]))[:, None]
    times = (octaves * (window[0] * 2 ** (np.arange(density) / density))).ravel()
    times = np.append(times[times < 0.999 * window[1]], window[1])
    return np.unique(np.maximum(np.round(times), 1)) if discrete else times


def step_responses(model: Model, times: np.ndarray, discrete: bool) -> np.ndarray:
    """The outputs after a unit step at each input, by time, output and input.

    With A = V diag(a) V^-1 they are C V diag((exp(a t) - 1) / a) V^-1 B, and in discrete time (1 +
    a)^t takes the place of exp(a t). Where V is too ill-conditioned, squaring is used instead.
    """
    A, B, C = model
    with np.errstate(all="ignore"):
        rates, V = np.linalg.eigh(A) if np.array_equal(A, A.T) else eigenpairs(A)
        spread = abs(rates).max() / max(abs(rates).min(), 1 / times.max())
        if not np.linalg.cond(V) * spread < _MODAL_CONDITION:
            return _by_squaring(model, times, discrete)
        rates = np.where(rates == 0, 1e-300, rates)
        exponents = np.log(1 + rates + 1e-300 + 0j) if discrete else rates
        risen = np.expm1(times[:, None] * exponents) / rates
        risen = np.where(abs(rates) * times.max() < 1e-9, times[:, None], risen)
        return np.asarray((((C @ V) * risen[:, None]) @ np.linalg.solve(V, B)).real)


def _by_squaring(model: Model, times: np.ndarray, discrete: bool) -> np.ndarray:
    """The step responses, from the upper right block of exp([[A, B], [0, 0]] t).

    A time that is twice an earlier one costs one product, which is why `step_times` doubles.
    """
    Z, r = with_held_inputs(model.A, model.B), len(model.A)
    at_half: dict[float, np.ndarray] = {}
    responses, wanted = [], {*times}
    for time in times:
        half = at_half.pop(time, None)
        change = change_over(Z, time, discrete) if half is None else np.asarray(doubled(half))
        if 2 * time in wanted:
            at_half[2 * time] = change
        responses.append(model.C @ change[:r, r:])
    return np.array(responses)


def measured_errors(model: Model, measured: np.ndarray) -> np.ndarray:
    """The relative error of the step response at measured points, by time, output and input.

    `measured` has the times and the values as its two rows.
    """
    return np.asarray(step_responses(model, measured[0], False) / measured[1][:, None, None] - 1)


class Ports(NamedTuple):
    """What the relative errors need to know of the inputs and the outputs.

    Attributes:
        own: a mask, by output and input, of where an output measures just what that input drives.
        output_units: the sum of |C| along each row, as a column. Dividing by it takes an output's
            unit out, so that outputs can be compared.
        input_units: the sum of |B| down each column, before any capacities are folded in.
        least: by output and input, the least that an error is ever divided by.
    """

    own: AnyArray
    output_units: AnyArray
    input_units: AnyArray
    least: AnyArray = np.zeros((1, 1))

    @staticmethod
    def alike(own: np.ndarray) -> "Ports":
        """Ports that all have one unit."""
        return Ports(own, np.ones((len(own), 1)), np.ones(own.shape[1]))

    @staticmethod
    def of(own: np.ndarray, output_sums: np.ndarray, input_sums: np.ndarray) -> "Ports":
        """Ports with these sums for their units. One that touches no node takes the largest."""
        outputs, inputs = (np.where(x > 0, x, x.max()) for x in (output_sums, input_sums))
        return Ports(own, outputs[:, None], inputs)

    def scales(self, sizes: AnyArray) -> AnyArray:
        """What the error from each input to each output is divided by, given the responses' sizes.

        That is the response's own size, unless it is so weak that a harmless error would become a
        large figure. Then it is 1% of the strongest response at its input or at its output,
        whichever is less, and never less than what the surrogate resolves.
        """
        xp = namespace(sizes, self.output_units)
        comparable = sizes / self.output_units
        nearest = xp.minimum(comparable.max(0), comparable.max(1, keepdims=True))
        weak = _WEAK * nearest * self.output_units
        return xp.maximum(xp.maximum(sizes, weak), xp.maximum(self.resolution(sizes), self.least))

    def resolution(self, sizes: AnyArray) -> AnyArray:
        """The least response that can be told from the error of the surrogate."""
        units = self.output_units * self.input_units
        xp = namespace(sizes, units)
        strongest = xp.minimum(xp.max(sizes / units) * units, sizes.max())
        return _UNRESOLVED * strongest + 1e-300

    def errors(self, found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The relative errors of a matrix of gains."""
        return np.asarray(abs(found - wanted) / self.scales(abs(wanted)))


class StepResponses(Module):
    """The step responses of the system as it was given, and a model's errors against them.

    Attributes:
        system: a dense generator, shifted back.
        shift: the one at which that was compressed. It limits the times that it is good for.
        dt: the sampling time, or None in continuous time.
    """

    system: Model
    shift: Scalar
    ports: Ports
    dt: Scalar | None

    @property
    def _tick(self) -> float:
        """The time of one step, or 1 in continuous time."""
        return float(self.dt or 1)

    def are_those_of(self, surrogate: Surrogate, shift: float) -> bool:
        """Whether `system` is just this surrogate, shifted back."""
        return all(map(np.array_equal, self.system, shift_model(surrogate.model, -shift)))

    def times(self, window: Window) -> np.ndarray:
        """The times at which the errors within a window are taken."""
        counts = window[0] / self._tick, window[1] / self._tick
        return self._tick * step_times(counts, self.dt is not None)

    def of_model(self, model: Model, times: np.ndarray) -> np.ndarray:
        """The step responses of a generator, by time, output and input."""
        discrete = self.dt is not None
        counts = np.round(times / self._tick) if discrete else times
        return step_responses(as_numpy(model), np.asarray(counts), discrete)

    def of_system(self, times: np.ndarray) -> np.ndarray:
        """The system's step responses, by time, output and input.

        The surrogate of a semi-stable system is good only up to its horizon. By then all that can
        settle has done so, and the responses are continued along their `ramp`.
        """
        if not self.shift or self.grows() or np.max(times) <= (last := self._last_known()):
            return self.of_model(self.system, times)
        known = np.minimum(times, last)
        return self.of_model(self.system, known) + self.ramp() * (times - known)[:, None, None]

    def scales(self, responses: AnyArray) -> AnyArray:
        """What the error of each response is divided by, by time, output and input.

        A port's own response counts against its value at the time, and any other against its peak.
        """
        xp = namespace(responses)
        peaks = self.ports.scales(xp.abs(responses).max(0))
        return xp.where(self.ports.own, xp.maximum(abs(responses), 1e-9 * peaks), peaks)

    def errors(self, model: Model, window: Window, offset: Scalar = 0.0) -> np.ndarray:
        """The relative error at each of `times(window)`, by output and input.

        `offset` is added to the model's responses, for a feedthrough that is not the system's.
        """
        times = self.times(window)
        full = self.of_system(times)
        errors = (self.of_model(model, times) + offset - full) / self.scales(full)
        return np.where(np.isfinite(errors), errors, np.inf)

    def grows(self) -> bool:
        """Whether some mode grows exponentially."""
        return bool(self.shift and self._rates()[0].real.max() > 1e-3 * self.shift)

    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and a mask of those that die out."""
        rates = np.linalg.eigvals(np.asarray(self.system.A))
        fading = rates.real < -1e-3 * float(self.shift) if self.shift else np.ones(len(rates), bool)
        return rates, fading

    def _horizon(self) -> float:
        """A time, or a number of steps, by which all that can settle has done so."""
        rates, fading = self._rates()
        slowest = max(abs(rates[fading].real).min(initial=np.inf), 1e-16 * abs(rates).max())
        if self.dt is not None:
            slowest = min(slowest, (1 - abs(1 + rates[fading])).min(initial=1) / len(rates))
        known = HORIZON / float(self.shift) if self.shift else np.inf
        return float(min(30 / slowest, known) if 0 < slowest < np.inf else known)

    def _last_known(self) -> float:
        """The horizon as a time."""
        horizon = self._horizon()
        return self._tick * (horizon if self.dt is None else max(round(horizon), 4))

    def ramp(self) -> np.ndarray:
        """The slope at which each response of a semi-stable system rises for ever; else zero."""
        if self._rates()[1].all() or self.grows():
            return np.zeros(self.ports.own.shape)
        last = self._last_known()
        times = self.times((last / 2, last))[[0, -1]]
        return np.asarray(np.diff(self.of_model(self.system, times), axis=0)[0] / np.diff(times))

    def default_window(self) -> Window:
        """The times over which the responses move, apart from a steady ramp.

        It opens just before the first response reaches `BEGUN` of its size, and closes once each is
        within `SETTLED` of its last value. It is at least a decade long.
        """
        if self.grows():
            # A system that grows never settles, so the window is that of the shifted one.
            discounted = shift_model(self.system, float(self.shift))
            if self.dt is not None:
                discounted = discounted._replace(A=discounted.A / (1 + self.shift))
            return replace(self, system=discounted, shift=0.0).default_window()
        fastest = abs(self._rates()[0]).max() or float(self.shift)
        first = 1.0 if self.dt is not None else 1e-3 / fastest
        times = self.times((first * self._tick, max(self._horizon(), 10 * first) * self._tick))
        times = times[:: 3 if self.dt is None else 1]
        moving = self.of_model(self.system, times) - self.ramp() * times[:, None, None]
        peaks = abs(moving).max(0)
        begun = np.asarray(abs(moving) / self.ports.scales(peaks)).max((1, 2)) >= BEGUN
        # However weak a response is, the window waits for it, unless noise would decide when.
        left = abs(moving - moving[-1]) / np.maximum(peaks, 100 * self.ports.resolution(peaks))
        settled = len(times) - int((left.max((1, 2)) > SETTLED)[::-1].argmax())
        first = times[max(int(begun.argmax()) - 1, 0)]
        last = times[min(settled, len(times) - 1)]

        return float(first), float(max(last, 10 * first))
