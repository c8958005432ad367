"""The points of a parametric system at which a model is fitted and checked."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxred.errors import InputError
from jaxred.pipeline.assembly import SystemTask
from jaxred.pipeline.checking import time_errors
from jaxred.pipeline.family import term_shares
from jaxred.pipeline.options import Options
from jaxred.systems.model import Model
from jaxred.systems.parametric import ParametricSystem, describe_point

# Each range is divided into steps of at most half a decade, as the error can rise and fall again
# within one. The counts are powers of two, so that the centre is on a step.
_STEPS_PER_DECADE, _STEP_COUNTS = 2, (4, 8, 16)
# So many points for each parameter are scattered over the ranges. They overshoot each end by this
# share and are put back on it, since the worst error is often where some parameter is at an end.
_SCATTERED_POINTS, _OVERSHOOT = 4, 0.15
_PRIMES = (2, 3, 5, 7, 11, 13)

# How far each parameter is along its range, from 0 to 1.
Place = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Point:
    family: ParametricSystem
    options: Options
    place: Place

    @cached_property
    def values(self) -> dict[str, float]:
        ranges = self.family.ranges.items()
        return {name: _along(x, *ends) for x, (name, ends) in zip(self.place, ranges, strict=True)}

    @cached_property
    def task(self) -> SystemTask:
        """There are many points, so none holds on to its factors or its basis."""
        self.checked.compressor.release()
        return self.checked

    @cached_property
    def checked(self) -> SystemTask:
        try:
            task = SystemTask.of(self.family.at(**self.values), self.options)
            if (kind := task.model_class.full.stability.kind) != "stable":
                raise InputError(
                    f"the system is {kind}, and a family must be stable. Narrow the ranges"
                )
        except InputError as error:
            cause = str(error).partition(" Give --shift")[0]
            raise InputError(f"at {describe_point(self.values)}: {cause}") from error
        task.model_class.full.resolvent.release()
        return task

    def errors(self, model: Model, window: Any) -> list[float]:
        """Those of `family.ERRORS`."""
        compressor = self.task.compressor
        compressor.refine_for(compressor.error_of(model))
        found = time_errors(compressor, model, window)
        compressor.release()
        in_time = found["step_error"], found["steady_state_error"]
        return [compressor.error_of(model), *in_time, compressor.steps.peak_gain_error(model)]

    @cached_property
    def shares(self) -> np.ndarray:
        low, high = np.transpose([*self.family.ranges.values()])
        return np.asarray(
            term_shares(np.clip(([*self.values.values()] - low) / (high - low), 0, 1))
        )


def _offset(low: float, high: float) -> float:
    """A range without negative values is covered evenly in the logarithm of a value plus this."""
    return 0.0 if low > 0 else 1e-2 * high


def _along(fraction: float, low: float, high: float) -> float:
    if fraction in (0, 1):
        return high if fraction else low
    if low < 0:
        return low + fraction * (high - low)
    offset = _offset(low, high)
    return float((low + offset) * ((high + offset) / (low + offset)) ** fraction - offset)


def _step_count(low: float, high: float) -> int:
    offset = _offset(low, high)
    decades = np.log10((high + offset) / (low + offset)) if low >= 0 else 0
    enough = (x for x in _STEP_COUNTS if x >= _STEPS_PER_DECADE * decades - 1e-9)
    return next(enough, _STEP_COUNTS[-1])


def _halton(index: int, base: int) -> float:
    return (index % base + _halton(index // base, base)) / base if index else 0.0


class Points:
    """Those of a family that are checked. Each is made once, since each costs a surrogate."""

    def __init__(self, family: ParametricSystem, options: Options) -> None:
        self._family, self._options, count = family, options, len(family.ranges)
        self._made: dict[Place, Point] = {}
        self._steps = np.array([_step_count(*ends) for ends in family.ranges.values()])
        self.centre = self.at([0.5] * count)
        self.corners = [self.at(x) for x in np.ndindex(*[2] * count)]
        self.faces = [self.at(0.5 + side * x) for x in np.eye(count) for side in (-0.5, 0.5)]
        for k in range(_SCATTERED_POINTS * count):
            place = np.array([_halton(k + 2, x) for x in _PRIMES[:count]])
            self.at(np.round((place + _OVERSHOOT * (2 * place - 1)) * self._steps) / self._steps)
        # A drain matters most when the other terms are least, and a joint when they are greatest.
        for axis, steps in zip(np.eye(count), self._steps, strict=True):
            for along in np.outer(np.arange(0, steps, 2) / steps, axis):
                self.at(along)
                self.at(1 - along)

    def __iter__(self) -> Iterator[Point]:
        return iter([*self._made.values()])

    def at(self, place: Iterable[float]) -> Point:
        key = tuple(min(max(float(x), 0.0), 1.0) for x in place)
        return self._made.setdefault(key, Point(self._family, self._options, key))

    def climb(self, here: Point, error: Callable[[Point], float]) -> Point:
        """Go along the whole of each range in turn, to where the error is largest."""
        for step, count in zip(np.diag(1 / self._steps), self._steps, strict=True):
            line = [self.at(here.place + k * step) for k in range(-count, count + 1)]
            here = max(here, *line, key=error)
        return here

    def summit(self, here: Point, error: Callable[[Point], float]) -> Point:
        """Find the top of the hump that a climb has reached, with shorter and shorter steps."""
        for step in np.vstack([np.diag(x / self._steps) for x in (0.5, 0.25)]):
            here = max(here, self.at(here.place - step), self.at(here.place + step), key=error)
        return here
