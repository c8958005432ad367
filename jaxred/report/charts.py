"""Convergence, responses and the Lipschitz audit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxred.pipeline.result import Result
from jaxred.pipeline.simulation import simulate
from jaxred.report.style import FAINT, FULL, REDUCED, START, axes_or_new, finish, short
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import triangular, triangular_response
from jaxred.surrogate.quadrature import energy_band
from jaxred.systems.model import Model, shift_model

if TYPE_CHECKING:
    from jaxred.verify.lipschitz import LipschitzAudit

_LINES: dict[str, dict[str, Any]] = {
    "full": {"color": FULL, "linewidth": 3, "alpha": 0.45},
    "start": {"color": START, "linestyle": ":"},
    "reduced": {"color": REDUCED, "linestyle": "--"},
}


def compared_models(result: Result) -> dict[str, Model]:
    """The three systems that the errors compare: all shifted, and the full one by its surrogate."""
    start, reduced = (shift_model(model, result.shift) for model in (result.initial, result.model))
    return {"full": result.surrogate, "start": start, "reduced": reduced}


def _band(result: Result) -> tuple[float, float]:
    return energy_band(Surrogate(result.surrogate, result.surrogate_error, result.surrogate_route))


def convergence(result: Result, ax: Any = None) -> Any:
    """The relative H2 error at each iteration."""
    ax, errors = axes_or_new(ax), np.maximum(result.history.error, 1e-16)
    ax.semilogy(errors, color=REDUCED, marker="." if len(errors) < 50 else "", label=result.method)
    ax.axhline(max(result.initial_relative_h2_error, 1e-16), label="start", **_LINES["start"])
    ax.xaxis.get_major_locator().set_params(integer=True)
    return finish(ax, "Convergence", "iteration", "relative H2 error")


def frequency_response(result: Result, ax: Any = None) -> Any:
    """The Frobenius norm of G(iw) for the full, starting and reduced models, and of the error."""
    ax, (low, high) = axes_or_new(ax), _band(result)
    w = np.geomspace(low / 30, high * 3, 300)
    G = {name: triangular_response(triangular(x), w) for name, x in compared_models(result).items()}
    sizes = {name: np.linalg.norm(response, axis=(1, 2)) for name, response in G.items()}
    for name, size in sizes.items():
        ax.loglog(w, size, label=name, **_LINES[name])
    error = np.linalg.norm(G["full"] - G["reduced"], axis=(1, 2))
    ax.loglog(w, error, color=FAINT, label="full minus reduced")
    return finish(ax, "Frequency response", "frequency (radians per unit of time)", "gain")


def step_response(result: Result, ax: Any = None, *, input: int = 0, output: int = 0) -> Any:
    """One output after a unit step on one input, for the full, starting and reduced models."""
    ax, models = axes_or_new(ax), compared_models(result)
    A, B, C = result.surrogate
    settled = np.linalg.solve(-A, B[:, input])
    gain, moment = C[output] @ settled, C[output] @ np.linalg.solve(-A, settled)
    # The mean delay of this channel, unless nothing gets through it.
    reaches = gain > 1e-9 * abs(C @ np.linalg.solve(-A, B)).max() and moment > 0
    times = np.linspace(0, 4 * moment / gain if reaches else 1 / _band(result)[0], 400)
    for name, model in models.items():
        y = simulate(model, times, np.eye(B.shape[1])[input])[:, output] + result.D[output, input]
        ax.plot(times, y, label=name, **_LINES[name])
    source = short(result.input_names[input]) if result.input_names else f"input {input}"
    target = short(result.output_names[output]) if result.output_names else f"output {output}"
    return finish(ax, f"Step from {source} to {target}", "time", "output")


def lipschitz(audit: "LipschitzAudit", ax: Any = None, *, block: str = "A") -> Any:
    """The paper's constant for one block, beside the curvature and the secant ratio."""
    ax = axes_or_new(ax)
    entries = [entry for entry in audit.entries if entry.block == block]
    k = [entry.iteration for entry in entries]
    ax.semilogy(k, [x.analytic for x in entries], "s-", color=FULL, label="the paper's L")
    ax.semilogy(k, [x.measured or np.nan for x in entries], "o-", color=REDUCED, label="curvature")
    ax.semilogy(k, [x.secant or np.nan for x in entries], ".:", color=FAINT, label="secant ratio")
    if failed := [entry for entry in entries if not entry.holds]:
        points = [x.iteration for x in failed], [x.needed for x in failed]
        ax.semilogy(
            *points, "x", color=START, markersize=10, markeredgewidth=2, label="bound fails"
        )
    ax.xaxis.get_major_locator().set_params(integer=True)
    return finish(ax, f"Block {block}", "iteration", "Lipschitz constant")
