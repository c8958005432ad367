"""The errors that an engineer reads: at the steady state, and after a step."""

from typing import Any

from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.steps import default_window, steady_error, worst_step_error
from jaxred.systems.model import Model, gain_of, shift_model
from jaxred.systems.shifted_system import ShiftedSystem

# Above this many nodes, a steady state that nothing else has needed is not found just as a check.
_CHECKED_NODES = 200_000


def time_errors(
    full: ShiftedSystem, surrogate: Surrogate, model: Model, window: Any, paired: bool
) -> tuple[dict[str, Any], list[str]]:
    """Fields of the `Result`, and notes. A window counts steps in discrete time."""
    discrete, system = full.time.discrete, shift_model(surrogate.model, -full.shift)
    first, last = (
        default_window(surrogate.model, discrete) if window is None else map(float, window)
    )
    step = worst_step_error(system, model, (first, last), discrete, paired)
    steady, notes = None, []
    if full.stability.kind == "stable":
        gain = gain_of(system)
        steady = steady_error(gain_of(model), gain)
        if "steady_state" in vars(full) or full.system.nodes <= _CHECKED_NODES:
            # A slow mode can hold little of the H2 norm and much of the gain, so this is checked.
            doubt = steady_error(gain.sum(1, keepdims=True), full.steady_outputs[:, None])
            if doubt > 0.02 * steady + 1e-7:
                steady = steady_error(gain_of(model), full.gain)
            if doubt > 0.1 * step + 1e-4:
                notes.append(f"The step error is uncertain by about {doubt:.1g}, at late times.")
    dt = full.system.dt or 1.0
    return {
        "window": (first * dt, last * dt),
        "step_error": step,
        "steady_state_error": steady,
    }, notes
