"""The parameters of a file: terms beside A, or the .param lines of a netlist."""

import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, listing
from jaxred.io.matrices.matlab import Unreadable
from jaxred.io.options import Layout
from jaxred.systems.parametric import ParametricSystem, check_values, checked_ranges
from jaxred.systems.system import System, square_matrix

# The endings are those of the parts of a sparse matrix in an .npz file.
_TERM = re.compile(
    r"A(?!\w*_(?:data|indices|indptr|shape|format|row|col)$)_([A-Za-z]\w*)", re.ASCII
)


def is_of_a_parameter(variable: str) -> bool:
    return bool(_TERM.fullmatch(variable)) or variable.startswith("range_")


def stored_parameters(
    variables: dict[str, Any], shape: tuple[int, int], layout: Layout, notes: list[str]
) -> dict[str, Any]:
    """The terms and their ranges, as arguments of a `ParametricSystem`; or nothing."""
    terms, ranges = {}, {}
    for key, term in variables.items():
        if not (found := _TERM.fullmatch(key)) or isinstance(term, dict | Unreadable | None):
            continue
        if (ends := variables.get(f"range_{found[1]}")) is not None:
            ranges[found[1]] = np.ravel(ends.toarray() if sp.issparse(ends) else ends).tolist()
        if found[1] in {*ranges, *(layout.ranges or ()), *(layout.at or ())} or term.shape == shape:
            terms[found[1]] = term
        else:
            notes.append(f"Ignored the variable {key!r}, which has no range and not A's shape.")
    idle = [x for x in variables if x.startswith("range_") and x[6:] not in terms]
    notes += [f"Ignored {listing(idle)}, for there is no such term of A."] * bool(idle)
    return {"terms": terms, "ranges": ranges} if terms else {}


def _asked(layout: Layout) -> tuple[dict[str, Any], dict[str, float]]:
    at = {} if layout.at is None else layout.at
    if not (
        isinstance(at, Mapping)
        and all(isinstance(x, Real) and np.isfinite(float(x)) for x in at.values())
    ):
        raise InputError('at must be a dict of finite numbers, such as {"h": 3000}')
    return checked_ranges({} if layout.ranges is None else layout.ranges), dict(at)


def affine_system(
    layout: Layout, notes: list[str], terms: Any = None, ranges: Any = None, **arguments: Any
) -> System | ParametricSystem:
    """With the parameters that --at fixes added into A."""
    (asked, at), terms = _asked(layout), dict(terms or {})
    if unknown := [x for x in (*asked, *at) if x not in terms]:
        known = f"It has {listing([*terms])}" if terms else "A term is a variable such as A_h"
        raise InputError(f"the system has no parameter {listing(unknown)}. {known}")
    ranges = (ranges or {}) | asked
    for name, value in at.items():
        if name in ranges:
            check_values(checked_ranges({name: ranges.pop(name)}), {name: value}, all_of_them=True)
        term = square_matrix(f"the term of {name}", terms.pop(name), arguments["A"].shape)
        arguments["A"] = arguments["A"] + value * term
    notes = [*notes, *_said(ranges, at)]
    if not terms:
        return System(**arguments, notes=notes)
    if lacking := [name for name in terms if name not in ranges]:
        raise InputError(
            "the parameter {0} has no range. Give --range {0}=LOW,HIGH (ranges=), or a variable "
            "range_{0}. If A_{0} is no part of the system, give --at {0}=0".format(lacking[0])
        )
    return ParametricSystem(**arguments, terms=terms, ranges=ranges, notes=notes)


def sampled_system(
    layout: Layout, build: Callable[[dict[str, float]], System]
) -> System | ParametricSystem:
    """`build` reads the file again, with some of its parameters set."""
    ranges, at = _asked(layout)
    check_values(ranges, {k: x for k, x in at.items() if k in ranges}, all_of_them=False)
    ranges = {name: x for name, x in ranges.items() if name not in at}

    def noted(values: dict[str, float]) -> System:
        system = build(values | at)
        system.notes += tuple(_said(ranges, at))
        return system

    return ParametricSystem.sampled(noted, ranges) if ranges else noted({})


def _said(ranges: dict[str, Any], at: dict[str, float]) -> list[str]:
    said = [f"The parameter {name} is fixed at {value:g}." for name, value in at.items()]
    return said + [
        f"The parameter {k} runs from {x[0]:g} to {x[1]:g}."
        for k, x in checked_ranges(ranges).items()
    ]
