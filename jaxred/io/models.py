"""A small model from a file, to be assessed. Its signs and its E may be anything."""

from pathlib import Path

from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.files import PathLike, read_bytes
from jaxred.io.matrices.containers import binary_variables
from jaxred.io.matrices.file_sets import file_set, read_file_set
from jaxred.io.matrices.leftovers import account_for
from jaxred.io.matrices.selection import take_parts
from jaxred.io.matrices.structs import chosen_variables
from jaxred.io.matrices.variables import Variables
from jaxred.io.options import ReadOptions
from jaxred.io.reading import read_system
from jaxred.io.results.saving import NotAResultError, load
from jaxred.pipeline.result import Result
from jaxred.systems.state_space import StateSpace, state_space, state_space_of
from jaxred.systems.system import System


def read_model(path: PathLike) -> Result | StateSpace:
    """A saved result, or else the model that the file holds."""
    try:
        return load(path)
    except NotAResultError:
        pass
    if (model := _model_with_any_E(Path(path))) is not None:
        return model
    system = read_system(path)
    if not isinstance(system, System):
        raise InputError(f"{path} has parameters. Save one point of them as the model")
    return state_space_of(system)._replace(dt=system.dt)


def _model_with_any_E(path: Path) -> StateSpace | None:
    """The model in a matrix file with A and E, or None for any other file.

    A projection leaves an E that is only regular, which `read_system` would refuse as no mass.
    """
    account = Account(path, ReadOptions())
    files = file_set(path)
    found = (
        read_file_set(files, account) if files else binary_variables(path, read_bytes(path), "A")
    )
    variables = Variables(chosen_variables(found or {}, account))
    if not (variables.key_of("A") and variables.key_of("E")):
        return None
    parts = take_parts(variables, "A", account, saved=False)
    account_for(variables, parts, account)
    model = state_space(parts.A, parts.B, parts.C, parts.D, parts.E, parts.dt)
    return model._replace(x0=parts.x0)
