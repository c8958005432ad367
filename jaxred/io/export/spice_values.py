"""The values of an exported netlist: numbers, or expressions in the model's parameters."""

from typing import NamedTuple

import numpy as np

from jaxred.pipeline.result import Result
from jaxred.systems.faces import film_name
from jaxred.systems.parameters import ReciprocalRange
from jaxred.systems.parametric_model import Family

# Beside the rest of its row, a leak this small is rounding.
NO_LEAK = 1e-14


def number(value: float) -> str:
    """With all the digits of a float64."""
    return f"{value:.17g}"


class Terms(NamedTuple):
    """A as a sum of matrices, each times a factor that SPICE works out from the parameters.

    The first matrix is constant, and a model without parameters has no other. The cooling of faces
    is left out. The methods take the `parts` of one entry: a number for each matrix.
    """

    matrices: np.ndarray
    factors: list[str]  # text such as "*(h-300)/29700", and empty for the first matrix

    @staticmethod
    def of(result: Result) -> "Terms":
        if result.family is None:
            return Terms(result.model.A[None], [""])
        rising, fading = [], []
        for name, ends in result.family.ranges.items():
            first, last = ends.factors
            factor = f"1/{name}" if isinstance(ends, ReciprocalRange) else name
            rising.append(f"*({factor}{-first:+.17g})/({number(last - first)})")
            fading.append(f"*({number(last)}-{factor})/({number(last - first)})")
        return Terms(result.family.uncooled().terms, ["", *rising, *fading])

    def gain(self, parts: np.ndarray) -> str:
        return f"{{{self._sum(parts)}}}" if parts[1:].any() else number(parts[0])

    def resistance(self, parts: np.ndarray) -> str:
        """The reciprocal of a conductance with these parts."""
        if not parts[1:].any():
            return number(1 / parts[0])
        # Without a constant part, the resistance would be infinite at an end of a range.
        least = np.eye(len(parts))[0] * NO_LEAK * parts.max()
        return f"{{1/({self._sum(np.maximum(parts, least))})}}"

    def _sum(self, parts: np.ndarray) -> str:
        pairs = zip(parts, self.factors, strict=True)
        return "".join(f"{part:+.17g}{factor}" for part, factor in pairs if part).lstrip("+")


def film_resistance(family: Family, face: str, area: float) -> str | None:
    """From so much area to the pin of a face; None if no heat can pass."""
    name = film_name(face)
    if name not in family.ranges:
        conductance = area * family.faces.fixed[name]
        return number(1 / conductance) if conductance else None
    # The second part keeps the resistance finite at a film coefficient of zero.
    least = NO_LEAK * area * family.ranges[name].high
    return f"{{1/({number(area)}*{name}+{least:.3g})}}" if area else None
