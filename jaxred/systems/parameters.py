"""Parameters, their ranges and their values.

A parameter multiplies its term of A either by its value, as a film coefficient does, or by the
reciprocal of its value, as a resistance does. Its `Range` knows which. The rest of the package
works with *shares*, which run from 0 at the lowest value to 1 at the highest, and in which A is
affine either way.
"""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxred import limits
from jaxred.arrays import is_traced
from jaxred.errors import InputError, listing
from jaxred.typing import Scalar

PARAMETER_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)


class Range(NamedTuple):
    """The lowest and the highest value of a parameter whose term is multiplied by its value."""

    low: float
    high: float

    def factor(self, value: Scalar) -> Scalar:
        """What the parameter's term is multiplied by at this value. It is its own inverse."""
        return value

    @property
    def factors(self) -> tuple[float, float]:
        """The factor at the lowest value, and that at the highest."""
        return float(self.factor(self.low)), float(self.factor(self.high))

    def share(self, value: Scalar) -> Scalar:
        first, last = self.factors
        return (self.factor(value) - first) / (last - first)

    def value(self, share: float) -> float:
        first, last = self.factors
        value = float(self.factor((1 - share) * first + share * last))
        return min(max(value, self.low), self.high)

    def __repr__(self) -> str:
        return f"({self.low!r}, {self.high!r})"


class ReciprocalRange(Range):
    """The range of a parameter whose term is divided by its value."""

    def factor(self, value: Scalar) -> Scalar:
        return 1 / value


Ranges = dict[str, Range]
GivenRanges = Mapping[str, Sequence[float] | np.ndarray]


def checked_ranges(ranges: GivenRanges) -> Ranges:
    """Each pair of numbers as a `Range`. One that is a `Range` already stays of its kind."""
    if not isinstance(ranges, Mapping):
        raise InputError('ranges must be a dict, such as {"h": (500, 5e4)}')
    limits.check_limit("the number of parameters", len(ranges), limits.PARAMETERS)
    checked = {}
    for name, ends in ranges.items():
        if not (isinstance(name, str) and PARAMETER_NAME.fullmatch(name)):
            raise InputError(f"the parameter {name!r} needs a name of letters, digits and _")
        try:
            low, high = map(float, np.ravel(ends))
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"the range of {name} must be two finite numbers, the lower first; not {ends!r}"
            )
        checked[name] = ends if isinstance(ends, Range) else Range(low, high)
    return checked


def with_reciprocals(ranges: Ranges, names: Sequence[str]) -> Ranges:
    """The same ranges, with these parameters entering by their reciprocals."""
    for name in names:
        if ranges[name].low <= 0 <= ranges[name].high:
            raise InputError(f"the term of {name} is divided by it, so its range cannot include 0")
    return ranges | {name: ReciprocalRange(*ranges[name]) for name in names}


def reciprocal_names(ranges: Ranges) -> list[str]:
    return [name for name, ends in ranges.items() if isinstance(ends, ReciprocalRange)]


def check_values(ranges: Ranges, values: Mapping[str, Scalar], *, all_of_them: bool) -> None:
    """Refuse an unknown name, and a value outside its range. A traced value is not checked."""
    if unknown := [name for name in values if name not in ranges]:
        raise InputError(f"there is no parameter {listing(unknown)}, only {listing([*ranges])}")
    if all_of_them and (missing := [name for name in ranges if name not in values]):
        raise InputError(
            f"the parameters {listing(missing)} have no value. Give one with --at NAME=VALUE, or "
            "take result.at(name=value)"
        )
    for name, value in values.items():
        if is_traced(value) and not np.ndim(value):
            continue
        if np.ndim(value) or not (isinstance(value, Real) or np.asarray(value).dtype.kind in "iuf"):
            raise InputError(f"{name} must be one number, not {value!r}")
        low, high = ranges[name]
        # Rounding can put a value that was worked out from the ends just past them.
        slack = 1e-12 * max(abs(low), abs(high))
        if not low - slack <= float(value) <= high + slack:
            raise InputError(f"{name} = {float(value):g} is outside its range, {low:g} to {high:g}")


def values_at(ranges: Ranges, shares: np.ndarray) -> dict[str, float]:
    """The value of each parameter, from its share."""
    pairs = zip(ranges.items(), shares.tolist(), strict=True)
    return {name: ends.value(share) for (name, ends), share in pairs}


def describe_point(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
