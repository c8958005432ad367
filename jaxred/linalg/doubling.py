"""Sylvester equations from matrix products, for stable matrices.

For any p > 0 let Ra = (pI - A)^-1 and U = 2p Ra - I, and likewise Rb and V from B. Then
A X + X B = Q is X = U X V - 2p Ra Q Rb. Smith's doubling sums that series, twice as many terms
at each step: X += U X V, U = U U, V = V V. The steps grow with the logarithm of the spread of the
rates, and not with the order. In discrete time the series needs no transform.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxred.arrays import inverse
from jaxred.trees import Module, replace

# The stored powers come in multiples of this, so that new systems share a compilation.
_POWERS_GRAIN = 16


def _most_steps(dtype: Any) -> int:
    """Powers that last longer belong to an eigenvalue within rounding of the boundary."""
    return int(jnp.finfo(dtype).nmant) - 2


def _size(matrix: Array) -> Array:
    return abs(matrix).max()


def central_rate(A: Array) -> Array:
    """A good p: the geometric mean of the states' extreme rates, whatever their units."""
    scale = _size(A)
    magnitudes = abs(A) / scale
    rates = jnp.sqrt((magnitudes * magnitudes.T).sum(1))
    return scale * jnp.sqrt(rates.max() * jnp.where(rates > 0, rates, jnp.inf).min())


class Series(Module):
    """A matrix made ready for doubling. Both sides of an equation must have the same p."""

    ratio: Inexact[Array, "n n"]  # U
    entry: Inexact[Array, "n n"] | None  # sqrt(2p) Ra; None in discrete time

    @staticmethod
    def continuous(A: Any, p: Any, xp: Any = jnp) -> "Series":
        identity = xp.eye(len(A), dtype=A.dtype)
        resolvent = inverse(identity - A / p)
        return Series(2 * resolvent - identity, xp.sqrt(2 / p) * resolvent)

    def transpose(self) -> "Series":
        return Series(self.ratio.T, None if self.entry is None else self.entry.T)

    def solve(self, right: "Series", Q: Array) -> Array:
        """X, or NaN if the powers do not die out: then a matrix is not stable."""
        X = -Q if self.entry is None or right.entry is None else -self.entry @ Q @ right.entry
        return _summed(X, self.ratio, right.ratio)

    def solve_symmetric(self, Q: Array) -> Array:
        """The same, with the adjoint of this matrix on the right. It saves a product a step."""
        X = -Q if self.entry is None else -self.entry @ Q @ self.entry.conj().T
        return _summed(X, self.ratio, None)

    def is_stable(self) -> Array:
        limit = _most_steps(self.ratio.dtype)
        power, _ = lax.while_loop(
            lambda s: (_size(s[0]) > 1e-9) & (s[1] < limit),
            lambda s: (s[0] @ s[0], s[1] + 1),
            (self.ratio, 0),
        )
        return _size(power) <= 1e-9


def _summed(X: Array, U: Array, V: Array | None) -> Array:
    limit, rounding = _most_steps(X.dtype), jnp.finfo(X.dtype).eps
    State = tuple[Array, Array, Any, Array, Array]

    def remainder(U: Array, V: Array | None) -> Array:
        return _size(U) * _size(U if V is None else V)

    def double(state: State) -> State:
        X, U, V, _, count = state
        term = U @ X @ (U.conj().T if V is None else V)
        X, U, V = X + term, U @ U, None if V is None else V @ V
        # The terms are tested entry by entry, so that a state in tiny units gets its own too.
        going = (remainder(U, V) > rounding / len(X)) | (abs(term) > 1e-3 * abs(X)).any()
        return X, U, V, going & (count < limit), count + 1

    first = (X, U, V, jnp.array(True), jnp.array(1))
    X, U, V, *_ = lax.while_loop(lambda state: state[3], double, first)
    return jnp.where(remainder(U, V) <= rounding, X, jnp.nan)


class Powers(Module):
    """A fixed matrix whose powers were found once, on the host. It is the left of an equation."""

    powers: Inexact[Array, "k n n"]  # U, U^2, U^4 and so on, then zeros
    steps: Any
    entry: Inexact[Array, "n n"] | None
    transposed: bool = False

    @staticmethod
    def of(series: Series) -> "Powers":
        powers: list[Any] = []
        power = np.asarray(series.ratio)
        while not powers or (abs(power).max() > 1e-18 and len(powers) < 64):
            powers.append(power)
            power = power @ power
            # Subnormal numbers would slow the products a hundredfold.
            power[abs(power) < 1e-150] = 0
        stack: Any = np.pad(powers, ((0, -len(powers) % _POWERS_GRAIN), (0, 0), (0, 0)))
        return Powers(stack, np.int64(len(powers)), series.entry)

    def transpose(self) -> "Powers":
        return replace(self, transposed=not self.transposed)

    def solve(self, right: Series, Q: Array) -> Array:
        # The large matrix is never transposed in memory: the small ones are.
        def product(large: Array, X: Array, small: Array) -> Array:
            return small @ X @ large if self.transposed else large @ X @ small

        if self.transposed:
            Q, right = Q.T, right.transpose()
        X = (
            -Q
            if self.entry is None or right.entry is None
            else -product(self.entry, Q, right.entry)
        )
        powers = jnp.asarray(self.powers)

        def double(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            X, V = state
            return X + product(powers[k], X, V), V @ V

        # Once these powers have died out, those of a stable right side can add nothing.
        X = lax.fori_loop(0, self.steps, double, (X, right.ratio))[0]
        return X.T if self.transposed else X
