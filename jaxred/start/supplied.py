"""The checks on a starting model that the user brings."""

from typing import Protocol, runtime_checkable

from jaxred import limits
from jaxred.errors import InputError
from jaxred.systems.model import Model, pattern_of, signs_of, violation
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.system import System
from jaxred.typing import MatrixLike


@runtime_checkable
class _HasMatrices(Protocol):
    """A `Model`, a `System`, or a model of another library."""

    @property
    def A(self) -> MatrixLike: ...

    @property
    def B(self) -> MatrixLike: ...

    @property
    def C(self) -> MatrixLike: ...


def checked_model(full: ShiftedSystem, supplied: object, pattern: Model | None) -> Model:
    """A user's native model as a generator, if it can start a fit of this system.

    It must have the system's ports, the right signs, and the zeros of any pattern that is given.
    """
    if not isinstance(supplied, _HasMatrices):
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
