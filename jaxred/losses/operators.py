"""The large matrix of the objective, in its two forms: a dense surrogate or the sparse original.

Both solve A X + X Ar' = Q and, with `transpose`, A'Y + Y Ar = Q.
"""

import threading
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxred.linalg.coupled import CoupledSolver
from jaxred.linalg.doubling import Powers, Series, central_rate
from jaxred.linalg.equations import sylvester
from jaxred.systems.time_domain import Time
from jaxred.trees import Module, static


class Factors(NamedTuple):
    """A model's A, made ready for its own equations and for those with the large matrix."""

    own: Series
    partner: Series | None


def own_series(Ar: Array, time: Time) -> Series:
    """With a p of its own, so that the test of stability does not depend on the full system."""
    Ar = lax.stop_gradient(Ar)
    return Series.of(Ar, None if time.discrete else central_rate(Ar))


class DenseOperator(Module):
    """Solves with a surrogate whose powers were found once, on the host."""

    powers: Powers
    rate: Any  # the p of doubling; None in discrete time

    @staticmethod
    def of(A: Any, rate: Any) -> "DenseOperator":
        series = Series.of(A, rate)
        return DenseOperator(Powers.of(series), rate)

    def partner(self, Ar: Array) -> Series:
        Ar = lax.stop_gradient(Ar)
        return Series.of(Ar, self.rate)

    def solve(self, A: Array, Ar: Array, factors: Any, Q: Array, transpose: bool) -> Array:
        discrete = self.rate is None
        if transpose:
            return sylvester(A.T, Ar, Q, self.powers.transpose(), factors.partner, discrete)
        return sylvester(A, Ar.T, Q, self.powers, factors.partner.transpose(), discrete)

    def outer(self, Y: Array, X: Array) -> Array:
        return Y @ X.T


class SparseOperator(Module):
    """Solves with the full matrix on the host. There, A is the vector of its stored entries."""

    rows: Int[Array, " nonzeros"]
    columns: Int[Array, " nonzeros"]
    solver: Any = static(default=None)

    def partner(self, Ar: Array) -> None:
        return None

    def solve(self, A: Array, Ar: Array, factors: Factors, Q: Array, transpose: bool) -> Array:
        into, out_of = (self.columns, self.rows) if transpose else (self.rows, self.columns)

        def apply(X: Array) -> Array:
            product = jax.ops.segment_sum(A[:, None] * X[out_of], into, len(X))
            return product + X @ (Ar if transpose else Ar.T)

        # The host's solves can fail for a model that is not stable. It gets NaN, and returns it.
        small = jnp.where(factors.own.is_stable(), Ar, jnp.nan)

        def on_host(flag: bool, _: Any, rhs: Array) -> Array:
            # Callbacks run in a thread where x64 may be off, and would then be handed float32.
            # Pairs of 32-bit words pass through unharmed.
            words = [lax.bitcast_convert_type(x, jnp.uint32) for x in (A, small, rhs)]
            result = jax.pure_callback(
                partial(_host_solve, self.solver, flag),
                jax.ShapeDtypeStruct((*rhs.shape, 2), jnp.uint32),
                self.rows,
                self.columns,
                *words,
                vmap_method="sequential",
            )
            return lax.bitcast_convert_type(result, jnp.float64)

        return lax.custom_linear_solve(
            apply, Q, partial(on_host, transpose), partial(on_host, not transpose)
        )

    def outer(self, Y: Float[Array, "n r"], X: Float[Array, "n r"]) -> Float[Array, " nonzeros"]:
        """Y X' at the stored entries only."""
        return (Y[self.rows] * X[self.columns]).sum(1)


# The matrix reaches the callback as data, so that a new system needs no new compilation.
# The factorisations must then live outside the pytree: those of the latest system are kept.
_latest: list[tuple[Any, list[np.ndarray], CoupledSolver]] = []
_lock = threading.Lock()


def release_factorizations() -> None:
    with _lock:
        _latest.clear()


def _host_solve(solver: Any, transpose: bool, rows: Any, columns: Any, *words: Any) -> np.ndarray:
    values, Ar, Q = (np.ascontiguousarray(x).view(np.float64)[..., 0] for x in words)
    entries = [values, np.asarray(rows), np.asarray(columns)]
    with _lock:
        if not any(
            used == solver
            and known.resolvent.A.shape[0] == len(Q)
            and all(map(np.array_equal, stored, entries))
            for used, stored, known in _latest
        ):
            entries = [part.copy() for part in entries]
            A = sp.csr_array((entries[0], tuple(entries[1:])), shape=(len(Q), len(Q)))
            _latest[:] = [(solver, entries, CoupledSolver(A, solver))]
        X = _latest[0][2].solve(Ar, Q, transpose)
    return np.ascontiguousarray(X)[..., None].view(np.uint32)
