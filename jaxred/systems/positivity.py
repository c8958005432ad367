"""The sign checks on a full system."""

import copy

import numpy as np

from jaxred.errors import InputError
from jaxred.linalg.graph import row_indices
from jaxred.systems.system import System

# Relative to its row, what assembling a matrix in floating point can leave of a zero.
_ROUNDING = 1e-13


def require_positive(system: System) -> System:
    """The system, with negative entries at rounding level removed. Larger ones are refused."""
    if not isinstance(system, System):
        raise InputError(f"expected a jaxred.System, not {type(system).__name__}")
    A = system.A
    rows = row_indices(A)
    negative = np.flatnonzero((A.data < 0) & (rows != A.indices))
    result = copy.copy(system)
    cleaned = len(negative)
    if cleaned:
        scale = abs(A).max(axis=1).toarray().ravel()
        real = negative[A.data[negative] < -_ROUNDING * scale[rows[negative]]]
        if len(real):
            raise InputError(_not_metzler(system, rows, real))
        result.A = A.copy()
        result.A.data[negative] = 0
        result.A.eliminate_zeros()
    for name, matrix, axis in (("B", system.B, 0), ("C", system.C, 1)):
        if matrix.min() >= 0:
            continue
        wrong = matrix < -_ROUNDING * abs(matrix).max(axis=axis, keepdims=True)
        if wrong.any():
            i, j = np.unravel_index(np.where(wrong, matrix, 0).argmin(), matrix.shape)
            raise InputError(
                f"{name} must be nonnegative, but has {wrong.sum():,} negative entries; the worst "
                f"is {name}[{i}, {j}] = {matrix[i, j]:.6g} (counting from 0). "
                "A port whose entries are all negative can have its sign flipped"
            )
        cleaned += int((matrix < 0).sum())
        setattr(result, name, np.maximum(matrix, 0))
    if cleaned:
        result.notes += (f"Set {cleaned:,} negative entries at rounding level to zero.",)
    return result


def _not_metzler(system: System, rows: np.ndarray, negative: np.ndarray) -> str:
    A = system.A
    values = A.data[negative]
    if system.capacities is not None:
        values = values * system.capacities[rows[negative]]
    worst = negative[values.argmin()]
    remedy = "jaxred reduces positive systems only; for others, try balanced truncation"
    if (A.data[rows != A.indices] <= 0).all():
        remedy = "-A would be Metzler: if this is a Laplacian or admittance matrix, use --negate"
    return (
        f"A is not Metzler: it has {len(negative):,} negative off-diagonal entries; the worst is "
        f"A[{rows[worst]}, {A.indices[worst]}] = {values.min():.6g} (counting from 0). {remedy}"
    )
