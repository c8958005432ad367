"""The reduced model, and checks on matrices small enough to be dense."""

from typing import Any, NamedTuple

import numpy as np

from jaxred.arrays import inverse, namespace
from jaxred.linalg.graph import strong_components
from jaxred.typing import Scalar


class Model(NamedTuple):
    """x' = A x + B u, y = C x. A pytree that checks nothing, since gradients are Models too."""

    A: Any
    B: Any
    C: Any


def as_numpy(model: Model) -> Model:
    return Model(*(np.array(matrix) for matrix in model))


def as_block(model: Model) -> Any:
    """[[A, B], [C, 0]], with any leading axes."""
    A, B, C = model
    xp = namespace(*model)
    corner = xp.zeros((*C.shape[:-1], B.shape[-1]))
    return xp.concatenate([xp.concatenate([A, B], -1), xp.concatenate([C, corner], -1)], -2)


def from_block(matrix: Any, r: int) -> Model:
    return Model(matrix[..., :r, :r], matrix[..., :r, r:], matrix[..., r:, :r])


def off_diagonal(A: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(A), dtype=bool), A.dtype.type(0), A)


def pattern_of(model: Model) -> Model:
    """Masks of the entries that may be nonzero. The diagonal of A always may."""
    return Model((model.A != 0) | np.eye(len(model.A), dtype=bool), model.B != 0, model.C != 0)


def signs_of(model: Model) -> Model:
    """The sign that each entry keeps. Only the ports of a finite-element model can be negative."""
    return Model(np.ones_like(model.A), *(np.where(x < 0, -1.0, 1.0) for x in model[1:]))


def shift_model(model: Model, shift: Scalar) -> Model:
    """The model with A - shift I."""
    return model._replace(A=model.A - shift * np.eye(len(model.A)))


def gain_of(generator: Model) -> np.ndarray:
    """The outputs at the steady state, for each input."""
    return np.asarray(generator.C @ np.linalg.solve(-generator.A, generator.B))


def dual(model: Model) -> Model:
    """The model with the transposed transfer function."""
    return Model(model.A.T, model.C.T, model.B.T)


def permuted(model: Model, order: np.ndarray) -> Model:
    """The same model with its states in this order."""
    return Model(
        model.A[np.ix_(order, order)], model.B[order], np.ascontiguousarray(model.C[:, order])
    )


def rescale(model: Model, units: Any) -> Model:
    """The same transfer function, with state i multiplied by units[i]."""
    column = units[:, None]
    return Model(model.A * (column / units), model.B * column, model.C / units)


def part_roots(A: np.ndarray) -> np.ndarray:
    """For each state, the largest eigenvalue of its strongly connected part.

    Taken part by part, since the eigenvalues of a long cascade as a whole are ill-conditioned.
    """
    parts = strong_components(A)
    roots = np.empty(len(A))
    for part in range(parts.max() + 1):
        members = parts == part
        roots[members] = _top_root(A[np.ix_(members, members)])
    return roots


def _top_root(A: np.ndarray) -> float:
    values = np.linalg.eigvals(A)
    top = values[values.real.argmax()]
    if len(A) == 1 or abs(top) > 1e-6 * abs(values).max():
        return float(top.real)
    # Beside the fast rates this one has lost its digits, but it is the largest of the inverse.
    inverted = inverse(A)
    if not np.isfinite(inverted).all():
        return max(float(top.real), 0.0)
    slow = np.linalg.eigvals(inverted)
    slow = 1 / slow[abs(slow) > 1e-8 * abs(slow).max()]
    return float(
        max(slow.real.max(), top.real if top.real > 1e-12 * abs(values).max() else -np.inf)
    )


def is_stable(A: np.ndarray) -> bool:
    return bool(np.isfinite(A).all() and part_roots(A).max() < 0)


def is_clearly_stable(A: np.ndarray) -> bool:
    """Whether v = -A^-1 1 shows A v < 0 beyond rounding, as a check elsewhere would ask."""
    try:
        v = np.linalg.solve(-A, np.ones(len(A)))
    except np.linalg.LinAlgError:
        return False
    return bool((v > 0).all() and ((A + 1e-13 * abs(A)) @ v < 0).all())


def violation(model: Model, pattern: Model, signs: Model | None = None) -> float:
    """The largest entry of a wrong sign or outside the pattern, relative to its matrix."""
    if not all(np.isfinite(matrix).all() for matrix in model):
        return np.inf
    if signs is not None:
        model = Model(*map(np.multiply, model, signs))
    nearest = nearest_positive(model, pattern)
    return max(
        float(abs(matrix - near).max() / (abs(matrix).max() or 1))
        for matrix, near in zip(model, nearest, strict=True)
    )


def nearest_positive(model: Model, pattern: Model) -> Model:
    """The model with every entry of a wrong sign or outside the pattern set to zero."""
    A, B, C = (np.maximum(matrix, 0) * mask for matrix, mask in zip(model, pattern, strict=True))
    np.fill_diagonal(A, np.diag(model.A))
    return Model(A, B, C)
