"""The start for a matrix of curves: a Cauer ladder for each source, all faintly joined."""

import numpy as np

from jaxred.structures.rc_network import RcNetwork
from jaxred.systems.ladders import cauer_ladder
from jaxred.systems.smoothing import foster_rises, thinned

# A joint begins at this share of the weaker of the two rungs' own conductances.
_FAINT = 1e-2
# A ladder's time constants span the times at which its curve has these shares of its end. Both
# these and the joints were chosen on generated networks.
_SPANNED = 0.1, 0.8
# Heat reaches the further sources through these many, so the joints grow only as the ports do.
_NEIGHBOURS = 4
# Each Foster term begins with at least this share of the curve's value at its time constant.
_LEAST_TERM = 0.05


def _ladder(points: np.ndarray, rungs: int) -> tuple[np.ndarray, np.ndarray]:
    """The capacities and the resistances of a ladder whose response is near a curve."""
    from scipy.optimize import nnls

    times, values = thinned(points)
    fastest, slowest = (times[np.argmax(values >= x * values[-1])] for x in _SPANNED)
    constants = np.geomspace(max(slowest, 2.0 ** (rungs - 1) * fastest), fastest, rungs)
    resistances = nnls(foster_rises(times, constants) / values[:, None], np.ones(len(times)))[0]
    least = _LEAST_TERM * np.interp(constants, times, values)
    return cauer_ladder(np.maximum(resistances, least), constants)


def _nearest(gains: np.ndarray) -> np.ndarray:
    """A symmetric mask of the pairs in which one source is among the other's most coupled."""
    own = np.sqrt(np.diag(gains))
    ranks = np.argsort(np.argsort(-gains / np.outer(own, own), axis=1), axis=1)
    return np.asarray((ranks <= _NEIGHBOURS) | (ranks.T <= _NEIGHBOURS))


def joined_ladders(
    own_curves: list[np.ndarray], gains: np.ndarray, order: int
) -> tuple[RcNetwork, np.ndarray, np.ndarray]:
    """The network; and for each state, its port and how many rungs it lies from that port's pin.

    A sensor is one state. The other states are shared out evenly among the sources. Only the last
    rung of a ladder and the sensors lose heat to the reference.

    Args:
        own_curves: the times and the values of each source's own curve.
        gains: the steady state, by output and input.
    """
    m, sensors = len(own_curves), len(gains) - len(own_curves)
    lengths = [len(part) for part in np.array_split(np.arange(order - sensors), m)]
    ladders = [_ladder(points, rungs) for points, rungs in zip(own_curves, lengths, strict=True)]
    capacities, resistances = map(np.concatenate, zip(*ladders, strict=True))
    # A sensor begins as a typical rung.
    capacities, resistances = (
        np.append(x, np.full(sensors, np.median(x))) for x in (capacities, resistances)
    )
    lengths += [1] * sensors
    ports = np.repeat(np.arange(m + sensors), lengths)
    rungs = np.concatenate([np.arange(length) for length in lengths])
    from_end = np.array(lengths)[ports] - 1 - rungs

    # The last rungs are all joined. The others are joined to those at about the same depth in the
    # nearest ladders, and a sensor is joined to every rung.
    is_sensor, is_last = ports >= m, from_end == 0
    near = np.pad(_nearest(gains[:m]), (0, sensors))[np.ix_(ports, ports)]
    joined = near & (abs(from_end[:, None] - from_end) <= 1)
    joined |= (is_last[:, None] & is_last) | is_sensor[:, None] | is_sensor
    joints = _FAINT * joined / np.maximum.outer(resistances, resistances)
    conductances = np.pad(joints, ((0, 0), (0, 1)))
    following = np.where(from_end > 0, np.arange(order) + 1, order)
    conductances[np.arange(order), following] = np.where(is_sensor, _FAINT, 1) / resistances
    capacities[is_sensor] *= _FAINT
    pins = np.eye(order)[rungs == 0]
    return RcNetwork.of(conductances[None], capacities, pins[:m].T, pins, np.ones(1)), ports, rungs
