"""The families of structures by name."""

from typing import Any

from jaxred.errors import InputError, check_choice
from jaxred.linalg.shifted import ShiftedSolver
from jaxred.structures.custom import Custom
from jaxred.structures.family import Family
from jaxred.structures.laplacian import Laplacian
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import as_structure
from jaxred.systems.positivity import require_positive
from jaxred.systems.shifted_system import analyze
from jaxred.systems.system import System

FAMILIES: dict[str, type[Family]] = {"laplacian": Laplacian}


def family_for(
    system: System,
    structure: Any,
    shift: float | None,
    solver: ShiftedSolver | str | None,
    **demands: Any,
) -> Family:
    """Check a system, and give the family that the models of it will belong to."""
    kind: type[Family] = Positive
    if isinstance(structure, str):
        check_choice("structure", structure, FAMILIES)
        kind = FAMILIES[structure]
    elif structure is not None:
        kind, demands["given"] = Custom, as_structure(structure)
    full = analyze(kind.admit(require_positive(system)), shift, solver)
    if demands["match_gain"] and full.stability.kind != "stable":
        raise InputError(
            f"a {full.stability.kind} system has no steady-state gain to match. "
            "For a Laplacian, --structure laplacian keeps the long-run value"
        )
    return kind(full, **demands)
