"""A model as the SPICE subcircuit `net`: plain R and C if it is that, and else controlled sources.

Each state is a node with a capacitor. `u` nodes carry the inputs as voltages, and `y` nodes add
up the outputs as currents into one ohm.
"""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxred.errors import InputError, check_choice
from jaxred.io.netlists.cards import Card
from jaxred.io.netlists.expressions import Scope
from jaxred.pipeline.result import Result
from jaxred.systems.model import rescale, shift_model
from jaxred.systems.terminals import as_plain_circuit

MARK = "* jaxred model with controlled sources"
# Beside the rest of its row, a leak this small is rounding.
_NO_LEAK = 1e-14
_RESERVED = [
    "m",
    "time",
    "temp",
    "temper",
    "hertz",
    "sqr",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "asin",
    "acos",
    "atan",
    "arctan",
    "asinh",
    "acosh",
    "atanh",
    "exp",
    "ln",
    "log",
    "log10",
    "abs",
    "pow",
    "pwr",
    "min",
    "max",
    "int",
    "nint",
    "floor",
    "ceil",
    "sgn",
    "limit",
    "gauss",
    "unif",
    "params",
]


def check_netlist(dt: float | None, parameters: Sequence[str], pins: str | None = None) -> None:
    if pins is not None:
        check_choice("--pins (pins=)", pins, ("nodes",))
    if dt:
        raise InputError(
            "a netlist is in continuous time, and this is not; save it as .mat or .npz"
        )
    lowered = [name.lower() for name in parameters]
    if taken := [x for x in lowered if x in _RESERVED or lowered.count(x) > 1]:
        raise InputError(
            f"SPICE knows no case and keeps some names for itself. Rename the parameter {taken[0]}"
        )


class _Terms(NamedTuple):
    """A is the sum of these matrices, each times a factor that SPICE works out."""

    matrices: np.ndarray
    factors: list[str]

    @staticmethod
    def of(result: Result) -> "_Terms":
        if (family := result.family) is None:
            return _Terms(result.model.A[None], [""])
        spans = [(name, low, high, high - low) for name, (low, high) in family.ranges.items()]
        rising = [f"*({name}{-low:+.17g})/{span:.17g}" for name, low, _, span in spans]
        fading = [f"*({high:.17g}-{name})/{span:.17g}" for name, _, high, span in spans]
        return _Terms(family.terms, ["", *rising, *fading])

    def value(self, parts: np.ndarray, form: str = "{}") -> str:
        if not parts[1:].any():
            return f"{parts[0] if form == '{}' else 1 / parts[0]:.17g}"
        listed = (f"{x:+.17g}{factor}" for x, factor in zip(parts, self.factors, strict=True) if x)
        return "{" + form.format("".join(listed).lstrip("+")) + "}"

    def resistance(self, conductances: np.ndarray) -> str:
        # Without a constant part, the resistance would be infinite at an end of a range.
        least = np.eye(len(conductances))[0] * _NO_LEAK * conductances.max()
        return self.value(np.maximum(conductances, least), "1/({})")


def _remark(what: str, name: str) -> str:
    """A user's name appears only here, quoted, so that it can never start a statement."""
    return f"* {what}: {json.dumps(name[:200])}"


def _plain_circuit(result: Result) -> tuple[np.ndarray, np.ndarray] | str:
    if result.capacities is None:
        return "the model is not reciprocal; reduce with --structure reciprocal"
    return as_plain_circuit(result.model, result.capacities, result.own_ports, result.D)


def _resistors_and_capacitors(
    terms: _Terms, capacities: np.ndarray, nodes: list[str]
) -> Iterator[str]:
    G = capacities[:, None] * terms.matrices
    # Each term but the first is a difference of two models, and has the rounding of both.
    noise = _NO_LEAK * abs(
        np.diagonal(G + G[0] * (np.arange(len(G)) > 0)[:, None, None], axis1=1, axis2=2)
    )
    leaks = np.where(-G.sum(2) > noise, -G.sum(2), 0)
    for i, node in enumerate(nodes):
        yield f"C{i + 1} {node} ref {capacities[i]:.17g}"
        if leaks[:, i].any():
            yield f"R{i + 1} {node} ref {terms.resistance(leaks[:, i])}"
    for i, j in np.argwhere(np.triu(G.max(0), 1) > 0):
        yield f"R{i + 1}_{j + 1} {nodes[i]} {nodes[j]} {terms.resistance(G[:, i, j])}"


def _sources(terms: _Terms, gains: np.ndarray, into: str, sensed: str) -> Iterator[str]:
    """`gains` has a matrix for each term, or for the first alone."""
    for i, j in np.argwhere(gains.any(0)) + 1:
        gain = terms.value(gains[:, i - 1, j - 1])
        yield f"G{into}{i}_{sensed}{j} ref {into}{i} {sensed}{j} ref {gain}"


def _with_sources(result: Result) -> Iterator[str]:
    (p, m), r = result.D.shape, result.order
    # A simulator's tolerances are absolute, so the states are made as large as the outputs.
    A, B, C = shift_model(result.model, result.shift)
    settled = abs(np.linalg.solve(A, abs(B).sum(1)))
    size = (abs(C) @ settled).max() or 1.0
    if result.capacities is None:
        units = size / np.maximum(settled, 1e-9 * settled.max() + 1e-300)
        capacities = 1 / abs(np.diag(A))
    else:
        units = np.full(r, size / (settled.max() or 1))
        capacities = result.capacities / (result.capacities * abs(np.diag(A))).mean()
    (_, B, C), terms = rescale(result.model, units), _Terms.of(result)
    terms = terms._replace(matrices=terms.matrices * (units[:, None] / units))
    states = [f"x{i + 1}" for i in range(r)]
    if result.capacities is not None:
        yield from _resistors_and_capacitors(terms, capacities, states)
    else:
        yield from (f"C{i + 1} {x} ref {capacities[i]:.17g}" for i, x in enumerate(states))
        yield from _sources(terms, capacities[:, None] * terms.matrices, "x", "x")
    for gains, into, sensed in (
        (capacities[:, None] * B, "x", "u"),
        (C, "y", "x"),
        (result.D, "y", "u"),
    ):
        yield from _sources(terms, gains[None], into, sensed)
    for k in range(1, m + 1):
        if result.paired:
            yield from (f"Vp{k} p{k} s{k} 0", f"Hu{k} u{k} ref Vp{k} 1")
        else:
            yield f"Ru{k} u{k} ref 1"
    for k in range(1, p + 1):
        yield from (
            f"Ry{k} y{k} ref 1",
            f"Ey{k} {'s' if result.paired else 'out'}{k} ref y{k} ref 1",
        )


def write_netlist(result: Result, path: Path, pins: str | None = None) -> None:
    (p, m), circuit = result.D.shape, _plain_circuit(result)
    if pins and isinstance(circuit, str):
        raise InputError(f"the pins cannot be nodes of plain resistors and capacitors: {circuit}")
    shared = result.paired or bool(pins)
    inputs = [f"{'p' if shared else 'u'}{k + 1}" for k in range(m)]
    outputs = inputs if result.paired else [f"out{k + 1}" for k in range(p)]
    nodes, capacities = [f"x{i + 1}" for i in range(result.order)], None
    if shared and not isinstance(circuit, str):
        own = result.own_ports
        outputs = [inputs[x.argmax()] if x.any() else f"out{k + 1}" for k, x in enumerate(own)]
        capacities = circuit[0]
        for pin, state in zip(dict.fromkeys([*inputs, *outputs]), circuit[1], strict=True):
            nodes[state] = pin
    lines = [MARK if capacities is None else "* jaxred model of resistors and capacitors"]
    if shared:
        lines.append(
            "* The current into each p pin is an input, and a pin's voltage over ref an output."
        )
    else:
        lines.append("* Each input pin is one ohm to ref: drive it with a voltage, or a current.")
        lines.append("* The voltage of each output pin over ref is an output.")
    lines.append(f"* Relative H2 error: {result.relative_h2_error:.3g}")
    for places, names in (
        (inputs, result.input_names),
        (outputs, result.output_names),
        (nodes, result.cluster_names),
    ):
        lines += [_remark(pin, name) for pin, name in zip(places, names or (), strict=False)]
    head = f".subckt net {' '.join(dict.fromkeys([*inputs, *outputs]))} ref"
    for k, (name, (low, high)) in enumerate(result.family.ranges.items() if result.family else ()):
        lines.append(f"* The model holds for {name} from {low:g} to {high:g}, and nowhere else.")
        head += " params:" * (k == 0) + f" {name}={(low + high) / 2:.17g}"
    lines.append(head)
    body = (
        _with_sources(result)
        if capacities is None
        else _resistors_and_capacitors(_Terms.of(result), capacities, nodes)
    )
    path.write_text("\n".join([*lines, *body, ".ends net", ""]), encoding="ascii")


def read_own_sources(cards: list[Card], pins: list[str], scope: Scope) -> dict[str, Any]:
    """A, B, C, D and E from what `_with_sources` writes. Only its values may be edited."""
    kinds = [pin.rstrip("0123456789") for pin in pins]
    paired, r = "p" in kinds, sum(card.words[0][0] == "c" for card in cards)
    m, p = (kinds.count("p" if paired else kind) for kind in ("u", "out"))
    rows = {f"x{i + 1}": i for i in range(r)} | {f"y{k + 1}": r + k for k in range(p)}
    columns = {f"x{i + 1}": i for i in range(r)} | {f"u{k + 1}": r + k for k in range(m)}
    block, capacities, pads = np.zeros((r + p, r + m)), np.zeros(r), set()
    pad = re.compile(
        r"vp(\d+) p\1 s\1 0|hu(\d+) u\2 ref vp\2 1|r([uy]\d+) \3 ref 1|"
        r"ey(\d+) (s|out)\4 ref y\4 ref 1"
    )
    for card in cards:
        name, *nodes, value = card.words if len(card.words) > 1 else [*card.words, ""]
        states = [rows[x] for x in nodes if rows.get(x, r) < r]
        grounded = len(nodes) == 2 and len(states) == 1 and nodes[1] == "ref"
        if pad.fullmatch(" ".join(card.words)):
            pads.add(name)
        elif (
            name[0] == "g"
            and len(nodes) == 4
            and nodes[::3] == ["ref"] * 2
            and nodes[1] in rows
            and nodes[2] in columns
        ):
            block[rows[nodes[1]], columns[nodes[2]]] += card.number(value, scope)
        elif name[0] == "c" and grounded:
            capacities[states] += card.number(value, scope)
        elif (
            name[0] == "r"
            and (grounded or len(states) == len(nodes) == 2)
            and card.number(value, scope) > 0
        ):
            signs = np.array([1.0, -1.0])[: len(states)]
            block[np.ix_(states, states)] -= np.outer(signs, signs) / card.number(value, scope)
        else:
            raise card.error(f"{card.spelled[0][:40]} is no part of a model as jaxred exports it")
    if not (r and m and p and len(pads) == (1 + paired) * m + 2 * p):
        raise InputError("this SPICE model of jaxred's has lost some of its states or its ports")
    A, B, C, D = block[:r, :r], block[:r, r:], block[r:, :r], block[r:, r:]
    return {"A": A, "B": B, "C": C, "D": D, "E": capacities}
