"""Rows of plain numbers, as programs list the entries of a sparse matrix."""

import io
import re

import numpy as np
import scipy.sparse as sp

from jaxred import limits

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"


def number_rows(text: str, width: int) -> np.ndarray:
    """The rows of `width` numbers in a text in lower case. Anything else is a ValueError."""
    if not text.strip():
        return np.zeros((0, width))
    try:
        table = _parsed(text)
    except ValueError:
        # Fortran writes 2.5D-03, and drops the letter from an exponent of three digits.
        text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text)
        text = re.sub(r"(\.\d*)(?=[+-]\d{3}\b)", r"\1e", text)
        row = re.compile(rf"\s*({_NUMBER}(\s+{_NUMBER}){{{width - 1}}}\s*)?")
        for line in text.split("\n"):
            if not row.fullmatch(line):
                cause = f"{line.strip()[:60]!r} is not a row of {width} plain numbers"
                raise ValueError(cause) from None
        table = _parsed(text)
    if table.shape[1] != width:
        raise ValueError(f"its rows have {table.shape[1]} numbers, and should have {width}")
    return table


def _parsed(text: str) -> np.ndarray:
    return np.loadtxt(io.StringIO(text), comments=None, ndmin=2)


def indices_from_one(numbers: np.ndarray) -> np.ndarray:
    """Numbers of rows or columns, counted from 1, as indices from 0."""
    if not ((numbers >= 1) & (numbers <= limits.NODES) & (numbers.round() == numbers)).all():
        raise ValueError(f"rows and columns must be whole numbers from 1 to {limits.NODES:,}")
    return numbers.astype(np.int32) - 1


def mirrored(half: sp.sparray, sign: int = 1) -> sp.coo_array:
    """With each entry off the diagonal also across it, conjugated and times `sign`."""
    half = sp.coo_array(half)
    off = half.row != half.col
    rows, columns = np.append(half.row, half.col[off]), np.append(half.col, half.row[off])
    values = np.append(half.data, sign * half.data[off].conj())
    return sp.coo_array((values, (rows, columns)), shape=half.shape)
