"""The report's plots, on matplotlib axes. Each takes optional axes and returns them."""

from jaxred.report.charts import (
    convergence,
    frequency_response,
    impedance,
    lipschitz,
    parameter_error,
    probabilities,
    step_error,
    step_response,
    tracked_states,
)
from jaxred.report.drawing import network
from jaxred.report.races import performance_profile, race_bands

__all__ = [
    "convergence",
    "frequency_response",
    "impedance",
    "lipschitz",
    "network",
    "parameter_error",
    "performance_profile",
    "probabilities",
    "race_bands",
    "step_error",
    "step_response",
    "tracked_states",
]
