"""An impedance of one port, as a Foster sum or as a Cauer ladder."""

import decimal
from decimal import Decimal

import numpy as np

from jaxred.systems.model import Model

# The continued fraction cancels about as many digits as the time constants span, at each stage.
_DIGITS = 600


def foster_terms(model: Model, capacities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R and the time constants of Z(t) = sum R (1 - exp(-t / tau)), for a reciprocal model."""
    roots = np.sqrt(capacities)
    # The inverse keeps the digits of the slow terms, which carry most of the resistance.
    inverse = np.linalg.inv(-model.A) * roots[:, None] / roots
    constants, V = np.linalg.eigh((inverse + inverse.T) / 2)
    return (model.C[0] / roots @ V) * (model.B[:, 0] * roots @ V) * constants, constants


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
