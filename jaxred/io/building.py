"""From what a file holds and the ports that the user names, to a system."""

from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.io.matrices.meaning import Matrices
from jaxred.io.matrices.triangles import whole_matrices
from jaxred.io.netlists.reading import within_reach
from jaxred.io.options import Layout
from jaxred.io.parameters import affine_system, sampled_system
from jaxred.systems.names import listed
from jaxred.systems.networks import Network, network_system, port_matrix
from jaxred.systems.parametric import ParametricSystem
from jaxred.systems.system import System

Content = Network | Matrices | System


def build_system(
    content: Content,
    layout: Layout,
    inputs: Any,
    outputs: Any,
    dynamics: str | None,
    leak: float | None,
    negate: bool,
) -> System | ParametricSystem:
    if layout.cluster_attribute and (isinstance(content, Matrices) or content.clusters is None):
        raise InputError(
            "--cluster-attribute is for graph files with attributes; give --clusters FILE"
        )
    if isinstance(content, System):
        if negate or any(x is not None for x in (inputs, outputs, dynamics, leak)):
            raise InputError(
                "a curve has one port, so leave out the options for graphs and matrices"
            )
        return content
    if isinstance(content, Network):
        if negate:
            raise InputError("--negate is for the A of a system, and this file is a graph")
        if layout.dt or layout.chain in ("rows", "columns"):
            raise InputError("--dt and --chain are for matrices. A graph flows in continuous time")
        return network_system(content, inputs, outputs, dynamics, leak)
    if dynamics is not None or leak is not None or layout.directed is not None:
        raise InputError(
            "--leak, --dynamics and --directed are for graphs. This is the A of a system, since it "
            "has negative entries or comes with B or C; --shift moves its diagonal"
        )

    def arguments(matrices: Matrices) -> dict[str, Any]:
        return _arguments(matrices, layout, inputs, outputs, negate)

    if (read_with := content.read_with) is None:
        return affine_system(layout, **arguments(content))
    return sampled_system(layout, lambda x: System(**arguments(read_with(x) if x else content)))


def _arguments(
    content: Matrices, layout: Layout, inputs: Any, outputs: Any, negate: bool
) -> dict[str, Any]:
    found, notes = dict(content.variables), list(content.notes)
    for name, role, wanted in (("B", "inputs", inputs), ("C", "outputs", outputs)):
        if wanted is not None or found.get(name) is None:
            matrix, found[f"{role[:-1]}_names"] = _ports(content, role, wanted)
            replaced = "" if found.get(name) is None else f", in place of the file's {name} and D"
            numbered = "" if found.get("node_names") or content.labels else ", counting from 0"
            notes.append(
                f"The {role} are {listing(found[f'{role[:-1]}_names'])}{numbered}{replaced}."
            )
            found["D"] = None if replaced else found.get("D")
            found[name] = matrix if name == "B" else matrix.T
    if negate:
        found["A"] = -found["A"]
        found |= {"terms": {k: -x for k, x in found["terms"].items()}} if "terms" in found else {}
    if content.is_netlist and found.get("node_names"):
        found = within_reach(found, notes)
    notes += ["Read the initial state x0, so a fit covers its free response too."] * ("x0" in found)
    return whole_matrices(found, bool(layout.mirror), notes) | {"notes": notes}


def default_ports(content: Matrices, role: str) -> list[str] | None:
    """A chain starts in its states labelled init, and is watched at its other labels."""
    return [name for name in content.labels if (name == "init") == (role == "inputs")] or None


def _ports(content: Matrices, role: str, wanted: Any) -> tuple[np.ndarray, list[str]]:
    """One column for each node or label. An input spreads one unit over its label's nodes."""
    found, labels = content.variables, content.labels
    names = tuple(map(str, found.get("node_names") or range(found["A"].shape[0])))
    wanted = default_ports(content, role) if wanted is None else wanted
    if wanted is not None and content.is_netlist:
        spelled = {name.lower(): name for name in names}
        wanted = [spelled.get(x.lower(), x) for x in listed(wanted, names)]
    if not labels or wanted is None:
        return port_matrix(names, wanted, role)
    chosen = listed(wanted, labels)
    limits.check_limit(f"the number of {role}", len(chosen), limits.PORTS)
    matrix = port_matrix(names, [labels[x][0] if x in labels else x for x in chosen], role)[0]
    for k, name in enumerate(chosen):
        if name in labels:
            matrix[labels[name], k] = 1 / len(labels[name]) if role == "inputs" else 1
    return matrix, chosen
