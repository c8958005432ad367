"""Results of earlier format versions, brought up to the present one."""

from dataclasses import replace

import numpy as np

from jaxred.pipeline.result import Result, steps_of
from jaxred.surrogate.steps import gain_errors
from jaxred.systems.model import gain_of, is_stable, shift_model


def migrated(result: Result, version: int) -> Result:
    """With the fields that later versions added, as far as the stored surrogate tells them."""
    if version < 2:
        result = _with_pairing_and_states(result)
    if version < 3:
        # The stored step error counted an output as an input's own only if all of them were.
        p, m = result.D.shape
        result = replace(result, own_ports=result.paired * np.eye(p, m) > 0)
    if version < 2 and is_stable(shift_model(result.model, result.shift).A):
        result = _with_time_errors(result)
    return result


def _with_pairing_and_states(result: Result) -> Result:
    # The ports themselves were not saved. A response that begins at once shows a shared node.
    (_, B, C), pattern = result.surrogate, result.pattern
    paired = np.array_equal(pattern.B, pattern.C.T) and bool(
        (abs(np.diag(C @ B)) > 1e-4 * np.linalg.norm(B, axis=0) * np.linalg.norm(C, axis=1)).all()
    )
    scaled = result.method == "gauss-newton" and not result.structure and len(result.clusters)
    return replace(result, paired=paired, states="steady averages" if scaled else "unrelated")


def _with_time_errors(result: Result) -> Result:
    steps, steady = steps_of(result), None
    window = steps.default_window()
    if not result.shift:
        steady = float(gain_errors(gain_of(result.model), gain_of(result.surrogate)).max())
    step = float(abs(steps.errors(result.model, window)).max())
    return replace(result, window=window, step_error=step, steady_state_error=steady)
