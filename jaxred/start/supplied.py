"""A starting model that the user brings."""

from typing import Any

from jaxred import limits
from jaxred.errors import InputError
from jaxred.systems.model import Model, pattern_of, signs_of, violation
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System


def checked_model(full: ShiftedSystem, supplied: Any, pattern: Model | None) -> Model:
    """The model as a generator, if it has the right signs, and the zeros of any pattern given."""
    if not all(hasattr(supplied, name) for name in "ABC"):
        if not (isinstance(supplied, tuple) and len(supplied) == 3):
            raise InputError(f'start must be "kron", a Model or a Result, not {supplied!r:.60}')
        supplied = Model(*supplied)
    try:
        parsed = System(supplied.A, supplied.B, supplied.C)
    except InputError as error:
        raise InputError(f"in the starting model, {error}") from error
    limits.check_limit("the order of the starting model", parsed.nodes, limits.ORDER)
    model, system = Model(parsed.A.toarray(), parsed.B, parsed.C), full.system
    r = parsed.nodes if pattern is None else len(pattern.A)
    expected = (r, system.B.shape[1], len(system.C))
    if (found := (parsed.nodes, model.B.shape[1], len(model.C))) != expected:
        raise InputError(
            f"the starting model has (states, inputs, outputs) = {found}, but needs {expected}"
        )
    signs = signs_of(model) if not system.is_positive else None
    if violation(model, pattern_of(model), signs) > 0 or (system.dt and model.A.min() < 0):
        raise InputError("the starting model is not positive: A must be Metzler, and B, C >= 0")
    if pattern is not None and violation(model, pattern, signs) > 0:
        raise InputError("the starting model has nonzeros outside the pattern of the clusters")
    return full.given_time.generator(model)
