"""jaxred inspect"""

import contextlib
import shlex
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from jaxred.cli import console, inputs
from jaxred.errors import InputError
from jaxred.io.reading import Matrices, build_system, read_source
from jaxred.linalg.graph import between_ports, is_symmetric, strong_components
from jaxred.linalg.stability import classify
from jaxred.systems.laplacians import as_laplacian_system
from jaxred.systems.positivity import require_positive
from jaxred.systems.shifts import sufficient_shift
from jaxred.systems.system import System


def run(args: Namespace) -> int:
    layout = inputs.layout_of(args)
    content = read_source(args.system, layout)
    has = content.variables if isinstance(content, Matrices) else {}
    names = has.get("node_names") or ("0",) if isinstance(content, Matrices) else content.names
    missing = [
        x
        for x, M in (("inputs", "B"), ("outputs", "C"))
        if has.get(M) is None and getattr(args, x) is None
    ]
    # The network can be described without its ports, so any node stands in for those missing.
    driven, measured = (
        names[:1] if x in missing else getattr(args, x) for x in ("inputs", "outputs")
    )
    system = build_system(content, layout, driven, measured, args.dynamics, args.leak, args.negate)
    notes = content.notes if missing else system.notes
    for note in notes:
        console.tell(note)
    found = _describe(system, missing)
    found["next"] = _next_command(args, system, found, missing)
    if args.json:
        console.say_json(found | {"notes": notes})
        return 0
    words = {True: "yes", False: "no"}
    console.say_table(
        [
            (
                key.replace("_", " ").capitalize(),
                words[x] if isinstance(x, bool) else f"{x:,}" if isinstance(x, int) else x,
            )
            for key, x in found.items()
            if x is not None
        ]
    )
    return 0


def _describe(system: System, missing: list[str]) -> dict[str, Any]:
    A = system.A
    found: dict[str, Any] = {
        "nodes": system.nodes,
        "arcs": int(A.nnz - np.count_nonzero(A.diagonal())),
        "inputs": None if "inputs" in missing else system.B.shape[1],
        "outputs": None if "outputs" in missing else len(system.C),
        "clusters": None if system.clusters is None else len(np.unique(system.clusters)),
        "symmetric": is_symmetric(A),
        "weak_components": int(csgraph.connected_components(A, connection="weak")[0]),
        "strong_components": int(strong_components(A).max() + 1),
        "positive": True,
        "stability": None,
        "laplacian": None,
        "problem": None,
    }
    try:
        system = require_positive(system)
    except InputError as error:
        return found | {"positive": False, "problem": str(error)}
    found["stability"] = classify(system.A).kind
    with contextlib.suppress(InputError):
        found["laplacian"] = as_laplacian_system(system)[1]
    if not missing and not between_ports(system.A, system.B, system.C).any():
        found["problem"] = "no path leads from an input to an output, so the response is zero"
    return found


def _next_command(
    args: Namespace, system: System, found: dict[str, Any], missing: list[str]
) -> str | None:
    words = ["jaxred", "inspect", *(word for word in args.words[1:] if word != "--json")]
    if found["problem"]:
        return shlex.join([*words, "--negate"]) if "--negate" in found["problem"] else None
    words[1] = "reduce"
    for role in missing:
        words += [f"--{role}", "ID,ID"]
    if not found["clusters"]:
        words += ["--order", str(min(16, max(1, system.nodes // 2)))]
    if found["laplacian"]:
        words += ["--structure", "laplacian"]
    elif found["stability"] == "growing":
        words += ["--shift", f"{sufficient_shift(system.A):.3g}"]
    return shlex.join(words)
