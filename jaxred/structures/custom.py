"""The `ModelClass` that lets `reduce` take a user's `Structure`.

jaxred makes the start from clusters as usual. The structure then decides all that is feasible, and
the fitted model is delivered as it is.
"""

from dataclasses import dataclass, field
from typing import ClassVar

from jaxred.errors import InputError
from jaxred.start.aggregation import Start
from jaxred.structures.model_class import ModelClass, Scales
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import Structure
from jaxred.systems.model import Model, as_numpy


@dataclass(frozen=True)
class Custom(ModelClass):
    given: Structure = field(kw_only=True)

    name: ClassVar[str | None] = "custom"

    def __post_init__(self) -> None:
        if self.keep_edges or self.match_gain:
            raise InputError(
                "a structure of your own says all that is feasible, so leave out keep_edges and "
                "match_gain; it can hold a gain through its `equalities`"
            )

    def settle(self, start: Start) -> Start:
        """The start moved to the structure's nearest model, since a fit may fall back on it."""
        import jax

        start = Positive(self.full).settle(start)
        coordinates = self.given.encode(jax.device_put(self.full.to_problem(start.model)))
        model = as_numpy(self.given.decode(self.given.project(coordinates)))
        return start._replace(model=self.full.from_problem(model))

    def structure(self, start: Start, initial: Model, scales: Scales) -> Structure:
        return self.given
