"""The reduced model, and operations on matrices that are small enough to be dense.

Two terms recur. A model's *pattern* is a `Model` of masks, true where an entry may be nonzero. Its
*block matrix* is [[A, B], [C, 0]], which lets one formula cover the entries of all three.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxred.arrays import inverse, namespace
from jaxred.errors import InputError
from jaxred.linalg.graph import strong_components
from jaxred.typing import AnyArray, Scalar


class Model(NamedTuple):
    """The matrices of x' = A x + B u, y = C x, with r states, m inputs and p outputs.

    In discrete time the first equation is x[k+1] = A x[k] + B u[k]. This is a named tuple and a
    pytree. It checks nothing, since gradients, masks and batches of models have this form too.

    Attributes:
        A: r-by-r. A[i, j] is the influence of state j on state i.
        B: r-by-m.
        C: p-by-r.

    Example:
        >>> model = jaxred.Model(np.array([[-2.0]]), np.array([[1.0]]), np.array([[4.0]]))
        >>> print(f"{jaxred.h2_norm(model):.3f}")
        2.000
    """

    # Arrays of NumPy or JAX, sparse matrices, masks and single numbers all occur here.
    A: Any
    B: Any
    C: Any


def check_shapes(model: Model) -> None:
    """Refuse a user's arrays unless they are matrices that fit together."""
    A, B, C = model
    if {A.ndim, B.ndim, C.ndim} != {2} or len({*A.shape, len(B), C.shape[1]}) > 1:
        shapes = A.shape, B.shape, C.shape
        raise InputError(f"the model's A, B and C must be r-by-r, r-by-m and p-by-r, not {shapes}")


def as_numpy(model: Model) -> Model:
    return Model(*(np.array(matrix) for matrix in model))


def as_block(model: Model) -> AnyArray:
    """The (r + p)-by-(r + m) block matrix [[A, B], [C, 0]]. Any leading axes are kept."""
    A, B, C = model
    xp = namespace(*model)
    corner = xp.zeros((*C.shape[:-1], B.shape[-1]))
    return xp.concatenate([xp.concatenate([A, B], -1), xp.concatenate([C, corner], -1)], -2)


def from_block(matrix: AnyArray, r: int) -> Model:
    """The inverse of `as_block`, for a model of r states."""
    return Model(matrix[..., :r, :r], matrix[..., :r, r:], matrix[..., r:, :r])


def off_diagonal(A: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(A), dtype=bool), A.dtype.type(0), A)


def pattern_of(model: Model) -> Model:
    """Masks of the entries that may be nonzero. The diagonal of A always may."""
    return Model((model.A != 0) | np.eye(len(model.A), dtype=bool), model.B != 0, model.C != 0)


def signs_of(model: Model) -> Model:
    """1 or -1 for each entry: the sign that a fit keeps. It is 1 for all of A and for zeros.

    Only the ports of a finite-element model can be negative.
    """
    return Model(np.ones_like(model.A), *(np.where(x < 0, -1.0, 1.0) for x in model[1:]))


def shift_model(model: Model, shift: Scalar) -> Model:
    """The model with A - shift I."""
    return model._replace(A=model.A - shift * np.eye(len(model.A)))


def gain_of(generator: Model) -> np.ndarray:
    """The steady-state gain -C A^-1 B: the outputs at rest, for a unit of each input."""
    return np.asarray(generator.C @ np.linalg.solve(-generator.A, generator.B))


def dual(model: Model) -> Model:
    """The model A', C', B', whose transfer function is the transpose."""
    return Model(model.A.T, model.C.T, model.B.T)


def permuted(model: Model, order: np.ndarray) -> Model:
    """The same model with its states in this order."""
    return Model(
        model.A[np.ix_(order, order)], model.B[order], np.ascontiguousarray(model.C[:, order])
    )


def rescale(model: Model, units: AnyArray) -> Model:
    """The same transfer function, with state i multiplied by units[i].

    With U = diag(units), that is U A U^-1, U B and C U^-1.
    """
    column = units[:, None]
    return Model(model.A * (column / units), model.B * column, model.C / units)


def part_roots(A: np.ndarray) -> np.ndarray:
    """For each state, the top eigenvalue of its strongly connected part of a Metzler matrix.

    The top eigenvalue, or Perron root, is the one with the largest real part. It is found part by
    part, since the eigenvalues of a long cascade as a whole are ill-conditioned.
    """
    parts = strong_components(A)
    roots = np.empty(len(A))
    for part in range(parts.max() + 1):
        members = parts == part
        roots[members] = _top_root(A[np.ix_(members, members)])
    return roots


def _top_root(A: np.ndarray) -> float:
    """The largest real part of an eigenvalue, with its digits even if A is stiff."""
    values = np.linalg.eigvals(A)
    top, fastest = values[values.real.argmax()], abs(values).max()
    if len(A) == 1 or abs(top) > 1e-6 * fastest:
        return float(top.real)
    # An eigenvalue far below the fastest has lost digits. In the inverse it is among the largest.
    inverted = inverse(A)
    if not np.isfinite(inverted).all():
        return max(float(top.real), 0.0)
    reciprocals = np.linalg.eigvals(inverted)
    slow = 1 / reciprocals[abs(reciprocals) > 1e-8 * abs(reciprocals).max()]
    clearly_positive = top.real > 1e-12 * fastest
    return float(max(slow.real.max(), top.real if clearly_positive else -np.inf))


def is_stable(A: np.ndarray) -> bool:
    """Whether a generator is finite, and all its eigenvalues have a negative real part."""
    return bool(np.isfinite(A).all() and part_roots(A).max() < 0)


def is_clearly_stable(A: np.ndarray) -> bool:
    """Whether v = -A^-1 1 is positive and has A v < 0 beyond rounding, for a Metzler A.

    This is stricter than `is_stable`. A model that passes will pass other programs' tests too.
    """
    try:
        v = np.linalg.solve(-A, np.ones(len(A)))
    except np.linalg.LinAlgError:
        return False
    return bool((v > 0).all() and ((A + 1e-13 * abs(A)) @ v < 0).all())


def violation(model: Model, pattern: Model, signs: Model | None = None) -> float:
    """The largest entry that has a wrong sign or is outside the pattern, relative to its matrix.

    The right sign is plus, unless `signs` says otherwise. The diagonal of A may have any.
    """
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
