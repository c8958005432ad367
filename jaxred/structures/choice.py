"""The classes of models by name."""

from typing import Any

from jaxred.errors import InputError, check_choice
from jaxred.structures.conserving import Conserving, is_flow
from jaxred.structures.custom import Custom
from jaxred.structures.laplacian import Laplacian
from jaxred.structures.model_class import ModelClass
from jaxred.structures.positive import Positive
from jaxred.structures.protocol import as_structure
from jaxred.structures.reciprocal import Reciprocal
from jaxred.structures.stochastic import Stochastic
from jaxred.systems.shifted_system import analyze
from jaxred.systems.system import System

MODEL_CLASSES: dict[str, type[ModelClass]] = {
    "positive": Positive,
    "laplacian": Laplacian,
    "reciprocal": Reciprocal,
    "stochastic": Stochastic,
}


def is_chain(system: System) -> bool:
    """Whether it was read as a Markov chain, or is a transition matrix."""
    if system.structure is not None:
        return system.structure == "stochastic"
    return bool(system.dt and (abs(system.A.sum(0) - 1) < 1e-12).all())


def class_named(structure: Any, options: Any) -> tuple[type[ModelClass], dict[str, Any]]:
    """The class of a name or of a user's structure, and the arguments that the options give it."""
    demands = {
        "keep_edges": float(options.keep_edges or 0),
        "match_gain": bool(options.match_gain),
        "tracked": bool(options.track_states),
    }
    if structure is None:
        return Positive, demands
    if not isinstance(structure, str):
        return Custom, demands | {"given": as_structure(structure)}
    check_choice("structure", structure, MODEL_CLASSES)
    return MODEL_CLASSES[structure], demands


def model_class_for(system: System, options: Any, *, every_node: bool = False) -> ModelClass:
    """Check a positive system, and give the class that its models will belong to."""
    implied = "stochastic" if is_chain(system) else system.structure
    kind, demands = class_named(
        implied if options.structure is None else options.structure, options
    )
    if kind is Positive and demands["tracked"] and is_flow(system):
        kind = Conserving
    every_node |= kind.sees_every_node or demands["tracked"]
    full = analyze(system, options.shift, options.solver, every_node=every_node, admit=kind.admit)
    if demands["match_gain"] and full.stability.kind != "stable":
        raise InputError(
            f"a {full.stability.kind} system has no steady-state gain to match. "
            "For a Laplacian, --structure laplacian keeps the long-run value"
        )
    return kind(full, **demands)
