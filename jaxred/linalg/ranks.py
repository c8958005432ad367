"""Sums over the nodes, for code that runs both in one process and on several that share them."""

from typing import Any

import numpy as np


class Ranks:
    """One process that holds every node. With several, all must make the same calls."""

    def sum(self, part: Any) -> Any:
        return part

    def max(self, part: Any) -> Any:
        return part

    def before(self, count: int) -> int:
        """The sum over the processes that come earlier."""
        return 0

    def norms(self, columns: np.ndarray) -> Any:
        """Of each column, or of a vector."""
        return np.sqrt(self.sum(np.einsum("i...,i...->...", columns, columns)))


ALONE = Ranks()
