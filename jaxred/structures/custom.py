"""A user's structure, as `reduce` takes it: the start is ours, and the rest is theirs."""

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
        """The nearest model that the structure has, so that it is feasible to fall back on."""
        import jax

        start = Positive(self.full).settle(start)
        coordinates = self.given.encode(jax.device_put(self.full.to_problem(start.model)))
        model = as_numpy(self.given.decode(self.given.project(coordinates)))
        return start._replace(model=self.full.from_problem(model))

    def structure(self, start: Start, begin: Model, scales: Scales) -> Structure:
        return self.given
