"""A system from a measured step response, such as a datasheet's thermal impedance."""

from typing import Any, NamedTuple

import numpy as np

from jaxred.errors import InputError
from jaxred.systems.ladders import cauer_ladder, ladder_conductances
from jaxred.systems.system import System

_PER_DECADE = 8
# A longer curve is averaged over so many stretches of logarithmic time before it is fitted.
MOST_POINTS = 200
# A step response begins near zero. One that begins above this share of its end is something else.
_BEGINS = 0.7
# A cooling curve is a difference, which is mostly noise below this share of its end.
_NOISE = 0.02


class Samples(NamedTuple):
    """Single values of step responses. Each field has one entry for each sample."""

    times: np.ndarray
    values: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    scales: np.ndarray  # what an error there is divided by


class MeasuredSystem(System):
    """A Cauer ladder through the measured points, which it keeps."""

    measured: np.ndarray  # the times and the values, as two rows


def thinned(measured: np.ndarray) -> np.ndarray:
    times = measured[0]
    if len(times) <= MOST_POINTS:
        return measured
    stretch = np.searchsorted(np.geomspace(times[0], times[-1], MOST_POINTS), times)
    counts = np.bincount(stretch)
    return np.array([np.bincount(stretch, x)[counts > 0] / counts[counts > 0] for x in measured])


def _points(times: Any, values: Any) -> np.ndarray:
    try:
        points = np.array([np.ravel(times), np.ravel(values)], float)
    except (TypeError, ValueError):
        raise InputError(
            "times and values must be two sequences of numbers, of one length"
        ) from None
    if not np.isfinite(points).all():
        raise InputError("the curve has times or values that are NaN or infinite")
    if (points[0] < 0).any() or len(np.unique(points[0])) < 3:
        raise InputError(
            "a curve needs three or more times, counted from the step and not negative"
        )
    return points[:, np.lexsort(points[::-1])]


def _foster_sum(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By nonnegative least squares, relative at each point."""
    from scipy.optimize import nnls

    # Past these, a term is a constant or a ramp within the curve, and its size would be a guess.
    low, high = times[0] / 4, times[-1]
    constants = np.geomspace(low, high, 2 + int(_PER_DECADE * np.log10(high / low)))
    rises, scales = -np.expm1(-times[:, None] / constants), values
    for _ in range(3):
        resistances = nnls(rises / scales[:, None], values / scales, maxiter=100 * len(constants))[
            0
        ]
        # A point that noise has put near zero must not outweigh the rest.
        scales = np.maximum(values, rises @ resistances)
    kept = (resistances * rises / scales[:, None]).max(0) > 1e-6
    return resistances[kept], constants[kept]


def from_step_response(times: Any, values: Any, *, cooling: bool = False) -> System:
    """A system with one port, whose response to a unit step passes through the points.

    `reduce` then fits an RC ladder to the points themselves, and reports its error at them.

    Args:
        times: since the step, in any order.
        values: the response, such as a thermal impedance in K/W. It may be noisy.
        cooling: the values are those after the power was switched off, or of a sensor. Their
            change since the start is then the response.
    """
    (times, values), notes = _points(times, values), []
    few = 1 + len(times) // 20
    first, last = np.median(values[:few]), np.median(values[-few:])
    if cooling:
        # The switch disturbs the first points, so the curve begins at its extreme.
        values = np.sign(last - first) * values
        begin = int(values[: len(values) // 2].argmin())
        values = (values - values[begin]) * (np.arange(len(values)) > begin)
        values[values < _NOISE * values.max()] = 0
        notes.append(
            f"The response is the change since time {times[begin]:.3g}. Divide the values by the "
            "power, and by a sensor's slope, to have resistances in K/W."
        )
    elif not first < _BEGINS * last or last <= 0:
        raise InputError(
            f"the curve runs from {first:.4g} to {last:.4g}, and a step response rises from near "
            "zero. If it is a cooling curve, give --cooling (cooling=True) to take its change"
        )
    if (usable := (times > 0) & (values > 0)).sum() < 2:
        raise InputError("the curve has fewer than two points above zero")
    if not usable.all():
        notes.append(
            f"Left out {(~usable).sum():,} points that are too near zero for a relative error."
        )
    measured = np.array([times[usable], values[usable]])
    resistances, constants = _foster_sum(*thinned(measured))
    capacities, series = cauer_ladder(resistances, constants)
    notes.append(
        "A curve fixes only the response at its port. The inner nodes of the model need not be "
        "places in the device."
    )
    if resistances @ np.exp(-times[-1] / constants) > 0.05 * resistances.sum():
        notes.append("The curve still rises at its end, so its steady state is a guess.")
    port = np.eye(len(series))[0]
    system = MeasuredSystem(
        ladder_conductances(series), port, port, E=capacities, structure="reciprocal", notes=notes
    )
    system.measured = measured
    return system
