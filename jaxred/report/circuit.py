"""The resistances and capacities of a reciprocal model, as a table."""

import numpy as np

from jaxred.pipeline.result import Result
from jaxred.systems.faces import Faces
from jaxred.systems.terminals import as_plain_circuit

# Beside the rest of its node's conductances, a leak this small is rounding.
_NO_LEAK = 1e-13


def faces_of(result: Result) -> Faces:
    return Faces() if result.family is None else result.family.faces


def circuit_capacities(result: Result) -> np.ndarray:
    """Those of the netlist, if that is of plain resistors and capacitors."""
    assert result.capacities is not None
    plain = as_plain_circuit(result.model, result.capacities, result.own_ports, result.D)
    if isinstance(plain, str) or faces_of(result).names:
        return result.capacities
    return plain.capacities


def circuit_table(result: Result) -> list[tuple[str, ...]]:
    """A header, then one row for each node. Each resistor is listed once."""
    capacities, names, faces = circuit_capacities(result), result.cluster_names, faces_of(result)
    conductances = capacities[:, None] * result.model.A
    to_faces = result.model.C[len(result.D) - len(faces.names) :].sum(0)
    areas = (f"Area on {name}" for name in faces.names)
    rows = [
        ("Node", "Capacity", "Resistance to the reference", *areas, "Resistances to later nodes")
    ]
    for i, row in enumerate(conductances):
        leak = -row.sum() - to_faces[i]
        grounded = f"{1 / leak:.5g}" if leak > -_NO_LEAK * row[i] else "none"
        areas = (f"{on_face[i]:.5g}" for on_face in faces.areas)
        later = (f"{names[j]}: {1 / row[j]:.5g}" for j in np.flatnonzero(row > 0) if j > i)
        rows.append((names[i], f"{capacities[i]:.5g}", grounded, *areas, "; ".join(later)))
    return rows
