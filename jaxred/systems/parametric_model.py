"""A reduced model for every value of some parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxred.arrays import full_precision, is_traced, namespace, rounding
from jaxred.systems.parametric import Ranges, check_values
from jaxred.typing import AnyArray, Scalar

# An end of a range that is worked out, as by exp(log(high)), is off by up to this many roundings.
_ROUNDINGS = 16


def term_shares(fractions: AnyArray) -> AnyArray:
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

    def affine(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A with every parameter at zero, and its slope in each."""
        (low, high), count = np.transpose([*self.ranges.values()]), len(self.ranges)
        slopes = (self.terms[1 : 1 + count] - self.terms[1 + count :]) / (high - low)[:, None, None]
        constant = np.tensordot(term_shares(low / (low - high)), self.terms, 1)
        return constant, dict(zip(self.ranges, slopes, strict=True))

    @full_precision
    def matrix(self, values: Mapping[str, Scalar]) -> AnyArray:
        """A at these values of the parameters. It is NaN if a traced value is out of its range."""
        values = {name: self._snapped(name, value) for name, value in values.items()}
        check_values(self.ranges, values, all_of_them=True)
        xp, (low, high) = namespace(*values.values()), np.transpose([*self.ranges.values()])
        point = xp.stack([xp.asarray(values[name]) for name in self.ranges])
        fractions = (point - low) / (high - low)
        clipped = xp.clip(fractions, 0, 1)
        if not is_traced(fractions):
            return xp.tensordot(term_shares(clipped), self.terms, 1)
        from jax import lax

        # A fraction just outside [0, 1] would give negative edges. This clips it, with slope one.
        fractions = lax.stop_gradient(clipped) + (fractions - lax.stop_gradient(fractions))
        least, most = np.transpose([self._widened(name, values[name]) for name in self.ranges])
        inside = ((least <= point) & (point <= most)).all()
        return xp.where(inside, 1, np.nan) * xp.tensordot(term_shares(fractions), self.terms, 1)

    def _widened(self, name: str, value: Scalar) -> tuple[float, float]:
        """The range of a parameter, with room at each end for the rounding of the value's type."""
        low, high = self.ranges[name]
        share, least = _ROUNDINGS * rounding(value), 1e-12 * max(abs(low), abs(high))
        return low - share * abs(low) - least, high + share * abs(high) + least

    def _snapped(self, name: str, value: Scalar) -> Scalar:
        """The end of the range, for a known value that only its rounding puts beyond that end."""
        if name not in self.ranges or is_traced(value) or np.ndim(value):
            return value
        if np.asarray(value).dtype.kind != "f":
            return value
        (low, high), (least, most) = self.ranges[name], self._widened(name, value)
        if least <= float(value) < low:
            return low
        return high if high < float(value) <= most else value
