"""The curvature of the loss along a traced run of `Palm`, at the points where steps were taken."""

from functools import partial

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxred.compiling import jit_loop
from jaxred.errors import InputError, check_choice
from jaxred.linalg.curvature import lanczos, random_direction
from jaxred.losses.expansion import BLOCKS
from jaxred.methods.anderson import Anderson
from jaxred.methods.palm import Palm
from jaxred.methods.problem import Problem
from jaxred.methods.status import Run, Visit
from jaxred.systems.model import Model

_LANCZOS_STEPS = 30


@partial(jit_loop, static=("name",))
def _curvatures(problem: Problem, method: Palm, start: Model, models: Model, name: str) -> Array:
    def at(model: Model) -> Array:
        block = method.block_in_run(problem, start, model, name)
        steps = min(_LANCZOS_STEPS, block.point.size)
        return lanczos(block.hvp, block.mask, random_direction(block.point.shape), steps).value

    return lax.map(at, models)


def measured_steps(
    problem: Problem, method: Palm | Anderson, run: Run, name: str
) -> tuple[np.ndarray, Visit, np.ndarray]:
    """For each step of a run on one block: its iteration from 1, its record, and a curvature.

    That is the largest absolute eigenvalue of the Hessian, in the block's own coordinates and on
    its free entries, at the point from which the step was taken.
    """
    check_choice("block", name, BLOCKS)
    palm = method.inner if isinstance(method, Anderson) else method
    if not isinstance(palm, Palm) or run.trace is None or run.trace.visits is None:
        raise InputError("this needs a Palm, and its run from solve(..., trace=True)")
    if np.ndim(run.iterations):
        raise InputError("this takes one run. Pick it from the batch with jax.tree.map")
    visits, models = jax.device_get((run.trace.visits, run.trace.model))
    blocks = np.asarray(visits.block)[: int(run.iterations)]
    iterations, places = np.nonzero(blocks == BLOCKS.index(name))
    if not len(iterations):
        raise InputError(f"this run took no step on the block {name}")
    taken = jax.tree.map(lambda x: x[iterations, places], visits)
    start = problem.checked(Model(*(matrices[0] for matrices in models)))
    return iterations + 1, taken, np.asarray(_curvatures(problem, palm, start, taken.model, name))
