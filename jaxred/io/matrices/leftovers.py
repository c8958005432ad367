"""The variables that are left once a system has been taken from a file.

A saved workspace holds much else, which is skipped. But a square matrix of A's size may be a mass
matrix or a term of A under another name, and so may a vector that is named like capacities.
"""

import re

import numpy as np
import scipy.sparse as sp

from jaxred.io.account import Account
from jaxred.io.matrices.variables import Unread, Value, Variables, is_vector
from jaxred.io.parts import Parts

_CAPACITIES = re.compile(r"[em]|mass\w*|(heat_?)?cap(s|acit\w+)?|c_?th", re.IGNORECASE)


def suspects(variables: Variables, parts: Parts) -> list[str]:
    """The variables that are left, and that could change the system."""
    n = parts.A.shape[0]
    # The SLICOT collection adds factors of the Gramians, and SuiteSparse a pattern of zeros.
    derived = ("R", "S", "Zeros") if "hsv" in variables.left else ("Zeros",)

    def is_suspect(key: str, value: Value) -> bool:
        if value.shape[:2] == (n, n):
            return key not in derived and not _adds_nothing(value, parts)
        named_so = _CAPACITIES.fullmatch(key.rpartition(".")[2]) and is_vector(value, n)
        return bool(named_so) and parts.E is None and not _adds_nothing(value, parts)

    return [key for key, value in variables.left.items() if n > 1 and is_suspect(key, value)]


def _adds_nothing(value: Value, parts: Parts) -> bool:
    """Whether it is the identity, a vector of ones, or a copy of A, of -A or of E."""
    if isinstance(value, Unread) or value.dtype.kind not in "biuf" or value.ndim > 2:
        return False
    n = parts.A.shape[0]
    if is_vector(value, n):
        return bool(value.min() == value.max() == 1)
    known = [parts.A, -parts.A, sp.eye_array(n)]
    if parts.E is not None and np.shape(parts.E) == (n, n):
        known.append(sp.csr_array(parts.E))
    return any((sp.csr_array(value) != matrix).nnz == 0 for matrix in known)


def account_for(variables: Variables, parts: Parts, account: Account) -> None:
    """Stop at the suspects, unless the user has said that they are no part of the system."""
    remedy = "If it is the mass matrix, give --mass NAME (mass=)"
    if parts.E is not None:
        remedy = "If it is a term of A, call it A_NAME"
    problem = "{} has the size of A and is not used, so it could be a part of the system"
    account.leave_out(suspects(variables, parts), problem, remedy)
