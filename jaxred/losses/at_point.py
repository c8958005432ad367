"""A loss at one point of a parametric model, whose A is a stack: see `structures.affine`."""

from typing import Any, ClassVar

import numpy as np

from jaxred.losses.linearization import Linearization
from jaxred.losses.protocol import Loss
from jaxred.systems.model import Model


def mixture(shares: np.ndarray) -> np.ndarray:
    """How much of each matrix of the stack makes the model with these shares of the terms."""
    return np.append(1 - shares[1:].sum(), shares[1:])


def mixed(model: Model, shares: np.ndarray) -> Model:
    return model._replace(A=model.A[0] + np.tensordot(shares[1:], model.A[1:] - model.A[0], 1))


class AtPoint(Loss):
    """A bound loss of the model at some shares of the terms. It counts by its relative misfit."""

    inner: Any
    shares: Any

    sees_states = False
    eager = True
    relative = True
    has_residuals = True
    floor: ClassVar[Any] = 0.0

    @property
    def misfit_is_h2(self) -> bool:  # type: ignore[override]
        return bool(self.inner.misfit_is_h2)

    @property
    def resolution(self) -> Any:  # type: ignore[override]
        return self.inner.resolution

    def __call__(self, model: Model) -> Any:
        return self.linearize(model).cost / 2

    def linearize(self, model: Model) -> Linearization:
        return _PointLinearization.of(self.inner.linearize(mixed(model, self.shares)), self.shares)


class _PointLinearization(Linearization):
    inner: Linearization
    shares: Any

    @staticmethod
    def of(inner: Linearization, shares: np.ndarray) -> Linearization:
        return _PointLinearization(inner.residual, inner, shares)

    def _mixed(self, change: Any) -> Any:
        return np.tensordot(mixture(self.shares), change, 1)

    def push(self, change: Any) -> Any:
        return self.inner.push(self._mixed(change))

    def pull(self, residual: Any) -> Any:
        return np.multiply.outer(mixture(self.shares), self.inner.pull(residual))

    def curvature(self, change: Any, curve: Any) -> Any:
        return self.inner.curvature(self._mixed(change), self._mixed(curve))

    def jacobian(self, frame: Any) -> Any:
        point = frame.at(self.shares)
        return point.spread(self.inner.jacobian(point.inner))

    def sketch(self, frame: Any, rows: int) -> Any:
        point = frame.at(self.shares)
        return None if (S := self.inner.sketch(point.inner, rows)) is None else point.spread(S)

    def product_work(self) -> float:
        return self.inner.product_work()

    def gain_terms(self) -> tuple[Any, Any] | None:
        return self.inner.gain_terms()

    def scaled(self, factor: Any) -> Linearization:
        return self.of(self.inner.scaled(factor), self.shares)
