"""A floor under the H2 error of every stable model of an order. docs/mathematics.md has the proof.

The impulse response is the kernel of an operator whose squared singular values add up to the
squared H2 norm, and whose rank is the order. They come from two Gramians with a weight in time.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from jaxred.linalg.exponential import doubled, series_change
from jaxred.surrogate.compression import Surrogate
from jaxred.systems.model import Model, dual

# Times for each octave. A response that oscillates needs more than one that only decays.
_DENSITIES = (2, 4, 8, 16, 32)
# Two grids must agree to this share, and the floor is then rounded down by as much.
_AGREEMENT = 2e-3
# Of the norm: what rounding alone can add to the small singular values.
_ROUNDING = 1e-12
# The first time against the fastest rate, and the last against the slowest.
_FIRST, _LAST = 1e-3, 40.0
# In discrete time the sum has at most so many columns. Cutting it short only lowers the floor.
_MOST_COLUMNS = 8192


def floors(surrogate: Surrogate) -> np.ndarray:
    """Relative, by order from 0, and for the full system. The last holds for any higher order."""
    # The equivalent of a model in discrete time has its order and its error, so both bounds hold.
    found = _in_continuous_time(surrogate.form, surrogate.norm)
    if surrogate.time.discrete:
        found = np.maximum(
            found, tails(*map(_by_steps, (surrogate.native, dual(surrogate.native))))
        )
    relative = (1 - _AGREEMENT) * found / surrogate.norm
    return np.maximum((relative - surrogate.error) / (1 + surrogate.error) - _ROUNDING, 0)


def tails(reached: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """From factors of the two Gramians, the norm of the singular values past each order."""
    left, right = (la.qr(x.T, mode="r")[0][: len(x)] for x in (seen, reached))
    values = la.svdvals(left @ right.T)
    return np.sqrt(np.cumsum(np.pad(values, (0, len(seen) + 1 - len(values)))[::-1] ** 2))[::-1]


def _in_continuous_time(form: Model, norm: float) -> np.ndarray:
    columns: list[tuple[np.ndarray, np.ndarray]] = []
    if not np.triu(form.A, 1).any() and not any(x.imag.any() for x in form):
        form = Model(*(x.real for x in form))
    before = None
    for density in (1, *_DENSITIES):
        # Each grid has the times of the last, and those between.
        offsets = np.arange(density > 1, density, 2) / density
        columns += [x for offset in offsets for x in _ladder(form, offset)]
        reached, seen = (np.hstack(side) / density**0.5 for side in zip(*columns, strict=True))
        if density == 1:
            continue
        found = tails(reached, seen)
        doubt = np.inf if before is None else abs(found - before) + abs(found[0] / norm - 1) * found
        if np.all(doubt <= _AGREEMENT * found + 1e-9 * norm):
            break
        before = found
    return (
        np.where(doubt <= 0.1 * found, found - 2 * doubt, 0)
        if abs(found[0] / norm - 1) < 0.01
        else 0 * found
    )


def _ladder(form: Model, offset: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """exp(At) B and its dual at times that double, weighted for the trapezoid rule in log t."""
    (A, B, C), poles = form, np.diag(form.A)
    t, diagonal = _FIRST * 2**offset / abs(A).sum(1).max(), not np.triu(A, 1).any()

    def weight(t: float) -> float:
        return float(np.log(2) * np.sqrt(t / np.pi)) ** 0.5

    # All earlier times lie so close to zero that one, at their mean, stands for them.
    share, mean = (2**0.5 - 1) ** -0.5, t * (2**0.5 - 1) / (2**1.5 - 1)
    yield share * weight(t) * (B + mean * A @ B), share * weight(t) * (C + mean * C @ A).T
    change = series_change(t * A, terms=4)
    while t * abs(poles.real).min() < _LAST + len(A) * (not diagonal):
        if diagonal:
            decay = weight(t) * np.exp(t * poles)[:, None]
            yield decay * B, decay * C.T
        else:
            yield weight(t) * (B + change @ B), weight(t) * (C + C @ change).T
            change = doubled(change)
        t *= 2


def _by_steps(model: Model) -> np.ndarray:
    """The columns A^k B, each with the root of the weight binomial(2k, k) / 4^k."""
    (power, columns, _), m = model, model.B.shape[1]
    while 2 * columns.shape[1] <= _MOST_COLUMNS and abs(power).max() > 1e-16:
        columns, power = np.hstack([columns, power @ columns]), power @ power
    weights = np.cumprod(np.append(1, 1 - 0.5 / np.arange(1, columns.shape[1] // m)))
    return np.asarray(columns * np.repeat(np.sqrt(weights), m))


def floor_at(surrogate: Surrogate, order: int) -> float:
    return float(floors(surrogate)[min(order, len(surrogate.model.A))])
