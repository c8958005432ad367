"""Time responses of full systems and reduced models."""

from typing import Any

import numpy as np
import scipy.linalg as la

from jaxred.arrays import cond, full_precision, is_traced, namespace, scan
from jaxred.errors import InputError, check_choice
from jaxred.linalg.exponential import doubled, series_change
from jaxred.pipeline.dense_forms import as_real, dense_form
from jaxred.pipeline.result import Result
from jaxred.systems.free_response import signed_parts, with_inputs_for
from jaxred.systems.model import Model
from jaxred.systems.system import System

# A stiff model needs many. With the norm brought below a quarter, so many terms leave rounding.
_MOST_SQUARINGS, _TERMS = 64, 13


@full_precision
def simulate(
    system: System | Model | Result,
    times: Any,
    inputs: Any,
    *,
    hold: str | None = None,
    states: bool = False,
    dt: float | None = None,
    x0: Any = None,
) -> Any:
    """The outputs at `times`, one row each, from the state `x0` at the first time.

    For a `Model` it runs under jit, vmap and grad, in the model, the inputs and the times.

    Args:
        system: a large `System` is first compressed to a relative H2 error of 1e-9.
        times: increasing. In discrete time they must be whole steps apart.
        inputs: a constant (a number, or one per input), a function of time, or one row per time.
        hold: what the inputs do between the times. "linear" joins them, and "zero" keeps each
            until the next, as for daily totals. Either is integrated exactly. The default is
            "linear", or in discrete time "zero".
        states: give the states of a `Model` or a `Result`, in place of its outputs.
        dt: the sampling time, if a `Model` is in discrete time.
        x0: one number for each state, or for each node of a `System`. The default is zero.
    """
    times = as_real("times", times)
    if (
        times.ndim != 1
        or len(times) < 2
        or not _holds(lambda: np.isfinite(times).all() and (np.diff(times) > 0).all())
    ):
        raise InputError("times must be a finite, increasing sequence of at least two numbers")
    if states and isinstance(system, System):
        raise InputError("states=True is for a Model or a Result; a System is compressed first")
    (A, B, C), D, dt, first = _started(system, x0, dt, lambda: float(times[-1] - times[0]))
    hold = hold or ("linear" if dt is None else "zero")
    check_choice("hold", hold, ("linear", "zero"))
    u = _samples(inputs, times, B.shape[1])
    xp, (n, m), steps = namespace(A, B, C, u, times, first), B.shape, namespace(times).diff(times)
    if dt is not None:
        steps = _whole_steps(steps, dt)
    slopes = xp.diff(u, axis=0) / steps[:, None] * (hold == "linear")
    # The input and its slope join the state, so that one matrix takes a whole step.
    below = np.eye(2 * m, n + 2 * m, n + m) + (dt is not None) * np.eye(2 * m, n + 2 * m, n)
    joined = xp.concatenate([xp.concatenate([A, B, xp.zeros((n, m))], axis=1), below])
    transition = _transitions(joined, n, steps, discrete=dt is not None)

    def advance(state: Any, step: tuple[Any, ...]) -> tuple[Any, Any]:
        index, level, slope = step
        state = transition(index) @ xp.concatenate([state, level, slope])
        return state, state if states else C @ state

    later = scan(advance, xp.asarray(first), xp.arange(len(steps)), u[:-1], slopes)[1]
    found = xp.concatenate([(first if states else C @ first)[None], later])
    return found if states else found + u @ D.T


def _started(system: Any, x0: Any, dt: float | None, duration: Any) -> tuple[Any, ...]:
    """What `dense_form` gives, and the first state in that form."""
    if x0 is None:
        model, D, dt = dense_form(system, dt, duration)
        return model, D, dt, np.zeros(len(model.A))
    x0 = as_real("x0", x0)
    form = None if isinstance(system, System) else dense_form(system, dt, duration)
    n = system.nodes if form is None else len(form[0].A)
    if x0.shape not in ((n,), (n, 1)) or not _holds(lambda: np.isfinite(x0).all()):
        raise InputError(f"x0 must be {n:,} finite numbers, but has shape {x0.shape}")
    if form is not None:
        return *form, x0.reshape(n)
    # The compression must keep the free response too, so the state joins the inputs.
    (parts, mixing), m = signed_parts(x0.reshape(n, 1)), system.B.shape[1]
    sizes = np.linalg.norm(parts, axis=0) / (np.linalg.norm(system.B) or 1)
    (A, B, C), D, dt = dense_form(with_inputs_for(system, parts / sizes), dt, duration)
    return Model(A, B[:, :m], C), D[:, :m], dt, B[:, m:] @ (sizes * mixing[:, 0])


def _holds(test: Any) -> bool:
    """A test of values, which traced ones are taken to pass."""
    try:
        return bool(test())
    except TypeError:
        return True


def _whole_steps(steps: Any, dt: float) -> np.ndarray:
    if is_traced(steps):
        raise InputError("in discrete time the times count steps, so they cannot be traced")
    counts = np.round(steps / dt)
    if not (abs(steps / dt - counts) <= 1e-6 * counts).all():
        raise InputError(
            f"the system is in discrete time, so times must be multiples of {dt:g} apart"
        )
    return counts.astype(int)


def _transitions(joined: Any, n: int, steps: Any, *, discrete: bool) -> Any:
    """The matrix of each step, by its index. Steps of one length share it."""
    xp = namespace(joined, steps)

    def over(step: Any) -> Any:
        if discrete:
            return xp.linalg.matrix_power(joined, int(step))[:n]
        if xp is np:
            return la.expm(joined * step)[:n]
        return _exponential(joined * step)[:n]

    if xp is np:
        known = [np.nan, None]

        def latest(index: int) -> Any:
            if not abs(steps[index] - known[0]) <= 1e-11 * steps[index]:
                known[:] = steps[index], over(steps[index])
            return known[1]

        return latest
    if discrete or not (is_traced(steps) or np.ptp(steps) > 1e-11 * steps[0]):
        lengths, which = np.unique(
            steps if discrete else 0 * steps + steps.mean(), return_inverse=True
        )
        matrices = xp.stack([over(length) for length in lengths])
        return lambda index: matrices[xp.asarray(which)[index]]
    return lambda index: over(xp.asarray(steps)[index])


def _exponential(M: Any) -> Any:
    """From products alone, since JAX's own calls LAPACK in a way that can hang."""
    import jax

    xp, size = namespace(M), jax.lax.stop_gradient(abs(M).sum(0).max())
    count = xp.ceil(xp.log2(xp.maximum(4 * size, 1)))
    small = xp.where(count <= _MOST_SQUARINGS, M / 2**count, np.nan)
    change = series_change(small, _TERMS)

    def square(D: Any, k: tuple[Any]) -> tuple[Any, None]:
        return cond(k[0] < count, lambda: doubled(D), lambda: D), None

    return xp.eye(len(M)) + scan(square, change, xp.arange(_MOST_SQUARINGS))[0]


def _samples(inputs: Any, times: Any, m: int) -> Any:
    u = as_real("inputs", [inputs(t) for t in times] if callable(inputs) else inputs)
    if u.shape == times.shape and (callable(inputs) or len(u) != m):
        u = u[:, None]
    shapes = ((), (m,), (len(times), 1), (len(times), m))
    if u.shape not in shapes or not _holds(lambda: np.isfinite(u).all()):
        raise InputError(
            f"inputs must be finite, of shape ({m},) or ({len(times)}, {m}); it has shape {u.shape}"
        )
    return namespace(u).broadcast_to(u, (len(times), m))
