"""A system whose A is affine in some parameters, each within a range."""

import copy
import itertools
import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.arrays import is_traced
from jaxred.errors import InputError, listing
from jaxred.linalg.graph import row_indices
from jaxred.systems.system import System, square_matrix

Ranges = dict[str, tuple[float, float]]


def checked_ranges(ranges: Any) -> Ranges:
    if not isinstance(ranges, Mapping):
        raise InputError('ranges must be a dict, such as {"h": (500, 5e4)}')
    limits.check_limit("the number of parameters", len(ranges), limits.PARAMETERS)
    checked = {}
    for name, ends in ranges.items():
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
            raise InputError(f"the parameter {name!r} needs a name of letters, digits and _")
        try:
            low, high = map(float, np.ravel(ends))
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"the range of {name} must be two finite numbers, the lower first; not {ends!r}"
            )
        checked[name] = low, high
    return checked


def check_values(ranges: Ranges, values: Mapping[str, Any], *, all_of_them: bool) -> None:
    """Values that are being traced are taken to be in range."""
    if unknown := [name for name in values if name not in ranges]:
        raise InputError(f"there is no parameter {listing(unknown)}, only {listing([*ranges])}")
    if all_of_them and (missing := [name for name in ranges if name not in values]):
        raise InputError(
            f"the parameters {listing(missing)} have no value. Give one with --at NAME=VALUE, or "
            "take result.at(name=value)"
        )
    for name, value in values.items():
        if np.ndim(value) or not (isinstance(value, Real) or hasattr(value, "dtype")):
            raise InputError(f"{name} must be one number, not {value!r}")
        low, high = ranges[name]
        # Rounding can put a value that was worked out from the ends just past them.
        slack = 1e-12 * max(abs(low), abs(high))
        if not is_traced(value) and not low - slack <= float(value) <= high + slack:
            raise InputError(f"{name} = {float(value):g} is outside its range, {low:g} to {high:g}")


def values_at(ranges: Ranges, shares: np.ndarray) -> dict[str, float]:
    """The value of each parameter at its share of the way from its lowest to its highest."""
    pairs = zip(ranges.items(), shares.tolist(), strict=True)
    return {name: (1 - share) * low + share * high for (name, (low, high)), share in pairs}


def describe_point(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


class ParametricSystem:
    """E x' = A(p) x + B u, y = C x + D u, where A(p) is A plus each parameter times its term.

    Args:
        A, B, C, D, E: as for `System`.
        terms: a matrix like A for each parameter, by its name.
        ranges: the lowest and the highest value of each.
        settings: the clusters, the structure, the names and the notes, as for `System`.

    Attributes:
        constant: the `System` with every parameter at zero, which need not be stable.
        terms: CSR arrays, with a diagonal E folded in as it is into A.
    """

    dt = None

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        *,
        terms: Mapping[str, Any],
        ranges: Mapping[str, Any],
        **settings: Any,
    ) -> None:
        self.constant, self.ranges = System(A, B, C, D, E, **settings), checked_ranges(ranges)
        if self.constant.dt or self.constant.x0 is not None:
            raise InputError("a parametric system must be in continuous time, and have no x0")
        if not (isinstance(terms, Mapping) and terms):
            raise InputError('terms must be a dict of one or more matrices, such as {"h": A_h}')
        if lacking := [name for name in terms if name not in self.ranges]:
            raise InputError(f"the parameter {lacking[0]} has no range. Give it one in ranges=")
        if idle := [name for name in self.ranges if name not in terms]:
            raise InputError(
                f"there is a range for {listing(idle)}, but terms only for {listing([*terms])}"
            )
        self.terms = {
            x: square_matrix(f"the term of {x}", terms[x], self.constant.A.shape)
            for x in self.ranges
        }
        for term in self.terms.values():
            if self.constant.capacities is not None:
                term.data /= self.constant.capacities[row_indices(term)]

    @classmethod
    def sampled(
        cls, build: Callable[[dict[str, float]], System], ranges: Any
    ) -> "ParametricSystem":
        """From a function that makes the system at any point. It is checked to be affine."""
        ranges = checked_ranges(ranges)
        lows = {name: low for name, (low, _) in ranges.items()}
        family, first = object.__new__(cls), build(lows)
        family.constant, family.ranges, family.terms = copy.copy(first), ranges, {}

        def matrix_at(values: dict[str, float], name: str) -> sp.csr_array:
            other = build(values)
            pairs = (
                (getattr(first, x), getattr(other, x)) for x in ("B", "C", "D", "E", "capacities")
            )
            if other.nodes != first.nodes or not all(_same(*pair) for pair in pairs):
                raise InputError(
                    f"{name} changes a capacity, a port or the nodes, and may change only A"
                )
            return other.A

        for name, (low, high) in ranges.items():
            change = matrix_at(lows | {name: high}, name) - first.A
            family.terms[name] = sp.csr_array(change / (high - low))
            family.constant.A = sp.csr_array(family.constant.A - low * family.terms[name])
        inner = {name: low + 0.382 * (high - low) for name, (low, high) in ranges.items()}
        for name, values in [
            *((x, lows | {x: inner[x]}) for x in ranges),
            (" and ".join(ranges), inner),
        ]:
            true = matrix_at(values, name)
            if (abs(true - family._point(values).A).sum(1) > 1e-9 * abs(true).sum(1)).any():
                raise InputError(
                    f"A is not affine in {name}. A conductance must be a constant plus a multiple "
                    "of each parameter, as in R1 a b {1/(h*2e-4)}"
                )
        if first.dt or first.x0 is not None:
            raise InputError("a parametric system must be in continuous time, and have no x0")
        return family

    @property
    def nodes(self) -> int:
        return self.constant.nodes

    @property
    def D(self) -> np.ndarray:
        return self.constant.D

    @property
    def notes(self) -> tuple[str, ...]:
        return self.constant.notes

    def corners(self) -> list[dict[str, float]]:
        return [
            dict(zip(self.ranges, x, strict=True)) for x in itertools.product(*self.ranges.values())
        ]

    def _point(self, values: Mapping[str, float]) -> System:
        system = copy.copy(self.constant)
        system.A = sp.csr_array(
            sum((float(x) * self.terms[k] for k, x in values.items()), system.A)
        )
        return system

    def at(self, /, **values: float) -> Any:
        """The `System` at these values; or if some are left open, the family of those."""
        check_values(self.ranges, values, all_of_them=False)
        if len(values) == len(self.ranges):
            return self._point(values)
        rest = copy.copy(self)
        rest.constant = self._point(values)
        rest.ranges = {name: x for name, x in self.ranges.items() if name not in values}
        rest.terms = {name: self.terms[name] for name in rest.ranges}
        return rest

    def __repr__(self) -> str:
        return f"ParametricSystem(nodes={self.nodes}, ranges={self.ranges})"


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return bool(abs(first - second).max() <= 1e-12 * abs(first).max())
