"""The search of a family's ranges for the points at which a model is worst.

A point has a *share* t from 0 to 1 of each range. The system may change as much in the first
millionth of a range as in all the rest, so points are spread evenly in a *place* from 0 to 1, which
is log((t + a) / (1 - t + b)) rescaled. The offsets a and b are the shares, from either end, within
which the parameter stops mattering.
"""

from collections.abc import Callable, Iterable

import numpy as np

Place = tuple[float, ...]

# The error can rise and fall again within a decade.
_STEPS_PER_DECADE, _FEWEST_STEPS = 2.5, 6
# Scattered points for each parameter. They overshoot each end by this share and are put back on
# it, since the worst error is often where some parameter is at an end.
_SCATTERED_POINTS, _OVERSHOOT = 8, 0.15
_PRIMES = (2, 3, 5, 7, 11, 13)
# A model can have a hump nearer to an end than the system has, so these parts of a step are tried.
_NEAR_ENDS = np.array([1e-3, 1e-2, 1e-1])
# A parameter matters once it moves some response by this share.
_MATTERS = 0.3
_LEAST_OFFSET = 1e-14


def _halton(index: int, base: int) -> float:
    """A term of the van der Corput sequence. One base for each axis gives Halton points."""
    return (index % base + _halton(index // base, base)) / base if index else 0.0


def _as_place(values: Iterable[float]) -> Place:
    """The values, clipped to [0, 1] and rounded, so that a place reached twice has one key."""
    return tuple(round(min(max(float(x), 0.0), 1.0), 12) for x in values)


def end_offsets(count: int, change: Callable[[np.ndarray, np.ndarray], float]) -> np.ndarray:
    """The offsets a and b of each of `count` parameters, as two rows.

    An offset is lowered from 1 until a move of that length from its end changes little. A drain
    matters most when the other terms are least, and a joint when they are greatest, so the other
    parameters are tried at both ends.

    Args:
        change: gives the relative distance between the responses at two sets of shares.
    """
    offsets = np.ones((2, count))
    for end, k, others in np.ndindex(2, count, 2 if count > 1 else 1):
        corner = np.where(np.arange(count) == k, end, others).astype(float)
        inward = (1 - 2 * end) * np.eye(count)[k]
        while offsets[end, k] > _LEAST_OFFSET:
            if change(corner, corner + offsets[end, k] * inward) <= _MATTERS:
                break
            offsets[end, k] /= 10**0.5
    return offsets


class Ranges:
    """The places of a family, from the offsets of `end_offsets`.

    Attributes:
        count: the number of parameters.
        centre, corners: those of the unit box of places.
        faces: the middle of each face of that box.
    """

    def __init__(self, offsets: np.ndarray) -> None:
        self.a, self.b = offsets
        self.count = len(self.a)
        self._low, self._high = np.log(self.a / (1 + self.b)), np.log((1 + self.a) / self.b)
        decades = (self._high - self._low) / np.log(10)
        # The number of steps along each range. It is even, so that the centre is on the grid.
        self._steps = 2 * np.ceil(np.maximum(_STEPS_PER_DECADE * decades, _FEWEST_STEPS) / 2)
        self.centre = _as_place([0.5] * self.count)
        self.corners = [_as_place(x) for x in np.ndindex(*[2] * self.count)]
        axes = np.eye(self.count)
        self.faces = [_as_place(0.5 + side * axis) for axis in axes for side in (-0.5, 0.5)]

    def shares(self, place: Place) -> np.ndarray:
        """The share of each range at a place. The ends are exactly 0 and 1."""
        ratio = np.exp(self._low + np.array(place) * (self._high - self._low))
        inside = (ratio * (1 + self.b) - self.a) / (1 + ratio)
        return np.asarray(np.where(np.isin(place, (0, 1)), place, np.clip(inside, 0, 1)))

    def _line(self, through: Place, axis: int, quick: bool) -> list[Place]:
        """Places along one whole range, with the other parameters as they are in `through`."""
        steps = self._steps[axis]
        if quick:
            along = np.arange(0, steps + 1, 2)
        else:
            along = np.concatenate([np.arange(steps + 1), _NEAR_ENDS, steps - _NEAR_ENDS])
        return [_as_place((*through[:axis], x / steps, *through[axis + 1 :])) for x in along]

    def spread(self, quick: bool = False) -> list[Place]:
        """The places from which a search begins, or with `quick` about half as many.

        They are the centre, the corners and the faces; the edges that meet at the lowest corner and
        at the highest; and, with several parameters, points scattered in between.
        """
        places = [self.centre, *self.corners, *self.faces]
        for axis, corner in np.ndindex(self.count, 2):
            places += self._line(self.corners[-corner], axis, quick)
        scattered = _SCATTERED_POINTS * self.count if self.count > 1 else 0
        for k in range(scattered // 2 if quick else scattered):
            place = np.array([_halton(k + 2, base) for base in _PRIMES[: self.count]])
            stretched = place + _OVERSHOOT * (2 * place - 1)
            places.append(_as_place(np.round(stretched * self._steps) / self._steps))
        return [*dict.fromkeys(places)]

    def climb(self, here: Place, error: Callable[[Place], float], quick: bool = False) -> Place:
        """Go along the whole of each range in turn, until no range leads to a larger error."""
        for _ in range(1 if quick else self.count):
            before = here
            for axis in range(self.count):
                here = max(here, *self._line(here, axis, quick), key=error)
            if here == before:
                break
        return here

    def summit(self, here: Place, error: Callable[[Place], float], quick: bool = False) -> Place:
        """Find the top of the hump that `here` is on, with shorter and shorter steps."""
        for length in (1, 0.5) if quick else (0.5, 0.25, 0.125):
            for step in np.diag(length / self._steps):
                here = max(here, _as_place(here - step), _as_place(here + step), key=error)
        return here

    def apart(self, places: list[Place]) -> list[Place]:
        """The places, less each that is within 1.5 steps of one kept before it on every range."""
        kept: list[Place] = []
        for place in places:
            if all((abs(np.subtract(place, x)) * self._steps).max() > 1.5 for x in kept):
                kept.append(place)
        return kept
