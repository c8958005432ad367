"""The capacities of a reciprocal model, which its A holds only as ratios."""

from jaxred.arrays import namespace, solve
from jaxred.systems.model import Model
from jaxred.typing import AnyArray

# The weight with which each capacity is drawn to its guess. It only makes the equations regular,
# and so many steps of refinement remove its effect wherever another equation applies.
_TOWARDS_GUESS, _REFINEMENTS = 1e-8, 3


def capacities_of(model: Model, near: AnyArray, inflows: AnyArray) -> AnyArray:
    """The E > 0 with E_i A_ij = E_j A_ji and E_i B_ik = inflows_ik, where both sides are above 0.

    These equations are linear in log E, and are solved by least squares. A part of the network
    that has no inflow keeps a free factor, which comes from the guess `near`.
    """
    (A, B, _), xp = model, namespace(model.A)
    linked, fed = (A > 0) & (A.T > 0), (inflows > 0) & (B > 0)
    logs = xp.log(xp.where(linked, A, 1) * near[:, None])
    wanted = (linked * (logs.T - logs)).sum(1)
    wanted += xp.log(xp.where(fed, inflows, 1) / xp.where(fed, B * near[:, None], 1)).sum(1)
    normal_matrix = xp.diag(linked.sum(1) + fed.sum(1) + 0.0) - linked
    regular, log_ratios = normal_matrix + _TOWARDS_GUESS * xp.eye(len(A)), 0 * near
    for _ in range(_REFINEMENTS):
        log_ratios = log_ratios + solve(regular, wanted - normal_matrix @ log_ratios)
    return near * xp.exp(log_ratios)
