"""A model as C99 with no dependency and no allocation: one step, exact for held inputs."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxred.errors import InputError, check_number
from jaxred.pipeline.result import Result, generator_of
from jaxred.surrogate.steps import change_over

_STEP = """\
void net_step(double *x, const double *u, double *y);

/* Sets the outputs y from the states x and the inputs u. Then it advances x by one step,
   over which u is held. Begin with x at zero for a system at rest. */
void net_step(double *x, const double *u, double *y)
{
    double change[NET_STATES];
    int i, j;
    for (i = 0; i < NET_OUTPUTS; ++i) {
        y[i] = 0;
        for (j = 0; j < NET_STATES; ++j) y[i] += net_C[i][j] * x[j];
        for (j = 0; j < NET_INPUTS; ++j) y[i] += net_D[i][j] * u[j];
    }
    /* The change is summed apart from x, which keeps the digits of the slow states. */
    for (i = 0; i < NET_STATES; ++i) {
        change[i] = 0;
        for (j = 0; j < NET_STATES; ++j) change[i] += net_F[i][j] * x[j];
        for (j = 0; j < NET_INPUTS; ++j) change[i] += net_G[i][j] * u[j];
    }
    for (i = 0; i < NET_STATES; ++i) x[i] += change[i];
}
"""


def check_c(dt: float | None, parameters: Sequence[str], sample_time: float | None = None) -> None:
    if parameters:
        raise InputError(f"C code is for one point, so give --at {parameters[0]}=VALUE (at=)")
    if sample_time is not None:
        check_number("--sample-time (sample_time=)", sample_time, 0, np.inf)
    elif not dt:
        raise InputError("C code advances in steps, so give --sample-time STEP (sample_time=)")
    if dt and sample_time not in (None, dt):
        raise InputError(
            f"the model is in discrete time, with steps of {dt:g}, so leave out --sample-time"
        )


def _remarks(array: str, names: Sequence[str] | None) -> Iterator[str]:
    for k, name in enumerate(names or ()):
        # With no slash a name cannot end the comment, and with no question mark it has no trigraph.
        quoted = json.dumps(name[:200]).replace("/", r"\u002f").replace("?", r"\u003f")
        yield f"/* {array}[{k}]: {quoted} */"


def _matrix(declared: str, values: np.ndarray) -> Iterator[str]:
    yield f"{declared}[{len(values)}][{values.shape[1]}] = {{"
    for row in values.tolist():
        text = "{" + ", ".join(map(repr, row)) + "},"
        yield from textwrap.wrap(
            text, 100, initial_indent=" " * 4, subsequent_indent=" " * 5, break_on_hyphens=False
        )
    yield "};"


def write_c(result: Result, path: Path, sample_time: float | None = None) -> None:
    (A, B, C), (p, m), r = generator_of(result, result.model), result.D.shape, result.order
    step, change = float(result.dt or sample_time or 0), np.block([[A, B], [np.zeros((m, r + m))]])
    if not result.dt:
        with np.errstate(all="ignore"):
            change = change_over(change, step, discrete=False)
    if not np.isfinite(change).all():
        raise InputError(f"the model overflows within a step of {step:g}; shorten --sample-time")
    lines = [
        f"/* A model from jaxred, with a relative H2 error of {result.relative_h2_error:.3g}. */",
        *_remarks("u", result.input_names),
        *_remarks("y", result.output_names),
        *_remarks("x", result.cluster_names),
        "",
        f"#define NET_STATES {r}\n#define NET_INPUTS {m}\n#define NET_OUTPUTS {p}",
        f"#define NET_SAMPLE_TIME {step!r}\n",
    ]
    for name, values in zip("FGCD", (change[:r, :r], change[:r, r:], C, result.D), strict=True):
        lines += _matrix(f"static const double net_{name}", values)
    if result.x0 is not None:
        lines += [
            "/* Each row is an initial state. */",
            *_matrix("const double net_x0", result.x0.T),
        ]
    path.write_text("\n".join([*lines, "", _STEP]), encoding="ascii")
