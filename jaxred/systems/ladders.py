"""An impedance of one port, as a Foster sum or as a Cauer ladder.

A Foster sum has the step response sum R (1 - exp(-t / tau)). A Cauer ladder is a row of resistors
with a capacitor at each node. Only the ladder may be joined to a further network at its end.
"""

import decimal
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from jaxred.systems.model import Model
from jaxred.systems.smoothing import foster_rises, thinned

# The continued fraction cancels about as many digits as the time constants span, at each stage.
_DIGITS = 600
# Terms are merged while the root-mean-square relative error at the points grows by less than this
# factor, plus the second number.
_UNNOTICED, _ROUNDING = 1.1, 1e-6
# The share by which splitting a capacitor may move the response. Less would make the model stiffer.
_SPLIT = 3e-4


def foster_terms(model: Model, capacities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R and the time constants of Z(t) = sum R (1 - exp(-t / tau)), for a reciprocal model."""
    roots = np.sqrt(capacities)
    # The inverse keeps the digits of the slow terms, which carry most of the resistance.
    inverse = np.linalg.inv(-model.A) * roots[:, None] / roots
    constants, V = np.linalg.eigh((inverse + inverse.T) / 2)
    return (model.C[0] / roots @ V) * (model.B[:, 0] * roots @ V) * constants, constants


def needed_terms(
    resistances: np.ndarray, constants: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Foster terms with rising constants, merged wherever the points cannot tell the difference.

    A term that is tiny, or nearly repeats another, puts a huge capacity into the Cauer ladder. That
    does not show at the port, but would cut the port off from a heat sink.
    """
    times, values = thinned(points)

    def misfit(terms: np.ndarray) -> float:
        return float(np.sqrt(np.mean((foster_rises(times, terms[1]) @ terms[0] / values - 1) ** 2)))

    terms = np.array([resistances, constants])
    terms = np.maximum(terms, 1e-15 * terms.max(1, keepdims=True))
    allowed = _UNNOTICED * misfit(terms) + _ROUNDING
    while terms.shape[1] > 1 and misfit(fewer := min(_mergers(terms), key=misfit)) <= allowed:
        terms = fewer
    return terms[0], terms[1]


def _mergers(terms: np.ndarray) -> Iterator[np.ndarray]:
    """The ways to make one term of two neighbours. Each keeps the sum of the resistances."""
    for k in range(terms.shape[1] - 1):
        resistances, constants = terms[:, k : k + 2]
        for constant in (*constants, np.exp(np.average(np.log(constants), weights=resistances))):
            merged = np.delete(terms, k, axis=1)
            merged[:, k] = resistances.sum(), constant
            yield merged


def lengthened(
    capacities: np.ndarray, series: np.ndarray, nodes: int, least_value: float
) -> tuple[np.ndarray, np.ndarray]:
    """A ladder with so many nodes and all but the same response, where that is above `least_value`.

    The first capacitor is split into equal parts, with tiny resistors between them.
    """
    added = nodes - len(capacities)
    between = np.full(added, _SPLIT * min(least_value, series[0]) / max(added, 1))
    return (
        np.append(np.full(added + 1, capacities[0] / (added + 1)), capacities[1:]),
        np.concatenate([between, series[:1] - between.sum(), series[1:]]),
    )


def cauer_ladder(resistances: np.ndarray, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The capacity of each node from the port on, and the resistance from it to the next."""
    with decimal.localcontext(prec=_DIGITS):
        # Z = top / bottom, as polynomials in s with the highest power first.
        top, bottom = np.array([], object), np.array([Decimal(1)])
        for R, tau in zip(map(Decimal, resistances), map(Decimal, constants), strict=True):
            top = tau * np.append(top, 0) + np.append(0, top) + R * bottom
            bottom = tau * np.append(bottom, 0) + np.append(0, bottom)
        stages = []
        while len(top):
            capacity = bottom[0] / top[0]
            bottom = (bottom - capacity * np.append(top, 0))[1:]
            resistance = top[0] / bottom[0]
            top = (top - resistance * bottom)[1:]
            stages.append((capacity, resistance))
    capacities, series = np.array(stages, float).T
    return capacities, series


def ladder_conductances(series: np.ndarray) -> np.ndarray:
    """-K, for a ladder whose last resistor ends at the reference."""
    inner = np.diag(1 / series[:-1], 1)
    return inner + inner.T - np.diag(1 / series + np.append(0, 1 / series[:-1]))
