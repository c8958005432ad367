"""A model as one C99 function that needs no library and allocates nothing.

The function advances the state by x += F x + G u, which is exact for inputs that are held during
the step. For a step h in continuous time, [F G] is the top of exp(h [[A, B], [0, 0]]) - I. In
discrete time F = A - I and G = B.
"""

import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from string import Template

import numpy as np

from jaxred.assessment.scores import time_of
from jaxred.errors import InputError, check_number
from jaxred.io.export.options import ExportOptions
from jaxred.pipeline.result import Result
from jaxred.surrogate.step_responses import change_over

_SIZES = Template("""\
#define ${NAME}_ORDER $order
#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_SAMPLE_TIME $step
/* The length of x. Where double has 32 bits, a second half holds what rounding has left over. */
#define ${NAME}_STATES (sizeof(double) < 8 ? 2 * ${NAME}_ORDER : ${NAME}_ORDER)
""")
_STEP = Template("""\
void ${name}_step(double *x, const double *u, double *y);

/* Sets the outputs y from the states x and the inputs u. Then it advances x by one step,
   over which u is held. Begin with x at zero for a system at rest. */
void ${name}_step(double *x, const double *u, double *y)
{
    double change[${NAME}_ORDER];
    int i, j;
    for (i = 0; i < ${NAME}_OUTPUTS; ++i) {
        y[i] = 0;
        for (j = 0; j < ${NAME}_ORDER; ++j) y[i] += ${name}_C[i][j] * x[j];
        for (j = 0; j < ${NAME}_INPUTS; ++j) y[i] += ${name}_D[i][j] * u[j];
    }
    /* The change is summed apart from x, which keeps the digits of the slow states. */
    for (i = 0; i < ${NAME}_ORDER; ++i) {
        change[i] = 0;
        for (j = 0; j < ${NAME}_ORDER; ++j) change[i] += ${name}_F[i][j] * x[j];
        for (j = 0; j < ${NAME}_INPUTS; ++j) change[i] += ${name}_G[i][j] * u[j];
    }
    for (i = 0; i < ${NAME}_ORDER; ++i) {
        if (${NAME}_STATES == ${NAME}_ORDER) {
            x[i] += change[i];
        } else {
            /* Kahan's summation: what is too small to move x is carried over to the next step.
               The variables are volatile so that an optimiser cannot cancel it out. */
            volatile double due = change[i] + x[${NAME}_ORDER + i];
            volatile double next = x[i] + due;
            volatile double moved = next - x[i];
            x[${NAME}_ORDER + i] = due - moved;
            x[i] = next;
        }
    }
}
""")
# A compiler with 32-bit doubles warns of a constant below its smallest number.
_SMALLEST_SINGLE = float(np.finfo(np.float32).tiny)


def check_c(dt: float | None, parameters: Sequence[str], options: ExportOptions) -> None:
    """Refuse a model with these parameters and this sampling time, if it has no one fixed step."""
    if parameters:
        raise InputError(f"C code is for one point, so give --at {parameters[0]}=VALUE (at=)")
    if options.sample_time is not None:
        check_number("--sample-time (sample_time=)", options.sample_time, 0, np.inf)
    elif not dt:
        raise InputError("C code advances in steps, so give --sample-time STEP (sample_time=)")
    if dt and options.sample_time not in (None, dt):
        raise InputError(
            f"the model is in discrete time, with steps of {dt:g}, so leave out --sample-time"
        )


def write_c(result: Result, path: Path, options: ExportOptions) -> None:
    name, step = options.name, float(result.dt or options.sample_time or 0)
    outputs, inputs = result.D.shape
    F, G = _increments(result, step)
    sizes = {"order": result.order, "inputs": inputs, "outputs": outputs, "step": repr(step)}
    lines = [
        f"/* A model from jaxred, with a relative H2 error of {result.relative_h2_error:.3g}. */",
        *_comments("u", result.input_names),
        *_comments("y", result.output_names),
        *_comments("x", result.cluster_names),
        "",
        _SIZES.substitute(sizes, NAME=name.upper()),
    ]
    for letter, matrix in {"F": F, "G": G, "C": result.model.C, "D": result.D}.items():
        rows, columns = matrix.shape
        lines += _array(f"static const double {name}_{letter}[{rows}][{columns}]", matrix)
    if result.x0 is not None:
        declaration = f"const double {name}_x0[{result.x0.shape[1]}][{name.upper()}_STATES]"
        lines += ["/* Each row is an initial state. */", *_array(declaration, result.x0.T)]
    lines += ["", _STEP.substitute(name=name, NAME=name.upper())]
    path.write_text("\n".join(lines), encoding="ascii")


def _increments(result: Result, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The F and G with which one step is x += F x + G u."""
    A, B, _ = time_of(result).generator(result.model)
    if result.dt:
        return A, B
    r, m = B.shape
    with np.errstate(all="ignore"):
        change = change_over(np.block([[A, B], [np.zeros((m, r + m))]]), step, discrete=False)
    if not np.isfinite(change).all():
        raise InputError(f"the model overflows within a step of {step:g}; shorten --sample-time")
    return change[:r, :r], change[:r, r:]


def _comments(array: str, names: Sequence[str] | None) -> Iterator[str]:
    """A comment for each entry of an array, with the user's name for it."""
    for k, name in enumerate(names or ()):
        # With no slash a name cannot end the comment, and with no question mark it has no trigraph.
        quoted = json.dumps(name[:200]).replace("/", r"\u002f").replace("?", r"\u003f")
        yield f"/* {array}[{k}]: {quoted} */"


def _array(declaration: str, matrix: np.ndarray) -> Iterator[str]:
    """The lines that define a constant matrix."""
    negligible = min(_SMALLEST_SINGLE, np.finfo(float).eps * abs(matrix).max())
    yield f"{declaration} = {{"
    for row in np.where(abs(matrix) < negligible, 0.0, matrix).tolist():
        text = "{" + ", ".join(map(repr, row)) + "},"
        yield from textwrap.wrap(
            text, 100, initial_indent=" " * 4, subsequent_indent=" " * 5, break_on_hyphens=False
        )
    yield "};"
