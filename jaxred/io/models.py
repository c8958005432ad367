"""A small model from a file, to be assessed. Its signs and its E may be anything."""

from jaxred.errors import InputError
from jaxred.io.files import PathLike
from jaxred.io.matrices.meaning import Matrices
from jaxred.io.options import Layout
from jaxred.io.reading import read_source, read_system
from jaxred.io.results.saving import NotAResultError, load
from jaxred.pipeline.result import Result
from jaxred.systems.state_space import StateSpace, state_space, state_space_of


def read_model(path: PathLike) -> Result | StateSpace:
    """A saved result, or else the matrices that the file holds."""
    try:
        return load(path)
    except NotAResultError:
        content = read_source(path, Layout())
    if not isinstance(content, Matrices):
        raise InputError(f"{path} holds no matrices A, B and C, and no saved result")
    found = content.variables
    if found.get("E") is None or found.get("x0") is not None:
        model = state_space_of(read_system(path))
        return model._replace(dt=model.dt or None)
    A, B, C, D, E = map(found.get, "ABCDE")
    return state_space(A, B, C, D, E, found.get("dt"))
