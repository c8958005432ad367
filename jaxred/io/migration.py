"""Records of earlier format versions, brought up to the present one."""

from typing import Any

import numpy as np

from jaxred.surrogate.steps import default_window, steady_error, worst_step_error
from jaxred.systems.model import Model, gain_of, is_stable, shift_model


def from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that version 2 added, as far as the stored surrogate tells them."""
    surrogate: Model = fields["surrogate"]
    model, pattern, shift = fields["model"], fields["pattern"], fields["shift"]
    # The ports themselves were not saved. A response that begins at once shows a shared node.
    at_once = abs(surrogate.C @ surrogate.B)
    paired = np.array_equal(pattern.B, pattern.C.T) and bool(
        (
            np.diag(at_once)
            > 1e-4 * np.linalg.norm(surrogate.B, axis=0) * np.linalg.norm(surrogate.C, axis=1)
        ).all()
    )
    scaled = (
        fields["method"] == "gauss-newton" and not fields["structure"] and len(fields["clusters"])
    )
    added: dict[str, Any] = {
        "paired": paired,
        "states": "steady averages" if scaled else "unrelated",
    }
    if is_stable(shift_model(model, shift).A):
        window = default_window(surrogate, False)
        error = worst_step_error(shift_model(surrogate, -shift), model, window, False, paired)
        steady = None if shift else steady_error(gain_of(model), gain_of(surrogate))
        added |= {"window": window, "step_error": error, "steady_state_error": steady}
    return added
