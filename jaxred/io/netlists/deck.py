"""The statements of a netlist, sorted into its subcircuits and its settings."""

import re
from dataclasses import dataclass, field

from jaxred.errors import InputError, listing
from jaxred.io.account import Account
from jaxred.io.netlists.cards import Card, Cards, without_title

TOP = ""  # the name of the top level among the subcircuits
# These say what to do with a circuit, and not what it is.
_ANALYSES = re.compile(
    r"\.(ac|dc|op|tran|tf|noise|four|print|plot|probe|save|meas(ure)?|options?|nodeset|temp"
    r"|title|width|backanno)"
)
# Without these, what follows them would be misread, so they cannot be left out.
_BRANCHES = (".if", ".elseif", ".else", ".endif", ".alter")
# The temperature at which ngspice takes values to be given.
NOMINAL_CELSIUS = 27


@dataclass
class Block:
    """A subcircuit, or the top level."""

    pins: list[str] = field(default_factory=list)
    parameters: dict[str, str] = field(default_factory=dict)
    elements: dict[str, Card] = field(default_factory=dict)
    conditions: list[Card] = field(default_factory=list)  # its .ic lines


class Deck:
    """A whole netlist. All its keys are in lower case.

    Attributes:
        blocks: each subcircuit by name, and the top level as `TOP`.
        models: each .model by name.
        global_nodes: how the file spells each node that .global shares among the subcircuits.
        transient: the first .tran, if there is one.
        sets_temperature: whether the circuit is simulated away from the nominal temperature.
    """

    def __init__(self, netlist: Cards, account: Account) -> None:
        self.account = account
        self.blocks = {TOP: Block()}
        self.models: dict[str, Card] = {}
        self.global_nodes: dict[str, str] = {}
        self.transient: Card | None = None
        self.sets_temperature = False
        self._open = TOP
        for card in without_title(netlist, account):
            self._add(card)
        if self._open != TOP:
            raise InputError(
                f"{account.path} is truncated: the SPICE .subckt {self._open[:40]} has no .ends"
            )
        for card in netlist.controls:
            if card.words[0] in ("alter", "alterparam", "altermod"):
                self._leave_out(card, card.words[0])
            elif card.words[0] == "tran":
                self.transient = self.transient or card

    def _add(self, card: Card) -> None:
        (word, *rest), block = card.words, self.blocks[self._open]
        if not word.startswith("."):
            if (first := block.elements.setdefault(word, card)) is not card:
                raise card.error(f"{card.name} is already the name of line {first.line}")
        elif word == ".subckt":
            if self._open != TOP or not rest or rest[0] in self.blocks:
                raise card.error("a .subckt needs a name of its own, and no other around it")
            self._open = rest[0]
            self.blocks[rest[0]] = Block(card.leading[2:], card.assignments)
        elif word == ".ends":
            self._open = TOP
        elif word == ".param" and rest and "=" in rest[0]:
            block.parameters |= card.assignments
        elif word == ".model" and rest:
            self.models[rest[0]] = card
        elif word == ".global":
            self.global_nodes |= dict(zip(rest, card.spelled[1:], strict=True))
        elif word == ".ic":
            if not self.account.ignores(".ic"):
                block.conditions.append(card)
        elif word in _BRANCHES:
            raise card.error(f"{word} chooses between circuits. Keep only the one that is meant")
        else:
            self._add_analysis(card)

    def _add_analysis(self, card: Card) -> None:
        word, *rest = card.words
        if not _ANALYSES.fullmatch(word):
            self._leave_out(card, word[:40])
        elif word == ".tran":
            self.transient = self.transient or card
        elif word == ".temp":
            self.sets_temperature |= not all(map(is_nominal, rest))
        elif word.startswith(".option"):
            for key, value in card.settings.items():
                if key in ("rshunt", "cshunt"):
                    self._leave_out(card, key)
                self.sets_temperature |= key in ("temp", "tnom") and not is_nominal(value)

    def _leave_out(self, card: Card, name: str) -> None:
        self.account.leave_out(
            [name],
            f"{{}} on line {card.line} can change the circuit, and jaxred does not read it",
            "Put its effect into the elements",
        )

    def call(self, instance: Card) -> tuple[str, list[str]]:
        """The subcircuit of an instance, and its nodes."""
        words = instance.leading[1:]
        for k in range(1, len(words)):
            # After the name of the subcircuit, a word with a $ is a comment and no node.
            if words[k].startswith("$") and words[k - 1].lower() in self.blocks:
                return words[k - 1].lower(), words[: k - 1]
        return (words[-1].lower(), words[:-1]) if words else (TOP, [])

    def called_by(self, name: str) -> list[str]:
        """The subcircuit of each instance in a block."""
        return [
            self.call(card)[0] for key, card in self.blocks[name].elements.items() if key[0] == "x"
        ]

    def chosen(self) -> str:
        """The block to read: the one asked for, the top level, or the one that no other uses."""
        self.account.take("subcircuit")
        asked, names = self.account.options.subcircuit, [x for x in self.blocks if x != TOP]
        if asked is not None:
            if str(asked).lower() not in names:
                known = listing(names) or "none"
                raise InputError(f"the netlist has no subcircuit {asked!r}. It has {known}")
            return asked.lower()
        if not names or self.has_circuit_at_top:
            return TOP
        used = {called for name in names for called in self.called_by(name)}
        if len(outermost := [name for name in names if name not in used]) != 1:
            raise InputError(
                f"the netlist has the SPICE subcircuits {listing(outermost or names)}. "
                "Choose one with --subcircuit (subcircuit=)"
            )
        return outermost[0]

    @property
    def has_circuit_at_top(self) -> bool:
        """Voltage sources alone are no circuit: they only hold global nodes."""
        return any(key[0] != "v" for key in self.blocks[TOP].elements)


def is_nominal(temperature: str) -> bool:
    return re.fullmatch(rf"\+?{NOMINAL_CELSIUS}(\.0*)?", temperature) is not None
