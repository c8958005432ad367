"""The one call for engineers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import singledispatch
from typing import Any

from threadpoolctl import threadpool_limits

from jaxred.linalg.shifted import ShiftedSolver
from jaxred.methods.driver import Progress
from jaxred.methods.interrupts import interrupts
from jaxred.methods.solving import as_method, iteration_limit
from jaxred.pipeline.assembly import SystemTask
from jaxred.pipeline.curves import reduce_curve
from jaxred.pipeline.families import reduce_family
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.initial_states import InitialStates
from jaxred.pipeline.options import Options
from jaxred.pipeline.order_search import search
from jaxred.pipeline.result import Result
from jaxred.pipeline.tasks import Fitting
from jaxred.surrogate.compression import TOLERANCE
from jaxred.systems.measured import MeasuredSystem
from jaxred.systems.parametric import ParametricSystem


def reduce(
    system: Any,
    clusters: Any = None,
    *,
    order: int | None = None,
    target_error: float | None = None,
    max_order: int = 64,
    method: Any = "gauss-newton",
    iterations: int | None = None,
    start: Any = None,
    keep: Any = None,
    partitioner: str = "response",
    shift: float | None = None,
    structure: Any = None,
    loss: Any = None,
    keep_edges: float | None = None,
    match_gain: bool | None = None,
    track_states: bool | float | None = None,
    connected: bool = False,
    exact: bool = False,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Reduce a positive system to a few clusters, and check the result.

    Args:
        system: a `System` or a `ParametricSystem`; or a `DistributedSystem`, on every process.
        clusters: one label per node, or a dict from node names to labels.
        order: choose this many clusters instead.
        target_error: find a small order that meets this relative error, in the loss's measure.
        max_order: the largest order that `target_error` may try.
        method: "gauss-newton", "palm", "lbfgs", "ralm", or an object with `init` and `advance`.
        iterations: the most to take in one fit.
        start: "kron", a feasible Model, or an earlier Result to resume.
        keep: the nodes that a Kron start keeps, besides the ports.
        partitioner: "response" or "metis": how `order` chooses clusters.
        shift: reduce A - shift I, for a system that is not stable.
        structure: "laplacian" for zero row or column sums, "reciprocal" for an RC network,
            "stochastic" for a Markov chain, "positive" for none of these, or a `Structure`.
        loss: what to minimise: "h2", "step", an object from `jaxred.losses`, or a function.
        keep_edges: keep every edge above this fraction of its starting weight.
        match_gain: match the steady-state gain.
        track_states: make the states follow their clusters. A number weights that against the
            outputs; True is 1.
        connected: choose clusters that are connected, and keep an acyclic network acyclic.
        exact: iterate on the full system, as the paper does, and not on the surrogate.
        tolerance: of the surrogate. It is tightened if the model comes close to it.
        solver: "lu", "multigrid", or your own shifted solver.
        progress: called with the iterations done, their limit and the error so far.

    Raises:
        InputError: with the cause and the remedy. A run that fails says so in `status`.
    """
    method = as_method(method)
    loss = getattr(system, "default_loss", None) if loss is None else loss
    iterations = getattr(system, "default_iterations", None) if iterations is None else iterations
    options = Options.among(locals()).settled()
    aimed = method if target_error is None else method.aiming_at(target_error)
    fit = Fitter(aimed, iteration_limit(method, iterations), progress)
    # BLAS threads that spin between small products take the cores that the fit is using.
    precision = _double_precision() if options.compiled else nullcontext()
    with threadpool_limits(1, "blas"), interrupts(), precision:
        return reduced(system, fit, options)


@singledispatch
def reduced(system: Any, fit: Fitting, options: Options) -> Result:
    """Another kind of system registers here how it becomes a `Task`."""
    if getattr(system, "x0", None) is None:
        return search(SystemTask.of(system, options), fit, options)
    states = InitialStates(system, options)
    return search(states.task(options), states.after(fit), options)


reduced.register(MeasuredSystem, reduce_curve)
reduced.register(ParametricSystem, reduce_family)


@contextmanager
def _double_precision() -> Iterator[None]:
    import jax

    from jaxred.losses.operators import release_factorizations

    try:
        with jax.enable_x64(True):
            yield
    finally:
        release_factorizations()
