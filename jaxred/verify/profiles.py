"""Performance profiles and data profiles, from the arrays of a race.

An instance is one problem with one start. A method has solved it once its loss f has made all but a
share `tolerance` of the fall from the start to the least loss known:
f <= least + tolerance (first - least). Both profiles are the share of instances that each method
has solved, against a cost. A data profile takes the cost as it is. A performance profile divides it
by the least cost at which any method solved that instance.
"""

from typing import NamedTuple

import numpy as np


class Profile(NamedTuple):
    """Step functions: `shares[m, k]` is what method m has solved at a cost of `grid[k]`."""

    grid: np.ndarray
    shares: np.ndarray


def costs_to_solve(
    losses: np.ndarray, costs: np.ndarray, known: np.ndarray | float, tolerance: float
) -> np.ndarray:
    """By instance and method, the cost at which it is first solved, or inf if it never is.

    Args:
        losses: by instance, method and iteration.
        costs: likewise.
        known: the least loss that is known from elsewhere, by instance, or inf.
        tolerance: the share of the fall that may be left.
    """
    first = np.fmax.reduce(losses[..., 0], 1)
    least = np.fmin(np.fmin.reduce(losses, (1, 2)), known)
    solved = losses <= (least + tolerance * (first - least))[:, None, None]
    return np.where(solved, costs, np.inf).min(2)


def data_profile(costs: np.ndarray) -> Profile:
    """From the costs to solve, by instance and method."""
    grid = np.unique(costs[costs < np.inf])
    return Profile(grid, (costs[..., None] <= grid).mean(0))


def performance_profile(costs: np.ndarray) -> Profile:
    """From the costs to solve, by instance and method."""
    least = costs.min(1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return data_profile(np.where((costs == least) & (least < np.inf), 1.0, costs / least))
