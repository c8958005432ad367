"""A weighted fit to samples of a transfer function, with its derivatives written out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxred.arrays import inverse, is_jax, namespace, scan
from jaxred.losses.linearization import Frame, Linearization, best_factor
from jaxred.losses.protocol import Loss
from jaxred.systems.model import Model, is_stable
from jaxred.systems.time_domain import Time
from jaxred.trees import replace

if TYPE_CHECKING:
    from jaxtyping import Array, Complex, Float


def inside_domain(value: Any, model: Model, time: Time) -> Any:
    """The value if the model is stable, and otherwise inf."""
    if not is_jax(model.A):
        return value if is_stable(time.generator(model).A) else np.inf
    from jaxred.losses.operators import own_series

    return namespace(model.A).where(own_series(model.A, time).is_stable(), value, np.inf)


def _flat(z: Array) -> Array:
    return namespace(z).concatenate([z.real, z.imag]).reshape(-1)


def _times(stack: Array, matrix: Array) -> Array:
    """A stack of complex matrices times a real one, as one real product."""
    product = _flat(stack).reshape(-1, len(matrix)) @ matrix
    real, imaginary = product.reshape(2, *stack.shape[:-1], -1)
    return real + 1j * imaginary


class Response(Loss):
    """Half the sum of |weight (Gr(point) - target)|^2 over the points.

    With `sees_states`, the model's bare states follow its outputs as further rows of Gr.
    """

    points: Complex[Array, " w"]
    weights: Float[Array, "w rows 1"]
    target: Complex[Array, "w rows m"]
    time: Time
    resolution: Any = 0.0
    sees_states: bool = False

    eager = True
    relative = True
    floor: ClassVar[Any] = 0.0

    def __call__(self, model: Model) -> Any:
        return inside_domain(self.linearize(model).cost / 2, model, self.time)

    def residuals(self, model: Model) -> Array:
        return self.linearize(model).residual

    def value_at(self, model: Model, cost: Any) -> Any:
        return cost / 2

    def measure(self, model: Model) -> Any:
        return (2 * self(model)) ** 0.5

    def linearize(self, model: Model) -> ResponseLinearization:
        A, B, C = model
        xp = namespace(*model, self.points)
        r, m, p, count = len(A), B.shape[1], len(C), len(self.points)
        if self.sees_states:
            C = xp.concatenate([C, xp.eye(r)])
        resolvents = inverse(self.points[:, None, None] * xp.eye(r) - A)
        states, seen = resolvents @ B, C @ resolvents
        direct = xp.broadcast_to(xp.eye(len(C), p), (count, len(C), p))
        left = self.weights * xp.concatenate([seen, direct], axis=2)
        right = xp.concatenate([states, xp.broadcast_to(xp.eye(m), (count, m, m))], axis=1)
        own, target = self.weights * (C @ states), self.weights * self.target
        return ResponseLinearization(_flat(own - target), resolvents, left, right, own, target)


class ResponseLinearization(Linearization):
    """A change M of the block matrix changes the residual at each point by left M right."""

    resolvents: Complex[Array, "w r r"]
    left: Complex[Array, "w rows r+p"]  # the weight times [C resolvent, I]
    right: Complex[Array, "w r+m m"]  # [resolvent B; I]
    own: Complex[Array, "w rows m"]  # the weighted response
    target: Complex[Array, "w rows m"]

    @property
    def _order(self) -> int:
        return self.right.shape[1] - self.right.shape[2]

    def _changed(self, change: Array) -> Array:
        return _times(self.right.mT, change.T).mT

    def push(self, change: Array) -> Array:
        return _flat(self.left @ self._changed(change))

    def pull(self, residual: Array) -> Array:
        real, imaginary = residual.reshape(2, *self.own.shape)
        back = (real + 1j * imaginary).mT @ self.left.conj()
        back, right = (_flat(x).reshape(-1, x.shape[2]) for x in (back, self.right.mT.conj()))
        # The real part of a complex product, from the stacked real and imaginary parts.
        signs = np.repeat([1.0, -1.0], len(back) // 2)[:, None]
        return back.T @ (signs * right)

    def bend(self, change: Array, curve: Array) -> Array:
        r = self._order
        through = self.resolvents @ self._changed(change[:r])
        second = 2 * _times(through.mT, change[:, :r].T).mT + self._changed(curve)
        return _flat(self.left @ second)

    def jacobian(self, frame: Frame) -> Array:
        if not frame.rank_one:
            return super().jacobian(frame)
        outputs, inputs = frame.factors(self.left, self.right)
        return _flat(outputs[:, :, None] * inputs[:, None]).reshape(-1, frame.size)

    def gram_work(self, frame: Frame) -> float:
        count, rows, m = self.own.shape
        # The entrywise product at each point runs at the speed of memory, far below that of BLAS.
        return count * (4 * (rows + m) + 60) * frame.size**2 if frame.rank_one else np.inf

    def gram(self, frame: Frame) -> Array:
        """At each point it is an entrywise product of two Gram matrices: p + m work, not p m."""

        def add(total: Array, sides: tuple[Array, Array]) -> tuple[Array, None]:
            a, b = frame.factors(*sides)
            return total + ((a.conj().T @ a) * (b.conj().T @ b)).real, None

        zero = namespace(self.left).zeros((frame.size, frame.size))
        return scan(add, zero, self.left, self.right)[0]

    def with_best_gain(self) -> tuple[Linearization, Any]:
        xp, r = namespace(self.left), self._order
        p = self.left.shape[2] - r
        factor = best_factor(self.own[:, :p], self.target[:, :p])
        rows = xp.where(np.arange(self.own.shape[1]) < p, factor, 1.0)[:, None]
        left, own = self.left * xp.where(np.arange(r + p) < r, rows, 1.0), self.own * rows
        return replace(self, residual=_flat(own - self.target), left=left, own=own), factor
