"""Which number beside an edge is its rate, going by its name."""

import re

import numpy as np

from jaxred.errors import InputError
from jaxred.io.account import Account
from jaxred.io.text.tables import plain

WEIGHT_NAMES = (
    "weight",
    "weights",
    "w",
    "count",
    "value",
    "rate",
    "flow",
    "conductance",
    "strength",
)
# Numbers that often come with an edge, and that name it, date it or draw it.
_NO_WEIGHT = re.compile(r".*(id|stamp|date|year|index|type|label|colou?r)|key|")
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


def could_be_a_weight(name: str) -> bool:
    return not _NO_WEIGHT.fullmatch(bare_name(name))


def conducts_both_ways(name: str) -> bool:
    """Whether this names a resistance or a conductance, which has no direction."""
    return is_resistance(name) or any(
        word in ("conductance", "admittance") for word in _words(name)
    )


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
    """Whether this names a length, a time or a cost, of which more means a weaker edge."""
    # "(S)" is siemens, and "(s)" seconds.
    return any(map(_EFFORT.fullmatch, _words(name.replace("(S)", "").replace("[S]", ""))))


def as_rates(values: np.ndarray, name: str, account: Account) -> np.ndarray:
    """The rates behind the numbers of this name: the numbers themselves, or their reciprocals."""
    account.take("invert_weights")
    invert = account.options.invert_weights
    if invert is None and is_effort(name) and not is_resistance(name):
        raise InputError(
            f"a larger {name!r} usually means a weaker edge, and a weight is a rate. Give "
            "--invert-weights for its reciprocal, or --no-invert-weights for the numbers as they "
            "are (invert_weights=); or --weight none for weights of 1"
        )
    if not (is_resistance(name) if invert is None else invert):
        return values
    if (values == 0).any():
        raise InputError(
            f"an edge has a {name!r} of zero, which has no reciprocal. Merge its nodes"
        )
    account.say(f"The rate of each edge is the reciprocal of its {name!r}.")
    return 1 / values
