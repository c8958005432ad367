"""A reduced model for every value of some parameters, with its errors where it was checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxred.arrays import full_precision, is_traced, namespace
from jaxred.systems.parametric import Ranges, check_values

ERRORS = ("h2", "step", "steady", "peak_gain")


def term_shares(fractions: Any) -> Any:
    """What multiplies each term, from how far each parameter is along its range."""
    xp = namespace(fractions)
    return xp.concatenate([xp.ones(1), fractions, 1 - fractions])


@dataclass(frozen=True, eq=False)
class Family:
    """A is the first term, plus one for each parameter that grows with it, plus one that fades.

    Each is a network of nonnegative edges and leaks, and so is their sum anywhere in the ranges.
    """

    ranges: Ranges
    terms: np.ndarray
    points: np.ndarray  # where it was checked: a row of values for each, `Result.model`'s first
    table: np.ndarray  # a row of `ERRORS` for each of those

    def errors(self, kind: str) -> np.ndarray:
        return self.table[:, ERRORS.index(kind)]

    def point(self, index: int) -> dict[str, float]:
        return dict(zip(self.ranges, self.points[index].tolist(), strict=True))

    def affine(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A with every parameter at zero, and its slope in each."""
        (low, high), count = np.transpose([*self.ranges.values()]), len(self.ranges)
        slopes = (self.terms[1 : 1 + count] - self.terms[1 + count :]) / (high - low)[:, None, None]
        constant = np.tensordot(term_shares(low / (low - high)), self.terms, 1)
        return constant, dict(zip(self.ranges, slopes, strict=True))

    @full_precision
    def matrix(self, values: Mapping[str, Any]) -> Any:
        check_values(self.ranges, values, all_of_them=True)
        xp, (low, high) = namespace(*values.values()), np.transpose([*self.ranges.values()])
        fractions = (xp.stack([xp.asarray(values[name]) for name in self.ranges]) - low) / (
            high - low
        )
        if not is_traced(fractions):
            return xp.tensordot(term_shares(xp.clip(fractions, 0, 1)), self.terms, 1)
        inside = abs(fractions - 0.5).max() <= 0.5 + 1e-6
        return xp.where(inside, 1, np.nan) * xp.tensordot(term_shares(fractions), self.terms, 1)
