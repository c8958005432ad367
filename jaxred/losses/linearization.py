"""The derivatives of a least-squares loss near one model, which is what Gauss-Newton works on.

The residuals depend on the coordinates through the model, so the chain rule has two factors:

    coordinates  --Frame-->  block matrix [[A, B], [C, 0]]  --Linearization-->  residuals

The structure supplies the `Frame` and the loss supplies the `Linearization`, so any loss works with
any structure. In both, `push` is a product with the Jacobian, and `pull` one with its transpose.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from jaxred.arrays import namespace
from jaxred.systems.model import Model, as_block, from_block
from jaxred.trees import Module
from jaxred.typing import AnyArray, PyTree, Scalar

Combine = Callable[[AnyArray, AnyArray], AnyArray]
"""Bilinear, with the coordinates along the last axis of its arguments and its result."""


class Frame(Protocol):
    """The derivatives of a structure's `decode` at one point, as changes of the block matrix."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def rank_one(self) -> bool:
        """Whether it has `columns`."""

    def push(self, direction: AnyArray) -> AnyArray:
        """The first derivative of the block matrix along a direction in the coordinates."""

    def curvature(self, direction: AnyArray) -> AnyArray:
        """The second derivative along a direction."""

    def pull(self, matrices: AnyArray) -> AnyArray:
        """The transpose of `push`, over any leading axes."""

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> AnyArray:
        """combine(left u, right v) for each coordinate, where that changes the matrix by u v'.

        A loss whose residuals change by left M right' for a change M gets its whole Jacobian from
        this, without forming any M.
        """


class Linearization(Module):
    """The residuals at one model, as one real vector, and their derivatives in its block matrix.

    A subclass must define `push` and `pull`. The other methods are there to be made faster.
    """

    residual: AnyArray

    @property
    def cost(self) -> AnyArray:
        """The squared norm of the residuals."""
        return self.residual @ self.residual

    def push(self, change: AnyArray) -> AnyArray:
        """The change of the residuals for a change of the block matrix, to first order."""
        raise NotImplementedError

    def pull(self, residual: AnyArray) -> AnyArray:
        """The transpose of `push`: a block matrix, from a vector like the residuals."""
        raise NotImplementedError

    def curvature(self, change: AnyArray, curve: AnyArray) -> AnyArray:
        """The second derivative of the residuals along a path with the derivatives given.

        `change` is the path's first derivative and `curve` its second. By default the residuals are
        taken to be linear in the block matrix.
        """
        return self.push(curve)

    def jacobian(self, frame: Frame) -> AnyArray:
        """J, with a row for each residual and a column for each coordinate."""
        import jax

        xp, count = namespace(self.residual), len(self.residual)
        if count < frame.size:
            return frame.pull(jax.vmap(self.pull)(xp.eye(count)))
        return jax.vmap(lambda x: self.push(frame.push(x)), out_axes=1)(xp.eye(frame.size))

    def jacobian_entries(self, frame: Frame) -> int:
        """How many numbers `jacobian` would hold in memory."""
        return len(self.residual) * frame.size

    def product_work(self) -> float:
        """About how many multiplications one `push` takes, or 0 if that is not known."""
        return 0.0

    def sketch(self, frame: Frame, rows: int) -> AnyArray | None:
        """A random S of about so many rows, with S'S = J'J on average, or None."""
        return None

    def gain_terms(self) -> tuple[Scalar, Scalar] | None:
        """y . t and y . y, if the residuals are y - t with y proportional to C; otherwise None."""
        return None

    def scaled(self, factor: Scalar) -> Linearization:
        """The same with C times a factor. It is asked only of one that has `gain_terms`."""
        raise NotImplementedError


def with_best_gain(fit: Linearization) -> tuple[Linearization, Scalar]:
    """The linearisation with C times the factor y . t / y . y that fits best, and that factor.

    The factor is 1 if the loss does not offer this, or if the best one is not positive.
    """
    if (terms := fit.gain_terms()) is None:
        return fit, 1.0
    xp, factor = namespace(*terms), terms[0] / terms[1]
    factor = xp.where((factor > 0) & xp.isfinite(factor), factor, 1.0)
    return fit.scaled(factor), factor


def real_vector(residuals: PyTree) -> AnyArray:
    """Any pytree of real or complex arrays, as one real vector of the same norm."""
    from jax.flatten_util import ravel_pytree

    flat = ravel_pytree(residuals)[0]
    return namespace(flat).concatenate([flat.real, flat.imag]) if flat.dtype.kind == "c" else flat


class Stacked(Linearization):
    """The linearisation of a sum of losses: their residuals, each times a factor, end to end."""

    terms: tuple[tuple[Scalar, Linearization], ...]

    @staticmethod
    def of(parts: list[Linearization], factors: Sequence[Scalar]) -> Linearization:
        terms = tuple(zip(factors, parts, strict=True))
        return Stacked(_joined([factor * part.residual for factor, part in terms]), terms)

    def _each(self, rows: Callable[[Linearization], AnyArray]) -> AnyArray:
        return _joined([factor * rows(part) for factor, part in self.terms])

    def push(self, change: AnyArray) -> AnyArray:
        return self._each(lambda part: part.push(change))

    def pull(self, residual: AnyArray) -> AnyArray:
        ends = np.cumsum([len(part.residual) for _, part in self.terms])
        pieces = zip(self.terms, namespace(residual).split(residual, ends[:-1]), strict=True)
        return reduce(operator.add, (part.pull(factor * piece) for (factor, part), piece in pieces))

    def curvature(self, change: AnyArray, curve: AnyArray) -> AnyArray:
        return self._each(lambda part: part.curvature(change, curve))

    def jacobian(self, frame: Frame) -> AnyArray:
        return self._each(lambda part: part.jacobian(frame))

    def jacobian_entries(self, frame: Frame) -> int:
        return sum(part.jacobian_entries(frame) for _, part in self.terms)

    def product_work(self) -> float:
        return sum(part.product_work() for _, part in self.terms)

    def sketch(self, frame: Frame, rows: int) -> AnyArray | None:
        rows_each, sketches = math.ceil(rows / len(self.terms)), []
        for factor, part in self.terms:
            if (sketch := part.sketch(frame, rows_each)) is None:
                return None
            sketches.append(factor * sketch)
        return _joined(sketches)

    def gain_terms(self) -> tuple[Scalar, Scalar] | None:
        overlaps, energies = [], []
        for factor, part in self.terms:
            if (terms := part.gain_terms()) is None:
                return None
            overlaps.append(factor**2 * terms[0])
            energies.append(factor**2 * terms[1])
        return sum(overlaps), sum(energies)

    def scaled(self, factor: Scalar) -> Linearization:
        factors, parts = zip(*self.terms, strict=True)
        return Stacked.of([part.scaled(factor) for part in parts], list(factors))


def _joined(blocks: list[AnyArray]) -> AnyArray:
    return blocks[0] if len(blocks) == 1 else namespace(*blocks).concatenate(blocks)


class _HasResiduals(Protocol):
    def residuals(self, model: Model) -> AnyArray: ...


class ByAutodiff(Linearization):
    """The linearisation of any loss that has `residuals`, by differentiating them with JAX."""

    loss: _HasResiduals
    model: Model

    @staticmethod
    def at(loss: _HasResiduals, model: Model) -> ByAutodiff:
        return ByAutodiff(real_vector(loss.residuals(model)), loss, model)

    def _residual(self, matrix: AnyArray) -> AnyArray:
        return self.at(self.loss, from_block(matrix, len(self.model.A))).residual

    def push(self, change: AnyArray) -> AnyArray:
        import jax

        return jax.jvp(self._residual, (as_block(self.model),), (change,))[1]

    def pull(self, residual: AnyArray) -> AnyArray:
        import jax

        return jax.vjp(self._residual, as_block(self.model))[1](residual)[0]

    def curvature(self, change: AnyArray, curve: AnyArray) -> AnyArray:
        import jax

        def along(t: Scalar) -> AnyArray:
            return self._residual(as_block(self.model) + t * change + t**2 / 2 * curve)

        return jax.jacfwd(jax.jacfwd(along))(0.0)
