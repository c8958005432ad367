"""Another place to descend from, for ports that measure where they drive: a ladder behind each.

Such a response decays on many time scales, and k of them need k states in a row. Descent from the
clusters often cuts a state off instead, and a restart seldom connects it again. This start puts the
states in rows from the beginning, along paths of the pattern.
"""

import numpy as np

from jaxred.arrays import eigenpairs
from jaxred.linalg.paths import disjoint_paths
from jaxred.surrogate.balanced import truncations
from jaxred.systems.ladders import cauer_ladder, ladder_conductances
from jaxred.systems.model import Model, off_diagonal

# The edges and leaks off the ladders, as a share of the slower of the rates that they join.
_WEAK = 1e-4
# Each port costs a balanced truncation, and with many of them the ladders are too short to matter.
_MOST_PORTS, _LEAST_RUNGS = 4, 3


def ladders(system: Model, pattern: Model) -> Model | None:
    """A model on the pattern with a Cauer ladder behind each port, and all else weak.

    It is None unless the response of each port to itself is that of an RC network.
    """
    r, heads = len(pattern.A), np.flatnonzero(pattern.B.any(1) & pattern.C.any(0))
    if not 0 < len(heads) <= min(_MOST_PORTS, r / _LEAST_RUNGS):
        return None
    ends = [(np.arange(r) == state, ~np.isin(np.arange(r), heads)) for state in heads]
    paths = disjoint_paths(pattern.A & pattern.A.T, ends, [r / len(heads)] * len(heads))
    A, gains = np.zeros((r, r)), np.ones(r)
    for head, path in zip(heads, paths, strict=True):
        B, C = system.B @ pattern.B[head, : system.B.shape[1]], pattern.C[:, head] @ system.C
        if not path or (found := _ladder(Model(system.A, B[:, None], C[None]), len(path))) is None:
            return None
        rungs = path[: len(found[0])]
        A[np.ix_(rungs, rungs)], gains[head] = found
    rates = np.where(np.diag(A) < 0, -np.diag(A), abs(A).max())
    weak = _WEAK * np.minimum.outer(rates, rates) * pattern.A
    leaks = np.where(np.diag(A) < 0, -A.sum(1), rates).clip(0) + np.diag(weak)
    edges = off_diagonal(np.maximum(A, weak))
    sizes = np.where(np.isin(np.arange(r), heads), 1, _WEAK)
    B = pattern.B * (sizes / np.maximum(pattern.B.sum(1), 1))[:, None]
    return Model(edges - np.diag(edges.sum(1) + leaks), B, pattern.C * sizes * gains)


def _ladder(port: Model, order: int) -> tuple[np.ndarray, float] | None:
    """The A of a Cauer ladder for the balanced truncation, and its response at time zero."""
    if not port.C @ port.B > 0:
        return None
    A, B, C = truncations(port)(order, 1e-12)[0]
    poles, V = eigenpairs(A)
    residues = (C @ V)[0] * np.linalg.solve(V, B)[:, 0]
    if np.iscomplexobj(poles) or not (poles < 0).all() or not (residues > 0).all():
        return None
    capacities, series = cauer_ladder(-residues / poles, -1 / poles)
    return ladder_conductances(series) / capacities[:, None], 1 / capacities[0]
