"""D = exp(Z t) - I at times that double, with its derivatives in Z. The losses in time use it.

Each doubling is D <- 2 D + D^2. Leaving out the identity keeps the digits of slow modes. The
derivatives follow by differentiating that recurrence.

A *sequence* is the times that one first time doubles to. Several sequences run side by side, so
that each octave is sampled more than once. Arrays are indexed by octave, and then by sequence.
"""

from typing import NamedTuple

import numpy as np

from jaxred.arrays import namespace, scan
from jaxred.linalg.exponential import doubled
from jaxred.surrogate.step_responses import Window
from jaxred.trees import Module
from jaxred.typing import AnyArray

# The first time, times the fastest rate, is below this. Three terms of a series are then enough.
FIRST = 1e-2


class Schedule(NamedTuple):
    """The times at which a window is sampled."""

    first_times: np.ndarray  # of each sequence
    skipped: int  # the octaves below the window
    times: np.ndarray  # by octave and sequence, from octave `skipped` on
    counted: np.ndarray  # a mask of the times that belong to the window


def schedule_for(window: Window, fastest: float, discrete: bool, per_octave: int = 2) -> Schedule:
    """A schedule that covers a window, up to the first time at or past its end.

    Args:
        fastest: the largest rate that a model may have, which limits the first times.
        discrete: whether times count steps. The sequences then begin at 1 and 3 steps.
        per_octave: the number of sequences in continuous time.
    """
    first, last = window
    below = max(0, np.ceil(np.log2(first * fastest / FIRST))) + 1
    first_times = first * 2 ** (np.arange(per_octave) / per_octave - below)
    first_times = np.array([1.0, 3.0]) if discrete else first_times
    times = first_times * 2.0 ** np.arange(np.ceil(np.log2(last / first_times[0])) + 1)[:, None]
    # In discrete time the window may open between two samples, and then the earlier one counts.
    counted = times >= 0.999 * min(first / (1.5 if discrete else 1), last / 2)
    counted &= times <= times[times >= 0.999 * last].min()
    octaves = np.flatnonzero(counted.any(1))
    return Schedule(first_times, int(octaves[0]), times[octaves], counted[octaves])


class Squarings(Module):
    """D at every time of some sequences.

    The first D is S + a S^2 + b S^3, where S is Z times the first time. In continuous time that is
    the start of the series, and in discrete time it is exact for up to three steps.
    """

    lengths: AnyArray  # the first time of each sequence, with two more axes
    small: AnyArray  # S
    a: AnyArray
    b: AnyArray
    changes: AnyArray  # D

    @staticmethod
    def of(Z: AnyArray, first_times: AnyArray, octaves: int, discrete: bool) -> "Squarings":
        """Square a matrix Z so many times. In discrete time, D is (I + Z)^t - I."""
        xp = namespace(Z, first_times)
        lengths = first_times[:, None, None]
        small = lengths * Z
        # The binomial series for 1 / step steps. With a step of zero it is that of exp.
        step = float(discrete) / lengths
        a, b = (1 - step) / 2, (1 - step) * (1 - 2 * step) / 6
        first = small + small @ (a * small + b * small @ small)
        changes = scan(lambda D, _: (doubled(D), D), first, xp.arange(octaves))[1]
        return Squarings(lengths, small, a, b, changes)

    def _first_slope(self, small: AnyArray, change: AnyArray) -> AnyArray:
        """The derivative of the first D along a change of S, which may have one more axis."""
        a, b = (x.reshape(-1, *[1] * (change.ndim - 1)) for x in (self.a, self.b))
        ahead, behind = small @ change, change @ small
        return change + a * (ahead + behind) + b * (small @ (ahead + behind) + behind @ small)

    def tangents(self, change: AnyArray) -> AnyArray:
        """The derivative F of each D along a change of Z, by F <- 2 F + D F + F D."""

        def double(F: AnyArray, known: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
            return 2 * F + known[0] @ F + F @ known[0], F

        first = self._first_slope(self.small, self.lengths * change)
        return scan(double, first, self.changes)[1]

    def curvatures(self, change: AnyArray, curve: AnyArray, tangents: AnyArray) -> AnyArray:
        """The second derivative G of each D along a path of Z, by G <- 2 G + 2 F^2 + D G + G D.

        Args:
            change, curve: the first and the second derivative of the path.
            tangents: F, which is `self.tangents(change)`.
        """

        def double(G: AnyArray, known: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            D, F = known
            return 2 * (G + F @ F) + D @ G + G @ D, G

        S, dS = self.small, self.lengths * change
        square = dS @ dS
        first = self._first_slope(S, self.lengths * curve) + 2 * self.a * square
        first = first + 2 * self.b * (S @ square + dS @ S @ dS + square @ S)
        return scan(double, first, self.changes, tangents)[1]

    def pulled(self, seeds: AnyArray) -> AnyArray:
        """The gradient in Z of the sum of each seed times its D: the transpose of `tangents`."""

        def halve(G: AnyArray, known: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, None]:
            D, seed = known
            return 2 * G + D.mT @ G + G @ D.mT + seed, None

        G = scan(halve, 0 * self.small, self.changes[::-1], seeds[::-1])[0]
        return (self.lengths * self._first_slope(self.small.mT, G)).sum(0)

    def gradients(self, seen: AnyArray, driven: AnyArray, skipped: int) -> AnyArray:
        """The gradient in Z of seen' D d, for each row d of `driven`, from octave `skipped` on.

        It is the derivative of D' along the matrix seen d', so one pass gives all the times.
        """

        def double(F: AnyArray, known: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
            turned = known[0].mT[:, None]
            return 2 * F + turned @ F + F @ turned, F

        along = self.lengths[:, None] * seen[:, None] * driven[:, None, :]
        first = self._first_slope(self.small.mT[:, None], along)
        if skipped:
            first = scan(lambda F, D: (double(F, D)[0], None), first, self.changes[:skipped])[0]
        return scan(double, first, self.changes[skipped:])[1]
