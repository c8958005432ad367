"""Step responses of small systems, and the error between two of them.

Models here are generators for the system as given. In discrete time the functions count steps,
and `Steps` takes times.
"""

from typing import Any

import numpy as np
import scipy.linalg as la

from jaxred.arrays import eigenpairs, namespace
from jaxred.systems.model import Model, as_numpy, shift_model
from jaxred.trees import Module, replace

_PER_OCTAVE = 6
# An error turns at times of its own, so its variation needs more of them; or else every step.
_FOR_VARIATION, _SINGLE_STEPS = 16, 500
# The default window runs from when a response has this share of its size, until each lacks only
# this share of it.
_BEGUN, _SETTLED = 1e-2, 1e-3
# A response below this share of the strongest at both of its ports counts as that large.
_WEAK = 1e-2
# Below this share of the strongest of all, a response is lost in the error of the surrogate.
_UNRESOLVED = 1e-6
# Shifting back multiplies the surrogate's error by exp(shift t), so it serves up to this shift t.
HORIZON = 10


def step_times(
    window: tuple[float, float], discrete: bool, density: int = _PER_OCTAVE
) -> np.ndarray:
    """Most are twice an earlier one, so that a squaring leads from that to them."""
    octaves = 2.0 ** np.arange(np.log2(window[1] / window[0]))[:, None]
    times = (octaves * (window[0] * 2 ** (np.arange(density) / density))).ravel()
    times = np.append(times[times < 0.999 * window[1]], window[1])
    return np.unique(np.maximum(np.round(times), 1)) if discrete else times


def step_responses(model: Model, times: np.ndarray, discrete: bool) -> np.ndarray:
    """The outputs after a unit step at each input, by time, output and input."""
    (A, B, C), (r, m) = model, model.B.shape
    with np.errstate(all="ignore"):
        rates, V = np.linalg.eigh(A) if np.array_equal(A, A.T) else eigenpairs(A)
        spread = abs(rates).max() / max(abs(rates).min(), 1 / times.max())
        if np.linalg.cond(V) * spread < 1e9:
            rates = np.where(rates == 0, 1e-300, rates) + 0j
            exponents = np.log(1 + rates + 1e-300) if discrete else rates
            risen = np.expm1(times[:, None] * exponents) / rates
            risen = np.where(abs(rates) * times.max() < 1e-9, times[:, None], risen)
            return np.asarray((((C @ V) * risen[:, None]) @ np.linalg.solve(V, B)).real)
        # A chain has no basis of eigenvectors, and a stiff model loses its slow ones.
        joined = np.block([[A, B], [np.zeros((m, r + m))]])
        doubled: dict[float, np.ndarray] = {}
        found, wanted = [], {*times}
        for t in times:
            half = doubled.pop(t, None)
            change = change_over(joined, t, discrete) if half is None else 2 * half + half @ half
            doubled |= {2 * t: change} if 2 * t in wanted else {}
            found.append(C @ change[:r, r:])
        return np.array(found)


def change_over(Z: np.ndarray, time: float, discrete: bool) -> np.ndarray:
    """exp(Z t) - I. Squaring it without the identity keeps the digits of the slow modes."""
    if discrete:
        return np.linalg.matrix_power(np.eye(len(Z)) + Z, int(time)) - np.eye(len(Z))
    squarings = max(0, int(np.ceil(np.log2(1e4 * time * abs(Z.diagonal()).max() + 1e-300))))
    small = Z * (time / 2.0**squarings)
    change = (
        small + small @ (small / 2 + small @ small / 6)
        if squarings
        else la.expm(small) - np.eye(len(Z))
    )
    for _ in range(squarings):
        change = 2 * change + change @ change
    return change


def measured_errors(model: Model, measured: np.ndarray) -> np.ndarray:
    """Relative to each measured value, by time, output and input."""
    return np.asarray(step_responses(model, measured[0], False) / measured[1][:, None, None] - 1)


def channel_scales(sizes: Any) -> Any:
    """What the error from each input to each output is measured against."""
    xp = namespace(sizes)
    nearest = xp.minimum(sizes.max(0), sizes.max(1, keepdims=True))
    return xp.maximum(xp.maximum(sizes, _WEAK * nearest), _UNRESOLVED * sizes.max() + 1e-300)


def gain_errors(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.asarray(abs(found - wanted) / channel_scales(abs(wanted)))


class Steps(Module):
    """The step responses of the system as it was given, and a model's errors against them."""

    system: Any  # a dense generator
    shift: Any  # at which that was compressed
    own: Any  # a mask, by output and input: where the output is the input's own
    dt: Any  # None in continuous time

    def responses(self, times: np.ndarray, model: Model | None = None) -> np.ndarray:
        """The system's, or a model's."""
        discrete = self.dt is not None
        counts = np.round(times / self.dt) if discrete else times
        return step_responses(as_numpy(model or self.system), np.asarray(counts), discrete)

    def times(self, window: tuple[float, float]) -> np.ndarray:
        dt = float(self.dt or 1)
        return dt * step_times((window[0] / dt, window[1] / dt), self.dt is not None)

    def scales(self, responses: Any) -> Any:
        """A port's own response counts against its value at the time, another against its peak."""
        xp, peaks = namespace(responses), channel_scales(abs(responses).max(0))
        return xp.where(self.own, xp.maximum(abs(responses), 1e-9 * peaks), peaks)

    def errors(self, model: Model, window: tuple[float, float]) -> np.ndarray:
        """The relative error at each of `times(window)`, by output and input."""
        times = self.times(window)
        full = self.responses(times)
        errors = (self.responses(times, model) - full) / self.scales(full)
        return np.where(np.isfinite(errors), errors, np.inf)

    def peak_gain_error(self, model: Model) -> float:
        """For inputs within [-1, 1]: the total variation of the step error, over the inputs."""
        both, discrete = (self, replace(self, system=model)), self.dt is not None
        first = 1.0 if discrete else 1e-2 / max(abs(x._rates()[0]).max() for x in both)
        window = first, max(2 * first, *(x._horizon() for x in both))
        counts = step_times(window, discrete, _FOR_VARIATION)
        if discrete:
            counts = np.union1d(counts, np.arange(1, min(window[1], _SINGLE_STEPS)))
        full, own = (x.responses(counts * float(self.dt or 1)) for x in both)
        return float(abs(np.diff(own - full, axis=0, prepend=0)).sum((0, 2)).max())

    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and a mask of those that die out."""
        rates = np.linalg.eigvals(np.asarray(self.system.A))
        return rates, rates.real < -1e-3 * float(self.shift) if self.shift else rates == rates

    def _horizon(self) -> float:
        """A time, or a number of steps, by which all that can settle has done so."""
        rates, fading = self._rates()
        slowest = max(abs(rates[fading].real).min(initial=np.inf), 1e-16 * abs(rates).max())
        if self.dt is not None:
            slowest = min(slowest, (1 - abs(1 + rates[fading])).min(initial=1) / len(rates))
        known = HORIZON / float(self.shift) if self.shift else np.inf
        return float(min(30 / slowest, known) if 0 < slowest < np.inf else known)

    def ramp(self) -> np.ndarray:
        """The slope at which each response of a semi-stable system rises for ever; else zero."""
        rates, fading = self._rates()
        if fading.all() or rates.real.max() > 1e-3 * self.shift:
            return np.zeros(self.own.shape)
        last = max(self._horizon(), 4 * bool(self.dt)) * float(self.dt or 1)
        times = self.times((last / 2, last))[[0, -1]]
        return np.asarray(np.diff(self.responses(times), axis=0)[0] / np.diff(times))

    def default_window(self) -> tuple[float, float]:
        """The times over which the responses move, apart from a steady ramp."""
        rates, dt = self._rates()[0], float(self.dt or 1)
        if rates.real.max() > 1e-3 * self.shift > 0:
            # A system that grows never settles, so the window is that of the shifted one.
            discounted = shift_model(self.system, self.shift)
            if self.dt is not None:
                discounted = discounted._replace(A=discounted.A / (1 + self.shift))
            return replace(self, system=discounted, shift=0.0).default_window()
        first = 1.0 if self.dt is not None else 1e-3 / (abs(rates).max() or float(self.shift))
        times = self.times((first * dt, max(self._horizon(), 10 * first) * dt))
        times = times[:: 3 if self.dt is None else 1]
        moving = self.responses(times) - self.ramp() * times[:, None, None]
        peaks = abs(moving).max(0)
        begun = (abs(moving) / channel_scales(peaks)).max((1, 2)) >= _BEGUN
        # However weak a response is, the window waits for it.
        left = abs(moving - moving[-1]) / np.maximum(
            peaks, 100 * _UNRESOLVED * peaks.max() + 1e-300
        )
        settled = len(times) - (left.max((1, 2)) > _SETTLED)[::-1].argmax()
        first, last = times[max(begun.argmax() - 1, 0)], times[min(settled, len(times) - 1)]
        return float(first), float(max(last, 10 * first))
