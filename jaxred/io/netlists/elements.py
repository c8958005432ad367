"""The value of one element: a resistor, a capacitor, or a source."""

from typing import NamedTuple

from jaxred.io.netlists.cards import Card
from jaxred.io.netlists.deck import Deck, is_nominal
from jaxred.io.netlists.expressions import Scope

_DEVICES = {
    "l": "an inductor",
    "k": "a coupling of inductors",
    "d": "a diode",
    "q": "a transistor",
    "m": "a MOSFET",
    "j": "a JFET",
    "t": "a transmission line",
    **dict.fromkeys("efghb", "a controlled source"),
    **dict.fromkeys("sw", "a switch"),
}
_COEFFICIENTS = frozenset(["tc", "tc1", "tc2", "tce"])
_TEMPERATURES = frozenset(["temp", "dtemp", "tnom"])
_SETTINGS = _COEFFICIENTS | _TEMPERATURES | {"m", "ic", "noisy", "noise"}
# With one of these, LTspice makes a current source depend on its own voltage.
_LOADS = ("r=", "tbl=", "table", "load")
_LEAST_OHMS = 1e-100


class Element(NamedTuple):
    kind: str  # "r", "c", "v" for a constant voltage source, or "i" for a current source
    ends: tuple[str, str]
    value: float  # a conductance, a capacitance or a voltage. A current source has none.
    card: Card
    initial: float | None = None  # the voltage that ic= gives a capacitor


def read_element(
    card: Card, ends: tuple[str, str], scope: Scope, deck: Deck, copies: float
) -> Element:
    """The element of one statement.

    Args:
        card: the statement.
        ends: the flat names of its two nodes.
        scope: the parameters that it sees.
        deck: the netlist, for its models and its temperature.
        copies: how many of it lie in parallel, by the m= of the instances around it.
    """
    kind = card.spelled[0][0].lower()
    if kind == "v":
        return Element(kind, ends, _voltage(card, scope), card)
    if kind == "i":
        if any(word.startswith(_LOADS) for word in card.words[3:]):
            raise card.error(f"{card.name} is a load that depends on its voltage, and no input")
        return Element(kind, ends, 0.0, card)
    text, settings = _value_and_settings(card, deck)
    value, multiplier = card.number(text, scope), card.number(settings.get("m", "1"), scope)
    if multiplier < 0 or (kind == "r" and value < _LEAST_OHMS):
        raise card.error(f"{card.name} must be positive. For a short, give its two nodes one name")
    if kind == "r":
        return Element(kind, ends, copies * multiplier / value, card)
    has_initial = "ic" in settings and not deck.account.ignores(".ic")
    initial = card.number(settings["ic"], scope) if has_initial else None
    return Element(kind, ends, copies * multiplier * value, card, initial)


def check_kind(card: Card) -> None:
    """Refuse a device that is no part of an RC network, and one without its two nodes."""
    kind = card.spelled[0][0].lower()
    if kind not in "rcvi":
        device = _DEVICES.get(kind, "a device")
        raise card.error(f"{card.name} is {device}, and jaxred reads only R and C")
    if len(card.spelled) < 3:
        raise card.error(f"{card.name} must have two nodes")


def _voltage(card: Card, scope: Scope) -> float:
    levels = [word.removeprefix("dc=") for word in card.words[3:] if word != "dc"]
    if len(levels) > 1:
        raise card.error(f"{card.name} is a voltage source that is not constant. Remove it")
    return card.number(levels[0], scope) if levels else 0.0


def _value_and_settings(card: Card, deck: Deck) -> tuple[str, dict[str, str]]:
    """The text of a resistance or a capacitance, and what else its line assigns."""
    kind, settings = card.spelled[0][0].lower(), card.assignments
    bare = [word.lower() for word in card.leading[3:]]
    values = [word for word in bare if word not in deck.models]
    if kind in settings:
        values.append(settings.pop(kind))
    if len(values) != 1 or not settings.keys() <= _SETTINGS:
        raise card.error(
            f"{card.name} must have two nodes and a value, and at most a .model, m=, ic= and "
            "temperature coefficients"
        )
    inherited: dict[str, str] = {}
    for model in filter(None, map(deck.models.get, bare)):
        inherited |= model.settings
        if any(model.number(inherited[key]) != 1 for key in ("r", "c") if key in inherited):
            raise model.error("simulators differ on a model's own value; put it in the elements")
    _account_for_temperature(card, inherited | settings, deck)
    return values[0], settings


def _account_for_temperature(card: Card, settings: dict[str, str], deck: Deck) -> None:
    """Temperature coefficients change a value only away from the nominal temperature."""
    if not any(text.strip("0., ") for key, text in settings.items() if key in _COEFFICIENTS):
        return
    own = [text for key, text in settings.items() if key in _TEMPERATURES]
    if deck.sets_temperature or "dtemp" in settings or not all(map(is_nominal, own)):
        deck.account.leave_out(
            ["tc"],
            f"line {card.line} has a temperature coefficient {{}}, and a temperature is set",
            "Simulators differ on the nominal one, so write out the values at that temperature",
        )
    else:
        deck.account.skip("the temperature coefficients, since no temperature is set")
