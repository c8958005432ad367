"""From a target and a model to the objective that losses are bound to."""

from typing import cast

import numpy as np

from jaxred.losses.h2 import QuadratureH2
from jaxred.pipeline.options import Options
from jaxred.structures.model_class import Scales
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.quadrature import REACH, build_grid
from jaxred.surrogate.target import Target
from jaxred.systems.model import Model, part_roots

# Most problems need no more frequencies than this, and so share their compiled programs.
_SHARED_GRID = 64


def scales_for(
    target: Target, begin: Model, origin: Model, compiled: bool, frequencies: int = 0
) -> Scales:
    """The rates that a fit from `begin` may use, and a grid of so many frequencies or more."""
    surrogate = target.surrogate
    time, known = surrogate.time, np.diag(surrogate.form.A)
    generators = [time.generator(model).A for model in (begin, origin)]
    top = max(part_roots(A).max() for A in generators)
    slowest = min(-known.real.max(), -top * time.step) / REACH
    fastest = max(abs(known).max(), abs(np.diag(generators[0])).max()) * REACH
    poles = np.linalg.eigvals(time.equivalent(begin).A)
    least = max(frequencies, _SHARED_GRID * compiled)
    grid = build_grid(surrogate, poles, slowest, fastest, least)
    return Scales(surrogate, grid, slowest, fastest, compiled)


def objective_for(target: Target, scales: Scales, options: Options) -> QuadratureH2:
    """The paper's f. Unless the fit is to be compiled, this never loads JAX."""
    objective = QuadratureH2.of(target, scales.grid)
    if not options.compiled:
        return objective
    from jaxred.losses.gramians import exact_objective, surrogate_objective

    if options.exact:
        return exact_objective(cast(Compressor, target).system, objective.norm)
    return surrogate_objective(objective)
