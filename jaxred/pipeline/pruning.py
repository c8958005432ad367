"""Dropping the edges that a fit has all but removed, when its model is delivered.

A fit works in the logarithms of the weights, so it can make an edge tiny but never zero.
"""

from collections.abc import Callable

import numpy as np

from jaxred.start.aggregation import Start
from jaxred.structures.model_class import EXACT, ModelClass, mismatch
from jaxred.systems.model import Model, off_diagonal

# An edge below this share of its starting weight is dead, if dropping it costs less than as much.
_DEAD = 1e-3
# At most so many groups of edges are tried, since each costs an evaluation of the loss.
_MOST_GROUPS = 48


def without_dead_edges(
    model_class: ModelClass, start: Start, model: Model, score: Callable[[Model], float]
) -> Model:
    """Set to zero the edges that have become tiny, where that keeps the score and the invariant.

    Args:
        start: gives the weight that each edge had before the fit.
        model: the fitted generator.
        score: of a generator. The lower is the better.
    """
    before = off_diagonal(start.model.A)
    share = np.divide(model.A, before, np.full_like(before, np.inf), where=before > 0)
    candidates = np.argsort(share, axis=None)[: np.count_nonzero(share < _DEAD)]
    if len(candidates) == 0:
        return model
    reached = score(model)
    allowed_score = reached + _DEAD * abs(reached)
    allowed_mismatch = max(mismatch(model_class, model), EXACT / 10)
    # A faint edge can still matter, so groups that do harm are halved, within a fixed budget.
    groups = [candidates]
    for _ in range(_MOST_GROUPS):
        if not groups:
            break
        edges = groups.pop(0)
        mask = np.isin(np.arange(before.size), edges).reshape(before.shape)
        if (pruned := model_class.pruned(start, model, mask)) is None:
            break
        if score(pruned) <= allowed_score and mismatch(model_class, pruned) <= allowed_mismatch:
            model = pruned
        elif len(edges) > 1:
            groups += np.array_split(edges, 2)
    return model
