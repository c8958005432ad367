"""(sI - A)^-1 of a small model at many points s, by whichever form is cheapest to apply."""

from typing import Any

import numpy as np

from jaxred.arrays import eigenpairs, inverse, is_jax, namespace
from jaxred.trees import Module

# From this order on, one eigendecomposition is cheaper than an inverse at each point.
_MODAL_ORDER = 20
# The largest correction, relative to each state, after which one refinement leaves only rounding.
_TRUSTED = 1e-6


def times(stack: Any, matrix: Any) -> Any:
    """A stack of matrices times one matrix, as one product."""
    flat = stack.reshape(-1, stack.shape[-1])
    if matrix.dtype.kind == "c" or stack.dtype.kind != "c" or flat.size < 20_000:
        return (flat @ matrix).reshape(*stack.shape[:-1], -1)
    # Two real products cost half of one complex product.
    real, imaginary = (namespace(flat).concatenate([flat.real, flat.imag]) @ matrix).reshape(
        2, *stack.shape[:-1], -1
    )
    return real + 1j * imaginary


class Resolvents(Module):
    """Each method takes rows and gives rows: one matrix, or one for each point."""

    inverses: Any

    def after(self, rows: Any) -> Any:
        """rows (sI - A)^-1."""
        return rows @ self.inverses

    def before(self, rows: Any) -> Any:
        """((sI - A)^-1 rows')'."""
        return rows @ self.inverses.mT


class _Modal(Resolvents):
    """`inverses` are those of s minus each eigenvalue."""

    vectors: Any
    duals: Any

    def after(self, rows: Any) -> Any:
        return times(times(rows, self.vectors) * self.inverses, self.duals)

    def before(self, rows: Any) -> Any:
        return times(times(rows, self.duals.T) * self.inverses, self.vectors.T)


def resolvents_and_states(A: Any, B: Any, points: Any) -> tuple[Resolvents, Any]:
    """With ((sI - A)^-1 B)' at each point."""
    xp = namespace(A, points)
    # eig has no CUDA lowering, and no second derivative.
    if not (is_jax(A) or is_jax(points)) and len(A) >= _MODAL_ORDER and np.isfinite(A).all():
        poles, vectors = eigenpairs(A)
        modal = _Modal(1 / (points[:, None, None] - poles), vectors, inverse(vectors))
        states = modal.before(B.T)
        correction = modal.before(B.T - points[:, None, None] * states + times(states, A.T))
        # A chain of equal rates has no basis of eigenvectors, and a stiff model loses slow ones.
        sizes = abs(states).max((0, 1))
        if (
            abs(correction).max((0, 1)) <= _TRUSTED * np.maximum(sizes, _TRUSTED * sizes.max())
        ).all():
            return modal, states + correction
    plain = Resolvents(inverse(points[:, None, None] * xp.eye(len(A)) - A))
    return plain, plain.before(B.T)
