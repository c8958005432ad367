"""jaxred inspect"""

import contextlib
import copy
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from jaxred.cli import console, inputs
from jaxred.errors import InputError, listing
from jaxred.io.building import build_system, default_ports
from jaxred.io.matrices.meaning import Matrices
from jaxred.linalg.graph import between_ports, downstream, is_symmetric, strong_components
from jaxred.systems.finite_elements import SYMMETRY, is_symmetric_with_mass, unfolded
from jaxred.systems.laplacians import as_laplacian_system
from jaxred.systems.names import node_names
from jaxred.systems.parametric import ParametricSystem, describe_point
from jaxred.systems.positivity import require_positive
from jaxred.systems.shifted_system import as_generator, stability_of
from jaxred.systems.shifts import sufficient_shift
from jaxred.systems.system import System
from jaxred.systems.terminals import own_ports
from jaxred.text import shell_command


def run(args: Namespace) -> int:
    layout, content = inputs.layout_of(args), inputs.read_content(args)
    missing = [
        x for x in ("inputs", "outputs") if getattr(args, x) is None and not _has(content, x)
    ]
    names = (
        content.variables.get("node_names") or ("0",)
        if isinstance(content, Matrices)
        else getattr(content, "names", ())
    )
    # The network can be described without its ports, so any node stands in for those missing.
    driven, measured = (
        names[:1] if x in missing else getattr(args, x) for x in ("inputs", "outputs")
    )
    system = build_system(content, layout, driven, measured, args.dynamics, args.leak, args.negate)
    notes = content.notes if missing else system.notes
    for note in notes:
        console.tell(note)
    if isinstance(system, ParametricSystem):
        system, found = _describe_family(system, missing)
    else:
        found = _describe(system, missing)
    if unused := [
        x
        for x in getattr(content, "parameters", ())
        if x not in map(str.lower, [*(args.ranges or ()), *(args.at or ())])
    ]:
        found["parameters_without_range"] = unused
    found["next"] = _next_command(args, system, found, missing)
    if args.json:
        console.say_json(found | {"notes": notes})
        return 0
    console.say_table(
        [
            (key.replace("_", " ").capitalize().replace("Dt", "Sampling time"), _in_words(x))
            for key, x in found.items()
            if x is not None
        ]
    )
    return 0


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        listing(value)
        if isinstance(value, list)
        else f"{value:,}"
        if isinstance(value, int)
        else str(value)
    )


def _describe_family(family: ParametricSystem, missing: list[str]) -> tuple[System, dict[str, Any]]:
    """By its first corner that cannot be reduced, or else by its last."""
    for corner in family.corners():
        found = _describe(system := family.at(**corner), missing)
        if found["problem"] or found["stability"] != "stable":
            cause = found["problem"] or f"the system is {found['stability']}. Narrow the ranges"
            found["problem"] = f"at {describe_point(corner)}: {cause}"
            break
    return system, found | {"parameters": family.ranges}


def _has(content: Any, role: str) -> bool:
    if not isinstance(content, Matrices):
        return isinstance(content, System)
    given = content.variables.get("B" if role == "inputs" else "C") is not None
    return given or default_ports(content, role) is not None


def _kind(system: System) -> str:
    time = "discrete" if system.dt else "continuous"
    if system.structure == "stochastic":
        return f"Markov chain in {time} time"
    if is_symmetric_with_mass(system) and not system.dt:
        return "RC or thermal network" if system.is_positive else "finite elements, or a circuit"
    return f"{'positive' if system.is_positive else 'linear'} system in {time} time"


def _mass(system: System) -> str | None:
    if system.E is None:
        return None if system.capacities is None else "diagonal"
    diagonal = system.E.nnz == np.count_nonzero(system.E.diagonal())
    return "diagonal, with nodes of no capacity" if diagonal else "not diagonal"


def _describe(system: System, missing: list[str]) -> dict[str, Any]:
    A, wiring = system.A, system.wiring
    found: dict[str, Any] = {
        "kind": _kind(system),
        "nodes": system.nodes,
        "arcs": int(A.nnz - np.count_nonzero(A.diagonal())),
        "inputs": None if "inputs" in missing else system.B.shape[1],
        "outputs": None if "outputs" in missing else len(system.C),
        "clusters": None if system.clusters is None else len(np.unique(system.clusters)),
        "E": _mass(system),
        "dt": system.dt,
        "symmetric": is_symmetric(unfolded(system), SYMMETRY),
        "weak_components": int(csgraph.connected_components(wiring, connection="weak")[0]),
        "strong_components": int(strong_components(wiring).max() + 1),
        "positive": system.is_positive and not (system.dt and A.min() < 0),
        "stability": None,
        "laplacian": None,
        "problem": None,
    }
    if missing:
        # The stand-ins for the ports must not be blamed for a feedthrough.
        system = copy.copy(system)
        system.B = 0 * system.B
    try:
        system = as_generator(require_positive(system))
        found |= {"positive": system.is_positive, "stability": stability_of(system).kind}
    except InputError as error:
        return found | {"problem": str(error)}
    if system.is_positive and system.E is None:
        with contextlib.suppress(InputError):
            found["laplacian"] = as_laplacian_system(
                system, ("flow",) if system.structure else ("consensus", "flow")
            )[1]
    if not missing and not between_ports(wiring, system.B, system.C).any():
        found["problem"] = "no path leads from an input to an output, so the response is zero"
    return found


def _next_command(
    args: Namespace, system: System, found: dict[str, Any], missing: list[str]
) -> str | None:
    words = ["jaxred", "inspect", *(word for word in args.words[1:] if word != "--json")]
    if found["problem"]:
        mends = (x for x in ("--negate", "--dt 0") if x in found["problem"])
        return next((shell_command([*words, *x.split()]) for x in mends), None)
    words[1] = "reduce"
    if missing:
        # Any two nodes that a path joins make the command work. The user will want their own.
        names, has_capacity = node_names(system), system.masses > 0
        source = int(
            (
                system.B.any(1)
                if "inputs" not in missing
                else has_capacity * np.diff(system.A.tocsc().indptr)
            ).argmax()
        )
        reached = downstream(system.wiring, np.arange(system.nodes) == source) & has_capacity
        if "outputs" not in missing:
            source = int(system.C.any(0).argmax())
        ends = {"inputs": source, "outputs": int(np.flatnonzero(reached).max(initial=source))}
        for role in missing:
            name = names[ends[role]]
            words += [f"--{role}={name}"] if name.startswith("-") else [f"--{role}", name]
    if not found["clusters"]:
        words += ["--order", str(min(16, max(1, system.nodes // 2)))]
    if found["laplacian"] and not system.structure:
        words += ["--structure", "laplacian"]
    elif found["stability"] == "growing":
        words += ["--shift", f"{sufficient_shift(as_generator(system).A):.3g}"]
    elif (
        system.is_positive
        and is_symmetric_with_mass(system)
        and own_ports(system.loads, system.C).any(0).all()
        and not system.dt
    ):
        words += ["--structure", "reciprocal"]
    return shell_command(words)
