"""The families of structures by name."""

from typing import Any

from jaxred.errors import InputError, check_choice
from jaxred.linalg.shifted import ShiftedSolver
from jaxred.structures.conserving import Conserving, is_flow
from jaxred.structures.custom import Custom
from jaxred.structures.family import Family
from jaxred.structures.laplacian import Laplacian
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import as_structure
from jaxred.structures.reciprocal import Reciprocal
from jaxred.structures.stochastic import Stochastic
from jaxred.systems.shifted_system import analyze
from jaxred.systems.system import System

FAMILIES: dict[str, type[Family]] = {
    "positive": Positive,
    "laplacian": Laplacian,
    "reciprocal": Reciprocal,
    "stochastic": Stochastic,
}


def _is_chain(system: System) -> bool:
    return bool(system.dt and (abs(system.A.sum(0) - 1) < 1e-12).all())


def family_for(
    system: System,
    structure: Any,
    shift: float | None,
    solver: ShiftedSolver | str | None,
    **demands: Any,
) -> Family:
    """Check a positive system, and give the family that the models of it will belong to."""
    kind: type[Family] = Positive
    if structure is None:
        structure = system.structure or ("stochastic" if _is_chain(system) else None)
    if isinstance(structure, str):
        check_choice("structure", structure, FAMILIES)
        kind = FAMILIES[structure]
    elif structure is not None:
        kind, demands["given"] = Custom, as_structure(structure)
    if kind is Positive and demands["tracked"] and is_flow(system):
        kind = Conserving
    every_node = kind.sees_every_node or demands["tracked"]
    full = analyze(system, shift, solver, every_node=every_node, admit=kind.admit)
    if demands["match_gain"] and full.stability.kind != "stable":
        raise InputError(
            f"a {full.stability.kind} system has no steady-state gain to match. "
            "For a Laplacian, --structure laplacian keeps the long-run value"
        )
    return kind(full, **demands)
