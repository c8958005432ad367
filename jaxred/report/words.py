"""Results and checks in plain words, for the terminal and the page alike."""

from typing import TYPE_CHECKING

from jaxred.methods.status import Status
from jaxred.pipeline.result import Result
from jaxred.systems.model import off_diagonal

if TYPE_CHECKING:
    from jaxred.verify.derivatives import DerivativeReport

_GRADES = ((1e-3, "an excellent"), (1e-2, "a good"), (1e-1, "a fair"))


def verdict(result: Result) -> str:
    if result.status == Status.INFEASIBLE:
        return "Do not use this model: it breaks the signs, the wiring or the stability."
    error = result.relative_h2_error
    grade = next((words for limit, words in _GRADES if error <= limit), "a poor")
    source = f"{len(result.clusters):,} nodes" if len(result.clusters) else "The system"
    stability = (
        "is stable and positive" if not result.shift else "is positive, is stable once shifted,"
    )
    text = (
        f"{source} became {result.order} state{'s' * (result.order != 1)}, with {grade} match: the "
        f"impulse response is off by {100 * error:.3g}%. "
        f"The model {stability} and keeps the wiring."
    )
    if result.status == Status.TARGET_MISSED:
        return f"The target was missed. {text}"
    if error > _GRADES[-1][0]:
        remedy = "other clusters, or more of them (--order)"
        remedy = remedy if result.method == "gauss-newton" else "the default method"
        return f"{text} For a better one, try {remedy}."
    return text


def facts(result: Result) -> list[tuple[str, str]]:
    allowed = int(off_diagonal(result.pattern.A).sum())
    shifted = " (shifted system)" if result.shift else ""
    bound = f"at most {result.peak_error_bound:.3e} for an input of unit energy"
    method = result.method + " (a reconstruction)" * (result.method == "ralm")
    surrogate = f"{result.surrogate_route}, order {len(result.surrogate.A)}"
    rows = [
        ("Relative H2 error", f"{result.relative_h2_error:.3e}{shifted}"),
        ("At the start", f"{result.initial_relative_h2_error:.3e}"),
        ("Peak output error", bound + shifted),
        ("Edges", f"{allowed:,} allowed, {len(result.dropped_edges):,} driven to zero"),
        ("Method", f"{method}, {result.iterations:,} iterations"),
        ("Status", result.status.message),
        ("Surrogate", f"{surrogate}, error about {result.surrogate_error:.0e}"),
    ]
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
        "Finite differences",
        "Taylor order 2",
        "Taylor order 3",
        "Verdict",
    )
    return [header] + [
        (
            x.block,
            f"{x.autodiff_error:.1e}",
            f"{x.finite_difference_error:.1e}",
            order(x.first_remainder_order),
            order(x.second_remainder_order),
            "right" if x.passed else "WRONG",
        )
        for x in report.blocks
    ]
