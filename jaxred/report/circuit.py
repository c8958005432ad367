"""The resistances and capacities of a reciprocal model, as a table."""

import numpy as np

from jaxred.pipeline.result import Result
from jaxred.systems.terminals import as_plain_circuit


def circuit_capacities(result: Result) -> np.ndarray:
    """Those of the netlist, if that is of plain resistors and capacitors."""
    assert result.capacities is not None
    plain = as_plain_circuit(result.model, result.capacities, result.own_ports, result.D)
    return result.capacities if isinstance(plain, str) else plain[0]


def circuit_table(result: Result) -> list[tuple[str, ...]]:
    """A header, then one row per node. Each resistor is listed once."""
    capacities, names = circuit_capacities(result), result.cluster_names
    G = capacities[:, None] * result.model.A
    rows: list[tuple[str, ...]] = [
        ("Node", "Capacity", "Resistance to the reference", "Resistances to later nodes")
    ]
    for i, leak in enumerate(-G.sum(1)):
        later = [f"{names[j]}: {1 / G[i, j]:.5g}" for j in np.flatnonzero(G[i] > 0) if j > i]
        grounded = f"{1 / leak:.5g}" if leak > -1e-14 * G[i, i] else "none"
        rows.append((names[i], f"{capacities[i]:.5g}", grounded, "; ".join(later)))
    return rows
