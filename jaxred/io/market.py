"""Matrix Market files, alone or as a set."""

import io
import re
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.io.files import decode, read_bytes, reading

# A.mtx, base.A, base.A.mtx or base_A.mtx; outputs may be split over C1, C2 and so on.
_MEMBER = re.compile(
    r"(?:(?P<base>.+)[._](?=\w+\.mtx)|(?P<bare>.+)\.|(?=\w+\.mtx))"
    r"(?P<role>[abde]|c\d*|clusters)(?:\.mtx)?(?:\.gz)?",
    re.IGNORECASE,
)


def is_market(data: bytes) -> bool:
    return data[:40].lstrip(b"\xef\xbb\xbf \r\n").lower().startswith(b"%%matrixmarket")


def read_market(path: Path, data: bytes | None = None) -> Any:
    data = read_bytes(path) if data is None else data
    with reading(path, "a Matrix Market file"):
        # SciPy's parser takes ASCII and whole lines on trust.
        data = decode(data, path)[0].strip().encode("ascii", "replace") + b"\n"
        rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(data))
        limits.check_shape(path.name, (rows, columns), dense=layout == "array")
        if entries > len(data) or 0 in (rows, columns):
            raise ValueError(f"it claims {entries:,} entries in {len(data):,} bytes")
        body = re.sub(rb"(?m)^\s*%.*$", b"", data)
        # It would also read 1,5 as 1 and 1D3 as 1, and say nothing.
        if stray := re.search(rb"(?i)[^\s\d.e+\-nafity]", body):
            line = body[body.rfind(b"\n", 0, stray.start()) + 1 : body.find(b"\n", stray.start())]
            raise ValueError(f"{line.decode().strip()[:60]!r} is not a row of plain numbers")
        return scipy.io.mmread(io.BytesIO(data), spmatrix=False)


def _split(name: str) -> tuple[str, str] | None:
    match = _MEMBER.fullmatch(name)
    return match and (match["base"] or match["bare"] or "", match["role"].upper())


def market_set(path: Path) -> dict[str, Path]:
    """The files of the set that `path` names: a folder, a base name, or the file of A."""
    folder = path if path.is_dir() else path.parent
    named = _split(path.name)
    if not folder.is_dir() or (path.is_file() and not (named and named[1] == "A")):
        return {}
    sets: dict[str, dict[str, Path]] = {}
    with reading(folder, "a folder"):
        for file in sorted(folder.iterdir()):
            if (parts := _split(file.name)) and file.is_file() and not file.name.startswith("."):
                sets.setdefault(parts[0], {}).setdefault(parts[1], file)
    sets = {base: files for base, files in sets.items() if "A" in files}
    if not path.is_dir():
        return sets.get(named[0] if named and path.is_file() else path.name, {})
    if len(sets) != 1:
        found = f"holds several sets, {listing(list(sets))}" if sets else "has no A.mtx or NAME.A"
        files = listing(sorted(file.name for file in path.iterdir()))
        raise InputError(f"the folder {path} {found}. Name one of its files: {files}")
    return next(iter(sets.values()))


def read_market_set(files: dict[str, Path]) -> dict[str, Any]:
    variables = {role: read_market(file) for role, file in files.items()}
    numbered = sorted((role for role in files if role[1:].isdigit()), key=lambda r: int(r[1:]))
    rows = [sp.coo_array(variables.pop(role)) for role in numbered]
    if rows and "C" not in variables:
        if len({row.shape[1] for row in rows}) > 1:
            raise InputError(f"{', '.join(numbered)} must all have one column per node")
        variables["C"] = sp.vstack(rows)
    return variables
