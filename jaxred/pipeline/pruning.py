"""Dropping the edges that a fit has all but removed."""

from collections.abc import Callable

import numpy as np

from jaxred.start.aggregation import Start
from jaxred.structures.model_class import EXACT, ModelClass, mismatch
from jaxred.systems.model import Model, off_diagonal

# An edge below this share of its starting weight is dead, if dropping it costs less than as much.
_DEAD = 1e-3
_MOST_TRIALS = 48


def without_dead_edges(
    model_class: ModelClass, start: Start, model: Model, score: Callable[[Model], float]
) -> Model:
    """Set to zero the edges that the fit has all but removed; logarithms never get there."""
    before = off_diagonal(start.model.A)
    share = np.divide(model.A, before, np.full_like(before, np.inf), where=before > 0)
    candidates = np.argsort(share, axis=None)[: np.count_nonzero(share < _DEAD)]
    if len(candidates) == 0:
        return model
    allowed_score = (reached := score(model)) + _DEAD * abs(reached)
    allowed_mismatch = max(mismatch(model_class, model), EXACT / 10)
    # A faint edge can still matter, so groups that do harm are halved, within a fixed budget.
    groups = [candidates]
    for _ in range(_MOST_TRIALS):
        if not groups:
            break
        edges = groups.pop(0)
        trial = model_class.pruned(
            start, model, np.isin(np.arange(before.size), edges).reshape(before.shape)
        )
        if trial is None:
            break
        if score(trial) <= allowed_score and mismatch(model_class, trial) <= allowed_mismatch:
            model = trial
        elif len(edges) > 1:
            groups += np.array_split(edges, 2)
    return model
