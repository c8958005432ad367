"""The start for a matrix of curves: a Cauer ladder for each source, all faintly joined."""

import numpy as np

from jaxred.structures.rc_network import RcNetwork
from jaxred.systems.ladders import cauer_ladder
from jaxred.systems.smoothing import foster_rises, thinned

# A joint begins at this share of the weaker of the two rungs' own conductances.
_FAINT = 1e-2
# A ladder's slowest time constant is the time at which its curve has this share of its end.
_RISEN = 0.8
# Each Foster term begins with at least this share of the curve's value at its time constant.
_LEAST_TERM = 0.05


def _ladder(points: np.ndarray, rungs: int) -> tuple[np.ndarray, np.ndarray]:
    """The capacities and resistances of a ladder near a curve. Its time constants are spread evenly
    in logarithms."""
    from scipy.optimize import nnls

    times, values = thinned(points)
    slowest = max(times[np.argmax(values >= _RISEN * values[-1])], 2.0**rungs * times[0])
    constants = np.geomspace(slowest, times[0], rungs)
    resistances = nnls(foster_rises(times, constants) / values[:, None], np.ones(len(times)))[0]
    least = _LEAST_TERM * np.interp(constants, times, values)
    return cauer_ladder(np.maximum(resistances, least), constants)


def joined_ladders(
    own_curves: list[np.ndarray], sensors: int, order: int
) -> tuple[RcNetwork, np.ndarray, np.ndarray]:
    """The network; and for each state, its port and how many rungs it lies from that port's pin.

    A sensor is one state. The other states are shared out evenly among the sources. Only the last
    rung of a ladder and the sensors lose heat to the reference.
    """
    m = len(own_curves)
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

    # Rungs are joined to those at the same depth in other ladders, and sensors to all rungs.
    is_sensor = ports >= m
    joined = (from_end[:, None] == from_end) | is_sensor[:, None] | is_sensor
    joints = _FAINT * joined / np.maximum.outer(resistances, resistances)
    conductances = np.pad(joints, ((0, 0), (0, 1)))
    following = np.where(from_end > 0, np.arange(order) + 1, order)
    conductances[np.arange(order), following] = np.where(is_sensor, _FAINT, 1) / resistances
    capacities[is_sensor] *= _FAINT
    pins = np.eye(order)[rungs == 0]
    return RcNetwork.of(conductances[None], capacities, pins[:m].T, pins, np.ones(1)), ports, rungs
