"""`Chart.disturb`: the random changes, called kicks, by which a restart leaves a local minimum.

Most poor minima waste states: one is cut off, or is so fast that it only passes its input on.
Neither recovers by descent. So a kick picks some states, and for those it reopens weak edges, pulls
their rates towards the median, and adds noise.
"""

from typing import NamedTuple

import numpy as np

from jaxred.arrays import add_at, inverse, namespace
from jaxred.structures.weights import Weights
from jaxred.systems.model import Model
from jaxred.typing import AnyArray, Count


class _Kick(NamedTuple):
    """One kind of kick. The depths and the noises are in logarithms."""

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


def _idleness_rank(model: Model) -> AnyArray:
    """The rank of each state by the time that the signal spends in it. The least is 0."""
    resolvent = inverse(-model.A)
    dwell = (resolvent @ abs(model.B).sum(1)) * (abs(model.C).sum(0) @ resolvent)
    return dwell.argsort().argsort()


def kicked(
    weights: Weights, model: Model, best: AnyArray, origin: AnyArray, kind: Count, uniform: AnyArray
) -> AnyArray:
    """The coordinates after a kick.

    Args:
        weights: the chart's.
        model: the generator at `best`, in the chart's units.
        best: the coordinates of the best model so far.
        origin: those of the start.
        kind: a row of `KICKS`.
        uniform: random numbers between 0 and 1.
    """
    xp, r = namespace(best), weights.order
    kick = _Kick(*xp.asarray(KICKS)[kind])
    # A chart can have fewer coordinates than states, so numbers may have to serve twice.
    uniform = xp.resize(uniform, 2 * r + len(best))
    touched = uniform[:r] < kick.share + kick.states / r
    touched |= _idleness_rank(model) < kick.idlest
    noise = 12**0.5 * (uniform[r:] - 0.5)  # with a variance of 1
    state_noise, weight_noise = noise[:r], noise[r:]

    # Each weight belongs to a state: that of its row, or for an entry of C, that of its column.
    in_row = weights.row < r
    owner = xp.where(in_row, weights.row, weights.column)

    # Reopen: raise an edge or a leak to within `depth` of its row's rate, and a port to within
    # `depth` of its value at the start.
    drained = add_at(owner, weights.drains * xp.exp(best), r)
    draining = weights.is_rate & (weights.enters + weights.drains != 0)
    reference = xp.where(draining, xp.log(drained + 1e-300)[owner], origin)
    depth = kick.depth + kick.outlet * ~touched[owner]
    base = xp.where(kick.fresh, origin, xp.maximum(best, reference - depth))

    # Level: a state is sped up by all the weights of its row, or by a smaller capacity if it has
    # one.
    rates = xp.log(-xp.diag(model.A))
    faster = kick.levelling * (xp.median(rates) - rates) + kick.rate_noise * state_noise
    speeds = in_row if weights.mirrors is None else -weights.divides
    moved = base + speeds * faster[owner] + kick.noise * weight_noise

    # The weights of touched states move, and so do the edges that leave them.
    leaves_touched = weights.is_rate & touched[xp.minimum(weights.column, r - 1)]
    return xp.where(touched[owner] | leaves_touched, moved, best)
