"""The explicit files of PRISM and Storm: transitions in .tra, and labels in .lab beside it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.files import decode, read_bytes

_STATE = r"[0-9]{1,9}"
# A probability or a rate, as a decimal or a fraction, and then perhaps the name of an action.
_ROW = re.compile(
    rf"({_STATE})\s+({_STATE})\s+([0-9.]+(?:[eE][+-]?[0-9]+)?)(?:/([0-9]+))?(?:\s+[A-Za-z_\[]\S*)?"
)


def _lines(path: Path, data: bytes) -> Iterator[tuple[int, str]]:
    lines = (line.strip() for line in decode(data, path)[0].splitlines())
    return (
        (i, x)
        for i, x in enumerate(lines, 1)
        if x and not re.match(r"//|%|#(?!DECLARATION|END)", x)
    )


def _transitions(line: str) -> list[str]:
    """In the form by rows, a state is followed by all its moves, each as value:target."""
    source, *moves = line.split()
    if moves and not all(1 <= x.count(":") <= 2 for x in moves):
        return [line]
    return [f"{source} {x.split(':')[1]} {x.split(':')[0]}" for x in moves]


def read_transitions(
    path: Path, data: bytes, discrete: bool | None
) -> tuple[sp.csr_array, list[str]]:
    """The transition matrix or the generator, by rows. `discrete` is the user's word, if any."""
    rows = list(_lines(path, data))
    header = rows.pop(0)[1].lower() if rows else ""
    # PRISM names the kind of model in a comment.
    stated = re.search(
        rb"(?im)^#\s*transitions\s*\((\w+)\)",
        data[:4000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe"),
    )
    kind = stated[1].decode().lower() if stated else header
    rows = [(number, x) for number, line in rows for x in _transitions(line)]
    sizes = re.fullmatch(rf"({_STATE})\s+([0-9]{{1,12}})", header)
    if not (sizes or header in ("dtmc", "ctmc")):
        choices = re.fullmatch(r"mdp|ma|\d+\s+\d+\s+\d+", header)
        raise InputError(
            f"{path} is a decision process, or lacks its header. jaxred reads Markov chains only"
            if choices
            else f"{path} must begin with its numbers of states and transitions, or dtmc or ctmc"
        )
    table = np.zeros((len(rows), 3))
    for k, (number, line) in enumerate(rows):
        try:
            source, target, value, divisor = _ROW.fullmatch(line).groups("1")  # type: ignore[union-attr]
            table[k] = int(source), int(target), float(value) / float(divisor)
        except (AttributeError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{path}, line {number}: {line[:40]!r} is not two states and a "
                "probability or a rate"
            ) from None
    used = int(table[:, :2].max(initial=-1)) + 1
    n, count = map(int, sizes.groups()) if sizes else (used, len(rows))
    if count != len(rows) or used > n or not rows or not np.isfinite(table).all():
        raise InputError(
            f"{path} is truncated or damaged: it declares {n:,} states and {count:,} transitions, "
            f"and has {len(rows):,} finite ones among {used:,}"
        )
    limits.check_declared(path.name, n, len(rows))
    M = sp.csr_array((table[:, 2], tuple(table[:, :2].T.astype(int))), shape=(n, n))
    sums, notes = M.sum(1), []
    if kind in ("dtmc", "ctmc"):
        if discrete not in (None, kind == "dtmc"):
            raise InputError(f"{path} says that it is a {kind}, so leave out --dt")
        discrete = kind == "dtmc"
    elif discrete is None:
        off = abs(sums - 1)[sums > 0]
        if (off > 1e-2).any() and (off < 1e-2).mean() > 0.8:
            raise InputError(
                f"{path}: the numbers of most states sum to one, but those of state "
                f"{np.where(sums > 0, abs(sums - 1), 0).argmax()} do not. If they are "
                "rates, give --dt 0"
            )
        discrete = bool((off <= 1e-2).all())
        notes = (
            ["The numbers are taken as probabilities; --dt 0 makes them rates."] if discrete else []
        )
    # A state with no move stays where it is.
    return sp.csr_array(M + sp.diags_array(1.0 * (sums == 0) if discrete else -sums)), notes


def labels_beside(path: Path) -> Path | None:
    stem = re.sub(r"(?i)\.tra(\.gz)?$", "", path.name)
    found = (path.with_name(stem + suffix) for suffix in (".lab", ".lab.gz", ".LAB"))
    return next((file for file in found if file.is_file()), None)


def read_labels(path: Path, n: int) -> dict[str, list[int]]:
    """The states that have each label."""
    rows = list(_lines(path, read_bytes(path)))
    texts = [line for _, line in rows]
    if texts[:1] == ["#DECLARATION"] and "#END" in texts:
        end = texts.index("#END")
        names, rows = {name: name for name in " ".join(texts[1:end]).split()}, rows[end + 1 :]
    elif texts and re.fullmatch(r'(\d+="[^"]*"\s*)+', texts[0]):
        names, rows = dict(re.findall(r'(\d+)="([^"]*)"', texts[0])), rows[1:]
    else:
        raise InputError(f'{path} must begin by declaring its labels, as 0="init" or #DECLARATION')
    states: dict[str, list[int]] = {name: [] for name in names.values()}
    for number, line in rows:
        state, *labels = line.replace(":", " ", 1).split() or [""]
        if not re.fullmatch(_STATE, state) or int(state) >= n or not {*labels} <= names.keys():
            raise InputError(
                f"{path}, line {number}: {line[:40]!r} is not one of {n:,} states "
                "and declared labels"
            )
        for label in labels:
            states[names[label]].append(int(state))
    return {name: sorted({*members}) for name, members in states.items() if members}
