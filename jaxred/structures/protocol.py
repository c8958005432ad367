"""What a method may ask of the feasible set. Only `encode` and `decode` are required."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from jaxred.errors import InputError
from jaxred.systems.model import Model, as_block
from jaxred.trees import Foreign, Module
from jaxred.typing import AnyArray

if TYPE_CHECKING:
    from jaxred.losses.linearization import Frame
    from jaxred.structures.convex import SignsAndZeros

    Coordinates = AnyArray


class _Shortcuts(Module):
    """What a structure may add to help the methods. The defaults do without, or use autodiff."""

    name: ClassVar[str] = "custom"

    def alternatives(self) -> AnyArray | None:
        """More places to descend from, if the start may mislead. Last rows of NaN are ignored."""
        return None

    def convex(self) -> SignsAndZeros | None:
        """For methods that project: the set, if only signs, zeros and stability define it."""
        return None

    def output_coordinates(self) -> AnyArray | None:
        """A mask of the coordinates to which adding log(k) multiplies C by k, if there are such."""
        return None

    def in_any_units(self) -> Any:
        """The same set, with every scaling of the states that it allows."""
        return self

    def in_weights(self) -> tuple[Any, list[str | None]]:
        """The same set, whose first coordinates are weights that may be zero; and their names."""
        return self, []

    def within(self, pattern: Model) -> Structure:
        """The same kind of structure, on another pattern."""
        raise InputError(
            f"the pattern of a problem with the structure {self.name!r} cannot be replaced. "
            "Give prepare a start with the zeros that you want"
        )

    def frame(self: Any, coordinates: Coordinates) -> Frame:
        return _ByAutodiff(self, coordinates)

    def normals(self: Any, coordinates: Coordinates) -> AnyArray:
        """The Jacobian of `equalities`."""
        import jax

        return jax.jacrev(self.equalities)(coordinates)


class Structure(_Shortcuts):
    """The feasible models, as the image of a vector of coordinates.

    A change of 1 in a coordinate should be a large but sensible one, as it is for a logarithm.
    """

    # How many kinds of restart `disturb` knows.
    kicks: ClassVar[int] = 2

    def encode(self, model: Model) -> Coordinates:
        """The coordinates of this model, or of a feasible one near it."""
        raise InputError(f"{type(self).__name__} must define encode and decode")

    def decode(self, coordinates: Coordinates) -> Model:
        """A feasible model. One coordinate may set several entries."""
        raise InputError(f"{type(self).__name__} must define encode and decode")

    def project(self, coordinates: Coordinates) -> Coordinates:
        """The nearest coordinates that `decode` may be given."""
        return coordinates

    def equalities(self, coordinates: Coordinates) -> AnyArray | None:
        """Relative mismatches that a method must hold at zero, if there are any."""
        return None

    def contains(self, model: Model) -> Any:
        """Whether a model that is stable and in the pattern is feasible."""
        return True

    def disturb(self, best: Coordinates, origin: Coordinates, kick: Any, uniform: AnyArray) -> Any:
        """A place to restart from. `uniform` has three random numbers for each coordinate."""
        base = best + (kick == 1) * (origin - best)
        return base + 3 * (uniform[: len(best)] - 0.5)


class _ByAutodiff:
    rank_one = False

    def __init__(self, structure: Structure, coordinates: Coordinates) -> None:
        self.block = lambda x: as_block(Model(*structure.decode(x)))
        self.at, self.size = coordinates, len(coordinates)

    def push(self, direction: AnyArray) -> AnyArray:
        import jax

        return jax.jvp(self.block, (self.at,), (direction,))[1]

    def curvature(self, direction: AnyArray) -> AnyArray:
        import jax

        return jax.jacfwd(jax.jacfwd(lambda t: self.block(self.at + t * direction)))(0.0)

    def pull(self, matrices: AnyArray) -> AnyArray:
        import jax

        back = jax.vjp(self.block, self.at)[1]
        return jax.numpy.vectorize(lambda x: back(x)[0], signature="(i,j)->(k)")(matrices)

    def columns(self, left: AnyArray, right: AnyArray, combine: Any) -> AnyArray:
        raise NotImplementedError


class _ForeignStructure(Foreign, Structure):
    pass


def as_structure(structure: Any) -> Structure:
    if isinstance(structure, Structure):
        return structure
    if isinstance(structure, type) or not all(hasattr(structure, x) for x in ("encode", "decode")):
        raise InputError(f"a structure is an object with encode and decode, not {structure!r}")
    return _ForeignStructure(structure)
