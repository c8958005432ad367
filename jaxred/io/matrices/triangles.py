"""Symmetric matrices of which a finite-element program has exported one triangle."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.systems.system import square_matrix

_ADVICE = "If it is one half of a symmetric matrix, give --mirror (mirror=True)"


def _is_triangular(M: sp.csr_array) -> bool:
    return (sp.triu(M, 1).nnz > 0) != (sp.tril(M, -1).nnz > 0)


def _mirrored(M: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(M + M.T - sp.diags_array(M.diagonal()))


def whole_matrices(found: dict[str, Any], mirror: bool, notes: list[str]) -> dict[str, Any]:
    """With A and E mirrored on request. Otherwise a note says if that seems to be needed."""
    square = [
        x for x in "AE" if found.get(x) is not None and np.shape(found[x]) == np.shape(found["A"])
    ]
    halves = {x: M for x in square if _is_triangular(M := square_matrix(x, found[x]))}
    if mirror:
        if not halves:
            raise InputError("neither A nor E is triangular, so leave out --mirror")
        notes.append(f"Mirrored the one triangle of {' and '.join(halves)}.")
        for name, term in found.get("terms", {}).items():
            if _is_triangular(M := square_matrix(f"the term of {name}", term)):
                found = found | {"terms": found["terms"] | {name: _mirrored(M)}}
        return found | {name: _mirrored(M) for name, M in halves.items()}
    if "E" in halves:
        raise InputError(f"E is triangular, so it is no mass matrix. {_ADVICE}")
    if "A" in halves and not found.get("structure"):
        # Conduction conserves heat at the inner nodes. A cascade, if mirrored, would not.
        A = _mirrored(halves["A"])
        if found.get("E") is not None or (abs(A.sum(1)) <= 0.1 * abs(A.diagonal())).mean() > 0.5:
            notes.append(f"A is triangular, and is taken as a network of one-way arcs. {_ADVICE}.")
    return found
