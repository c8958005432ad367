"""The residuals of a least-squares loss near one model: what Gauss-Newton works on.

Changes of the model are block matrices [[A, B], [C, 0]]. A `Frame` maps the structure's
coordinates to those.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

from jaxred.arrays import namespace
from jaxred.systems.model import Model, as_block, from_block
from jaxred.trees import Module

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jaxred.losses.protocol import Loss


class Frame(Protocol):
    """The derivatives of a structure's `decode` at one point."""

    @property
    def size(self) -> int: ...

    @property
    def rank_one(self) -> bool:
        """Whether each coordinate changes the block matrix by some u v', so `factors` exists."""

    def push(self, direction: Array) -> Array: ...

    def bend(self, direction: Array) -> Array:
        """The second derivative along a direction."""

    def pull(self, matrices: Array) -> Array:
        """The transpose of `push`, over any leading axes."""

    def factors(self, left: Array, right: Array) -> tuple[Array, Array]:
        """left u and right v for each coordinate, along the last axis."""


class Linearization(Module):
    """The residual, as one real vector, and its derivatives in the entries of the model."""

    residual: Float[Array, " count"]

    @property
    def cost(self) -> Float[Array, ""]:
        return self.residual @ self.residual

    def push(self, change: Array) -> Float[Array, " count"]:
        raise NotImplementedError

    def pull(self, residual: Float[Array, " count"]) -> Array:
        raise NotImplementedError

    def bend(self, change: Array, curve: Array) -> Float[Array, " count"]:
        """The second derivative along a path with these first and second derivatives."""
        return self.push(curve)

    def jacobian(self, frame: Frame) -> Float[Array, "count size"]:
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

    def sketch(self, frame: Frame, rows: int) -> Float[Array, "rows size"] | None:
        """A random S of about so many rows, with S'S = J'J on average, or None."""
        return None

    def with_best_gain(self) -> tuple[Linearization, Any]:
        """The same with C scaled by the one factor that fits best, and that factor."""
        return self, 1.0


def best_factor(own: Array, target: Array) -> Array:
    """The positive multiple of `own` that is nearest to `target`; 1 if there is none."""
    xp = namespace(own)
    factor = xp.vdot(own, target).real / xp.vdot(own, own).real
    return xp.where((factor > 0) & xp.isfinite(factor), factor, 1.0)


class ByAutodiff(Linearization):
    loss: Loss
    model: Model

    @staticmethod
    def at(loss: Loss, model: Model) -> ByAutodiff:
        from jaxred.losses.sums import real_vector

        return ByAutodiff(real_vector(loss.residuals(model)), loss, model)

    def _residual(self, matrix: Array) -> Array:
        return self.at(self.loss, from_block(matrix, len(self.model.A))).residual

    def push(self, change: Array) -> Array:
        import jax

        return jax.jvp(self._residual, (as_block(self.model),), (change,))[1]

    def pull(self, residual: Array) -> Array:
        import jax

        return jax.vjp(self._residual, as_block(self.model))[1](residual)[0]

    def bend(self, change: Array, curve: Array) -> Array:
        import jax

        def along(t: Any) -> Array:
            return self._residual(as_block(self.model) + t * change + t**2 / 2 * curve)

        return jax.jacfwd(jax.jacfwd(along))(0.0)
