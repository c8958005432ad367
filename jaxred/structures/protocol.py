"""`Structure`: the feasible models, as a method sees them.

A method moves a vector of coordinates freely, and `decode` turns any such vector into a feasible
model. So constraints on signs, zeros and stability never reach the method.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, cast

from jaxred.errors import InputError
from jaxred.systems.model import Model, as_block
from jaxred.trees import Foreign, Module
from jaxred.typing import AnyArray, Count, Flag

if TYPE_CHECKING:
    from jaxred.losses.linearization import Combine, Frame
    from jaxred.structures.convex import SignsAndZeros


class _Shortcuts(Module):
    """What the built-in structures add to help the methods. This is not public.

    Every default is valid for any structure: it does without the help, or uses autodiff.
    """

    name: ClassVar[str] = "custom"

    def alternatives(self) -> AnyArray | None:
        """More coordinates to descend from, one to a row. Rows of NaN at the end are ignored."""
        return None

    def convex(self) -> SignsAndZeros | None:
        """The set for methods that project, if only signs, zeros and stability define it."""
        return None

    def output_coordinates(self) -> AnyArray | None:
        """A mask of the coordinates to which adding log(k) multiplies C by k, if there are such."""
        return None

    def within(self, pattern: Model) -> Structure:
        """The same kind of structure, on another pattern."""
        raise InputError(
            f"the pattern of a problem with the structure {self.name!r} cannot be replaced. "
            "Give prepare a start with the zeros that you want"
        )

    def frame(self, coordinates: AnyArray) -> Frame:
        """The derivatives of `decode` at these coordinates."""
        return _ByAutodiff(cast(Structure, self), coordinates)

    def normals(self, coordinates: AnyArray) -> AnyArray:
        """The Jacobian of `equalities`, with a row for each."""
        import jax

        return jax.jacrev(cast(Structure, self).equalities)(coordinates)


class Structure(_Shortcuts):
    """The feasible models, as the image of a vector of coordinates.

    Subclass it and define `encode` and `decode`. The methods `project`, `equalities`, `contains`
    and `disturb` are optional. All of them may be traced, so write them with `jax.numpy`.

    A change of 1 in a coordinate should be a large but sensible one, as it is for a logarithm.

    Attributes:
        kicks: how many kinds of restart `disturb` knows.

    Example:
        Models that differ from a given one only in the speed of each state:

        >>> import jax.numpy as jnp
        >>> class Speeds(jaxred.Structure):
        ...     base: jaxred.Model
        ...
        ...     def encode(self, model):
        ...         return jnp.log(jnp.diag(model.A) / jnp.diag(self.base.A))
        ...
        ...     def decode(self, coordinates):
        ...         speeds = jnp.exp(coordinates)[:, None]
        ...         return self.base._replace(A=speeds * self.base.A, B=speeds * self.base.B)
        >>> base = jaxred.Model(-np.eye(2), np.ones((2, 1)), np.ones((1, 2)))
        >>> print(Speeds(base).decode(jnp.log(jnp.array([1.0, 3.0]))).B[:, 0].round(3))
        [1. 3.]
    """

    kicks: ClassVar[int] = 2

    def encode(self, model: Model) -> AnyArray:
        """The vector of coordinates of a model, or of a feasible one near it.

        Args:
            model: in the shapes of the problem's start.
        """
        raise InputError(f"{type(self).__name__} must define encode and decode")

    def decode(self, coordinates: AnyArray) -> Model:
        """The feasible model at some coordinates. One coordinate may set several entries.

        Args:
            coordinates: any vector that `project` can return.
        """
        raise InputError(f"{type(self).__name__} must define encode and decode")

    def project(self, coordinates: AnyArray) -> AnyArray:
        """The nearest coordinates that `decode` may be given. By default it may be given any.

        Args:
            coordinates: where a step of a method has landed.
        """
        return coordinates

    def equalities(self, coordinates: AnyArray) -> AnyArray | None:
        """A vector of relative mismatches that a method must hold at zero, or None.

        Args:
            coordinates: where to measure them.
        """
        return None

    def contains(self, model: Model) -> Flag:
        """Whether a model is feasible. The default says that it is.

        Args:
            model: one that is already known to be stable and in the problem's pattern.
        """
        return True

    def disturb(self, best: AnyArray, origin: AnyArray, kick: Count, uniform: AnyArray) -> AnyArray:
        """Coordinates from which to restart a descent that has stalled.

        By default each coordinate moves at random by up to 1.5: from `best` for the kick 0, and
        from `origin` for the kick 1.

        Args:
            best: the coordinates of the best model so far.
            origin: those of the start.
            kick: which kind of restart to make, from 0 to `kicks` - 1.
            uniform: random numbers between 0 and 1, three for each coordinate.
        """
        base = best + (kick == 1) * (origin - best)
        return base + 3 * (uniform[: len(best)] - 0.5)


class _ByAutodiff:
    """The `Frame` of any structure, by differentiating its `decode`."""

    rank_one = False

    def __init__(self, structure: Structure, coordinates: AnyArray) -> None:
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

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> AnyArray:
        raise NotImplementedError


class _ForeignStructure(Foreign, Structure):
    pass


def as_structure(structure: object) -> Structure:
    """A `Structure`, from any object that has the methods `encode` and `decode`."""
    if isinstance(structure, Structure):
        return structure
    if isinstance(structure, type) or not all(hasattr(structure, x) for x in ("encode", "decode")):
        raise InputError(f"a structure is an object with encode and decode, not {structure!r}")
    return _ForeignStructure(structure)
