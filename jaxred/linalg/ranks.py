"""Sums over the nodes, for code that runs both in one process and on several that share the nodes.

Such code works on its own rows of each array, and passes every partial sum through a `Ranks`. The
class here is for one process. `distributed.job.Job` is the same over MPI.
"""

from typing import TypeVar

import numpy as np

Part = TypeVar("Part", bound=float | np.number | np.ndarray)
"""What one process adds to a sum: a number or an array."""


class Ranks:
    """The processes that share the nodes. All must make the same calls, in the same order."""

    def sum(self, part: Part) -> Part:
        """The sum, entry by entry, of what each process passes."""
        return part

    def max(self, part: Part) -> Part:
        """The maximum, entry by entry, of what each process passes."""
        return part

    def before(self, count: int) -> int:
        """The sum of `count` over the processes that come before this one."""
        return 0

    def norms(self, columns: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each column, or of a vector, over the rows of all processes."""
        return np.sqrt(self.sum(np.einsum("i...,i...->...", columns, columns)))


ALONE = Ranks()
