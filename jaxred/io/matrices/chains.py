"""Markov chains among the matrices: which way round they are written, and their rounding."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.linalg.graph import is_metzler, is_symmetric

CHAINS = ("rows", "columns", "no")
# Whatever the decimals would allow, a sum that is off by more than this share is no rounding.
_MOST_ROUNDING = 0.03


class Chain(NamedTuple):
    A: sp.csr_array  # A[i, j] leads from j to i
    discrete: bool
    notes: list[str]


def _rounding(M: sp.csr_array) -> float:
    """Half a unit of the last decimal that the entries have; whole numbers count as exact."""
    values = M.data[:100_000]
    for decimals in range(10):
        if np.allclose(values, values.round(decimals), rtol=2e-7 * (decimals < 6), atol=1e-13):
            return 0.5 * 10.0**-decimals if decimals > 1 else 0.0
    return 0.0


def _misfits(M: sp.csr_array, discrete: bool) -> np.ndarray | None:
    """How far each row's sum is from what it should be, if rounding explains them all."""
    misfits, sizes = M.sum(1) - discrete, np.ones(M.shape[0]) if discrete else abs(M.diagonal())
    # Entries that were rounded to zero count too. Programs often write six digits.
    allowed = _rounding(M) * np.minimum(np.diff(M.indptr) + 2, M.shape[0]) + 2e-5 * sizes
    return (
        misfits
        if (abs(misfits) <= np.minimum(1.001 * allowed, _MOST_ROUNDING * sizes)).all()
        else None
    )


def _repaired(M: sp.csr_array, discrete: bool, side: str) -> tuple[sp.csr_array, list[str]]:
    """With rows that sum exactly to one, or to zero."""
    sums = M.sum(1)
    exact = sp.csr_array(M / sums[:, None] if discrete else M - sp.diags_array(sums))
    worst = abs(sums - discrete).max()
    how = "each is rescaled to sum to one" if discrete else "the diagonal is set to make them zero"
    note = (
        f"The sums of the {side} are off by up to {worst:.1g}, which is taken as rounding: {how}."
    )
    return exact, [note] if worst > 1e-12 * abs(M).max() else []


def _fitting_sides(M: sp.csr_array, discrete: bool) -> dict[str, np.ndarray]:
    if not M.nnz or not is_metzler(M):
        return {}
    found = {"rows": _misfits(M, discrete), "columns": _misfits(sp.csr_array(M.T), discrete)}
    return {side: misfits for side, misfits in found.items() if misfits is not None}


def as_chain(M: sp.csr_array, side: str | None) -> Chain:
    """A matrix that is known to be a chain. With no `side`, the sums must tell."""
    discrete = not (M.data < 0).any()
    fitting = _fitting_sides(M, discrete)
    kind, total = ("transition matrix", "one") if discrete else ("generator", "zero")
    if side is None and len(fitting) == 2 and not is_symmetric(M):
        raise InputError(
            f"both the rows and the columns of this {kind} sum to {total}. Give "
            "--chain rows if row "
            "i holds the moves out of state i, or else --chain columns; or --chain no for a graph"
        )
    side = side or next(iter(fitting), "rows")
    if side not in fitting:
        sums = M.sum(int(side == "rows"))
        k = abs(sums - discrete).argmax()
        raise InputError(
            f"this is no {kind} by {side}: they must sum to {total}, with no "
            "negative entry off the "
            f"diagonal, and number {k} (from 0) sums to {sums[k]:.6g}"
        )
    exact, notes = _repaired(M if side == "rows" else sp.csr_array(M.T), discrete, side)
    said = (
        f"Read as the {kind} of a Markov chain, by {side}: each holds the moves out of one state."
    )
    return Chain(sp.csr_array(exact.T), discrete, [said, *notes])


def is_transition_matrix(M: sp.csr_array) -> bool:
    """Ones alone are far more likely the arcs of a ring."""
    return bool((M.data >= 0).all() and (M.data != 1).any() and _fitting_sides(M, True))


def near_transition_matrix(M: sp.csr_array) -> list[str]:
    """A note, if only a few rows or columns keep it from being one."""
    for axis, side in ((1, "row"), (0, "column")):
        off = abs((sums := M.sum(axis)) - 1)
        if (M.data != 1).any() and 0 < (off > 1e-3).sum() <= max(1, len(off) / 4):
            k = off.argmax()
            return [
                f"It is nearly a transition matrix, but {side} {k} (from 0) sums to {sums[k]:.6g}. "
                f"If it is a Markov chain, mend that {side} and give --chain {side}s."
            ]
    return []


def generator_as_A(M: sp.csr_array) -> tuple[sp.csr_array, list[str]]:
    """A lone matrix is the A of a system, even if it could be a generator. This says what else."""
    fitting = _fitting_sides(M, False)
    notes: list[str] = []
    if not fitting:
        return M, notes
    side = min(fitting, key=lambda x: abs(fitting[x]).max())
    # Rounding goes either way. Sums that are all of one sign may be a leak, or growth.
    if fitting[side].max() > 0 >= fitting[side].min():
        exact, notes = _repaired(M if side == "rows" else sp.csr_array(M.T), False, side)
        M = (exact if side == "rows" else sp.csr_array(exact.T)) if notes else M
    if "rows" in fitting and not is_symmetric(M):
        notes.append(
            "The rows sum to zero, as a Markov chain's generator does. The matrix is taken as A, "
            "where A[i, j] leads from j to i. If row i holds the rates out of state i, give "
            "--chain rows"
            + " (or --chain columns: they sum to zero too)" * (len(fitting) == 2)
            + "."
        )
    else:
        notes.append(
            "The columns sum to zero. To reduce this as a Markov chain, give --chain columns."
        )
    return M, notes
