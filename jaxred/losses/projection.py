"""A large sparse system as a small dense one, which is a traced function of all its entries.

`prepare(..., differentiable=True)` puts a `Projection` in its problem, and `Problem.with_system`
hands it new values. The basis comes from `surrogate/two_sided.py`, which says why holding it fixed
leaves the derivatives right. The largest array here is that basis.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxred.arrays import is_traced, solve
from jaxred.errors import InputError
from jaxred.linalg.graph import row_indices
from jaxred.losses.gramians import Objective
from jaxred.losses.retargeting import one_or_nan, retargeted
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.two_sided import two_sided_basis
from jaxred.systems.model import Model, as_numpy, dual
from jaxred.systems.system import System
from jaxred.trees import Module, replace
from jaxred.typing import AnyArray, DenseLike

# The basis must hold a changed system's states to this relative error. The derivatives are then
# about as accurate, and the response is right to about its square.
_MOST_STATE_ERROR = 0.02
# So many vectors are multiplied by A at once. Each takes an array as long as A's entries.
_BATCH = 8


class Projection(Module):
    """The map from A's entries, B and C to U A U', U B and C U', in the scaled nodes.

    The first `order` rows of U are the basis V. The others are its probes.

    Attributes:
        rows, columns: the place of each entry of A.
        given: A's entries, B and C, as `prepare` was given them.
        projected: their image. That of other values is found from their difference from these.
        overlaps: U U'.
        offset: what turns the shifted generator into A as the user writes it, on the diagonal.
        scaling, rates: as in `TwoSidedBasis`.
    """

    rows: AnyArray
    columns: AnyArray
    given: Model
    projected: Model
    U: AnyArray
    overlaps: AnyArray
    offset: AnyArray
    scaling: AnyArray
    rates: AnyArray
    order: int

    @staticmethod
    def of(system: System, compressor: Compressor) -> "Projection":
        """For a system as the user gave it, and the compressor of that system once checked."""
        scaling, (A, B, C), V, rates, probes = two_sided_basis(compressor)
        U = np.vstack([V, probes.reshape(-1, system.nodes)])
        return Projection(
            rows=row_indices(system.A).astype(np.int32),
            columns=system.A.indices.astype(np.int32),
            # JAX may share the memory of an array, and the caller may yet change the system.
            given=as_numpy(Model(system.A.data, system.B, system.C)),
            projected=Model(U @ (A @ U.T), U @ B, C @ U.T),
            U=U,
            overlaps=U @ U.T,
            offset=np.asarray(compressor.shift + bool(system.dt), float),
            scaling=scaling,
            rates=rates,
            order=len(V),
        )

    def retargeted(self, f: Objective, full: Sequence[DenseLike]) -> Objective:
        """f for other values of the large system. One that the basis cannot hold gives NaN."""
        full, k = self._checked(full), self.order
        A, B, C = image = self._image(full)
        errors = self._state_errors(lax.stop_gradient(image))
        trusted = one_or_nan(
            errors.max() <= _MOST_STATE_ERROR,
            "the system is too far from the problem's own for the basis that prepare made of that "
            "one, or it is not finite. Give it to prepare instead",
        )
        small = Model(A[:k, :k] + self.offset * jnp.eye(k), trusted * B[:k], C[:, :k])
        known = not any(map(is_traced, (*full, self.rows)))
        positive = self._is_positive(full) if known else f.positive
        return replace(retargeted(f, small), error=f.error + errors.prod(), positive=positive)

    def _checked(self, full: Sequence[DenseLike]) -> Model:
        expected = tuple(x.shape for x in self.given)
        found = tuple(np.shape(x) for x in full)
        if found != expected or any(map(jnp.iscomplexobj, full)):
            raise InputError(
                "a differentiable problem takes Model(values, B, C), with real values in the order "
                f"of system.A.data. Their shapes must be {expected}, not {found}"
            )
        return Model(*(jnp.asarray(x, float) for x in full))

    def _is_positive(self, full: Model) -> bool:
        values, B, C = as_numpy(full)
        edges = values[np.asarray(self.rows) != np.asarray(self.columns)]
        return bool(min(edges.min(initial=0), B.min(), C.min()) >= 0)

    def _image(self, full: Model) -> Model:
        values, B, C = (new - old for new, old in zip(full, self.given, strict=True))
        U, scaling = jnp.asarray(self.U), jnp.asarray(self.scaling)
        scaled = values * scaling[self.rows] / scaling[self.columns]

        # Reverse mode would otherwise keep `vector[columns]` for every vector.
        @jax.checkpoint
        def column(vector: Array) -> Array:
            products = scaled * vector[self.columns]
            return U @ jax.ops.segment_sum(
                products, self.rows, len(vector), indices_are_sorted=True
            )

        change = (
            lax.map(column, U, batch_size=_BATCH).T,
            U @ (scaling[:, None] * B),
            C / scaling @ U.T,
        )
        return Model(*map(jnp.add, self.projected, change))

    def _state_errors(self, image: Model) -> Array:
        """The estimated relative errors of x and of y in the basis, at the worst rate and port.

        The basis gives x = V'z, where (sI - V A V') z = V B. A probe g'(sI - A)^-1 turns the
        residual B - (sI - A) x into g'e, where e is the error of x. Its mean square is |e|^2.
        """
        k = self.order
        places = np.arange(k, len(self.U)).reshape(2, len(self.rates), -1)

        def worst(A: Array, B: Array, probes: np.ndarray) -> Array:
            pencils = self.rates[:, None, None] * self.overlaps[:, :k] - A[:, :k]
            z = solve(pencils[:, :k], B[:k])
            samples = jnp.take_along_axis(B - pencils @ z, probes[..., None], axis=1)
            error, size = (jnp.linalg.norm(x, axis=1) for x in (samples, z))
            return jnp.where(error == 0, 0.0, error / size).max()

        sides = zip((image, dual(image)), places, strict=True)
        return jnp.stack([worst(side.A, side.B, probes) for side, probes in sides])
