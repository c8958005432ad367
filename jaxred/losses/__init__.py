"""What is minimised. Give one to `reduce(loss=)` or `problem.with_loss`."""

from jaxred.exports import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__, __file__)
