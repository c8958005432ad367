"""Weighted step responses and their derivatives, by repeated squaring.

D = exp(Z t) - I at twice the time is 2 D + D D, where Z = [[A, B], [0, 0]]. That needs no
eigenvectors, so repeated rates do its derivatives no harm. A ladder is the times that one first
time doubles to.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxred.arrays import namespace, scan
from jaxred.losses.linearization import Frame, Linearization
from jaxred.losses.modal_steps import modal_jacobian
from jaxred.systems.model import Model
from jaxred.systems.time_domain import Time
from jaxred.trees import replace

if TYPE_CHECKING:
    from jaxtyping import Array

# The first time, against the fastest rate. Three terms of a series then do.
FIRST = 1e-2


def ladders(generator: Model, starts: Any, octaves: int, discrete: bool) -> tuple[Array, Array]:
    """Z times the first time of each ladder, and D by octave and ladder."""
    (A, B, _), xp = generator, namespace(*generator, starts)
    r, m = B.shape
    Z = xp.concatenate([xp.concatenate([A, B], 1), xp.zeros((m, r + m))])
    small = starts[:, None, None] * Z
    first = small if discrete else small + small @ (small / 2 + small @ small / 6)
    return small, scan(lambda D, _: (2 * D + D @ D, D), first, xp.arange(octaves))[1]


def step_linearization(
    generator: Model, time: Time, starts: Any, skipped: int, weights: Any, target: Any
) -> StepLinearization:
    """The weights and the target are by octave, ladder, output and input, from octave `skipped`."""
    small, changes = ladders(generator, starts, skipped + len(target), time.discrete)
    xp, (r, m), C = namespace(changes), generator.B.shape, generator.C
    own, target = weights * (C @ changes[skipped:, :, :r, r:]), weights * target
    scale = xp.concatenate([xp.ones(r) / time.step, xp.ones(m)])
    residual = (own - target).ravel()
    return StepLinearization(
        residual, changes, small, C, own, target, weights, starts, scale, time.discrete
    )


class StepLinearization(Linearization):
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

    def curvature(self, change: Array, curve: Array) -> Array:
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
        xp, (p, r) = namespace(self.residual), self.C.shape
        J: Any = None
        if frame.rank_one and xp is np and not self.discrete:
            Z = self.small[0] / self.starts[0]
            times = 2.0 ** np.arange(self._skipped, len(self.changes))[:, None] * self.starts
            J = modal_jacobian(Model(Z[:r, :r], Z[:r, r:], self.C), times.ravel(), frame)
        if J is None:
            # One output after another, to bound the memory.
            rows = scan(lambda _, x: (None, self._by_squaring(frame, x[0])), None, xp.eye(p))[1]
            J = xp.moveaxis(rows, 0, 2)
        return self.weights.reshape(-1, 1) * J.reshape(-1, frame.size)

    def _by_squaring(self, frame: Frame, output: Array) -> Array:
        """The gradient of one response is the derivative of D' along one matrix, for all times."""
        xp, (r, m) = namespace(self.C), self._states.shape[2:]
        seen, driven = xp.pad(output @ self.C, (0, m)), xp.eye(m, r + m, r)
        along = self.starts[:, None, None, None] * seen[:, None] * driven[:, None, :]

        def double(F: Array, D: tuple[Array]) -> tuple[Array, Array]:
            turned = D[0].mT[:, None]
            return 2 * F + turned @ F + F @ turned, F

        first = self._first(self.small.mT[:, None], along)
        if self._skipped:
            first = scan(
                lambda F, D: (double(F, D)[0], None), first, self.changes[: self._skipped]
            )[0]
        by_Z = scan(double, first, self.changes[self._skipped :])[1]
        return frame.pull(self._left(by_Z, output[:, None] * self._states.mT[..., None, :]))

    def jacobian_entries(self, frame: Frame) -> int:
        return len(self.residual) * max(frame.size, self.small[0].size // len(self.C))

    def gain_terms(self) -> tuple[Any, Any]:
        return (self.own * self.target).sum(), (self.own**2).sum()

    def scaled(self, factor: Any) -> Linearization:
        own = factor * self.own
        return replace(self, residual=(own - self.target).ravel(), own=own, C=factor * self.C)
