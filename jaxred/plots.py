"""The report's plots, on matplotlib axes. Each takes optional axes and returns them."""

from jaxred.report.charts import convergence, frequency_response, lipschitz, step_response
from jaxred.report.drawing import network

__all__ = ["convergence", "frequency_response", "lipschitz", "network", "step_response"]
