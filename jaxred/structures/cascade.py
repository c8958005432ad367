"""Another place to descend from, for responses that are delayed pulses: long chains of states.

A positive model can sharpen a pulse only by passing it through many states in turn: with k states,
the variance of its time is at least 1/k of the squared mean (Aldous and Shepp). Aggregation sends
the pulse along the shortest way, and descent seldom finds the detours that would lengthen it. So
this lays a long path through the pattern for each pulse, and makes every other edge weak.
"""

from typing import NamedTuple

import numpy as np

from jaxred.linalg.paths import disjoint_paths
from jaxred.structures.chart import Chart
from jaxred.surrogate.quadrature import Grid
from jaxred.systems.model import Model, dual

# The weights off the chains, as a share of those on them.
_WEAK = 0.01
# How many times the least length to ask for. The spare states shape the pulse.
_SPARE = 8
# A response counts if it has this share of the largest one's squared H2 norm.
_STRONG = 0.01
# It is a pulse if its variance over its squared mean is below this. A single state has 1.
_SHARP = 0.8


class _Pulse(NamedTuple):
    """The impulse response from one input to one output, as a distribution over time."""

    input: int
    output: int
    area: float
    mean: float
    least_states: float  # the squared mean over the variance


def cascade(chart: Chart, grid: Grid, system: Model, pattern: Model) -> np.ndarray | None:
    """Coordinates with a chain for each strong response that is a pulse, or None if none is.

    Args:
        chart: whose coordinates are wanted.
        grid: gives the energy of the response from each input to each output.
        system: the surrogate, as a generator.
        pattern: masks of the entries that the chains may use.
    """
    energy = (abs(grid.weights[:, None, None] * grid.response) ** 2).sum(0)
    if chart.transposed:
        energy, system, pattern = energy.T, dual(system), dual(pattern)
    pulses = _strong_pulses(system, energy)
    paths = disjoint_paths(
        pattern.A,
        [(pattern.B[:, pulse.input], pattern.C[pulse.output]) for pulse in pulses],
        [_SPARE * pulse.least_states for pulse in pulses],
    )
    chains = [(pulse, path) for pulse, path in zip(pulses, paths, strict=True) if len(path) > 1]
    return _coordinates(chart, chains) if chains else None


def _coordinates(chart: Chart, chains: list[tuple[_Pulse, list[int]]]) -> np.ndarray:
    """Coordinates in which each chain has equal rates, and about its pulse's area and mean."""
    weights, r = chart.weights, len(chart.units)
    p, m = len(weights.divisors) - r, weights.width - r
    rates = np.full(r + p, max(len(path) / pulse.mean for pulse, path in chains))
    shares = np.full((r + p, r + m), _WEAK)
    shares[range(r), range(r)] = 1
    for pulse, path in chains:
        rates[path] = len(path) / pulse.mean
        # Only the first state needs its leak: the others are drained by the edge that feeds them.
        shares[path[1:], path[1:]] = _WEAK
        shares[[*path, r + pulse.output], [r + pulse.input, *path]] = 1
    sizes = np.where(
        weights.is_rate | (weights.drains > 0), np.log(rates[weights.row]), chart.typical
    )
    for pulse, path in chains:
        inflow = sizes[(weights.row == path[0]) & (weights.column == r + pulse.input)]
        sizes[weights.row == r + pulse.output] = np.log(pulse.area * rates[path[0]]) - inflow
    return sizes + np.log(shares[weights.row, weights.column])


def _strong_pulses(system: Model, energy: np.ndarray) -> list[_Pulse]:
    """The strongest responses, no two with a port in common, that are sharper than one state's.

    The integral of t^k g(t) is k! C (-A)^-(k+1) B. Those for k = 0, 1 and 2 give the area, the mean
    and the variance.
    """
    states, moments = system.B, []
    for _ in range(3):
        states = np.linalg.solve(-system.A, states)
        moments.append(system.C @ states)
    pulses, left = [], energy.copy()
    while left.max() > _STRONG * energy.max():
        output, source = map(int, np.unravel_index(left.argmax(), left.shape))
        left[output] = left[:, source] = 0
        area, first, second = (moment[output, source] for moment in moments)
        if area > 0 and first > 0:
            mean = first / area
            spread = 2 * (second / first) / mean - 1
            if 0 < spread < _SHARP:
                pulses.append(_Pulse(source, output, area, mean, 1 / spread))
    return pulses
