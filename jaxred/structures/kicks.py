"""Ways to leave a local minimum of a chart.

Most poor minima waste states: one is cut off, or so fast that it only passes its input on.
Neither recovers by descent, so a kick reopens edges and pulls rates back to the median.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxred.arrays import add_at, inverse, namespace
from jaxred.structures.weights import Weights
from jaxred.systems.model import Model


class _Kick(NamedTuple):
    """Sizes are in logarithms."""

    fresh: float = 0  # 1 leaves from the start, and 0 from the best point
    share: float = 0  # of the states that are touched
    states: float = 0  # how many more are touched, on average
    idlest: float = 0  # how many of the states that matter least are touched too
    depth: float = 0  # how far below its row's rate an edge may stay
    outlet: float = 0  # how much further, for an edge into a state that is not touched
    levelling: float = 0  # how far each rate moves towards the median
    noise: float = 0.6  # on each weight
    rate_noise: float = 0.6  # on each row as a whole


# Kicks from the best point are gentle: on generated networks, more noise only lengthened descents.
KICKS = np.array(
    [
        _Kick(idlest=2, depth=1.5, outlet=3, levelling=1.0, rate_noise=2.5),
        _Kick(share=0.5, depth=3, levelling=0.5),
        _Kick(share=1.0, fresh=1, noise=1.5, rate_noise=0),
        _Kick(states=3, depth=3, levelling=0.5),
        _Kick(share=1.0, depth=1, levelling=1.0),
    ]
)


def _idleness_rank(model: Model) -> Any:
    """0 for the state in which the signal spends least time on its way to the outputs."""
    resolvent = inverse(-model.A)
    dwell = (resolvent @ abs(model.B).sum(1)) * (abs(model.C).sum(0) @ resolvent)
    return dwell.argsort().argsort()


def kicked(weights: Weights, model: Model, best: Any, origin: Any, kind: Any, uniform: Any) -> Any:
    """Coordinates to restart from. `model` is the generator at `best`."""
    xp, r = namespace(best), weights.order
    kick = _Kick(*xp.asarray(KICKS)[kind])
    # A chart can have fewer coordinates than states, so numbers may have to serve twice.
    uniform = xp.resize(uniform, 2 * r + len(best))
    touched = uniform[:r] < kick.share + kick.states / r
    touched |= _idleness_rank(model) < kick.idlest
    noise = 12**0.5 * (uniform[r:] - 0.5)
    in_row = weights.row < r
    owner = xp.where(in_row, weights.row, weights.column)
    drained = add_at(owner, weights.drains * xp.exp(best), r)
    draining = weights.is_rate & (weights.enters + weights.drains != 0)
    reference = xp.where(draining, xp.log(drained + 1e-300)[owner], origin)
    depth = kick.depth + kick.outlet * ~touched[owner]
    base = xp.where(kick.fresh, origin, xp.maximum(best, reference - depth))
    rates = xp.log(-xp.diag(model.A))
    faster = kick.levelling * (xp.median(rates) - rates) + kick.rate_noise * noise[:r]
    # A state is sped up by all the weights of its row, or by a smaller capacity if it has one.
    speeds = in_row if weights.mirrors is None else -weights.divides
    moved = base + speeds * faster[owner] + kick.noise * noise[r:]
    touched = touched[owner] | (weights.is_rate & touched[xp.minimum(weights.column, r - 1)])
    return xp.where(touched, moved, best)
