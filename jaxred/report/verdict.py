"""How good a model is, in a few sentences that begin with the worst news."""

from typing import NamedTuple

import numpy as np

from jaxred.methods.status import Status
from jaxred.pipeline.result import Result
from jaxred.report.comparison import Comparison
from jaxred.report.words import share
from jaxred.systems.parametric import describe_point

_GRADES = ((1e-3, "an excellent"), (1e-2, "a good"), (1e-1, "a fair"))
# The best models with free signs come to about four times the floor.
_NEAR_FLOOR = 8
_MOST_PAIRS = 400  # whose H2 errors are worked out one by one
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


class _Error(NamedTuple):
    size: float
    kind: str
    words: str


def _errors(result: Result) -> list[_Error]:
    """Those that are graded, worst first. A fit to a window claims nothing about faster changes."""
    first, last = result.window or (0, 0)
    span = f" between times {first:.3g} and {last:.3g}" * (result.loss == "step")
    listed = [
        (result.step_error, "step", "the step response is off by {} at worst" + span),
        (result.steady_state_error, "steady", "the steady state is off by {}"),
    ]
    if result.measured is not None:
        listed = [(result.step_error, "step", "the curve is off by {} at the worst of its points")]
    listed.append((result.x0_error, "free", "the response to the initial state is off by {}"))
    if result.loss != "step" or result.step_error is None:
        listed.append((result.relative_h2_error, "h2", "the impulse response is off by {}"))
    known = [_Error(x, kind, words.format(share(x))) for x, kind, words in listed if x is not None]
    return sorted(known, reverse=True)


def is_poor(result: Result) -> bool:
    return not (result.status.success and _errors(result)[0].size <= _GRADES[-1][0])


def _place(result: Result, kind: str) -> str:
    """The ports at which an error is largest, and the values of any parameters."""
    if (family := result.family) is None:
        return _ports(result, kind) if kind != "free" else ""
    worst = int(family.errors(kind).argmax())
    return f"{'' if worst else _ports(result, kind)}, at {describe_point(family.point(worst))}"


def _ports(result: Result, kind: str) -> str:
    p, m = result.D.shape
    if p * m == 1 or result.relative_h2_error == np.inf or (kind == "h2" and p * m > _MOST_PAIRS):
        return ""
    compared = Comparison(result)
    if kind == "h2":
        errors = np.array([[compared.h2_errors(j, i)[1] for j in range(m)] for i in range(p)])
    else:
        errors = np.asarray(
            compared.steady_errors if kind == "steady" else abs(compared.step_errors).max(0)
        )
    output, input = divmod(int(errors.argmax()), m)
    return f", {'most of all ' * (kind == 'h2')}from {compared.channel(input, output)}"


def _advice(result: Result, worst: _Error) -> str:
    if result.status == Status.TARGET_MISSED or worst.size <= _GRADES[1][0]:
        return ""
    more = f"--order {result.order + max(1, result.order // 2)}"
    if result.measured is not None and result.order >= len(result.clusters):
        return "No RC network comes closer to these points; what is left is their noise."
    if result.method not in ("gauss-newton", "levenberg-marquardt"):
        return "For a better match, try the default method."
    if (
        result.loss == "step"
        and worst.kind == "steady"
        and worst.size > 2 * (result.step_error or 0)
    ):
        return "The window ends before the system settles; run it again with a longer --window."
    if result.loss == "h2" and worst.size > 2 * result.relative_h2_error:
        return f"If slow responses matter, run it again with --loss step --order {result.order}."
    return f"For a better match, run it again with {more}."


def _about_floor(result: Result) -> str:
    """Whether it is the order that limits an H2 fit."""
    error = result.relative_h2_error
    if result.loss != "h2" or error <= _GRADES[0][0]:
        return ""
    if error <= _NEAR_FLOOR * (floor := result.error_floor):
        return (
            f"No model of this order has an impulse error below about {100 * floor:.2g}%, "
            "so a much better one needs more states."
        )
    least = f"about {100 * floor:.2g}%" if floor >= 1e-5 else "far less"
    return (
        f"The order alone would allow an impulse error of {least}. The rest is the cost of the "
        "signs, the clusters and the fit."
    )


def _about_peak(result: Result) -> str:
    if (peak := result.peak_gain_error) is None:
        return ""
    return (
        f"While every input stays between -1 and 1, no output is off by more than {peak:.2g}; "
        "multiply that by your largest input."
    )


def _about_states(result: Result) -> str:
    if result.measured is not None:
        return "A curve fixes only the port, so the inner nodes need not be places in the device."
    reading, error = _READINGS[result.states], result.state_error
    reading = reading.partition(";")[0] if result.family else reading
    return reading + ("." if error is None else f", with an H2 error of {share(error)}.")


def verdict(result: Result) -> str:
    if result.status == Status.INFEASIBLE:
        return "Do not use this model: it breaks the signs, the wiring or the stability."
    worst, *others = _errors(result)
    grade = next((words for limit, words in _GRADES if worst.size <= limit), "a poor")
    source = f"{len(result.clusters):,} nodes" if len(result.clusters) else "The system"
    source = source if result.measured is None else f"{result.measured.shape[1]:,} measured points"
    signed = min(result.model.B.min(), result.model.C.min()) < 0
    signs = "has no negative edge" if signed else "is positive"
    stability = "is stable" if not result.shift else "is stable once shifted"
    ranges = " over the whole of its ranges" * bool(result.family)
    unseen = result.loss == "step" and result.relative_h2_error > max(worst.size, _GRADES[1][0])
    sentences = [
        "The target was missed." * (result.status == Status.TARGET_MISSED),
        f"{source} became {result.order} state{'s' * (result.order != 1)}, with {grade} "
        f"match: {worst.words}{_place(result, worst.kind)}.",
        f"{', and '.join(x.words for x in others).capitalize()}." * bool(others),
        "Do not rely on it for changes faster than the start of that window." * unseen,
        _about_peak(result),
        _about_floor(result),
        _advice(result, worst),
        f"The model {stability}, {signs} and keeps the wiring{ranges}.",
        "Its ports keep their negative signs, so an output can be negative." * bool(signed),
        _STRUCTURES.get(result.structure or "", ""),
        _about_states(result),
    ]
    return " ".join(filter(None, sentences))
