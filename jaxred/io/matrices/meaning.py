"""What the matrices of a file are: a system, a Markov chain, or a graph."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.graphs.adjacency import adjacency_network
from jaxred.io.matrices.chains import (
    as_chain,
    generator_as_A,
    is_transition_matrix,
    near_transition_matrix,
)
from jaxred.io.matrices.matlab import Unreadable
from jaxred.io.matrices.structs import chosen_struct
from jaxred.io.matrices.variables import pick
from jaxred.io.options import Layout
from jaxred.io.parameters import stored_parameters
from jaxred.systems.networks import Network
from jaxred.systems.system import square_matrix

_NAMES_OF_A = ("A", "adjacency", "W")
_NAMES_OF_CHAINS = ("P", "Q")


@dataclass
class Matrices:
    """The arguments of a `System`, perhaps without its ports."""

    variables: dict[str, Any]
    notes: list[str]
    labels: dict[str, list[int]] = field(default_factory=dict)  # sets of nodes that can be ports
    # Of a netlist: the names of its parameters, and how to read it with some of them set.
    parameters: tuple[str, ...] = ()
    read_with: Callable[[dict[str, float]], "Matrices"] | None = None

    @property
    def is_netlist(self) -> bool:
        return self.read_with is not None


def _sampling_time(variables: dict[str, Any], layout: Layout, notes: list[str]) -> float | None:
    """0 if it is known to be continuous, and None if nothing says."""
    for name in ("Ts", "dt"):
        period = pick(variables, name)
        if period is not None and np.prod(period.shape) == 1 and period.dtype.kind in "biuf":
            # MATLAB writes -1 for a sampling time that is not given.
            stored = 1.0 if period.sum() == -1 else float(period.sum())
            if layout.dt is None:
                notes += [f"The system is in discrete time: {name} = {stored:g}."] * bool(stored)
                return stored
            notes += [f"--dt overrides the file's {name} = {stored:g}."] * (stored != layout.dt)
    return layout.dt


def _name_of_A(path: Path, variables: dict[str, Any], notes: list[str]) -> str:
    """A script leaves numbers with such names too, so a matrix comes before a number."""
    found = {x: pick(variables, x) for x in (*_NAMES_OF_A, *_NAMES_OF_CHAINS)}
    found = {name: x for name, x in found.items() if x is not None}
    if not found:
        present = listing(list(variables), 12) or "none"
        raise InputError(f"{path} has no matrix A. Its variables are: {present}")
    square = [x for x, M in found.items() if M.ndim == 2 and M.shape[0] == M.shape[1] > 1]
    name = next(iter(found if "A" in variables and "B" in variables else square or found))
    if others := [
        key for key in variables for x in found if x != name and x.lower() == key.lower()
    ]:
        notes.append(f"The matrix is {name!r}; ignored {listing(others)}.")
    return name


def _select(path: Path, variables: dict[str, Any], main: str, notes: list[str]) -> dict[str, Any]:
    """The variables that make up a system, under their proper names."""
    A = pick(variables, main)
    found = {name: pick(variables, name) for name in ("B", "C", "D", "E", "clusters")}
    found["A"] = square_matrix("A", A)
    n = found["A"].shape[0]
    for name in "BCDE":
        # Beside a capital A, a lower-case name of the wrong shape is some script's leftover.
        stray = main in variables and name not in variables and found[name] is not None
        if stray and not {"D": False, "E": found[name].shape == (n, n)}.get(
            name, n in found[name].shape
        ):
            notes.append(f"Ignored the variable {name.lower()!r}; call it {name!r} to use it.")
            found[name] = None
    mass = pick(variables, "M")
    if found["E"] is None and mass is not None and n in mass.shape:
        notes.append("Ignored the variable 'M'. If it is the mass matrix, call it 'E'.")
    if found["clusters"] is not None and found["clusters"].size != n:
        # A saved result lists the nodes of the system that it came from.
        if "jaxred" not in variables and not os.path.exists(path / "result.json"):
            count = found["clusters"].size
            notes.append(f"Ignored 'clusters', which has {count:,} entries for {n:,} nodes.")
        found["clusters"] = None
    if (x0 := pick(variables, "x0")) is not None:
        if x0.shape[:1] == (n,) or x0.shape == (1, n):
            found["x0"] = x0
        else:
            notes.append(f"Ignored 'x0', which has the shape {x0.shape} for {n:,} nodes.")
    names = pick(variables, "node_names")
    if isinstance(variables.get("node_names"), Unreadable):
        notes.append("Ignored 'node_names'; save it as a cell array of char, with cellstr.")
    usable = isinstance(names, np.ndarray) and names.size == n and "jaxred" not in variables
    return found | {"node_names": [str(name) for name in names.flat] if usable else None}


def chain_matrices(
    found: dict[str, Any], side: str | None, dt: float | None, notes: list[str]
) -> Matrices:
    A, discrete, said = as_chain(found["A"], side)
    if dt is not None and bool(dt) != discrete:
        kind = "a transition matrix is in discrete" if discrete else "a generator is in continuous"
        raise InputError(f"{kind} time, which a sampling time of {dt:g} contradicts")
    if found.get("E") is not None:
        raise InputError("a Markov chain has no E, so leave out --chain")
    settings = {"A": A, "dt": (dt or 1.0) if discrete else None, "structure": "stochastic"}
    return Matrices(found | settings, [*notes, *said])


def interpret(
    path: Path, variables: dict[str, Any], notes: list[str], layout: Layout, as_graph: bool
) -> Network | Matrices:
    """`as_graph`: whether the user has given an option that only a graph takes."""
    layout.refuse(f"{path} is a matrix, with no columns to choose", "weight")
    variables = chosen_struct(variables, layout.struct, notes)
    main = _name_of_A(path, variables, notes)
    found = _select(path, variables, main, notes)
    A, names, dt = found["A"], found["node_names"], _sampling_time(variables, layout, notes)
    if parameters := stored_parameters(variables, A.shape, layout, notes):
        layout.refuse(f"{path} holds the terms of a system", "chain", "invert_weights")
        return Matrices(found | parameters | {"dt": dt}, notes)
    lone, negative = all(found[name] is None for name in "BCE"), (A.data < 0).any()
    guessing = layout.chain is None and not (as_graph or layout.invert_weights)
    chain = guessing and (
        main in _NAMES_OF_CHAINS or (lone and dt != 0 and is_transition_matrix(A))
    )
    if chain or layout.chain in ("rows", "columns"):
        return chain_matrices(found, layout.chain, dt, notes)
    if not lone or negative or dt:
        layout.refuse(f"{path} holds the A of a system", "invert_weights")
        if lone and guessing and not dt:
            found["A"], said = generator_as_A(A)
            notes += said
        return Matrices(found | {"dt": dt}, notes)
    notes += near_transition_matrix(A) * guessing
    notes += ["Ignored 'x0', since this is a graph."] * ("x0" in found)
    if layout.invert_weights:
        A.data = 1 / A.data
    if names is None:
        names = [str(i) for i in range(A.shape[0])]
        notes.append("Nodes are numbered from 0.")
    return replace(adjacency_network(A, names, layout.directed, notes), clusters=found["clusters"])
