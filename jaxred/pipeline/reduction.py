"""The one call for engineers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from jaxred import limits
from jaxred.errors import InputError, check_count, check_number
from jaxred.h2.operators import release_factorizations
from jaxred.optimize.gauss_newton import GaussNewton
from jaxred.optimize.methods import as_method, check_support, iteration_limit
from jaxred.optimize.status import Status
from jaxred.pipeline.driver import Progress
from jaxred.pipeline.fitting import Fitter
from jaxred.pipeline.preparation import Workspace, demands_for, inherit
from jaxred.pipeline.race import fit_best_start
from jaxred.pipeline.result import Result
from jaxred.sparse.shifted import ShiftedSolver
from jaxred.start.kron import port_nodes
from jaxred.surrogate.compression import TOLERANCE
from jaxred.systems.dynamics import analyze
from jaxred.systems.system import System


def reduce(
    system: System,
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
    structure: str | None = None,
    keep_edges: float | None = None,
    match_gain: bool | None = None,
    exact: bool = False,
    tolerance: float = TOLERANCE,
    solver: ShiftedSolver | str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Reduce a positive system to a few clusters, and check the result.

    Args:
        clusters: one label per node, or a dict from node names to labels.
        order: choose this many clusters instead.
        target_error: find a small order, up to `max_order`, that meets this relative H2 error.
        method: "gauss-newton", "palm", "ralm", or a method object.
        iterations: the most to take in one fit.
        start: "kron", a feasible Model, or an earlier Result to resume.
        keep: the nodes that a Kron start keeps, besides the ports.
        partitioner: "response" or "metis": how `order` chooses clusters.
        shift: reduce A - shift I, for a system that is not stable.
        structure: "laplacian" keeps zero row sums, or zero column sums.
        keep_edges: keep every edge above this fraction of its starting weight.
        match_gain: match the steady-state gain.
        exact: iterate on the full system, as the paper does, and not on the surrogate.
        tolerance: of the surrogate. It is tightened if the model comes close to it.
        solver: "lu", "multigrid", or your own shifted solver.
        progress: called with the iterations done, their limit and the error so far.

    Raises:
        InputError: with the cause and the remedy. A run that fails says so in `status`.
    """
    method = as_method(method)
    limit = iteration_limit(method, iterations)
    shift, structure, keep_edges, match_gain = inherit(
        start, shift=shift, structure=structure, keep_edges=keep_edges, match_gain=match_gain
    )
    check_support(method, structured=bool(structure or keep_edges or match_gain), exact=exact)
    if target_error is not None:
        check_number("--target-error (target_error=)", target_error, 0, 1)
        check_count("--max-order (max_order=)", max_order, 1, limits.ORDER)
        chosen = clusters is not None or order is not None or keep is not None
        if chosen or not (start is None or isinstance(start, str)):
            raise InputError("target_error chooses the order, so give no clusters, order or model")
    # BLAS threads that spin between small products take the cores that XLA is using.
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        dynamics = analyze(system, shift, structure, solver)
        demands = demands_for(dynamics, keep_edges or 0.0, bool(match_gain))
        workspace = Workspace(dynamics, tolerance, partitioner)
        if target_error is not None and isinstance(method, GaussNewton):
            method = dataclasses.replace(method, tolerance=min(method.tolerance, target_error / 2))
        fit = Fitter(workspace, method, demands, limit, exact, progress)

        def fit_order(order: int | None) -> Result:
            first, model = workspace.start(clusters, order, start, keep)
            if order is None:
                return fit(first, model)
            return fit_best_start(fit, first, workspace.rivals(first, order, start == "kron"))

        try:
            if target_error is None:
                return fit_order(order)
            least = len(port_nodes(system)) if start == "kron" else 1
            least = max(least, workspace.surrogate.least_order(target_error))
            most = min(max_order, system.nodes)
            return _search_order(fit_order, target_error, min(least, most), most)
        finally:
            release_factorizations()


def _search_order(fit: Callable[[int], Result], target: float, least: int, most: int) -> Result:
    """Grow the order until it meets the target, then bisect. The order is small, not least."""
    failed, order = least - 1, least
    met: Result | None = None
    tried: list[Result] = []
    while True:
        try:
            result = fit(order)
        except KeyboardInterrupt:
            if not tried:
                raise
            break
        tried.append(result)
        if result.status.success and result.relative_h2_error <= target:
            met = result
        else:
            failed = order
        if result.status == Status.INTERRUPTED or failed == most:
            break
        if met is None:
            order = min(most, order + max(1, order // 2))
        elif met.order - failed > max(1, met.order // 10):
            order = (met.order + failed) // 2
        else:
            break
    orders = ", ".join(f"{x.order} ({x.relative_h2_error:.2g})" for x in tried)
    note = f"Orders tried, with their errors: {orders}."
    if met is not None:
        return dataclasses.replace(met, notes=(*met.notes, note))
    best = min(tried, key=lambda x: (not x.status.success, x.relative_h2_error))
    reason = "before the search was interrupted" if failed < most else f"up to {most} (--max-order)"
    missed = f"No order met the target error {target:g} {reason}. {note}"
    status = Status.TARGET_MISSED if best.status.success else best.status
    return dataclasses.replace(best, status=status, notes=(*best.notes, missed))
