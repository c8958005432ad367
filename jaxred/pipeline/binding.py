"""From a target and a model to the H2 objective that losses are bound to.

A `Trial` calls these for each of its targets, and again whenever a grid proves too coarse.
"""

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
    target: Target, initial: Model, origin: Model, compiled: bool, frequencies: int = 0
) -> Scales:
    """The range of rates that a fit may use, and a grid of frequencies that covers it.

    The range reaches a factor `REACH` below the slowest pole of the surrogate and of both models,
    and as far above the surrogate's fastest pole and the initial model's fastest state.

    Args:
        initial: the model at which the descent begins.
        origin: the model of the start.
        compiled: whether the fit will be compiled, so that grids should share their size.
        frequencies: the least number that the grid must have.
    """
    surrogate = target.surrogate
    time, known = surrogate.time, np.diag(surrogate.form.A)
    generators = [time.generator(model).A for model in (initial, origin)]
    top = max(part_roots(A).max() for A in generators)
    slowest = min(-known.real.max(), -top * time.step) / REACH
    fastest = max(abs(known).max(), abs(np.diag(generators[0])).max()) * REACH
    poles = np.linalg.eigvals(time.equivalent(initial).A)
    least = max(frequencies, _SHARED_GRID if compiled else 0)
    grid = build_grid(surrogate, poles, slowest, fastest, least)
    return Scales(surrogate, grid, slowest, fastest, compiled)


def objective_for(target: Target, scales: Scales, options: Options) -> QuadratureH2:
    """The H2 objective, which is the paper's f, in the form that the options call for.

    An eager fit uses quadrature on the grid, and never loads JAX. A compiled one uses Gramians, of
    the surrogate or, with `exact`, of the full system.
    """
    objective = QuadratureH2.of(target, scales.grid)
    if not options.compiled:
        return objective
    from jaxred.losses.gramians import exact_objective, surrogate_objective

    if options.exact:
        return exact_objective(cast(Compressor, target).system, objective.norm)
    return surrogate_objective(objective)
