"""What the user should know about a result, in words."""

from collections.abc import Iterator

import numpy as np

from jaxred.optimize.loop import Method, Run
from jaxred.optimize.palm import Palm
from jaxred.pipeline.delivery import HELD_TOLERANCE
from jaxred.pipeline.preparation import Workspace
from jaxred.start.aggregation import Start
from jaxred.steps import Paper, Spectral
from jaxred.systems.dynamics import Dynamics
from jaxred.systems.model import part_roots, shift_model


def about_shift(dynamics: Dynamics) -> Iterator[str]:
    if dynamics.shift:
        yield (
            f"The system is {dynamics.stability.kind}. The errors are of the shifted system "
            f"A - {dynamics.shift:.6g} I; the model is shifted back. --shift sets that rate."
        )


def about_run(
    method: Method, dynamics: Dynamics, start: Start, run: Run, error: float, initial: float
) -> Iterator[str]:
    if not isinstance(method, Palm):
        return
    errors = run.history.error
    # The history comes from f, whose rounding is about 1e-14 in the squared relative error.
    rises = np.flatnonzero(np.diff(errors**2) > 1e-9 * errors[:-1] ** 2 + 1e-12)
    if len(rises):
        k = rises[0]
        cause = "this step rule does not promise descent"
        if isinstance(method.rules.A, Paper | Spectral):
            cause = "the paper's L_A, with these c1 and c2, is not a Lipschitz bound here"
        ended = " It ended above the start's." if errors[-1] > errors[0] else ""
        yield (
            f"The error rose from {errors[k]:.3g} to {errors[k + 1]:.3g} at iteration {k + 1}, "
            f"because {cause}.{ended} The model is the best iterate. "
            "--step backtracking never goes uphill."
        )
    A = shift_model(start.model, dynamics.shift).A
    unfit = part_roots(A).max() + method.epsilon > 0 or abs(A).max() > method.gamma
    if method.constraints == "box" and unfit:
        yield (
            "In this unit of time, epsilon and gamma would leave the start outside the paper's "
            "box, so values relative to the start were used."
        )
    if dynamics.shift and error > 1.01 * run.relative_h2_error:
        ended = " That is worse than the start, which is returned." if error > initial else ""
        yield (
            f"Moving the largest eigenvalue after the fit raised the error from "
            f"{run.relative_h2_error:.3g} to {error:.3g}.{ended} "
            "The default method holds it in place during the fit."
        )


def about_constraint(constraint: str | None, mismatch: float) -> Iterator[str]:
    if constraint is None:
        return
    what = "steady-state gain" if constraint == "gain" else "long-run value"
    if mismatch <= HELD_TOLERANCE:
        yield f"The {what} is exact."
    else:
        yield (
            f"The {what} is not exact: as far as the fit can find, this pattern cannot match it. "
            f"It is off by {mismatch:.2g}, relative. Try other clusters, or more of them."
        )


def about_surrogate(workspace: Workspace, error: float, share: float) -> Iterator[str]:
    if workspace.shortfall:
        yield workspace.shortfall
    if workspace.surrogate.error > share * error > 0:
        yield f"The reported error is uncertain by about {workspace.surrogate.error:.1e}."
