"""What is minimised. Give one to `reduce(loss=)` or `problem.with_loss`."""

from typing import TYPE_CHECKING

from jaxred.exports import lazy_names

__all__ = ["H2", "LeastSquares", "Sampled", "Step", "Weighted"]

__getattr__ = lazy_names(
    __name__,
    {
        "frequency": ["Sampled", "Weighted"],
        "h2": ["H2"],
        "step": ["Step"],
        "sums": ["LeastSquares"],
    },
)

if TYPE_CHECKING:
    from jaxred.losses.frequency import Sampled, Weighted
    from jaxred.losses.h2 import H2
    from jaxred.losses.step import Step
    from jaxred.losses.sums import LeastSquares
