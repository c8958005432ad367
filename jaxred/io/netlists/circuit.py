"""From SPICE's statements to a flat list of elements, with every instance opened."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxred.errors import InputError, listing
from jaxred.io.netlists.cards import Card
from jaxred.io.netlists.expressions import Scope

GROUND = ("0", "gnd")
_DEVICES = {
    **{"l": "an inductor", "k": "a coupling of inductors", "d": "a diode", "q": "a transistor"},
    **{"m": "a MOSFET", "j": "a JFET", "i": "a current source"},
    **dict.fromkeys("efghb", "a controlled source"),
    **{"t": "a transmission line", "s": "a switch", "w": "a switch"},
}
# These say what to do with a circuit, and not what it is.
_ANALYSES = re.compile(
    r"\.(ac|dc|op|tran|tf|noise|four|print|plot|probe|save|meas(ure)?|options?|ic|nodeset|temp"
    r"|title|width|backanno)"
)
# These change a value only away from the nominal temperature, or add noise.
_IGNORED = {"tc", "tc1", "tc2", "tce", "temp", "dtemp", "tnom", "noisy", "noise"}
_DEEPEST = 30
# A few lines can call for more elements than could be listed in any time.
_MOST_OPENED = 500_000


class Element(NamedTuple):
    kind: str  # r, c, or v for a constant source
    ends: list[str]
    value: float  # a conductance or a capacitance
    card: Card


@dataclass
class Block:
    """A subcircuit, or the top level."""

    pins: list[str] = field(default_factory=list)
    cards: dict[str, Card] = field(default_factory=dict)
    parameters: dict[str, str] = field(default_factory=dict)


class Circuit:
    def __init__(self, cards: list[Card]) -> None:
        self.blocks, name = {"": Block()}, ""
        self.models: dict[str, Card] = {}
        self.ignored: dict[str, None] = {}  # the elements with settings that have no effect
        for card in cards:
            word, *rest = card.words
            if word == ".subckt":
                if name or not rest or rest[0] in self.blocks:
                    raise card.error("a .subckt needs a name of its own, and no other around it")
                name = rest[0]
                self.blocks[name] = Block(card.leading[2:], {}, card.assignments)
            elif word == ".ends":
                name = ""
            elif word == ".param" and rest and "=" in rest[0]:
                self.blocks[name].parameters |= card.assignments
            elif word == ".model" and rest:
                self.models[rest[0]] = card
            elif word.startswith("."):
                if not _ANALYSES.fullmatch(word) or re.search(r"\b[rc]shunt", " ".join(rest)):
                    raise card.error(
                        f"{word[:40]} can change the circuit, and jaxred does not read it"
                    )
            elif (first := self.blocks[name].cards.setdefault(word, card)) is not card:
                raise card.error(f"{card.spelled[0][:40]} is already the name of line {first.line}")
        if name:
            raise InputError(
                f"{cards[-1].path} is truncated: the SPICE .subckt {name[:40]} has no .ends"
            )

    def _call(self, card: Card) -> tuple[str, list[str]]:
        """The subcircuit of an instance, and its nodes."""
        words = card.leading[1:]
        remarks = (
            k
            for k, x in enumerate(words)
            if k and x[0] == "$" and words[k - 1].lower() in self.blocks
        )
        *nodes, name = words[: next(remarks, None)] or [""]
        return name.lower(), nodes

    def _called(self, name: str) -> list[str]:
        return [self._call(x)[0] for key, x in self.blocks[name].cards.items() if key[0] == "x"]

    def chosen(self, wanted: str | None) -> str:
        """The subcircuit that is asked for, or that no other uses; or else the top level."""
        names = [*self.blocks][1:]
        if wanted is not None:
            if str(wanted).lower() not in names:
                known = listing(names) or "none"
                raise InputError(f"the netlist has no subcircuit {wanted!r}. It has {known}")
            return wanted.lower()
        if self.blocks[""].cards or not names:
            return ""
        used = {x for name in names for x in self._called(name)}
        if len(tops := [name for name in names if name not in used]) != 1:
            raise InputError(
                f"the netlist has the SPICE subcircuits {listing(tops or names)}. "
                "Choose one with --subcircuit (subcircuit=)"
            )
        return tops[0]

    def elements(self, name: str, settings: dict[str, float]) -> list[Element]:
        """`settings` take the place of the parameters of those names, at the two top levels."""
        blocks, inner = self.blocks, {key: self._called(key) for key in self.blocks}
        sizes = dict.fromkeys(blocks, 0)
        for _ in range(_DEEPEST + 2):
            sizes = {
                k: len(x.cards) + sum(sizes.get(y, 0) for y in inner[k]) for k, x in blocks.items()
            }
        if sizes[name] > (
            most := max(_MOST_OPENED, 10 * sum(len(x.cards) for x in blocks.values()))
        ):
            raise InputError(
                f"with its instances opened the netlist has {sizes[name]:,} elements, above "
                f"jaxred's limit of {most:,}. Does a subcircuit hold itself?"
            )
        scope = Scope(blocks[""].parameters | settings)
        scope = Scope(blocks[name].parameters | settings, scope) if name else scope
        return list(self._opened(name, {x.lower(): x for x in blocks[name].pins}, scope, (), 1.0))

    def _opened(
        self, name: str, nodes: dict[str, str], scope: Scope, path: tuple[str, ...], copies: float
    ) -> Iterator[Element]:
        prefix = "".join(f"{x}." for x in path)

        def node(spelled: str) -> str:
            word = spelled.lower()
            return "0" if word in GROUND else nodes.setdefault(word, prefix + spelled)

        for device, card in self.blocks[name].cards.items():
            if device[0] != "x":
                value = self._value(card, scope)
                yield Element(device[0], [*map(node, card.spelled[1:3])], copies * value, card)
                continue
            called, pins = self._call(card)
            inner = self.blocks.get(called or ".")
            if inner is None or len(inner.pins) != len(pins) or len(path) > _DEEPEST:
                raise card.error(
                    f"{card.spelled[0][:40]} matches no .subckt and its pins, or holds itself"
                )
            given = {key: card.number(x, scope) for key, x in card.assignments.items()}
            times = 1.0 if "m" in inner.parameters else given.pop("m", 1.0)
            if unknown := given.keys() - inner.parameters.keys():
                raise card.error(
                    f"the subcircuit {called[:40]} has no parameter {listing([*unknown])}"
                )
            if times < 0:
                raise card.error("m= must be positive")
            own = Scope(inner.parameters | given, scope) if inner.parameters else scope
            joined = {pin.lower(): node(x) for pin, x in zip(inner.pins, pins, strict=True)}
            yield from self._opened(called, joined, own, (*path, card.spelled[0]), copies * times)

    def _value(self, card: Card, scope: Scope) -> float:
        (device, *rest), kind, shown = card.words, card.spelled[0][0].lower(), card.spelled[0][:40]
        if kind == "v":
            level = [x.removeprefix("dc=") for x in rest[2:] if x != "dc"]
            if len(rest) < 2 or len(level) > 1:
                raise card.error(f"{shown} is a voltage source that is not constant. Remove it")
            return card.number(level[0], scope) if level else 0.0
        if kind not in "rc":
            raise card.error(
                f"{shown} is {_DEVICES.get(kind, 'a device')}, and jaxred reads only R and C"
            )
        bare, extra = (
            [x.lower() for x in card.leading[3:]],
            card.assignments if "=" in card.text else {},
        )
        values = [x for x in bare if x not in self.models] + (
            [extra.pop(kind)] if kind in extra else []
        )
        if len(values) != 1 or not extra.keys() <= {"m", "ic", *_IGNORED}:
            raise card.error(
                f"{device[:40]} must have two nodes and a value, and at most a .model, m=, ic= and "
                "temperature coefficients"
            )
        for model in filter(None, map(self.models.get, bare)):
            if any(
                model.number(x) != 1 for key, x in _settings(model).items() if key in ("r", "c")
            ):
                raise model.error(
                    "simulators differ on a model's own value; put it in the elements"
                )
        if extra.keys() & _IGNORED or any(x in self.models for x in bare):
            self.ignored[shown] = None
        value, copies = card.number(values[0], scope), card.number(extra.get("m", "1"), scope)
        if copies < 0 or (kind == "r" and value < 1e-100):
            raise card.error(
                f"{device[:40]} must be positive. For a short, give its two nodes one name"
            )
        return copies * (value if kind == "c" else 1 / value)


def _settings(model: Card) -> dict[str, str]:
    return dict(x.split("=", 1) for x in model.words if "=" in x)
