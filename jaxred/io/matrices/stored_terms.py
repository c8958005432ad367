"""The parameters in a matrix file: a term A_h beside A, and its ends in range_h."""

import dataclasses
import re

import numpy as np

from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.matrices.variables import Unread, Variables, dense, is_vector
from jaxred.io.parameters import Terms, asked_parameters
from jaxred.io.parts import Parts
from jaxred.systems.parametric import Ranges, checked_ranges
from jaxred.systems.system import square_matrix

_TERM = re.compile(r"([A-Za-z]|x0)_([A-Za-z]\w*)", re.ASCII)


def take_terms(variables: Variables, parts: Parts, main: str, account: Account) -> Terms:
    """The terms of the main matrix, which is A or K, with their ranges."""
    asked, at = asked_parameters(account)
    n, matrices = parts.A.shape[0], {}
    ranges: Ranges = {}
    for key, value in list(variables.left.items()):
        match = _TERM.fullmatch(key)
        if not match or match[1] != main:
            continue
        name = match[2]
        has_range = f"range_{name}" in variables.left
        if has_range or name in asked or name in at or value.shape == (n, n):
            matrices[name] = square_matrix(f"the term of {name}", variables.take(key), (n, n))
        elif is_vector(value, n) and not isinstance(value, Unread):
            account.leave_out([key], "{} is named like a term", "Save a term as a square matrix")
        if has_range:
            ends = dense(f"range_{name}", variables.take(f"range_{name}"))
            ranges |= checked_ranges({name: np.ravel(ends).tolist()})
    return Terms(matrices, ranges)


def with_other_terms(parts: Parts, variables: Variables, terms: Terms, account: Account) -> Parts:
    """With the terms of B, C, D and E added in, such as B_h.

    Only A may vary over a range, so --at must fix the parameter of any such term.
    """
    asked, at = asked_parameters(account)
    ranged = [key.removeprefix("range_") for key in variables.left if key.startswith("range_")]
    parameters = {*terms.matrices, *ranged, *asked, *at}
    for key in list(variables.left):
        match = _TERM.fullmatch(key)
        if not match or match[2] not in parameters:
            continue
        letter, name = "E" if match[1] == "M" else match[1], match[2]
        if name not in at or letter not in ("B", "C", "D", "E"):
            account.leave_out(
                [key],
                f"{{}} makes {match[1]} depend on {name}, and only A may depend on a parameter",
                f"A term of B, C, D or E is honoured at one point, with --at {name}=VALUE",
            )
        constant, term = parts.arguments()[letter], variables.take(key)
        if constant is None and letter == "D":
            constant = np.zeros(term.shape)
        if constant is None or constant.shape != term.shape:
            raise InputError(f"{key} must have the shape of {match[1]}, and be given beside it")
        parts = dataclasses.replace(parts, **{letter: constant + float(at[name]) * term})
    account.leave_out(
        [f"range_{name}" for name in ranged if name not in at],
        "{} is the range of a parameter that has no term",
        "Save its term as A_NAME",
    )
    return parts
