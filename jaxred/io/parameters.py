"""--range and --at: from a file with parameters to a `ParametricSystem`, or to one point of it.

A matrix file stores a term for each parameter, and `affine_system` builds on those. A netlist has
expressions instead, so `sampled_system` finds the terms by evaluating it at several points.
"""

import dataclasses
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, listing
from jaxred.io.account import Account
from jaxred.io.parts import Parts, system_of
from jaxred.systems.parametric import ParametricSystem, Ranges, check_values, checked_ranges
from jaxred.systems.system import System


@dataclasses.dataclass(frozen=True)
class Terms:
    """The term of A for each parameter, and the ranges that the file gives them."""

    matrices: dict[str, sp.csr_array] = dataclasses.field(default_factory=dict)
    ranges: Ranges = dataclasses.field(default_factory=dict)

    def mapped(self, change: Callable[[sp.csr_array], sp.csr_array]) -> "Terms":
        return Terms({name: change(term) for name, term in self.matrices.items()}, self.ranges)


def asked_parameters(account: Account) -> tuple[Ranges, dict[str, float]]:
    """The ranges of --range and the values of --at, checked."""
    account.take("ranges", "at")
    ranges, at = account.options.ranges, account.options.at
    if at is None:
        at = {}
    if not isinstance(at, Mapping) or not all(map(_is_finite_number, at.values())):
        raise InputError('at must be a dict of finite numbers, such as {"h": 3000}')
    return checked_ranges({} if ranges is None else ranges), dict(at)


def _is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _left_open(ranges: Ranges, at: dict[str, float], account: Account) -> Ranges:
    """The ranges of the parameters that --at does not fix. Its values must lie in theirs."""
    check_values(ranges, {name: at[name] for name in at if name in ranges}, all_of_them=False)
    left = {name: ends for name, ends in ranges.items() if name not in at}
    for name, value in at.items():
        account.say(f"The parameter {name} is fixed at {value:g}.")
    for name, (low, high) in left.items():
        account.say(f"The parameter {name} runs from {low:g} to {high:g}.")
    return left


def affine_system(parts: Parts, terms: Terms, account: Account) -> System | ParametricSystem:
    """The system A + sum of p A_p. The parameters that --at fixes are added into A."""
    asked, at = asked_parameters(account)
    if unknown := [name for name in (*asked, *at) if name not in terms.matrices]:
        known = listing([*terms.matrices])
        hint = f"It has {known}" if known else "A term is a variable such as A_h"
        raise InputError(f"the system has no parameter {listing(unknown)}. {hint}")
    ranges = _left_open(terms.ranges | asked, at, account)
    for name, value in at.items():
        parts = dataclasses.replace(parts, A=parts.A + value * terms.matrices[name])
    matrices = {name: term for name, term in terms.matrices.items() if name not in at}
    if not matrices:
        return system_of(parts, account)
    for name in matrices.keys() - ranges.keys():
        raise InputError(
            f"the parameter {name} has no range. Give --range {name}=LOW,HIGH (ranges=), or a "
            f"variable range_{name}. If A_{name} is no part of the system, give --at {name}=0"
        )
    if parts.x0 is not None:
        _refuse_initial_state(account, "x0")
    return ParametricSystem(**parts.arguments(), terms=matrices, ranges=ranges)


def sampled_system(
    build: Callable[[dict[str, float]], System], account: Account
) -> System | ParametricSystem:
    """The system that `build` makes when some of the file's parameters are set."""
    asked, at = asked_parameters(account)
    ranges = _left_open(asked, at, account)

    def at_point(values: dict[str, float]) -> System:
        system = build(values | at)
        if ranges and system.x0 is not None:
            _refuse_initial_state(account, ".ic")
        return system

    return ParametricSystem.sampled(at_point, ranges) if ranges else at_point({})


def _refuse_initial_state(account: Account, name: str) -> None:
    account.leave_out(
        [name],
        "a parametric model cannot have an initial state, as {} is",
        "Take a point with --at",
    )
