"""Step responses of small systems, and the error between two of them.

Models here are generators for the system as given, and in discrete time a time counts steps.
"""

import numpy as np
import scipy.linalg as la

from jaxred.systems.model import Model

_PER_DECADE = 20
# The default window runs from when a response has this share of its final value, until each lacks
# only this share of it.
_BEGUN, _SETTLED = 1e-2, 1e-3
# A response below this share of the strongest at either of its ports counts as that large.
_WEAK = 1e-2


def step_times(window: tuple[float, float], discrete: bool) -> np.ndarray:
    times = np.geomspace(*window, 1 + int(np.ceil(_PER_DECADE * np.log10(window[1] / window[0]))))
    return np.unique(np.maximum(np.round(times), 1)) if discrete else times


def step_responses(model: Model, times: np.ndarray, discrete: bool) -> np.ndarray:
    """The outputs after a unit step at each input, by time, output and input."""
    (A, B, C), (r, m) = model, model.B.shape
    with np.errstate(all="ignore"):
        rates, V = np.linalg.eigh(A) if np.array_equal(A, A.T) else np.linalg.eig(A)
        spread = abs(rates).max() / max(abs(rates).min(), 1 / times.max())
        if np.linalg.cond(V) * spread < 1e9:
            rates = np.where(rates == 0, 1e-300, rates) + 0j
            exponents = np.log(1 + rates + 1e-300) if discrete else rates
            risen = np.expm1(times[:, None] * exponents) / rates
            risen = np.where(abs(rates) * times.max() < 1e-9, times[:, None], risen)
            return np.asarray((((C @ V) * risen[:, None]) @ np.linalg.solve(V, B)).real)
        # A chain has no basis of eigenvectors, and a stiff model loses its slow ones.
        joined = np.block([[A, B], [np.zeros((m, r + m))]])
        return np.array([C @ _change_over(joined, t, discrete)[:r, r:] for t in times])


def _change_over(Z: np.ndarray, time: float, discrete: bool) -> np.ndarray:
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


def channel_scales(sizes: np.ndarray) -> np.ndarray:
    """What the error from each input to each output is measured against."""
    nearest = np.minimum(sizes.max(0), sizes.max(1, keepdims=True))
    return np.asarray(np.maximum(sizes, _WEAK * np.maximum(nearest, _WEAK * sizes.max() + 1e-300)))


def step_scales(responses: np.ndarray, paired: bool) -> np.ndarray:
    """A port's own response counts against its value at the time, any other against its peak."""
    peaks = channel_scales(abs(responses).max(0))
    own = np.eye(len(peaks), peaks.shape[1]) * paired > 0
    return np.where(own, np.maximum(abs(responses), 1e-9 * peaks), peaks)


def step_errors(
    system: Model, model: Model, window: tuple[float, float], discrete: bool, paired: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Times in the window, and the relative error at each, by output and input."""
    times = step_times(window, discrete)
    full, reduced = (step_responses(x, times, discrete) for x in (system, model))
    return times, (reduced - full) / step_scales(full, paired)


def worst_step_error(
    system: Model, model: Model, window: tuple[float, float], discrete: bool, paired: bool
) -> float:
    errors = abs(step_errors(system, model, window, discrete, paired)[1])
    return float(errors.max()) if np.isfinite(errors).all() else np.inf


def steady_error(found: np.ndarray, wanted: np.ndarray) -> float:
    """The worst relative error of a gain."""
    return float((abs(found - wanted) / channel_scales(abs(wanted))).max())


def default_window(stable: Model, discrete: bool) -> tuple[float, float]:
    """The times over which a stable system's step response moves."""
    rates = abs(np.linalg.eigvals(stable.A))
    span = (
        (1.0 if discrete else 1e-3 / rates.max()),
        30 / max(rates.min(), 1e-16 * rates.max()) + 30 * len(rates) * discrete,
    )
    times = step_times(span, discrete)[:: 1 if discrete else 4]
    responses = step_responses(stable, times, discrete)
    scales = channel_scales(abs(responses).max(0))
    begun = (abs(responses) / scales).max((1, 2)) >= _BEGUN
    moving = (abs(responses - responses[-1]) / scales).max((1, 2)) > _SETTLED
    first, last = (
        times[max(begun.argmax() - 1, 0)],
        times[min(len(times) - moving[::-1].argmax(), len(times) - 1)],
    )
    return float(first), float(max(last, 10 * first))
