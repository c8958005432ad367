"""Equalities that a fit holds: the steady-state gain, or a Laplacian's long-run value."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from jaxred.arrays import inverse, namespace, svd, while_loop
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model
from jaxred.trees import Module
from jaxred.typing import AnyArray

if TYPE_CHECKING:
    from jaxtyping import Array, Float

Vector = TypeVar("Vector", bound=AnyArray)
# A mismatch below this counts as none.
_SETTLED = 1e-10


class Equality(Module):
    """A p-by-m function of the model with A + offset I, to be held at `target` where nonzero."""

    target: Any
    offset: Any

    def value(self, model: Model) -> Float[Array, "p m"]:
        raise NotImplementedError

    def value_slopes(self, model: Model) -> Float[Array, "p m r+p r+m"]:
        """The derivative of each entry in the block matrix."""
        raise NotImplementedError

    def _ratios(self, model: Model) -> Array:
        xp, enforced = namespace(model.A), self.target != 0
        return xp.where(enforced, self.value(model) / xp.where(enforced, self.target, 1), 1)

    def mismatch(self, model: Model) -> Float[Array, " p*m"]:
        """Logarithms suit a positive model. With ports of both signs a ratio can pass zero."""
        xp, ratios = namespace(model.A), self._ratios(model)
        return xp.where(_has_signs(model), ratios - 1, xp.log(abs(ratios))).ravel()

    def slopes(self, model: Model) -> Float[Array, "p*m r+p r+m"]:
        xp, enforced = namespace(model.A), self.target != 0
        sizes = self.target * xp.where(_has_signs(model), 1, self._ratios(model))
        slopes = (
            self.value_slopes(model) * (enforced / xp.where(enforced, sizes, 1))[..., None, None]
        )
        return slopes.reshape(-1, *slopes.shape[2:])


def _has_signs(model: Model) -> Any:
    return (model.B < 0).any() | (model.C < 0).any()


def _outer(left: Array, right: Array, direct: tuple[float, float]) -> Array:
    """For each output and input, [left, I]' [right; I]', with each identity scaled."""
    xp = namespace(left)
    left = xp.concatenate([left, direct[0] * xp.eye(len(left))], axis=1)
    right = xp.concatenate([right, direct[1] * xp.eye(right.shape[1])])
    return left[:, None, :, None] * right.T[:, None, :]


class Gain(Equality):
    def _inverse(self, model: Model) -> Array:
        return inverse(-model.A - self.offset * np.eye(len(model.A)))

    def value(self, model: Model) -> Array:
        return model.C @ self._inverse(model) @ model.B

    def value_slopes(self, model: Model) -> Array:
        G = self._inverse(model)
        return _outer(model.C @ G, G @ model.B, (1, 1))


class LongRun(Equality):
    """The limit of C exp(At) B, for zero row sums. A leak at each pin makes A regular."""

    pins: Any

    def _grounded(self, model: Model) -> tuple[Array, Array, Array]:
        """G, its row sums, and the w for which exp(At) tends to G diag(w) G."""
        xp = namespace(model.A)
        G = inverse(xp.diag(self.pins - self.offset) - model.A)
        totals = G.sum(1)
        return G, totals, self.pins / xp.where(self.pins > 0, totals, 1)

    def value(self, model: Model) -> Array:
        G, _, w = self._grounded(model)
        return (model.C @ G * w) @ (G @ model.B)

    def value_slopes(self, model: Model) -> Array:
        xp, (G, totals, w) = namespace(model.A), self._grounded(model)
        seen, reached = model.C @ G, G @ model.B
        slopes = _outer(seen, G * w @ reached, (1, 0)) + _outer(seen * w @ G, reached, (0, 1))
        # The totals in w move too.
        through = (seen * w / xp.where(self.pins > 0, totals, 1))[:, None] * reached.T @ G
        p, m = self.target.shape
        return slopes - xp.pad(through[..., None] * totals, ((0, 0), (0, 0), (0, p), (0, m)))


def _normal_svd(structure: Structure, coordinates: AnyArray) -> tuple[Array, Array, Array]:
    """The SVD of the equalities' Jacobian, without the directions that are rounding."""
    xp, normals = namespace(coordinates), structure.normals(coordinates)
    U, s, Vt = svd(xp.where(xp.isfinite(normals), normals, 0))
    return U, s, Vt * (s > 1e-9 * s[0])[:, None]


def normal_basis(structure: Structure, coordinates: AnyArray) -> Array | None:
    """Orthonormal rows across the set on which the equalities hold; None if there are none."""
    if structure.equalities(coordinates) is None:
        return None
    return _normal_svd(structure, coordinates)[2]


def along(normals: AnyArray | None) -> Callable[[Vector], Vector]:
    """The projection of a last axis onto the directions that keep the equalities."""
    return (
        (lambda x: x) if normals is None else lambda x: cast(Vector, x - (x @ normals.T) @ normals)
    )


def restore(structure: Structure, coordinates: Vector, steps: int) -> tuple[Vector, Any]:
    """Return to the equalities by Newton steps of least length, and say whether that worked."""
    xp, mismatch = namespace(coordinates), structure.equalities(coordinates)
    if mismatch is None:
        return coordinates, xp.asarray(True)

    def newton(state: tuple[Any, ...]) -> tuple[Any, ...]:
        coordinates, mismatch, count = state
        U, s, Vt = _normal_svd(structure, coordinates)
        # Damped while far away, where a bare Newton step would kill edges for good.
        damped = s / (s**2 + 0.01 * mismatch @ mismatch + 1e-300)
        step = (damped * (mismatch @ U)) @ Vt
        coordinates = structure.project(coordinates - step / xp.maximum(1, abs(step).max()))
        return coordinates, structure.equalities(coordinates), count + 1

    def unsettled(state: tuple[Any, ...]) -> Any:
        size, count = abs(state[1]).max(), state[2]
        return (count < steps) & (size > xp.where(count < 4, 1e-13, _SETTLED))

    coordinates, left, _ = while_loop(unsettled, newton, (coordinates, mismatch, xp.asarray(0)))
    return coordinates, abs(left).max() <= _SETTLED
