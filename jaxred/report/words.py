"""Results and checks in plain words, for the terminal and the page alike."""

import math
from typing import TYPE_CHECKING

from jaxred.methods.status import Status
from jaxred.pipeline.result import Result
from jaxred.systems.model import off_diagonal

if TYPE_CHECKING:
    from jaxred.verify.lipschitz import LipschitzAudit
    from jaxred.verify.reports import DerivativeReport

_GRADES = ((1e-3, "an excellent"), (1e-2, "a good"), (1e-1, "a fair"))
_READINGS = {
    "totals": "Each state follows the total of its cluster",
    "probabilities": "Each state follows the probability of its cluster",
    "averages": "Each state follows the average of its cluster",
    "steady averages": (
        "A state equals its cluster's average only once every input has long been 1; "
        "--track-states makes states follow their clusters"
    ),
    "unrelated": "The states cannot be read as clusters; --track-states makes them follow those",
}
_STRUCTURES = {
    "reciprocal": "It is a network of capacities and conductances.",
    "stochastic": "It is a Markov chain.",
    "laplacian": "It is a Laplacian.",
}


def share(error: float) -> str:
    """A relative error as one would say it."""
    if not error < math.inf:
        return "more than any bound"
    if error >= 1e-3:
        return f"{100 * error:.3g}%" if error < 10 else f"a factor of {error:,.0f}"
    return f"under 1 part in {10 ** min(int(-math.log10(error or 1e-9)), 9):,}"


def headline_error(result: Result) -> float:
    """The error that the model was made to have small."""
    stepped = result.loss == "step" and result.step_error is not None
    return (result.step_error or 0.0) if stepped else result.relative_h2_error


def _about_states(result: Result) -> str:
    error = (
        "" if result.state_error is None else f", with an H2 error of {share(result.state_error)}"
    )
    return f"{_READINGS[result.states]}{error}."


def verdict(result: Result) -> str:
    if result.status == Status.INFEASIBLE:
        return "Do not use this model: it breaks the signs, the wiring or the stability."
    error = headline_error(result)
    grade = next((words for limit, words in _GRADES if error <= limit), "a poor")
    source = f"{len(result.clusters):,} nodes" if len(result.clusters) else "The system"
    errors = [f"the impulse response is off by {share(result.relative_h2_error)}"]
    if result.step_error is not None:
        errors.insert(
            result.loss != "step",
            f"the step response is off by {share(result.step_error)} at worst",
        )
    if result.steady_state_error is not None:
        errors.append(f"the steady state is off by {share(result.steady_state_error)}")
    signed = min(result.model.B.min(), result.model.C.min()) < 0
    signs = "has no negative edge" if signed else "is positive"
    stability = "is stable" if not result.shift else "is stable once shifted"
    sentences = [
        "The target was missed." * (result.status == Status.TARGET_MISSED),
        f"{source} became {result.order} state{'s' * (result.order != 1)}, with {grade} "
        f"match: {errors[0]}.",
        f"{', and '.join(errors[1:]).capitalize()}." * bool(errors[1:]),
        f"The model {stability}, {signs} and keeps the wiring.",
        "Its ports keep their negative signs, so an output can be negative." * bool(signed),
        _STRUCTURES.get(result.structure or "", ""),
        _about_states(result),
        _advice(result, error),
    ]
    return " ".join(filter(None, sentences))


def _advice(result: Result, error: float) -> str:
    if result.status == Status.TARGET_MISSED:
        return ""
    if error > _GRADES[-1][0]:
        remedy = "other clusters, or more of them (--order)"
        remedy = remedy if result.method == "gauss-newton" else "the default method"
        return f"For a better match, try {remedy}."
    late = result.loss == "h2" and (result.step_error or 0) > max(_GRADES[1][0], 2 * error)
    return "If step responses matter most, use --loss step." * late


def facts(result: Result) -> list[tuple[str, str]]:
    allowed = int(off_diagonal(result.pattern.A).sum())
    shifted = " (shifted system)" if result.shift else ""
    bound = f"at most {result.peak_error_bound:.3e} for an input of unit energy"
    method = result.method + " (a reconstruction)" * (result.method == "ralm")
    steady, step = result.steady_state_error, "not known"
    if result.window and result.step_error is not None:
        step = (
            f"{result.step_error:.3e}, from time {result.window[0]:.3g} to {result.window[1]:.3g}"
        )
    rows = [
        ("Relative H2 error", f"{result.relative_h2_error:.3e}{shifted}"),
        ("At the start", f"{result.initial_relative_h2_error:.3e}"),
        ("Worst step error", step),
        ("Steady-state error", "there is no steady state" if steady is None else f"{steady:.3e}"),
        ("Peak output error", bound + shifted),
        ("Edges", f"{allowed:,} allowed, {len(result.dropped_edges):,} driven to zero"),
        ("Method", f"{method}, {result.iterations:,} iterations, on the {result.loss} loss"),
        ("Status", result.status.message),
        (
            "Errors good to",
            f"about {max(result.surrogate_error, 1e-15):.0e} ({result.surrogate_route})",
        ),
    ]
    if result.dt:
        rows.append(("Sampling time", f"{result.dt:g}"))
    if result.method == "ralm" or result.constraint_violation:
        rows.append(("Constraint violation", f"{result.constraint_violation:.2e}"))
    return rows


def derivative_verdict(report: "DerivativeReport") -> str:
    return (
        f"{'The derivatives are right' if report.passed else 'A derivative is wrong'}: gradients "
        f"agree to {report.gradient_relative_error:.1e}, and Hessian products to "
        f"{report.hvp_relative_error:.1e}. "
        f"Conditioning allows about {report.attainable_accuracy:.0e}."
    )


def derivative_table(report: "DerivativeReport") -> list[tuple[str, ...]]:
    """A header, then one row per block."""

    def order(value: float | None) -> str:
        return "rounding" if value is None else f"{value:.2f}"

    header: tuple[str, ...] = (
        "Block",
        "Against autodiff",
        "Complex step",
        "Finite differences",
        "Taylor order 2",
        "Taylor order 3",
        "Verdict",
    )
    return [header] + [
        (
            x.block,
            f"{x.autodiff_error:.1e}",
            "-" if x.complex_step_error is None else f"{x.complex_step_error:.1e}",
            f"{x.finite_difference_error:.1e}",
            order(x.first_remainder_order),
            order(x.second_remainder_order),
            "right" if x.passed else "WRONG",
        )
        for x in report.blocks
    ]


def audit_table(audit: "LipschitzAudit") -> list[tuple[str, ...]]:
    """A header, then one row per block and iteration."""
    header = (
        "Iteration",
        "Block",
        "Paper's L",
        "Curvature",
        "+/-",
        "Secant",
        "Proven",
        "Descent",
        "Paper's bound",
    )
    rows = [
        (
            str(x.iteration),
            x.block,
            f"{x.analytic:.3e}",
            f"{x.measured:.3e}",
            f"{x.residual:.0e}",
            f"{x.secant:.3e}",
            "-" if x.proven is None else f"{x.proven:.3e}",
            "holds" if x.descent_holds else "FAILS",
            "holds" if x.holds else "FAILS",
        )
        for x in audit.entries
    ]
    return [header, *rows]
