"""Which number beside an edge is its rate, going by its name."""

import re

import numpy as np

from jaxred.errors import InputError
from jaxred.io.text.tables import plain

WEIGHT_NAMES = (
    *("weight", "weights", "w", "count", "value", "rate", "flow", "conductance", "strength"),
)
# A larger resistance is a weaker edge, and its reciprocal is the rate.
_RESISTANCE = re.compile(r"(resistan|impedan|reactan|resistor).*|r|res|rth|[km]?ohms?|\u03c9")
# So it is with these, but whether the rate is their reciprocal is for the user to say.
_EFFORT = re.compile(
    r"(length|distan|cost|time|traveltime|duration|delay|latenc).*|.*(time|length|distance|cost)s?"
    r"|len|dist|tau|km|m|mi|miles?|meters?|metres?|s|ms|secs?|seconds?|mins?|minutes?|h|hours?|days?"
)


def bare_name(name: str) -> str:
    """Without its case, its punctuation and a unit in brackets."""
    return plain(re.sub(r"[(\[].*", "", name))


def _words(name: str) -> list[str]:
    """The words of a name, and any unit whole: "t/h" is a rate, though "h" is a time."""
    head, *units = re.split(r"[(\[]", name)
    words = [] if re.search(r"(?i)[_ ]per[_ ]|/", head) else re.split(r"[\W_]+", head)
    # One letter says little unless it stands alone.
    words = [word for word in words if len(word) > 1]
    units = [unit for unit in units if "/" not in unit]
    return [plain(x) for x in (*words, *([] if "/" in head else [head]), *units)]


def is_resistance(name: str) -> bool:
    return any(_RESISTANCE.fullmatch(word) for word in _words(name))


def is_effort(name: str) -> bool:
    # "(S)" is siemens, and "(s)" seconds.
    return any(map(_EFFORT.fullmatch, _words(name.replace("(S)", "").replace("[S]", ""))))


def as_rates(
    values: np.ndarray, name: str, invert: bool | None, *, chosen: bool
) -> tuple[np.ndarray, list[str]]:
    """The rates behind the numbers of this name, and a note. `chosen`: the user named them."""
    if invert is None and not is_resistance(name):
        if not is_effort(name):
            return values, []
        choice = "--invert-weights for its reciprocal, or --no-invert-weights"
        if not chosen:
            raise InputError(
                f"a larger {name!r} usually means a weaker edge, and a weight is a rate. Give "
                f"{choice} for the numbers as they are; or --weight none for weights of 1"
            )
        return values, [f"A larger {name!r} is taken as a stronger edge. Give {choice}."]
    if invert is False:
        return values, []
    if (values == 0).any():
        raise InputError(
            f"an edge has a {name!r} of zero, which has no reciprocal. Merge its nodes"
        )
    return 1 / values, [f"The rate of each edge is the reciprocal of its {name!r}."]
