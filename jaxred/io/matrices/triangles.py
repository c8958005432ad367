"""Symmetric matrices of which a finite-element program has exported one triangle.

A triangular A can also be meant as it is, since a network of one-way arcs without cycles has one.
"""

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.matrices.entries import mirrored
from jaxred.io.parameters import Terms
from jaxred.io.parts import Parts
from jaxred.systems.system import square_matrix

_ADVICE = "If it is one half of a symmetric matrix, give --mirror (mirror=True)"
# A row or a column balances if its sum is within this share of its diagonal entry.
_BALANCED = 0.1


def is_triangular(M: sp.csr_array) -> bool:
    """Whether it has entries on one side of its diagonal, and none on the other."""
    return (sp.triu(M, 1).nnz > 0) != (sp.tril(M, -1).nnz > 0)


def _whole(M: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(mirrored(M)) if is_triangular(M) else M


def whole_matrices(
    parts: Parts, terms: Terms, account: Account, *, known_symmetric: bool
) -> tuple[Parts, Terms]:
    """Mirror a triangular A, E or term, if the user asks or if they are known to be symmetric.

    A triangular matrix that is left as it is, and looks like half of one, is refused.
    """
    account.take("mirror")
    asked, squares = account.options.mirror, {"A": parts.A}
    if parts.E is not None and np.shape(parts.E) == parts.A.shape:
        squares["E"] = square_matrix("E", parts.E)
    halves = {name: M for name, M in squares.items() if is_triangular(M)}
    if asked and not halves:
        raise InputError("neither A nor E is triangular, so leave out --mirror")
    if halves and (known_symmetric if asked is None else asked):
        account.say(f"Mirrored the one triangle of {' and '.join(halves)}.")
        wholes = {name: _whole(M) for name, M in halves.items()}
        return parts._replace(**wholes), terms.mapped(_whole)
    if "E" in halves:
        raise InputError(f"E is triangular, so it is no mass matrix. {_ADVICE}")
    if "A" in halves and asked is None and not parts.dt and _may_be_half(parts):
        raise InputError(
            f"A is triangular. {_ADVICE}. If it is a network of one-way arcs, give --no-mirror"
        )
    return parts, terms


def _may_be_half(parts: Parts) -> bool:
    """Whether the mirrored A would look more like conduction than A itself looks like a flow.

    In conduction the row of each inner node sums to zero, or below it where heat is lost. In a
    flow without cycles the rows or the columns of A itself balance, and once mirrored they do not.
    """
    A = -parts.A if parts.A.trace() > 0 else parts.A
    slack = _BALANCED * abs(A.diagonal())
    sums = _whole(A).sum(1)
    conducts = abs(sums) <= slack if parts.E is None else sums <= slack
    flows = max((abs(A.sum(axis)) <= slack).mean() for axis in (0, 1))
    return bool(conducts.mean() > max(0.5, flows))
