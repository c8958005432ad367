"""What the user can choose about an exported model, and the name that the model goes by."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxred.errors import InputError

# Both C and SPICE take such a name. C keeps those that begin with an underscore for itself.
IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


class ExportOptions(NamedTuple):
    """The arguments of `save` that reach a writer, with the name already settled."""

    name: str
    pins: str | None = None
    sample_time: float | None = None


def model_name(path: Path, given: str | None) -> str:
    """The name of the subcircuit, and the prefix of the C names: `given`, or the file's stem.

    A stem is made an identifier: "Kühler-2" becomes "Kuhler_2", and "2x" becomes "net_2x". A
    letter of another script is spelled by its code point, so that different stems stay different.
    """
    if given is not None:
        if not (isinstance(given, str) and IDENTIFIER.fullmatch(given)):
            raise InputError(
                f"--name (name=) must be a letter and then letters, digits or _, not {given!r}"
            )
        return given
    name = "".join(map(_in_ascii, unicodedata.normalize("NFKD", path.stem)))
    return name if IDENTIFIER.fullmatch(name) else f"net_{name}"


def _in_ascii(character: str) -> str:
    if unicodedata.combining(character):
        return ""
    if not character.isalnum():
        return "_"
    return character if character.isascii() else f"u{ord(character):04x}"
