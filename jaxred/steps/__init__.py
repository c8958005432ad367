"""Step rules for `Palm`. Any object with the two methods of `StepRule` is one."""

from jaxred.methods.blocks import Block, StepInfo
from jaxred.steps.adapters import Optax, StepRule
from jaxred.steps.lipschitz import Curvature, Paper, Spectral
from jaxred.steps.searching import Backtracking, BarzilaiBorwein, Inertial

__all__ = [
    "Backtracking",
    "BarzilaiBorwein",
    "Block",
    "Curvature",
    "Inertial",
    "Optax",
    "Paper",
    "Spectral",
    "StepInfo",
    "StepRule",
]
