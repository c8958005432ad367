"""The largest output error for inputs within [-1, 1]: the integral of |g - gr| over all time.

Here g and gr are the impulse responses of the system and of the model. The integral is the total
variation of the error of the step responses, added up over the inputs. It is summed octave by
octave, in steps short enough for every mode that still oscillates.
"""

import numpy as np
import scipy.linalg as la

from jaxred.linalg.exponential import doubled, series_change, with_held_inputs
from jaxred.surrogate.norms import triangular
from jaxred.systems.model import Model

# Each octave has at least 2^5 steps, and a step turns no living mode by more than this angle.
_LEAST_HALVINGS, _ANGLE = 5, 0.1
# Past this many steps, counting each input, the first part of an octave stands for all of it.
_MOST_COLUMNS = 2**15
# A mode has died out after this many time constants.
_LIFE = 25
# The length of the first step, times the fastest rate.
_FIRST = 1e-3
# An error that changes sign within a step is undercounted, by less than this factor.
_MARGIN = 1.002


def total_variation(system: Model, model: Model, discrete: bool) -> np.ndarray:
    """The integral of |g - gr| for each output, summed over the inputs, of two stable generators.

    The two are joined into one system (A, B, C) whose output is their difference. Let x(h) be its
    states at the time h after a unit step, and let D(t) = exp(At) - I. Between t and t + h that
    output changes by C (I + D(t)) x(h). Squaring gives D and x at times that double, and the sum is
    over the sizes of those changes.
    """
    A, B = la.block_diag(system.A, model.A), np.vstack([system.B, model.B])
    C, n = np.hstack([system.C, -model.C]), len(A)
    poles = np.concatenate([np.diag(triangular(x).A) for x in (system, model)])
    decays, turns = -poles.real, abs(poles.imag)
    if discrete:
        # A pole p of the generator multiplies its mode by 1 + p, and this is |1 + p|^2 - 1.
        squared = np.maximum(2 * poles.real + abs(poles) ** 2, 1e-16 - 1)
        decays, turns = -np.log1p(squared) / 2, abs(np.angle(1 + poles))
    # A row of equal rates lasts as many time constants as it has states.
    lives = (_LIFE + n) / np.maximum(decays, 1e-300)
    step = 1.0 if discrete else _FIRST / abs(poles).max()
    Z = with_held_inputs(A, B)
    most_halvings = max(_LEAST_HALVINGS, int(np.log2(_MOST_COLUMNS / B.shape[1])))

    # changes[k] is [[D, x], [0, 0]] at the time step * 2^k.
    changes = [Z if discrete else np.asarray(series_change(step * Z, terms=4))]
    total = abs(C @ changes[0][:n, n:]).sum(1)
    while (time := step * 2.0 ** (len(changes) - 1)) < lives.max():
        # The octave from `time` to twice that is cut into 2^halvings steps.
        angle = time * turns[decays * time < _LIFE].max(initial=0)
        halvings = max(_LEAST_HALVINGS, int(np.ceil(np.log2(angle / _ANGLE + 1e-300))))
        halvings = min(halvings, len(changes) - 1)
        # What each step adds to the states, from the first one on, if the octave began at zero.
        shortest = len(changes) - 1 - halvings
        added = changes[shortest][:n, n:]
        for change in changes[shortest : shortest + min(halvings, most_halvings)]:
            added = np.hstack([added, added + change[:n, :n] @ added])
        seen = C + C @ changes[-1][:n, :n]
        total += abs(seen @ added).sum(1) * 2.0 ** max(halvings - most_halvings, 0)
        changes.append(np.asarray(doubled(changes[-1])))
    return np.asarray(_MARGIN * total)
