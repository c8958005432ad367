"""Continuous and discrete time behind one interface, `Time`, so that one code serves both.

A model has up to three forms:

* The *native* form is as users write it. Losses and methods see this one.
* The *generator* is A itself in continuous time, and A - I in discrete time. In both it is Metzler,
  is stable when its top eigenvalue is negative, and gives the steady state -A^-1 B. So starts,
  shifts and tests of stability all work on generators.
* The *equivalent* is a model in continuous time that has the same H2 inner products. Norms and
  frequency grids are computed on it.

`Continuous` defines the interface, and in it the three forms are the same.
"""

from typing import Any, ClassVar

import numpy as np

from jaxred.arrays import inverse, namespace
from jaxred.systems.model import Model
from jaxred.trees import Module
from jaxred.typing import Scalar


class Continuous(Module):
    """x' = A x + B u."""

    discrete: ClassVar[bool] = False
    step = 1.0  # the native A changes by this much for a unit change of the generator
    fastest = np.inf  # the largest rate that a state may have

    def shifted(self, shift: float) -> "Continuous":
        """The time of a generator from which `shift` has been subtracted."""
        return self

    def native(self, generator: Model) -> Model:
        return generator

    def generator(self, native: Model) -> Model:
        return native

    def lowered(self, A: np.ndarray, rates: float | np.ndarray) -> np.ndarray:
        """A generator in which an eigenvalue that equalled `rates` has moved to zero.

        `rates` is one number, or one for each row. The native model stays positive.
        """
        return A - rates * np.eye(len(A))

    def equivalent(self, native: Model) -> Model:
        """A continuous-time model with the same H2 inner products."""
        return native

    def from_equivalent(self, model: Model) -> Model:
        return model

    def points(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each frequency w, a point z and a factor k with G(z) = k G_equivalent(iw)."""
        return 1j * frequencies, np.ones(len(frequencies))


class Discrete(Continuous):
    """x[k+1] = A x[k] + B u[k]. A shift divides A by 1 + shift, and so keeps it nonnegative."""

    discrete: ClassVar[bool] = True
    step: Any = 1.0  # 1 / (1 + shift), as a number that may be traced

    @property
    def fastest(self) -> Scalar:  # type: ignore[override]
        return 1 / self.step

    def shifted(self, shift: float) -> "Discrete":
        return Discrete(np.float64(1 / (1 + shift)))

    def native(self, generator: Model) -> Model:
        xp = namespace(generator.A)
        diagonal = xp.eye(len(generator.A), dtype=bool)
        A = diagonal + self.step * generator.A
        # A state that keeps nothing can be left a rounding error below zero.
        return generator._replace(A=xp.where(diagonal & (A < 0) & (A > -1e-12), 0.0, A))

    def generator(self, native: Model) -> Model:
        return native._replace(A=(native.A - np.eye(len(native.A))) / self.step)

    def lowered(self, A: np.ndarray, rates: float | np.ndarray) -> np.ndarray:
        return super().lowered(A, rates) / (1 + np.reshape(rates, (-1, 1)))

    def equivalent(self, native: Model) -> Model:
        """By the bilinear map z = (2 + s) / (2 - s), which takes the unit circle to the axis.

        With M = (I + A) / 2, the equivalent is M^-1 (A - I), M^-1 B and C.
        """
        xp, identity = namespace(*native), np.eye(len(native.A))
        solved = inverse((identity + native.A) / 2) @ xp.hstack([native.A - identity, native.B])
        A = solved[:, : len(identity)]
        symmetric = xp is np and np.array_equal(native.A, native.A.T)
        return Model((A + A.T) / 2 if symmetric else A, solved[:, len(identity) :], native.C)

    def from_equivalent(self, model: Model) -> Model:
        identity = np.eye(len(model.A))
        mean = np.linalg.inv(identity - model.A / 2)
        return Model(2 * mean - identity, mean @ model.B, model.C)

    def points(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (2 + 1j * frequencies) / (2 - 1j * frequencies), 1 - 0.5j * frequencies


Time = Continuous
CONTINUOUS = Continuous()
