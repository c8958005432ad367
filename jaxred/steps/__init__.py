"""Step rules for `Palm`. Any object with the two methods of `StepRule` is one."""

from jaxred.steps.adapters import Optax, StepRule
from jaxred.steps.adaptive import Adaptive
from jaxred.steps.blocks import Block, StepInfo
from jaxred.steps.certified import Certified
from jaxred.steps.lipschitz import Curvature, Paper, Spectral
from jaxred.steps.searching import Backtracking, BarzilaiBorwein, Inertial

__all__ = [
    "Adaptive",
    "Backtracking",
    "BarzilaiBorwein",
    "Block",
    "Certified",
    "Curvature",
    "Inertial",
    "Optax",
    "Paper",
    "Spectral",
    "StepInfo",
    "StepRule",
]
