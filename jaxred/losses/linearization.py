"""The residuals of a least-squares loss near one model: what Gauss-Newton works on.

Changes of the model are block matrices [[A, B], [C, 0]]. A `Frame` maps the structure's
coordinates to those.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, Protocol

import numpy as np

from jaxred.arrays import namespace
from jaxred.systems.model import Model, as_block, from_block
from jaxred.trees import Module
from jaxred.typing import AnyArray

Combine = Callable[[AnyArray, AnyArray], AnyArray]
"""Bilinear, with the coordinates along the last axis of its arguments and its result."""


class Frame(Protocol):
    """The derivatives of a structure's `decode` at one point."""

    @property
    def size(self) -> int: ...

    @property
    def rank_one(self) -> bool:
        """Whether it has `columns`."""

    def push(self, direction: AnyArray) -> AnyArray: ...

    def curvature(self, direction: AnyArray) -> AnyArray:
        """The second derivative along a direction."""

    def pull(self, matrices: AnyArray) -> AnyArray:
        """The transpose of `push`, over any leading axes."""

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> AnyArray:
        """combine(left u, right v) for each coordinate, where that changes the matrix by u v'."""


class Linearization(Module):
    """The residual, as one real vector, and its derivatives in the entries of the model."""

    residual: AnyArray

    @property
    def cost(self) -> AnyArray:
        return self.residual @ self.residual

    def push(self, change: AnyArray) -> AnyArray:
        raise NotImplementedError

    def pull(self, residual: AnyArray) -> AnyArray:
        raise NotImplementedError

    def curvature(self, change: AnyArray, curve: AnyArray) -> AnyArray:
        """The second derivative along a path with these first and second derivatives."""
        return self.push(curve)

    def jacobian(self, frame: Frame) -> AnyArray:
        import jax

        xp, count = namespace(self.residual), len(self.residual)
        if count < frame.size:
            return frame.pull(jax.vmap(self.pull)(xp.eye(count)))
        return jax.vmap(lambda x: self.push(frame.push(x)), out_axes=1)(xp.eye(frame.size))

    def jacobian_entries(self, frame: Frame) -> int:
        """The memory that `jacobian` would take."""
        return len(self.residual) * frame.size

    def product_work(self) -> float:
        """About the multiplications of one `push`."""
        return 0.0

    def sketch(self, frame: Frame, rows: int) -> AnyArray | None:
        """A random S of about so many rows, with S'S = J'J on average, or None."""
        return None

    def gain_terms(self) -> tuple[Any, Any] | None:
        """y . target and y . y, where y is the part of the residual that is a multiple of C."""
        return None

    def scaled(self, factor: Any) -> Linearization:
        """The same with C times a factor. It is asked only of one that has `gain_terms`."""
        raise NotImplementedError


def with_best_gain(fit: Linearization) -> tuple[Linearization, Any]:
    """The same with C scaled by the one positive factor that fits best, and that factor."""
    if (terms := fit.gain_terms()) is None:
        return fit, 1.0
    xp, factor = namespace(*terms), terms[0] / terms[1]
    factor = xp.where((factor > 0) & xp.isfinite(factor), factor, 1.0)
    return fit.scaled(factor), factor


def real_vector(residuals: Any) -> Any:
    """Any pytree of real or complex arrays, as one real vector of the same norm."""
    from jax.flatten_util import ravel_pytree

    flat = ravel_pytree(residuals)[0]
    return namespace(flat).concatenate([flat.real, flat.imag]) if flat.dtype.kind == "c" else flat


class Stacked(Linearization):
    """That of a sum. Each part keeps its own fast derivatives."""

    terms: tuple[tuple[Any, Linearization], ...]  # a factor on a residual, and its linearisation

    @staticmethod
    def of(parts: list[Linearization], factors: list[Any]) -> Linearization:
        terms = tuple(zip(factors, parts, strict=True))
        return Stacked(_joined([factor * part.residual for factor, part in terms]), terms)

    def _each(self, rows: Callable[[Linearization], Any]) -> Any:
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
        found = [(x, part.sketch(frame, -(-rows // len(self.terms)))) for x, part in self.terms]
        return None if any(S is None for _, S in found) else _joined([x * S for x, S in found])

    def gain_terms(self) -> tuple[Any, Any] | None:
        found: list[Any] = [(x**2, part.gain_terms()) for x, part in self.terms]
        if any(terms is None for _, terms in found):
            return None
        return sum(x * terms[0] for x, terms in found), sum(x * terms[1] for x, terms in found)

    def scaled(self, factor: Any) -> Linearization:
        factors, parts = zip(*self.terms, strict=True)
        return Stacked.of([part.scaled(factor) for part in parts], list(factors))


def _joined(blocks: list[Any]) -> Any:
    return blocks[0] if len(blocks) == 1 else namespace(*blocks).concatenate(blocks)


class ByAutodiff(Linearization):
    loss: Any
    model: Model

    @staticmethod
    def at(loss: Any, model: Model) -> ByAutodiff:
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

        def along(t: Any) -> AnyArray:
            return self._residual(as_block(self.model) + t * change + t**2 / 2 * curve)

        return jax.jacfwd(jax.jacfwd(along))(0.0)
