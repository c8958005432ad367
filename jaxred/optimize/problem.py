"""Everything that a method needs, as one pytree."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxred.h2.cost import Objective
from jaxred.h2.jaxtools import pytree
from jaxred.optimize.chart import Chart
from jaxred.optimize.feasible import Perron
from jaxred.surrogate.quadrature import Grid
from jaxred.systems.model import Model


@pytree
class Problem:
    """A reduction problem, made by `prepare`. With a shift, all of it is of A - shift I.

    Attributes:
        objective: the paper's f.
        start: the starting model.
        pattern: masks of the entries that may be nonzero.
        norm: the H2 norm of the full system.
        shift: what was subtracted from the diagonal of A.

    The other fields serve the methods, and may change between releases.
    """

    objective: Objective
    start: Model
    pattern: Model
    norm: Any
    shift: Any
    box_center: Any
    perron: Perron
    grid: Grid
    chart: Chart

    def relative_error(self, f: Array) -> Array:
        """The relative H2 error at a value of f. It cancels, so it is noise below about 1e-7."""
        return jnp.sqrt(jnp.maximum(1 + 2 * f / self.norm**2, 0))
